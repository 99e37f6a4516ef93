"""The one form of a filter's past: consecutive times, side by side in arrays."""

import mmap
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.compiling import map_slices

#: The type of ancestors. It halves their room, and no filter has 2**31 particles.
INDEX = np.int32

# From so many bytes on, memory is always new: see `keep_freed_memory`.
_FRESH = 2**25


class Block(NamedTuple):
    """Each array has a row for each time, and in it an entry for each particle."""

    X: Array  # the `coordinates` of the states
    lw: Array
    W: Array  # it may have fewer rows, which the times take in turn
    A: Array
    # After an ITR pass, second ancestors and their chances. Otherwise, empty rows.
    partners: Array
    shares: Array

    @staticmethod
    def empty(times: int, N: int, d: int, weighed: int, paired: bool) -> "Block":
        """Return room for some times, of which the last few `weighed` have their W.

        It is one piece of memory, since NumPy asks for huge pages only from 4 MB on.
        """
        one, second = times * N, N * paired
        ends = one * d, one * (d + 1), one * (d + 1) + weighed * N
        memory = np.empty(ends[2] + (one + 1) // 2)
        if memory.nbytes > _FRESH:  # threads share the system's work of clearing it
            pages = memory[:: mmap.PAGESIZE // 8]
            map_slices(lambda a, b: pages[a:b].fill(0.0), len(pages), memory.size)
        return Block(
            memory[: ends[0]].reshape(times, N, d),
            memory[ends[0] : ends[1]].reshape(times, N),
            memory[ends[1] : ends[2]].reshape(weighed, N),
            memory[ends[2] :].view(INDEX)[:one].reshape(times, N),
            np.empty((times, second), np.int64),
            np.empty((times, second)),
        )

    def part(self, start: int | None, stop: int | None) -> "Block":
        """Return a view of some of its times."""
        return Block(*[rows[start:stop] for rows in self])


def stored_bytes(d: int) -> int:
    """Return those of a particle at one time: its state, log-weight and ancestor."""
    return 8 * d + 8 + np.dtype(INDEX).itemsize


class Figures(NamedTuple):
    """What a filter notes of each step."""

    log_mean: Array
    ESS: Array
    logLt: Array
    resampled: Array
    is_alone: Array  # see `stands_alone`

    @staticmethod
    def empty(steps: int) -> "Figures":
        """Return room for some steps."""
        floats, flags = np.empty((3, steps)), np.empty((2, steps), bool)
        return Figures(floats[0], floats[1], floats[2], flags[0], flags[1])

    def part(self, start: int | None, stop: int | None) -> "Figures":
        """Return a view of some of its steps."""
        return Figures(*[each[start:stop] for each in self])


class Partners(NamedTuple):
    """The second ancestors of an ITR pass at one time."""

    A: Array  # equal to the first ancestor where the pair did not meet
    share: Array  # the probability that the backward kernel gives it
