"""What the means of checked paths rest on, and so the error of any function's mean.

Each kind has `samples` of states, of shape (T, n, ...). With a function's values in
their place, it gives that function's means and their Monte Carlo errors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates, path_coordinates, plain
from ..base.compiling import jit

#: A coordinate whose sd is below this share of its size is constant, but for rounding:
#: 64 units in the last place, which a few thousand roundings add up to.
ROUNDING = 2.0**-46


class Moments(NamedTuple):
    """Those of `M` paths."""

    mean: Array  # (T, d)
    variance: Array
    M: int

    def with_more(self, other: "Moments") -> "Moments":
        """Return those of its paths and some others together."""
        share, gap = other.M / (self.M + other.M), other.mean - self.mean
        within = self.variance + share * (other.variance - self.variance)
        variance = within + share * (1 - share) * gap**2
        return Moments(self.mean + share * gap, variance, self.M + other.M)


class PooledRuns(NamedTuple):
    """The paths of independent runs, and last their pool."""

    samples: list[Array]
    concentration: float  # the sum of the squares of the runs' shares in the pool

    def estimate(self) -> tuple[Array, Array]:
        """Return the means and their errors, each of shape (T, d)."""
        *runs, pool = map(moments, self.samples)
        return pool.mean, pooled_stderr(runs, self.concentration, pool.M)


class ExactLaw(NamedTuple):
    """The one sample is all the states of a model that has few."""

    samples: list[Array]
    W: Array  # (T, n): their smoothed chances

    def estimate(self) -> tuple[Array, Array]:
        """Return the means and their errors, each of shape (T, d)."""
        pairs = zip(self.W, self.samples[0])
        means = np.array([weighted_mean(W, coordinates(X)) for W, X in pairs])
        return means, np.zeros_like(means)


class IndependentDraws(NamedTuple):
    """The one sample is of exact and independent paths."""

    samples: list[Array]

    def estimate(self) -> tuple[Array, Array]:
        """Return the means and their errors, each of shape (T, d)."""
        mean, variance, M = moments(self.samples[0])
        return mean, np.sqrt(variance / M)


Basis = PooledRuns | ExactLaw | IndependentDraws


def weighted_mean(W: Array, points: Array) -> Array:
    """Leave out points of weight zero, at which a function may be infinite."""
    return W @ np.where(W[:, None] > 0, points, 0.0)


def weighted_quantiles(W: Array, values: Array, q: Array) -> Array:
    """Return some of the values. Those of `particles` would lie between states."""
    W, values = W[W > 0], values[W > 0]
    order = np.argsort(values)
    cumulative = np.cumsum(W[order], dtype=float)
    return values[order[np.searchsorted(cumulative, q * cumulative[-1])]]


def pooled_stderr(runs: Sequence[Moments], concentration: float, M: int) -> Array:
    """Return the error of the means of `M` paths that were pooled from some runs."""
    # The runs' means vary because their filters do, and because their paths do.
    means, variances, sizes = map(np.array, zip(*runs))
    within = variances.mean(axis=0)
    between = means.var(axis=0, ddof=1)
    of_filters = np.maximum(between - within * np.mean(1 / sizes), 0)
    stderr = np.sqrt(concentration * of_filters + within / M)
    return stderr * (stderr > ROUNDING * np.abs(means).max(axis=0) / np.sqrt(M))


def moments(states: Array) -> Moments:
    """Return those of paths of shape (T, M, ...)."""
    points = path_coordinates(states)
    T, M, d = points.shape
    means, variances = np.empty((2, T, d))
    _fill_moments(plain(points), means, variances)
    return Moments(means, variances, M)


@jit
def _fill_moments(points: Array, means: Array, variances: Array) -> None:
    """Work from the first path, so that a constant has no variance at all."""
    T, M, d = points.shape
    for t in range(T):
        for k in range(d):
            origin, total, squares = points[t, 0, k], 0.0, 0.0
            for m in range(M):
                gap = points[t, m, k] - origin
                total, squares = total + gap, squares + gap * gap
            means[t, k] = origin + total / M
            variances[t, k] = max(squares / M - (total / M) ** 2, 0.0)
