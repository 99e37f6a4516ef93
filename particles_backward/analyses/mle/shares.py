"""Shares of the score: the slopes of the log-likelihood, split among the data.

Each source returns a row for each time, stretch or unit, and a column for each axis.
The rows add up to the slopes, and are nearly uncorrelated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...base.arrays import Array, all_finite
from ...base.compiling import jit
from ...filters.replay import PastRun, record, replay
from ...reading.calls.joint import INVALID
from .surface import Part, Surface


class Shares(NamedTuple):
    """The `rows`, and the least that the values show each axis to bend.

    Their outer product may `shrink` an axis so many times at most.
    """

    rows: Array
    least_bends: Array | float = 0.0
    shrink: float = np.inf


#: Of a surface at a point, along some axes, given the sd of its values.
Source = Callable[[Surface, Array, Array, float], Shares]

# The step of a difference, in standard errors. A replay takes a shorter one, since its
# particles may part company at a rate that grows with time.
_STEP, _REPLAY_STEP = 1e-3, 1e-4

#: A noisy difference spans a step over which the surface bends by so many sd of noise.
BENDS = 6

#: The sd of the log-likelihood while filters keep track of the data, at most. Beyond
#: the second figure, many of them have lost it.
TRACKING, ASTRAY = 5.0, 10.0

# One has, where its terms are this far below the others' on average over so many times.
_LOST, _STRETCH = 1.0, 9

# Ratios of weights fade as the genealogy comes down to so many ancestors. Fewer gave
# more noise on the published models, and more a bias in a slow volatility.
_ANCESTORS = 50

# All but this share of the times are taken to be free of spikes.
_RARE = 0.01

# The log-weights of the replays that are made side by side stay within this many bytes.
_BYTES = 2**28


def by_differences(surface: Surface, u: Array, axes: Array, noise: float) -> Shares:
    """Return those of the values: by short steps, or both ways by long ones if noisy.

    Where the model ends on one side, the other is taken alone.
    """
    centre, h = surface.terms(u), np.sqrt(1 + BENDS * noise) if noise else _STEP

    def slope(axis: Array) -> Array:
        sides = ((surface.terms(u + s * axis) - centre) / s for s in (h, -h))
        valid = filter(all_finite, sides)
        found = list(valid) if noise else [next(valid, 0 * centre)]
        return np.mean(found or [0 * centre], axis=0)

    return Shares(np.column_stack(list(map(slope, axes.T))))


def by_probes(surface: Surface, u: Array, axes: Array, noise: float) -> Shares:
    """Return those of plain filters on a long series, by long steps both ways.

    A filter that loses track for a while tells nothing of that stretch, so the others'
    median stands in for it.
    """
    centre, h = surface.terms(u), np.sqrt(1 + BENDS * min(noise, TRACKING))
    points = u + h * np.vstack([axes.T, -axes.T])
    terms = np.broadcast_arrays(centre, *map(surface.terms, points))
    gaps = (terms - np.median(terms, axis=0)).clip(-1e6)  # a dead filter's are -inf
    is_low = ndimage.uniform_filter1d(gaps, _STRETCH) < -_LOST
    gaps[ndimage.maximum_filter1d(is_low, _STRETCH)] = 0.0
    here, up, down = np.split(gaps, [1, 1 + axes.shape[1]])
    if noise > ASTRAY:  # then so may the median: trust only what both sides show
        both = np.minimum(abs(up), abs(down)) * np.sign(up) * (up * down < 0)
        # Noise passes for curvature, and shorter axes would make it count for more.
        return Shares(both.T / h, shrink=1.0)
    second = (2 * here - up - down) / h**2
    bends, errors = second.sum(axis=1), np.linalg.norm(second, axis=1)
    return Shares((up - down).T / (2 * h), bends - 2 * errors)


def by_replay(
    surface: Surface, u: Array, axes: Array, noise: float, step: float = _REPLAY_STEP
) -> Shares:
    """Return those of a simulator whose states are continuous in its parameters."""
    parts = surface.map(_replayed, u, step * axes, surface.N)
    surface.charge(1 + axes.shape[1])
    return Shares(_without_spikes(np.vstack(parts) / step))


def by_replay_if_close(surface: Surface, u: Array, axes: Array, noise: float) -> Shares:
    """Return those of replays, or of probes where unstable dynamics pull them apart.

    A replay has parted from its filter if the ratios of their weights are not near 1.
    """
    shares = by_replay(surface, u, axes, noise)
    has_parted = np.linalg.norm(_REPLAY_STEP * shares.rows, axis=0).max() > 1
    return by_probes(surface, u, axes, noise) if has_parted else shares


def _without_spikes(rows: Array) -> Array:
    """Drop any time that outweighs all usual ones. A replay has met a jump there."""
    sizes = np.square(rows).sum(axis=1)
    usual = sizes[sizes <= np.quantile(sizes, 1 - _RARE)].sum()
    return np.where(sizes[:, None] > (usual or np.inf), 0.0, rows)


def _replayed(u: Array, steps: Array, N: int, part: Part) -> Array:
    """Return the rise of each time's term; NaN where the model is not valid."""
    filters, data = part.filters, part.data
    rises = np.full((len(data), steps.shape[1]), np.nan)
    size = max(1, _BYTES // (8 * N * len(data)))
    restarts = np.zeros(len(data), bool) if data.restarts is None else data.restarts
    try:
        if all_finite((first := record(filters.at(u), N)).loglts):
            keep = np.where(restarts, 0.0, _fading(first.A))
            for start in range(0, steps.shape[1], size):
                fks = [filters.at(u + step) for step in steps.T[start : start + size]]
                for k, logG in enumerate(replay(fks, first), start):
                    rises[:, k] = _rises(first, logG, keep)
    except INVALID:
        pass
    return rises


def _fading(A: Array) -> Array:
    """Return what each step keeps of the past, by the chance that two lines merge."""
    N = A.shape[1]
    siblings = np.array([np.square(np.bincount(row)).sum() - N for row in A])
    return np.exp(-_ANCESTORS * siblings / N**2)


@jit
def _rises(first: PastRun, logG: Array, keep: Array) -> Array:
    """Carry the log-ratios of weights along the genealogy, and average them."""
    T, N = logG.shape
    ratios, rises = np.zeros((2, N)), np.zeros(T)
    for t in range(T):
        old, new = ratios[t % 2], ratios[1 - t % 2]
        for i in range(N):
            before, W = keep[t] * old[first.A[t, i]], first.W[t, i]
            new[i] = before + logG[t, i] - first.logG[t, i] if W > 0 else 0.0
            rises[t] += W * new[i] - before / N
    return rises
