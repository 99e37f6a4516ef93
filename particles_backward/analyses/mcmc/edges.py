"""Look beyond the edges of some draws, for posterior mass that their filter cannot see.

Where a filter is poor, its estimate of the likelihood is nearly always far too low. A
chain then stays away, and looks well mixed. The variance of the estimate betrays such
a place: the true log-likelihood is about the mean plus half the variance (Bérard, Del
Moral and Doucet, 2014).
"""

import itertools
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.warning import held_warnings
from .pmmh import Chain

# How far beyond the last draw to look, in standard deviations.
_STEPS = (0.5, 1.0, 2.0, 4.0, 8.0)

# A log posterior this far below the draws' median holds too little mass to matter: a
# shelf so low must reach some 12 standard deviations out to add 15% to them.
_DEPTH = 8.0

# At this variance of the log-likelihood, a typical estimate is 20 times too low.
_BLIND = 6.0

# Runs at each point. If it is blind, a filter so many times larger judges the height.
_RUNS, _LARGER = 6, 4


class Edge(NamedTuple):
    """A point `u` where a filter is blind, on one `side` of the draws of `u[j]`."""

    j: int
    side: int
    u: Array


def blind_edge(chain: Chain, draws: Array, level: float) -> Edge | None:
    """Find such a place, given the `level` of the log posterior at a typical draw."""
    cov = np.atleast_2d(np.cov(draws.T))
    for j, side in itertools.product(np.flatnonzero(np.diag(cov) > 0), (-1, 1)):
        last = draws[np.argmax(side * draws[:, j])]
        for step in _STEPS:
            u = last + side * step * cov[j] / np.sqrt(cov[j, j])  # along any ridge
            highest, variance = _judge(chain, u, chain.N, _RUNS)
            if variance > _BLIND and highest > -np.inf:
                highest, _ = _judge(chain, u, _LARGER * chain.N, 2 * _RUNS)
            if highest < level - _DEPTH:
                break
            if variance > _BLIND:
                return Edge(j, side, u)
    return None


def _judge(chain: Chain, u: Array, N: int, runs: int) -> tuple[float, float]:
    """Return how high the log posterior may be, and the variance of its estimates."""
    log_prior = chain.prior.log_density(u)
    if log_prior == -np.inf:
        return -np.inf, 0.0
    with held_warnings():  # they would be of parameters that no draw has
        values = np.array([chain.filters.run(u, N)[0] for _ in range(runs)])
    alive = values[values > -np.inf]
    if len(alive) < runs:  # a filter that dies by chance is as poor as any
        return log_prior + alive.max(initial=-np.inf), np.inf
    variance = values.var(ddof=1)
    error = np.sqrt(variance / runs + variance**2 / (2 * runs - 2))
    return log_prior + values.mean() + variance / 2 + 2 * error, variance
