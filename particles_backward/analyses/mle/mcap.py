"""A Monte Carlo adjusted profile (Ionides, Breto, Park, Smith and King, 2017).

Local polynomials smooth the points, and the cutoff is lowered for the noise left.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# Exact values get this error, for what the search leaves and a cubic cannot follow.
_LEAST_ERROR = 0.005

# The degrees of a local fit, and its neighbours on each side. The last interpolates.
_FITS = ((2, 12), (3, 12), (3, 6), (3, 4), (3, 3), (3, 2))

# The price of a degree of freedom. Mallows' 2 often follows the noise in ten points.
_PRICE = 4

# The curve is given at so many places between two points.
_BETWEEN = 50


class FittedCurve(NamedTuple):
    """A curve on a grid. The interval is where it is over the `cutoff`."""

    x: Array
    loglik: Array
    cutoff: float


def adjusted_profile(x: Array, loglik: Array, errors: Array, z: float) -> FittedCurve:
    """Smooth some sorted points, for an interval of `z` standard errors."""
    errors, ranks = np.maximum(errors, _LEAST_ERROR), np.arange(len(x))

    def mallows_cp(fit: tuple[int, int]) -> float:
        hat = _smoother(x, errors, ranks, *fit)
        return np.sum(((hat @ loglik - loglik) / errors) ** 2) + _PRICE * np.trace(hat)

    places = np.linspace(0, len(x) - 1, _BETWEEN * (len(x) - 1) + 1)
    weights = _smoother(x, errors, places, *min(_FITS, key=mallows_cp))
    curve = weights @ loglik

    # If noise shifts the top by e standard errors, the fall to an end is off by z e.
    # So this is their cutoff, z^2 (1 + e^2) / 2, in a form that holds on a bound too.
    ends = np.flatnonzero(curve >= curve.max() - z**2 / 2)[[0, -1]]
    variances = (weights[ends] - weights[curve.argmax()]) ** 2 @ errors**2
    cutoff = curve.max() - (z**2 + variances.max()) / 2
    return FittedCurve(np.interp(places, ranks, x), curve, cutoff)


def _smoother(x: Array, errors: Array, places: Array, degree: int, span: int) -> Array:
    """Return the weights of the points in the curve, at some places among their ranks.

    Neighbours go by rank, since the points thin out where the curve is flat.
    """
    ranks, rows = np.arange(len(x)), []
    for place in places:
        gaps, offsets = np.abs(ranks - place), x - np.interp(place, ranks, x)
        width = max(span, np.sort(gaps)[:4].max() + 0.5)  # a cubic needs four
        roots = (1 - (gaps / width) ** 3).clip(0) ** 1.5 / errors  # of the tricube
        offsets /= np.abs(offsets[roots > 0]).max() or 1.0
        design = roots[:, None] * np.vander(
            offsets, min(len(x), degree + 1), increasing=True
        )
        rows.append(np.linalg.pinv(design)[0] * roots)
    return np.array(rows)
