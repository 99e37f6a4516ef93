"""The exact one-step laws of a linear Gaussian model, by Kalman's filter.

It carries roots of covariances, which a vague prior would otherwise drown in rounding.
"""

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...reading.facts.linear import Affine
from ...reading.laws.formulas import HALF_LOG_2PI
from ...results.components import BAND
from ...results.residuals import OneStep


def kalman_steps(move: Affine, sight: Affine, values: Array) -> OneStep:
    """Return the innovations of (T, columns) observations, standardised."""
    (T, columns), d = values.shape, move.level.shape[1]
    found, mean, root = OneStep.blank(T, columns), np.zeros(d), np.zeros((d, d))
    for t, y in enumerate(values):
        # The pair (xp, x), and then y, each as a mean and a matrix on standard normals.
        pair = np.append(mean, move.slope[t] @ mean + move.level[t])
        on_pair = np.block([[root, 0 * root], [move.slope[t] @ root, move.root[t]]])
        predicted = sight.slope[t] @ pair + sight.level[t]
        on_y = np.hstack([sight.slope[t] @ on_pair, sight.root[t]])
        on_x = np.hstack([on_pair[d:], np.zeros((d, columns))])
        sd = np.linalg.norm(on_y, axis=1)
        found.predictions[t] = predicted + np.outer(special.ndtri([0.5, *BAND]), sd)

        seen = ~np.isnan(y)
        k = np.count_nonzero(seen)
        L = np.transpose(np.linalg.qr(np.vstack([on_y[seen], on_x]).T, mode="r"))
        L = L * np.where(np.diag(L) < 0, -1.0, 1.0)
        z = np.linalg.solve(L[:k, :k], (y - predicted)[seen])
        found.values[t, seen], found.errors[t, seen] = z, 0.0
        found.logliks[t] = -(z * z / 2 + np.log(np.diag(L)[:k]) + HALF_LOG_2PI).sum()
        mean, root = pair[d:] + L[k:, :k] @ z, L[k:, k:]
    return found
