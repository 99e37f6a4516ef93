"""A block of a filter's times, as the engine and the user's code each need it."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates, holds_floats, plain, words
from ...base.compiling import inline, jit, map_slices
from ...base.interfaces import Weights
from ...base.sampling import fill_alias
from ...base.structs import (
    Floats,
    Indices,
    Ints,
    Packed,
    after,
    as_array,
    struct,
    unpack,
)
from ...filters.block import INDEX, Block, Partners

_MINUS_ZERO = int(np.float64(-0.0).view(np.int64))


@struct
class Cloud(NamedTuple):
    """The fields of a `Block` at one time, for compiled code. Later times follow."""

    N: int
    d: int
    X: Floats
    lw: Floats
    W: Floats
    A: Indices
    partners: Ints
    shares: Floats
    # d integers that are equal where states are, as large ones need not be as floats.
    words: Ints
    zero: int  # another word for 0
    tables: Ints  # the alias table of W, if it `has_tables`
    has_tables: int


@inline
def cloud_at(c: Cloud, k: int) -> Cloud:
    """Return the cloud of `k` times later."""
    one, each = k * c.N, k * c.N * c.d
    X, lw, W, A = after(c.X, each), after(c.lw, one), after(c.W, one), after(c.A, one)
    partners, shares = after(c.partners, one), after(c.shares, one)
    exact, tables = after(c.words, each), after(c.tables, one)
    return Cloud(
        c.N, c.d, X, lw, W, A, partners, shares, exact, c.zero, tables, c.has_tables
    )


@inline
def alias_table(cloud: Cloud) -> Array:
    """Return that of its weights."""
    if cloud.has_tables:
        return as_array(cloud.tables, cloud.N)
    table = np.empty(cloud.N, np.int64)
    fill_alias(cloud.W, table, np.empty(cloud.N, np.uint32), 0, cloud.N)
    return table


@jit
def _fill_tables(at: int, start: int, stop: int, work: Array) -> None:
    for k in range(start, stop):
        cloud = cloud_at(unpack(at, Cloud), k)
        fill_alias(cloud.W, as_array(cloud.tables, cloud.N), work, 0, cloud.N)


def living(lw: Array) -> Array:
    """Return for each particle itself, or the heaviest if its weight is zero."""
    return np.where(lw > -np.inf, np.arange(lw.shape[-1]), lw.argmax(-1)[..., None])


class Clouds:
    """The particles of consecutive times from `first`: their `states`, and a `block`.

    A particle of weight zero may hold NaN. It keeps its weight, and takes the state
    and ancestors of a living one, so that no later code needs to mind it.
    """

    _tables = np.empty(0, np.int64)

    def __init__(self, first: int, states: Array, block: Block) -> None:
        self.first, self.states, self.block = first, states, block
        self.has_dead = bool(block.lw.min() == -np.inf)
        if self.has_dead:
            self._replace_the_dead()

    def _replace_the_dead(self) -> None:
        X, lw, W, A, partners, shares = self.block
        rows = np.arange(len(lw))[:, None], living(lw)
        if partners.size:
            partners, shares = partners[rows], shares[rows]
        self.states = self.states[rows]
        self.block = Block(X[rows], lw, W, A[rows], partners, shares)

    @staticmethod
    def of_one_time(
        t: int, X: Array, A: Array | None, wgts: Weights, partners: Partners | None
    ) -> "Clouds":
        """Return a copy of a filter's current particles."""
        states = np.array(X, order="C")[None]
        block = Block(
            coordinates(states[0])[None],
            np.array([wgts.lw], float),
            np.array([wgts.W], float),
            np.array([np.arange(len(X)) if A is None else A], INDEX),
            np.array([partners.A if partners else ()], np.int64),
            np.array([partners.share if partners else ()], float),
        )
        return Clouds(t, states, block)

    def refill(self, t: int, X: Array, A: Array | None, wgts: Weights) -> bool:
        """Overwrite its one time, which spares packing anew. Tell whether it could."""
        rows, lw, W = self._rows, wgts.lw, wgts.W
        fits = rows and type(X) is np.ndarray and X.dtype == rows[0].dtype
        fits = fits and (X.shape, lw.shape) == (rows[0].shape, rows[1].shape)
        if A is None or not (fits and W[W.argmin()] > 0):
            return False
        self.first = t
        rows[0][...], rows[1][...], rows[2][...], rows[3][...] = X, lw, W, A
        if len(rows) > 4:
            rows[4][...], rows[5][...] = coordinates(X), words(X)
        return True

    @cached_property
    def _rows(self) -> list[Array]:
        """What `refill` writes to; nothing if that would not be all."""
        cloud = self.packed.fields
        if self.has_dead or self.block.partners.size:
            return []
        rows = [self.states[0], *(each[0] for each in self.block[1:4])]
        if np.may_share_memory(self.states, self.block.X):
            return rows
        return [*rows, self.block.X[0], cloud.words]

    def share_tables(self) -> None:
        """Have threads make the alias tables, or else each would make them all."""
        times, N = self.block.lw.shape
        self._tables = np.empty((times, N), np.int64)
        vars(self).pop("packed", None)
        at = self.packed.address

        def fill(start: int, stop: int) -> None:
            _fill_tables(at, start, stop, np.empty(N, np.uint32))

        map_slices(fill, times, 5 * self._tables.size)  # nanoseconds

    @cached_property
    def packed(self) -> Packed[Cloud]:
        """Its first `Cloud`."""
        _, N, d = self.block.X.shape
        if self.states.dtype.kind == "f" or holds_floats(self.states.dtype):
            exact, zero = self.block.X.view(np.int64), _MINUS_ZERO
        else:
            exact, zero = words(self.states.reshape(-1, *self.states.shape[2:])), 0
        exact, tables = plain(exact, np.int64).reshape(-1, d), self._tables
        return Packed(Cloud(N, d, *self.block, exact, zero, tables, tables.size))

    def __getstate__(self) -> dict[str, Any]:
        """Leave out the addresses, which are those of this process."""
        return {k: v for k, v in vars(self).items() if k not in ("packed", "_rows")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Copy what was loaded read-only, since `refill` writes to it."""
        vars(self).update(state)
        self.states = plain(self.states, None)
        block = Block(*(plain(each, None) for each in self.block))
        self.block = block._replace(A=plain(block.A, INDEX))  # format 4 has int64

    def __len__(self) -> int:
        return len(self.states)

    @property
    def times(self) -> range:
        """The model's times."""
        return range(self.first, self.first + len(self.states))

    def is_like(self, other: "Clouds") -> bool:
        """Tell whether both have as many particles, with the same coordinates."""
        a, b = self.states, other.states
        return a.shape[1:] == b.shape[1:] and a.dtype.names == b.dtype.names

    def part(self, start: int, stop: int) -> "Clouds":
        """Return a view of some of its times."""
        block = self.block.part(start, stop)
        return Clouds(self.first + start, self.states[start:stop], block)

    def last(self) -> "Clouds":
        """Return a copy of its last time."""
        block = Block(*(rows[-1:].copy() for rows in self.block))
        return Clouds(self.first + len(self) - 1, self.states[-1:].copy(), block)


class Window:
    """The `clouds` whose steps are being made, and the one time `before` them."""

    before: Clouds
    clouds: Clouds

    def past(self, k: int) -> tuple[Clouds, int]:
        """Return where the ancestors of the k-th time are."""
        return (self.clouds, k - 1) if k else (self.before, 0)

    def states(self, k: int) -> tuple[Array, Array]:
        """Return the states before the k-th time, and its own."""
        states = self.clouds.states
        return states[k - 1] if k else self.before.states[0], states[k]


def check_particles(t: int, X: object, wgts: Weights) -> None:
    """Raise if particles and weights cannot be smoothed."""
    if not isinstance(X, np.ndarray) or X.dtype == object:
        raise TypeError(
            f"At t={t} the particles are not an array of numbers. Smoothing needs "
            "a state-space model with scalar, vector or structured states."
        )
    if wgts.lw.shape != X.shape[:1]:
        raise ValueError(
            f"At t={t} the log-weights have shape {wgts.lw.shape} for {len(X)} "
            "particles. Check that the data are as wide as PY, and that logG "
            "returns one number a particle."
        )
    if not wgts.ESS > 0:
        raise ValueError(
            f"At t={t} the filter's weights all became zero or NaN, so there is "
            "nothing to smooth. If an observation is missing, filter with "
            "pb.Bootstrap or pb.GuidedPF. Otherwise check the data and PY at that "
            "time, or raise N."
        )
