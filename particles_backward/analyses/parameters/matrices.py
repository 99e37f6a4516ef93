"""Arrays of chances and covariance matrices, as functions of their free coordinates.

Each coordinate has an interval of its own, whatever the others are. So a search treats
it as it does any bounded parameter. All functions take leading axes.
"""

import math
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# A start may miss its constraint by this share, as a matrix that was printed does.
_TYPED = 0.02


class Chances(NamedTuple):
    """One row, by stick-breaking: each chance is a fraction of what is left.

    `places` are those of its entries in the flat array. Any other entry stays at zero.
    """

    places: Array

    @staticmethod
    def split(start: Array) -> list["Chances"]:
        """Return the rows of an array, or raise ValueError with what they must be."""
        rows = np.atleast_2d(start).reshape(-1, start.shape[-1] if start.ndim else 1)
        if rows.min() < 0 or np.abs(rows.sum(axis=1) - 1).max() > _TYPED:
            raise ValueError("chances that add up to 1 in each row")
        if np.count_nonzero(rows) == len(rows):
            raise ValueError("above 0 for each outcome that can happen")
        places = np.arange(start.size).reshape(rows.shape)
        return [Chances(own[row > 0]) for own, row in zip(places, rows)]

    def ranges(self) -> Array:
        """Return the lower and the upper bounds of the coordinates."""
        return np.outer([0.0, 1.0], np.ones(len(self.places) - 1))

    def entry_ranges(self) -> tuple[Array | float, float]:
        """Return those of the entries."""
        return 0.0, 1.0

    def entries(self, fractions: Array) -> Array:
        """Return those at the `places`."""
        row = np.ones((*fractions.shape[:-1], len(self.places)))
        row[..., 1:] = np.cumprod(1 - fractions, axis=-1)
        row[..., :-1] *= fractions
        return row

    def coordinates(self, row: Array) -> Array:
        """Undo `entries`."""
        return (row / np.cumsum(row[::-1])[::-1])[:-1]

    def leading(self, place: int) -> tuple["Chances", int]:
        """Return it in a form in which an entry is a coordinate, and its number."""
        return Chances(np.append(place, self.places[self.places != place])), 0

    def off(self, row: Array) -> Array:
        """Return entries that break the constraint."""
        return 0.9 * row


class Covariance(NamedTuple):
    """One matrix, by the columns of its Cholesky factor, with the diagonal squared.

    The first coordinate is thus a variance. If it `shows_first`, the rest of that
    column are the matrix's own entries too.
    """

    places: Array
    shows_first: bool = False

    @staticmethod
    def split(start: Array) -> list["Covariance"]:
        """Return the matrices of an array, as `Chances.split` does its rows."""
        if start.ndim > 1 and (d := start.shape[-1]) == start.shape[-2]:
            variances = np.abs(np.einsum("...ii->...i", start))
            with np.errstate(all="ignore"):
                R = start / np.sqrt(variances[..., None] * variances[..., None, :])
            is_symmetric = np.abs(R - R.swapaxes(-1, -2)).max() < _TYPED
            if is_symmetric and np.linalg.eigvalsh(R).min() > 0:
                return list(map(Covariance, np.arange(start.size).reshape(-1, d, d)))
        raise ValueError("a symmetric, positive definite matrix")

    def ranges(self) -> Array:
        """See `Chances.ranges`."""
        columns, rows = np.triu_indices(len(self.places))
        low = np.where(rows == columns, 0.0, -np.inf)
        return np.array([low, np.full(len(low), np.inf)])

    def entry_ranges(self) -> tuple[Array | float, float]:
        """See `Chances.entry_ranges`."""
        return np.where(np.eye(len(self.places)), 0.0, -np.inf), np.inf

    def entries(self, x: Array) -> Array:
        """See `Chances.entries`."""
        columns, rows = np.triu_indices(d := len(self.places))
        L = np.zeros((*x.shape[:-1], d, d))
        L[..., rows, columns] = x
        L[..., range(d), range(d)] **= 0.5
        if self.shows_first:
            L[..., 1:, 0] /= L[..., :1, 0]
        return L @ L.swapaxes(-1, -2)

    def coordinates(self, cov: Array) -> Array:
        """Undo `entries`."""
        L = np.linalg.cholesky(cov)
        np.fill_diagonal(L, L.diagonal() ** 2)
        if self.shows_first:
            L[:, 0] = cov[:, 0]
        return L.T[np.triu_indices(len(L))]

    def leading(self, place: int) -> tuple["Covariance", int]:
        """See `Chances.leading`."""
        ((i, j),) = np.argwhere(self.places == place)
        order = list(dict.fromkeys([i, j, *range(len(self.places))]))
        return Covariance(self.places[np.ix_(order, order)], True), int(i != j)

    def off(self, cov: Array) -> Array:
        """See `Chances.off`."""
        sds = np.sqrt(cov.diagonal())
        return cov + 0.1 * np.triu(np.outer(sds, sds), 1)


Block = Chances | Covariance
KINDS: dict[str, type[Block]] = {"chances": Chances, "covariance": Covariance}


class Matrix:
    """A parameter of some `shape`, which is made of `blocks`."""

    def __init__(self, shape: tuple[int, ...], blocks: list[Block]) -> None:
        self.shape, self.blocks = shape, blocks
        ranges = [block.ranges() for block in blocks]
        self.ranges = np.hstack(ranges)
        self._cuts = list(accumulate((each.shape[1] for each in ranges), initial=0))

    @classmethod
    def of(cls, kind: str, name: str, start: Array) -> "Matrix":
        """Return that of a name in `KINDS`, or raise if the start is no such matrix."""
        if kind not in KINDS:
            raise ValueError(
                f"The bounds of {name} must be a pair (low, high), or one of "
                f"{list(KINDS)}, not {kind!r}."
            )
        try:
            return cls(start.shape, list(KINDS[kind].split(start)))
        except ValueError as due:
            raise ValueError(
                f"The start of {name} must be {due}, and is {start.tolist()}."
            ) from None

    def _filled(self, parts: list[Array], leading: tuple[int, ...] = ()) -> Array:
        flat = np.zeros((*leading, math.prod(self.shape)))
        for block, part in zip(self.blocks, parts):
            flat[..., block.places] = part
        return flat.reshape(*leading, *self.shape)

    def value(self, x: Array) -> Array:
        """Return the array of some coordinates."""
        spans = zip(self.blocks, self._cuts, self._cuts[1:])
        return self._filled([b.entries(x[..., i:j]) for b, i, j in spans], x.shape[:-1])

    def coordinates(self, value: Array) -> Array:
        """Undo `value`."""
        return np.hstack([b.coordinates(value.ravel()[b.places]) for b in self.blocks])

    def off(self, value: Array) -> Array:
        """Return an array near `value` that breaks the constraint."""
        return self._filled([b.off(value.ravel()[b.places]) for b in self.blocks])

    def entry_ranges(self) -> tuple[Array, Array]:
        """Return the bounds of its entries."""
        low, high = self.blocks[0].entry_ranges()
        return np.broadcast_to(low, self.shape), np.broadcast_to(high, self.shape)

    def leading(self, place: int) -> tuple["Matrix", int]:
        """Return it in a form in which an entry is a coordinate, and its number."""
        for k, block in enumerate(self.blocks):
            if place in block.places and self._cuts[k] < self._cuts[k + 1]:
                blocks = self.blocks.copy()
                blocks[k], own = block.leading(place)
                return Matrix(self.shape, blocks), self._cuts[k] + own
        raise ValueError(
            "That chance is held at its start of 0 or 1. Fit from a start between them."
        )
