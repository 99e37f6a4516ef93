"""Read a filter's stored past: the lists of `particles`, and then any block of ours."""

from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from operator import attrgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import particles
from particles import smoothing

from ...base.arrays import Array
from ...base.interfaces import FeynmanKac, Filter, Weights
from ...filters.coupled import scheme_of
from ...filters.feynman_kac import Bootstrap
from ...filters.history import BlockHistory
from ...reading.facts.changes import Version
from ...reading.laws.parameters import function_of
from ..blocks.clouds import check_particles

#: A filter, or its ``hist``.
Source: TypeAlias = Filter | smoothing.ParticleHistory

# With any other `done`, a filter may run past its T.
_BY_LENGTH = (particles.FeynmanKac.done, Bootstrap.done)


class Rows(Sequence[Array]):
    """An array for each time: those in a list, and then so many `in_block`."""

    def __init__(
        self,
        listed: list[Array],
        in_block: int = 0,
        rest: Callable[[Any], Array] = np.empty,
    ) -> None:
        self.listed, self.in_block, self._rest = listed, in_block, rest

    def __len__(self) -> int:
        return len(self.listed) + self.in_block

    def __iter__(self) -> Iterator[Array]:
        return chain(self.listed, self._rest(slice(None)) if self.in_block else ())

    def __getitem__(self, times: Any) -> Any:
        """Return a row; or for a slice, one array if it is all of the block."""
        n, found = len(self.listed), range(len(self))[times]
        if isinstance(found, int):
            return self.listed[found] if found < n else self._rest(found - n)
        if found.stop <= n or not found:
            return self.listed[times]
        rest = self._rest(slice(max(found.start - n, 0), found.stop - n))
        return rest if found.start >= n else [*self.listed[times], *rest]


class Stored(NamedTuple):
    """What a filter kept, from the model's time `start` on. See `Block`."""

    fk: FeynmanKac
    scheme: str | None  # how it was coupled
    start: int
    states: Rows
    lw: Rows
    A: Rows
    W: Rows  # of the listed times, if they all have it. Compiled steps store none.
    partners: Rows  # no rows, unless the scheme is "itr"
    shares: Rows
    ESS: Array
    versions: list[Version]  # of its model, if it kept them
    rows: Rows  # after `RaoBlackwell`, the states with their Kalman filters; or none
    traces: dict[Any, Any] | None  # what the filter asked of its model


def read_history(source: Source) -> Stored:
    """Return what is stored, or raise if it cannot be smoothed."""
    hist = _history_of(source)
    owner = hist if isinstance(hist, smoothing.ParticleHistory) else source
    lists, tail = vars(hist), hist.tail if isinstance(hist, BlockHistory) else None
    X, A, wgts = list(lists["X"]), list(lists["A"]), list(lists["wgts"])
    start, scheme = 0 if owner is hist else source.t - len(X), scheme_of(owner)
    ESS = np.array([w.ESS for w in wgts])
    _check(start, X, wgts, ESS)
    A[0] = np.zeros(len(X[0]), np.int64)  # no step leads there
    pairs = []
    if scheme == "itr":
        pairs = [(A[0], 0.0 * A[0]), *list(lists["partners"])[1:]]
    count = getattr(hist, "unlisted", 0)

    def rows(name: str, listed: list[Array]) -> Rows:
        if not (tail and listed):
            return Rows(listed)
        return Rows(listed, count, getattr(tail.stretch.block, name).__getitem__)

    return Stored(
        fk=owner.fk,
        scheme=scheme,
        start=start,
        states=Rows(X, count, tail.stretch.states) if tail else Rows(X),
        lw=rows("lw", [w.lw for w in wgts]),
        A=rows("A", A),
        W=Rows([w.W for w in wgts] if all("W" in vars(w) for w in wgts) else []),
        partners=rows("partners", [pair[0] for pair in pairs]),
        shares=rows("shares", [pair[1] for pair in pairs]),
        ESS=np.concatenate([ESS, tail.stretch.figures.ESS]) if tail else ESS,
        versions=getattr(hist, "versions", []),
        rows=rows("X", [w.rows for w in wgts] if hasattr(wgts[0], "rows") else []),
        traces=tail.traces if tail else None,
    )


def _check(start: int, states: list[Array], weights: list[Weights], ESS: Array) -> None:
    first, before = states[0], None
    if (  # the usual case, at a fraction of the cost of the loop
        set(map(type, states)) == {np.ndarray}
        and len(set(map(attrgetter("shape", "dtype"), states))) == 1
        and len(set(map(id, states))) == len(states)
        and set(map(attrgetter("lw.shape"), weights)) == {first.shape[:1]}
        and ESS.min() > 0
        and not first.dtype.hasobject
    ):
        return
    for t, (X, wgts) in enumerate(zip(states, weights), start):
        check_particles(t, X, wgts)  # the first fault is the cause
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


def _history_of(source: Source) -> smoothing.RollingParticleHistory:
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
    unlisted = getattr(hist, "unlisted", 0)
    lengths = {len(vars(hist)[name]) + unlisted for name in ("X", "A", "wgts")}
    length = getattr(vars(hist)["X"], "maxlen", None)
    if length is not None and not is_filter:
        raise ValueError(
            "A rolling history knows neither its model nor its times. Pass the filter "
            "itself, or run it with store_history=True."
        )
    if not vars(hist)["X"]:
        cure = (
            "Run it with store_history=True." if length == 0 else "Call pf.run() first."
        )
        raise ValueError(f"The filter has stored nothing. {cure}")
    due = [min(source.t, length or source.t)] if is_filter else []
    T = getattr(getattr(hist, "fk", None), "T", None)
    if len({*lengths, *due}) > 1 or (
        T and max(lengths) > T and function_of(hist.fk, "done") in _BY_LENGTH
    ):
        raise ValueError(
            "The history does not match the filter's time: a step was interrupted, or "
            "run twice. Run a new filter."
        )
    return hist
