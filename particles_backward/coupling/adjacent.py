"""The Adjacent Resampler of Dau and Chopin: partners that are close, yet distinct."""

import numpy as np
from numpy.typing import ArrayLike
from particles import resampling as rs

from ..base.arrays import (
    Array,
    coordinates,
    group_rows,
    sort_by_group,
    take_rows,
    word_of,
)
from ..base.compiling import callback, inline, jit
from ..base.foreign import call_for_int
from ..base.sampling import Seed, bits, draw_within, global_stream, new_key, uniform
from .hilbert import hilbert_order


def adjacent_resample(X: ArrayLike, W: ArrayLike, rng: Seed = None) -> Array:
    """Resample systematically, in an order that pairs nearby, distinct states.

    This is the Adjacent Resampler of Dau and Chopin. It is linear in N.

    Parameters
    ----------
    X : (N,) or (N, d) array
        The particles.
    W : (N,) array
        Their weights.
    rng : int or numpy.random.Generator, optional
        By default, ``np.random.seed`` fixes the result.

    Returns
    -------
    (N,) int array
        A permutation of a systematic sample. Entries 2k and 2k+1 make a pair.
    """
    X, W = np.asarray(X), np.asarray(W, dtype=float)
    if W.shape != X.shape[:1] or not (np.all(W >= 0) and 0 < W.sum() < np.inf):
        raise ValueError(
            "W must hold one finite, non-negative weight per row of X, not all zero; "
            f"the shapes are {W.shape} and {X.shape}."
        )
    with global_stream(rng):
        A = rs.systematic(W / W.sum())
        return A[adjacent_order(ranker(), coordinates(X[A]), new_key())]


@jit
def adjacent_order(ranker: int, points: Array, key: int) -> Array:
    """Order resampled states so that entries 2k and 2k+1 are close but differ."""
    place, nplaces = _places(ranker, points)
    members, start = sort_by_group(place, nplaces)
    return _walk(members, start, key)


@jit
def neighbours(ranker: int, points: Array, W: Array, A: Array, key: int) -> Array:
    """Move each of `A` to a nearby state, by a step that is reversible under `W`."""
    place, nplaces = _places(ranker, points)
    members, start = sort_by_group(place, nplaces)
    mass = np.zeros(nplaces + 1)  # the extra, empty place is both ends
    sorted_W = np.empty(len(W))
    for i in range(len(W)):
        mass[place[i]] += W[i]
        sorted_W[i] = W[members[i]]
    partners = np.empty(len(A), np.int64)
    movers, goals, count = np.empty(len(A), np.int64), np.empty(len(A), np.int64), 0
    for i in range(len(A)):  # a Metropolis step to the place on either side
        here = place[A[i]]
        there = here + (1 if uniform(bits(key, 0), i) < 0.5 else -1)
        partners[i], movers[count], goals[count] = A[i], i, there
        count += uniform(bits(key, 1), i) * mass[here] < mass[there]
    drawn = draw_within(sorted_W, start, goals[:count], np.int64(bits(key, 2)))
    for m in range(count):
        partners[movers[m]] = members[drawn[m]]
    return partners


def _rank(points: Array, place: Array) -> int:
    """Give each point the rank of its state along the curve, and count the states.

    A pair that met is two copies of one state, so indices would not do.
    """
    words = np.empty(points.shape, np.int64)
    for k in range(points.shape[1]):
        for i in range(len(points)):
            words[i, k] = word_of(points[i, k])
    group, first = group_rows(words)
    order = hilbert_order(take_rows(points, first))
    rank = np.empty(len(order), np.int64)
    for r in range(len(order)):
        rank[order[r]] = r
    for i in range(len(points)):
        place[i] = rank[group[i]]
    return len(order)


_compiled_rank = callback(_rank, "i8(f8[:, ::1], i8[::1])")


def ranker() -> int:
    """Return the address of `_rank`, which is long, and so is compiled only once."""
    return _compiled_rank().address


@inline
def _places(ranker: int, points: Array) -> tuple[Array, int]:
    place = np.empty(len(points), np.int64)
    nplaces = call_for_int(ranker, (points, place))
    if not nplaces:  # no exception crosses a call by address
        raise MemoryError
    return place, nplaces


@inline
def _walk(members: Array, start: Array, key: int) -> Array:
    """Take a copy of a state, then step to the neighbour that has most left."""
    nplaces = len(start) - 1
    left = np.zeros(nplaces + 2, np.int64)  # places count from 1, between sentinels
    before, after = np.empty(nplaces + 2, np.int64), np.empty(nplaces + 2, np.int64)
    for place in range(nplaces + 2):
        before[place], after[place] = place - 1, place + 1
    for place in range(nplaces):
        left[place + 1] = start[place + 1] - start[place]
    order = np.empty(len(members), np.int64)
    place = 1
    for n in range(len(members)):
        order[n] = members[start[place] - left[place]]
        left[place] -= 1
        low, high = before[place], after[place]
        if left[place] == 0:
            after[low], before[high] = high, low
        if left[low] + left[high] > 0:
            lead = left[high] - left[low]
            place = high if lead > 0 or (lead == 0 and uniform(key, n) < 0.5) else low
    return order
