"""A filter's stored past, checked and read-only, and a backward pass over it."""

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from ...base.arrays import (
    Array,
    common_type,
    converted,
    coordinates,
    is_whole,
    joined,
    path_coordinates,
    plain,
    take,
)
from ...base.compiling import keep_freed_memory
from ...base.interfaces import Labels
from ...filters.block import INDEX, Block
from ...filters.weights import weights_of
from ...reading.data.series import HoldsSeries, series_of
from ...reading.facts.changes import require_unchanged
from ...reading.facts.record import Facts
from ...results.report import Diagnostics
from ...tracing import reusing_traces
from ..blocks.clouds import Clouds
from ..densities.model import BackwardModel
from ..diagnostics.monitor import Monitor
from ..engine.driver import Engine, Mode
from ..kernels import BackwardKernel, adapted, kernel_for
from .stored import Rows, Source, read_history

# Floats of state in a block. One that is stacked from lists should stay in the cache.
# One that is read in place makes only its weights, and Python costs less with few.
_STACKED, _IN_PLACE = 2**16, 2**19


class History:
    """The history of a filter, or that history itself.

    A filter that has run part of the way is smoothed on the data so far. Stored times
    count from 0, which in a rolling history is the model's time `start`.

    Attributes
    ----------
    like : array
        No states, of a type that holds those of all times.
    changes : list of int
        The stored times at which the type of the states changes.
    times_with_dead : set of int
        The stored times that have a particle of weight zero, once all have been read.
    is_unrecorded : bool
        Whether its moves are independent draws from a model of which there is no
        record. Those of SQMC are not, and a bare history may have been put together.
    """

    def __init__(self, source: Source) -> None:
        self.stored = stored = read_history(source)
        self.facts, self.start = Facts(stored.fk), stored.start
        self.model = BackwardModel(self.facts)
        self.T, self.N = len(stored.ESS), len(stored.lw[0])
        if self.facts.twisting and self.start + self.T < stored.fk.T:
            raise ValueError(
                "A look-ahead filter is steered by all the data, so it cannot be "
                "smoothed part of the way. Call pf.run() first, or use pb.Bootstrap."
            )
        self.is_unrecorded = not (stored.versions or getattr(source, "qmc", True))
        self._obstacle = getattr(source, "obstacle", None)
        X = stored.states
        self._last, first = X[-1], X.listed[0]
        types = [each.dtype for each in (*X.listed, self._last)][: self.T]
        self.like = np.empty((0, *first.shape[1:]), common_type(types))
        self._width = coordinates(first[:1]).size
        self.changes = []
        if len(set(types)) > 1 and not stored.rows:
            self.changes = [k for k in range(1, len(types)) if types[k] != types[k - 1]]
        self.times_with_dead: set[int] = set()
        self._room = _IN_PLACE if X.in_block else _STACKED
        keep_freed_memory()

    @property
    def steps(self) -> range:
        """The model's times that have a stored time before them."""
        return range(self.start + 1, self.start + self.T)

    def kernel(
        self, method: str | None, usual: str, options: Mapping[str, int | None]
    ) -> BackwardKernel:
        """Return the kernel of a `method`, checked against the filter and its model.

        The default is the `usual` one, if the filter is not coupled and has a density.
        """
        stored = self.stored
        last = take(self._last, (stored.lw[-1] > -np.inf).nonzero()[0])
        if method is None:
            method = "coupled" if stored.scheme or self._only_pools(last) else usual
        if stored.rows and method in ("reject", "coupled"):
            raise ValueError(
                f"After RaoBlackwell there is no {method!r} kernel. Call pb.smooth."
            )
        kernel = adapted(kernel_for(method, stored.scheme, **options), self.facts)
        kernel.check(stored.scheme, last)
        if (kernel.needs_density or stored.rows) and self.steps:
            if stored.versions:
                require_unchanged(stored.fk, stored.versions, self.steps, self.pairs)
            with reusing_traces(stored.traces):
                self.model.survey(self.steps, last)
        return kernel

    def _only_pools(self, last: Array) -> bool:
        """Tell whether the states are whole numbers that can only be simulated."""
        if self.stored.rows or not (self.steps and is_whole(last)):
            return False
        t = self.steps[-1]
        return not self.facts.has_density(t, *self.pairs(t, 8))

    def go_back(
        self,
        kernel: BackwardKernel,
        mode: Callable[[Clouds, Clouds], Mode],
        n: int,
        rng: np.random.Generator,
        monitor: Monitor,
        each: int = 1,
    ) -> Iterator[int]:
        """Cross all steps for `n` targets, by the `mode` of each block; count them.

        Blocks are shorter if the mode keeps several values for `each` target.
        """
        engine, ESS, steps = None, self.stored.ESS, range(self.T)[::-1]
        for first, stop in self.spans(n * each):
            before, clouds = self.clouds(first - 1, first), self.clouds(first, stop)
            if engine is None:
                size = self.block_size(n * each)
                engine = Engine(kernel, self.model, before, clouds, n, size)
                steady = self.steps[max(self.changes, default=0) :]
                if steady and kernel.needs_density and not self.stored.rows:
                    with reusing_traces(self.stored.traces):
                        engine.trace(steady, *self.pairs(steady[-1], 8))
            infos = engine.cross(mode(before, clouds), before, clouds, rng)
            rows, times = slice(first, stop), clouds.times[::-1]
            monitor.look_at(clouds, ESS[rows], steps[rows])
            monitor.record(infos, times, n, first == 1, self._has_no_noise)
            yield len(clouds)
        monitor.look_at_one(self.start, ESS[0], self.stored.lw[0], steps[0])
        yield 1

    def _has_no_noise(self, t: int) -> bool:
        return self.facts.is_deterministic(t, self.pairs(t, 2)[0])

    def spans(self, n: int) -> list[tuple[int, int]]:
        """Cut the stored steps, from the last, into blocks of one type and origin."""
        listed, size = len(self.stored.A.listed), self.block_size(n)
        cuts = {1, *range(listed, 1, -max(1, size * _STACKED // self._room))}
        count = -((listed - self.T) // size)  # of equal blocks after those
        cuts |= {self.T - (self.T - listed) * k // count for k in range(count)}
        cuts |= {*self.changes, *(k + 1 for k in self.changes)}
        return list(pairwise(sorted(cuts)))[::-1]

    def block_size(self, n: int) -> int:
        """Return the most times in a block, if each has `n` values for a coordinate."""
        return min(max(1, self._room // (max(n, self.N) * self._width)), self.T)

    def clouds(self, first: int, stop: int, as_like: bool = False) -> Clouds:
        """Return some stored times, whose states have one type or are made `like`."""
        stored, size, stack = self.stored, stop - first, partial(_stack, first, stop)
        X, lw = (stored.rows or stored.states)[first:stop], stack(stored.lw, float)
        shape, dtype = X[0].shape[1:], self.like.dtype if as_like else X[0].dtype
        X = converted(X, dtype) if isinstance(X, np.ndarray) else joined(X, dtype)
        states = X.reshape(size, self.N, *shape)
        block = Block(
            path_coordinates(states),
            *(lw, self.weights(first, stop), stack(stored.A, INDEX)),
            *(stack(stored.partners, np.int64), stack(stored.shares, float)),
        )
        if first < len(stored.A.listed) and (
            block.A.shape != lw.shape or block.A.view(np.uint32).max() >= self.N
        ):
            raise ValueError(
                f"Around t={self.start + first}, the history's ancestors are not "
                f"{self.N} numbers of particles. Run a new filter."
            )
        clouds = Clouds(self.start + first, states, block)
        if clouds.has_dead:
            self.times_with_dead.update(first + np.flatnonzero(block.W.min(1) == 0))
        return clouds

    def weights(self, first: int, stop: int) -> Array:
        """Return the normalised weights of some stored times."""
        if stop <= len(self.stored.W):
            return _stack(first, stop, self.stored.W, float)
        return weights_of(_stack(first, stop, self.stored.lw, float))

    def look_up(self, indices: Array, out: Array) -> None:
        """Write the states of some particles, given a row of them for each time."""
        X, size = self.stored.states, self.block_size(1)
        for k, (states, rows) in enumerate(zip(X.listed, indices)):
            out[k] = converted(take(states, rows), out.dtype)
        for k in range(len(X.listed), len(indices), size):
            rows = indices[k : k + size]
            picked = X[k : k + len(rows)][np.arange(len(rows))[:, None], rows]
            out[k : k + size] = converted(picked, out.dtype)

    def pairs(self, t: int, n: int, weighted: bool = True) -> tuple[Array, Array]:
        """Return up to `n` of the moves to the model's time `t`, as ``(xp, x)``.

        They start from living particles, and end in ones too if `weighted`.
        """
        k, stored = t - self.start, self.stored
        X, lw, A = stored.states, stored.lw, stored.A
        (rows,) = ((lw[k] if weighted else lw[k - 1][A[k]]) > -np.inf).nonzero()
        rows = rows[:: max(1, len(rows) // n)][:n]
        return take(X[k - 1], A[k][rows]), take(X[k], rows)

    def diagnostics(self, monitor: Monitor) -> Diagnostics:
        """Return the record of a backward pass."""
        in_filter = self._obstacle and f"in the filter, {self._obstacle}"
        monitor.note_route(self.model.route, self.model.obstacle or in_filter)
        report = monitor.diagnostics(self._time_index(), backward=True)
        report.start = self.start
        return report

    def _time_index(self) -> Labels | None:
        start, stop = self.start, self.start + self.T
        if self.facts.labels is not None:
            return self.facts.labels[start:stop]
        return np.arange(start, stop) if start else None  # type: ignore[return-value]

    def observations(self) -> Any:
        """Return the data of the stored times, for plots; None if there are none."""
        with suppress(AttributeError, TypeError, KeyError):
            data, rows = self.stored.fk.data, slice(self.start, self.start + self.T)
            if isinstance(self.stored.fk, HoldsSeries):
                return series_of(self.stored.fk).part(rows)
            return copy.copy(getattr(data, "iloc", data)[rows])
        return None


def _stack(first: int, stop: int, rows: Rows, dtype: type) -> Array:
    """Return some rows as one array, with no copy if they are one already."""
    some = rows[first:stop] if rows.listed else []
    if isinstance(some, list) and some:
        some = np.concatenate(some) if len(some) > 1 else some[0]
    return plain(some, dtype).reshape(stop - first, -1)
