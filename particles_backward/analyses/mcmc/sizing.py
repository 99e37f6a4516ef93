"""Choose a sampler's filter and its size, for the most effective draws a second.

That trades the variance of the log-likelihood against its cost (Pitt, Silva, Giordani
and Kohn, 2012).
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...filters.runner import ran_by_calls
from ...reading.data.series import Series
from ..parameters.anchors import AnchoredFilters
from ..parameters.likelihood import Filters, best_filters, plain_filters
from ..parameters.space import Space
from ..series import work

# A few runs flatter a filter whose noise has heavy tails. So a plain one must be this
# many times cheaper than one that learns, and one that borrows the second.
_PLAIN_MARGIN, _BORROWING_MARGIN = 1.5, 1.2

_MIN_N, _MAX_N = 16, 20_000

# With more variance than this a chain hardly moves, so the largest size is best.
_HOPELESS = 4


class Sizing(NamedTuple):
    """Filters of size `N`, with the mean and the variance of their log-likelihood."""

    filters: Filters
    N: int
    level: float
    variance: float
    cost: float  # of an effective draw


class Budget(NamedTuple):
    """The `most` moves in a run of over 100 particles, and how much noise matters."""

    most: float
    weight: float


#: On the way to the posterior, values differ by far more than their noise.
TEMPERING = Budget(600_000, 0.2)
#: Here a history of some hundred megabytes sets the limit.
SAMPLING = Budget(10**7, 1.0)


def choose(
    space: Space, data: Series, u: Array, points: Array, budget: Budget
) -> Sizing:
    """Choose filters that learn from `u`, by two runs at each of some `points`.

    Another mode of the states may take over at other parameters, and a chain would
    never go there without a guide to it.
    """
    best = size(best_filters(space, u, data, every_mode=True), points, budget)
    if best.filters.has_modes or not best.filters.twisted:
        return best
    return _cheaper(best, plain_filters(space, u, data), points, budget)


def anchor(filters: Filters, draws: Array, points: Array, budget: Budget) -> Sizing:
    """Let twisted filters borrow from some of the `draws`, if that pays at `points`."""
    learning = size(filters, points, budget)
    return _cheaper(learning, AnchoredFilters(filters, draws), points, budget)


def _cheaper(best: Sizing, filters: Filters, points: Array, budget: Budget) -> Sizing:
    budget = budget._replace(most=min(budget.most, best.cost / 8))
    other = size(filters, points, budget)
    margin = _BORROWING_MARGIN if filters.twisted else _PLAIN_MARGIN
    is_cheaper = margin * other.cost < best.cost
    # One that misses the posterior may even be steady, and far too low.
    return other if is_cheaper and other.level > best.level - 2 else best


def size(filters: Filters, points: Array, budget: Budget) -> Sizing:
    """Choose the size of some filters, by two runs at each of some `points`."""
    T = filters.like.T
    largest = np.clip(budget.most / T, 100, _MAX_N)
    N = int(np.clip(work.TRACE / T / (2 if filters.twisted else 1), _MIN_N, 100))
    moves = work.count_moves(filters.like.ssm, T)
    while True:
        level, variance, traced = _measure(filters, points, N)
        # The variance falls as 1 / N only once it is small, so go up by degrees.
        sizes = np.geomspace(min(8 * N, largest), max(N / 2, _MIN_N), 20).astype(int)
        variances = variance * N / sizes
        per_run = work.of_likelihood(moves, sizes, traced, filters.surcharge)
        costs = per_run * _slowing(budget.weight * variances)
        k = int(np.argmin(costs)) if variances[0] < _HOPELESS else 0
        if sizes[k] < 2 * N:
            return Sizing(filters, int(sizes[k]), level, variances[k], costs[k])
        N = int(sizes[k])


def _measure(filters: Filters, points: Array, N: int) -> tuple[float, float, bool]:
    """Return the log-likelihood's mean and variance, and whether runs were traced."""
    values, traced = np.empty((len(points), 2)), True
    for row, run in np.ndindex(values.shape):
        values[row, run], pf = filters.run(points[row], N)
        traced &= not (pf and ran_by_calls(pf))
    if not np.isfinite(values).all():
        return -np.inf, np.inf, traced
    return values.mean(), values.var(axis=1, ddof=1).mean(), traced


def _slowing(variance: Array) -> Array:
    """Return by what factor noise in the log-likelihood slows a chain.

    Noise of a small sd rejects 0.56 sd of perfect proposals, and so slows by 1.13 sd.
    More is charged for much noise, since that also makes a chain stick.
    """
    return np.exp(np.minimum(1.2 * np.sqrt(variance) + variance, 500))
