"""The one form of a filter's past: consecutive times, side by side in arrays."""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array


class Block(NamedTuple):
    """Each array has a row for each time, and in it an entry for each particle."""

    X: Array  # the `coordinates` of the states
    lw: Array
    W: Array
    A: Array
    # After an ITR pass, second ancestors and their chances. Otherwise, empty rows.
    partners: Array
    shares: Array

    @staticmethod
    def empty(times: int, N: int, d: int, has_partners: bool = False) -> "Block":
        """Return room for some times."""
        one, second = (times, N), (times, N * has_partners)
        return Block(
            *(np.empty((*one, d)), np.empty(one), np.empty(one)),
            *(np.empty(one, np.int64), np.empty(second, np.int64), np.empty(second)),
        )

    def part(self, start: int | None, stop: int | None) -> "Block":
        """Return a view of some of its times."""
        return Block(*[rows[start:stop] for rows in self])
