"""A filter's stored past, checked and read-only."""

import copy
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import particles
from particles import smoothing

from ...base.arrays import (
    Array,
    common_type,
    coordinates,
    is_whole,
    joined,
    plain,
    take,
)
from ...base.compiling import keep_freed_memory
from ...filters.coupled import scheme_of
from ...filters.feynman_kac import Bootstrap
from ...reading.facts.changes import require_unchanged
from ...reading.facts.record import Facts
from ...reading.laws.parameters import function_of
from ...results.report import Diagnostics
from ..densities.model import BackwardModel
from ..diagnostics.monitor import Monitor
from ..kernels import Kernel, adapted, kernel_for
from ..kernels.step import Generation

# Floats of state in a block: enough to hide Python's share, few enough for the cache.
_BLOCK = 2**16

# With any other `done`, a filter may run past its T.
_BY_LENGTH = (particles.FeynmanKac.done, Bootstrap.done)


class Stack(NamedTuple):
    """The stored times from `first` on, side by side. States are `coordinates`."""

    first: int
    X: Array
    W: Array
    ESS: Array


class History:
    """The history of a filter, or that history itself.

    A filter that has run part of the way is smoothed on the data so far. Stored times
    count from 0, which in a rolling history is the model's time `start`.
    """

    def __init__(self, source: Any) -> None:
        hist = _history_of(source)
        self._X, self._A, self._wgts = list(hist.X), list(hist.A), list(hist.wgts)
        self._partners = list(getattr(hist, "partners", ()))
        self._versions = getattr(hist, "versions", None)
        #: Whether its moves are independent draws from a model of which there is no
        #: record. Those of SQMC are not, and a bare history may have been put together.
        self.is_unrecorded = not (self._versions or getattr(source, "qmc", True))
        whole = isinstance(hist, smoothing.ParticleHistory)
        self.fk = (hist if whole else source).fk
        self.facts = Facts(self.fk)
        self.scheme = scheme_of(hist if whole else source)
        self.T, self.N = len(self._X), len(self._wgts[0].lw)
        self.start = 0 if whole else source.t - self.T
        self.ESS = np.array([wgts.ESS for wgts in self._wgts])
        self._check()
        if self.facts.twisting and self.start + self.T < self.fk.T:
            raise ValueError(
                "A look-ahead filter is steered by all the data, so it cannot be "
                "smoothed part of the way. Call pf.run() first, or use pb.Bootstrap."
            )
        dtypes = [X.dtype for X in self._X]
        #: No states, of a type that holds those of all times, and of the last time's.
        self.like = np.empty((0, *self._X[0].shape[1:]), common_type(dtypes))
        self.last_like = self._X[-1][:0]
        #: The stored time from which the states have that last type.
        self.steady = 0
        if len(set(dtypes)) > 1:
            self.steady = 1 + max(
                k for k, kind in enumerate(dtypes) if kind != dtypes[-1]
            )
        self.model = BackwardModel(self.facts)
        self._obstacle = getattr(source, "obstacle", None)
        self._obstacle = self._obstacle and f"in the filter, {self._obstacle}"
        index, stop = self.facts.labels, self.start + self.T
        self.labels = index  # of every time, stored or not
        if index is not None:
            self.time_index = index[self.start : stop]
        else:
            self.time_index = np.arange(self.start, stop) if self.start else None
        keep_freed_memory(self.N)

    def _check(self) -> None:
        first, before = self._X[0], None
        if (  # the usual case, at a fraction of the cost of the loop
            set(map(type, self._X)) == {np.ndarray}
            and len(set(map(attrgetter("shape", "dtype"), self._X))) == 1
            and len(set(map(id, self._X))) == self.T
            and set(map(attrgetter("lw.shape"), self._wgts)) == {first.shape[:1]}
            and self.ESS.min() > 0
            and not first.dtype.hasobject
        ):
            return
        for t, (X, wgts) in enumerate(zip(self._X, self._wgts), self.start):
            Generation.check(t, X, wgts)  # the first fault is the cause
            if X is before:
                raise ValueError(
                    f"At t={t} the filter's move returned its argument, and may have "
                    "overwritten the particles of t-1. Make M return a new array."
                )
            if X.shape != first.shape:
                raise ValueError(
                    f"At t={t} the particles have shape {X.shape}, and before that "
                    f"{first.shape}. Make PX0 and PX give states of one shape."
                )
            before = X

    @property
    def steps(self) -> range:
        """The model's times that have a stored time before them."""
        return range(self.start + 1, self.start + self.T)

    def kernel(self, method: str | None, usual: str, options: dict[str, Any]) -> Kernel:
        """Return the kernel of a `method`, checked against the filter and its model.

        The default is the `usual` one, if the filter is not coupled and has a density.
        """
        last = self.generation(self.T - 1).X
        if method is None:
            method = "coupled" if self.scheme or self._only_pools(last) else usual
        kernel = adapted(kernel_for(method, self.scheme, **options), self.facts)
        kernel.check(self.scheme, last)
        if kernel.needs_density and self.steps:
            if self._versions:
                require_unchanged(self.fk, self._versions, self.steps, self.pairs)
            self.model.survey(self.steps, last)
        return kernel

    def _only_pools(self, last: Array) -> bool:
        """Tell whether the states are whole numbers that can only be simulated."""
        if not (self.steps and is_whole(last)):
            return False
        return not self.facts.has_density(
            self.steps[-1], *self.pairs(self.steps[-1], 8)
        )

    def diagnostics(self, monitor: Monitor) -> Diagnostics:
        """Return the record of a backward pass."""
        monitor.note_route(self.model.route, self.model.obstacle or self._obstacle)
        report = monitor.diagnostics(self.time_index, backward=True)
        report.start = self.start
        return report

    def observations(self) -> Any:
        """Return the data of the stored times, for plots; None if there are none."""
        with suppress(AttributeError, TypeError, KeyError):
            rows = getattr(self.fk.data, "iloc", self.fk.data)
            return copy.copy(rows[self.start : self.start + self.T])
        return None

    def pairs(self, t: int, n: int, weighted: bool = True) -> tuple[Array, Array]:
        """Return up to `n` of the moves to the model's time `t`, as ``(xp, x)``.

        They start from living particles, and end in ones too if `weighted`.
        """
        k = t - self.start
        lw = self._wgts[k].lw if weighted else self._wgts[k - 1].lw[self._A[k]]
        rows = np.flatnonzero(lw > -np.inf)
        rows = rows[:: max(1, len(rows) // n)][:n]
        return take(self._X[k - 1], self._A[k][rows]), take(self._X[k], rows)

    def generation(self, k: int) -> Generation:
        """Return the particles of stored time `k`."""
        partners = self._partners[k] if self.scheme == "itr" else None
        return Generation(
            self.start + k, self._X[k], self._A[k], self._wgts[k], partners
        )

    def block_size(self, M: int = 1) -> int:
        """Return the number of times in a block, for `M` paths."""
        return max(1, _BLOCK // (max(M, self.N) * coordinates(self._X[0][:1]).size))

    def stacks(self, M: int) -> Iterator[Stack]:
        """Yield all stored times in blocks, backward, with their own type if steady.

        The last time comes alone, and no block has times on both sides of `steady`.
        """
        stops = {self.T, self.steady, *range(self.T - 1, 0, -self.block_size(M)), 0}
        for stop, first in pairwise(sorted(stops, reverse=True)):
            like = self.last_like if first >= self.steady else self.like
            yield self.stack(first, stop, like.dtype)

    def stack(self, first: int, stop: int, dtype: Any) -> Stack:
        """Return some stored times, with the coordinates of states of a dtype."""
        X = joined(self._X[first:stop], dtype)
        points = coordinates(X).reshape(stop - first, self.N, -1)
        W = _stack([wgts.W for wgts in self._wgts[first:stop]], np.float64)
        return Stack(first, points, W, self.ESS[first:stop])

    def log_weights(self, k: int) -> Array:
        """Return the log-weights of stored time `k`."""
        return self._wgts[k].lw

    def ancestors(self, first: int, stop: int) -> Array:
        """Return the ancestors of some stored times, side by side."""
        return _stack(self._A[first:stop], np.int64)


def _stack(arrays: list[Array], dtype: Any) -> Array:
    whole = arrays[0] if len(arrays) == 1 else np.concatenate(arrays)
    return plain(whole, dtype).reshape(len(arrays), *arrays[0].shape)


def _history_of(source: Any) -> Any:
    is_filter = isinstance(source, particles.SMC)
    hist = source.hist if is_filter else source
    if not isinstance(hist, smoothing.RollingParticleHistory):
        if hist is not None and not isinstance(hist, smoothing.PartialParticleHistory):
            raise TypeError(
                f"Pass a particles.SMC object or its hist, not {type(source).__name__}."
            )
        kept = "no history" if hist is None else "only a partial history"
        raise ValueError(
            f"The filter kept {kept}, and offline smoothing needs every time. Run it "
            "with store_history=True, or smooth online with a collector like pb.IMHP."
        )
    length = getattr(hist.X, "maxlen", None)
    if length is not None and not is_filter:
        raise ValueError(
            "A rolling history knows neither its model nor its times. Pass the filter "
            "itself, or run it with store_history=True."
        )
    if not hist.X:
        cure = (
            "Run it with store_history=True." if length == 0 else "Call pf.run() first."
        )
        raise ValueError(f"The filter has stored nothing. {cure}")
    due = [min(source.t, length or source.t)] if is_filter else []
    T = getattr(getattr(hist, "fk", None), "T", None)
    if len({len(hist.X), len(hist.A), len(hist.wgts), *due}) > 1 or (
        T and len(hist.X) > T and function_of(hist.fk, "done") in _BY_LENGTH
    ):
        raise ValueError(
            "The history does not match the filter's time: a step was interrupted, or "
            "run twice. Run a new filter."
        )
    return hist
