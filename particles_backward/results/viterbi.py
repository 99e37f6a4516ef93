"""The path of highest density through some states (Viterbi, 1967).

Through the draws of a smoother, it is the estimate of Godsill, Doucet and West (2001).
"""

import math

import numpy as np
from particles import state_space_models as ssms

from ..base.arrays import Array, coordinates, plain
from ..base.compiling import jit
from ..base.interfaces import Model
from ..reading.calls import methods
from ..reading.data.series import Series
from ..reading.facts.record import Facts
from ..reading.laws.dispatch import NoDensityError, logpdf
from ..tracing import Batch

# The pairs of states that are weighed in all: a few seconds' work. If the paths would
# make more, only the best of them are used, but no fewer than the second figure.
_PAIRS, _FEWEST = 2e8, 100

# Floats in one call to the model.
_CHUNK = 2**20


def best_path(ssm: Model, data: Series, states: Array, are_paths: bool) -> Array:
    """Return the best way through (T, M, ...) `states`, whose columns may be paths."""
    T, first = len(states), states[0]
    if T > 1 and not Facts(ssms.Bootstrap(ssm, [])).has_density(1, first, states[1]):
        raise NoDensityError(
            "most_probable needs the transition's density, and this model can only be "
            "simulated. Give the law that PX returns a logpdf, or use paths.means()."
        )
    batch = Batch(log_step, (ssm, data), range(1, T), [first[:8], first[:8]])
    points = np.stack([coordinates(X) for X in states])
    with np.errstate(all="ignore"):
        best = logpdf(methods.transition(ssm, 0, None), first, len(first))
        best = best + methods.log_observation(ssm, data, 0, None, first)
        most = max(math.isqrt(int(_PAIRS / T)), _FEWEST)
        if are_paths and len(first) > most:
            steps = batch(1, np.dstack([points[:-1], points[1:]]))
            kept = np.argsort(-(best + steps[..., 0].sum(axis=0)))[:most]
            states, points, best = states[:, kept], points[:, kept], best[kept]
        rows = _forward_and_back(batch, points, np.where(best == best, best, -np.inf))
    return states[np.arange(T), rows]


def log_step(ssm: Model, data: Series, t: int, xp: Array, x: Array) -> list[Array]:
    """Return the log-density of each move and of the observation after it."""
    move = methods.log_transition(ssm, t, xp, x, logpdf)
    return [move + methods.log_observation(ssm, data, t, xp, x)]


def _forward_and_back(batch: Batch, points: Array, best: Array) -> Array:
    """Return the rows of the best path, given the log-density of each first state."""
    T, M, d = points.shape
    links, size = np.zeros((T, M), np.int64), max(1, _CHUNK // (2 * d * M))
    for t in range(1, T):
        before, best = best, np.empty(M)
        for first in range(0, M, size):
            rows = slice(first, first + size)
            pairs = np.broadcast_arrays(points[t - 1][None], points[t, rows, None])
            logs = batch(t, np.dstack(pairs).reshape(1, -1, 2 * d)).reshape(-1, M)
            _link(before, plain(logs), best[rows], links[t, rows])
    path = [int(best.argmax())]
    for t in range(T - 1, 0, -1):
        path.append(links[t, path[-1]])
    return np.array(path[::-1])


@jit
def _link(before: Array, logs: Array, best: Array, links: Array) -> None:
    """Find each state's best ancestor. NaN counts as impossible, as in a filter."""
    for i in range(len(logs)):
        best[i] = -np.inf
        for j in range(len(before)):
            if before[j] + logs[i, j] > best[i]:
                best[i], links[i] = before[j] + logs[i, j], j
