"""A Gaussian process regression (Rasmussen and Williams, 2006) on a log-density.

A point has several views: its whitened coordinates on each scale of the parameters.
The process is a sum over the views, so it fits whatever is simple in any of them.
SciPy's splines give no standard error, and need a point for each coefficient.
"""

import numpy as np
from scipy import linalg, spatial

from ...base.arrays import Array

# The prior sd of a quadratic's coefficients.
_QUADRATIC = 3.0

# What is tried for the rest: the radii of the law over which it varies, and its sd.
_LENGTHS, _AMPLITUDES = (2.0, 6.0, 20.0), (1.0, 10.0, 100.0, 1000.0)


class DensityRegression:
    """The fit of ``-|z|^2 / 2``, plus quadratics, plus a smooth rest, to some `values`.

    `views` has the axes (scale, point, coordinate), and z is the first view. The rest
    has the `length` and the `amplitude` under which the values are likeliest.
    """

    def __init__(self, views: Array, values: Array, variances: Array) -> None:
        self.views, best = views, -np.inf
        quadratic, excess = self._quadratic(views), values - _normal(views)
        # Far points have a huge prior variance, and rounding must not outweigh these.
        known = quadratic + np.diag(variances + 1e-10 * np.diag(quadratic))
        distances = self._distances(views)
        for length in _LENGTHS:
            rest = self._matern(distances, length)
            for amplitude in _AMPLITUDES:
                cov = known + amplitude**2 * rest
                L = linalg.cholesky(cov, lower=True, check_finite=False)
                white = linalg.solve_triangular(L, excess, lower=True)
                if (evidence := -white @ white / 2 - np.log(np.diag(L)).sum()) > best:
                    best, self.length, self.amplitude = evidence, length, amplitude
                    self.L, self.white = L, white

    def _quadratic(self, views: Array) -> Array:
        dots = views @ self.views.transpose(0, 2, 1)
        return _QUADRATIC**2 * np.square(1 + dots).sum(axis=0)

    def _distances(self, views: Array) -> Array:
        return np.array(list(map(spatial.distance.cdist, views, self.views)))

    def _matern(self, distances: Array, length: float) -> Array:
        r = distances * (np.sqrt(5 / self.views.shape[2]) / length)
        return ((1 + r * (1 + r / 3)) * np.exp(-r)).sum(axis=0)

    def __call__(self, views: Array) -> tuple[Array, Array]:
        """Return the fitted values at some points, and their standard errors."""
        # In blocks, whose temporary arrays stay in the cache: it saves a third.
        blocks = np.array_split(views, 1 + views.shape[1] // 64, axis=1)
        cov = np.vstack(list(map(self._covariances, blocks)))
        known = linalg.solve_triangular(self.L, cov.T, lower=True, check_finite=False)
        quadratics = (_QUADRATIC * (1 + (views * views).sum(axis=2))) ** 2
        variance = (quadratics + self.amplitude**2).sum(axis=0)
        variance -= np.einsum("kn,kn->n", known, known)
        return self.white @ known + _normal(views), np.sqrt(np.abs(variance))

    def _covariances(self, views: Array) -> Array:
        rest = self._matern(self._distances(views), self.length)
        return self._quadratic(views) + self.amplitude**2 * rest


def _normal(views: Array) -> Array:
    return -(views[0] ** 2).sum(axis=1) / 2
