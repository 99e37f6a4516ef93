"""Smoothing over a lag (Kitagawa and Sato, 2001): which later time weighs each time.

That time is its horizon. A backward pass carries the weights of each horizon for as
long as some time needs them. So times share horizons where the lag is long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

#: The weights of so many horizons cost about as much as the MCMC kernel itself.
EXACT_LAG = 32


class Horizons(NamedTuple):
    """Where a backward pass keeps the weights of some horizons. Slots are used anew."""

    slots: int
    starts: Array  # (T,): the slot that takes each time's filter weights, or -1
    reads: Array  # (T, lags): the slot that holds its smoothing weights, for each lag

    @staticmethod
    def of(times: Array) -> "Horizons":
        """Find room for a table of horizons, with a row for each time."""
        T = len(times)
        needed_from = np.full(T, T)
        np.minimum.at(needed_from, times, np.arange(T)[:, None])
        starts, held = np.full(T, -1), np.full(T, -1)  # held down to which time
        slots = 0
        for horizon in np.flatnonzero(needed_from < T)[::-1]:
            free = np.flatnonzero(held[:slots] > horizon)
            slot = free[0] if len(free) else slots
            starts[horizon], held[slot] = slot, needed_from[horizon]
            slots = max(slots, slot + 1)
        return Horizons(int(slots), starts, starts[times])


def whole(T: int) -> Horizons:
    """Weigh every time by the last."""
    return Horizons(
        1, np.where(np.arange(T) < T - 1, -1, 0), np.zeros((T, 1), np.int64)
    )


def fixed_lag(T: int, lag: int) -> Horizons:
    """Weigh t by ``t + lag``; beyond `EXACT_LAG`, by a time that is a little sooner."""
    spacing = max(1, -(-lag // EXACT_LAG))
    to_go = np.maximum(T - 1 - min(lag, T) - np.arange(T), 0)
    return Horizons.of(T - 1 - (to_go + -to_go % spacing)[:, None])


def ladder(observed: Array, lags: Array) -> Horizons:
    """Weigh each time by at least L more observations, and under 2 L, for each lag L.

    Gaps do not count, since they tell nothing and lose no ancestors.
    """
    ends = np.append(np.flatnonzero(observed), len(observed) - 1)
    seen = np.cumsum(observed)[:, None]
    wanted = (seen + 2 * lags - 1) // lags * lags
    return Horizons.of(ends[np.minimum(wanted, len(ends)) - 1])


def along_genealogy(
    ancestors: Sequence[Array] | Array, W: Sequence[Array] | Array, lag: int
) -> Array:
    """Return each time's weights by its descendants just `lag` steps on.

    With one ancestor a particle, many steps are one map. Each stretch of `lag` times
    takes its weights through the time at its end, by two such maps.
    """
    T, N = len(W), len(W[0])
    found = np.array(W, float)
    for first in range(0, T - 1, lag) if lag else ():
        end, to_end, from_end = min(first + lag, T - 1), np.arange(N), np.arange(N)
        for t in range(first, end):
            if end < t + lag < T:
                to_end = to_end[ancestors[t + lag]]
            found[t] = np.bincount(to_end, W[min(t + lag, T - 1)], N)
        for t in range(end - 1, first - 1, -1):
            from_end = ancestors[t + 1][from_end]
            found[t] = np.bincount(from_end, found[t], N)
    return found
