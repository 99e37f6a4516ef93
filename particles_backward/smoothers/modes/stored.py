"""Readers of a filter's stored past: a history of `particles`, or a `Stacked` one."""

from collections.abc import Sequence
from operator import attrgetter
from typing import NamedTuple, TypeAlias

import numpy as np
import particles
from particles import smoothing

from ...base.arrays import Array
from ...base.interfaces import FeynmanKac, Filter, Weights
from ...filters.coupled import scheme_of
from ...filters.feynman_kac import Bootstrap
from ...filters.history import Stacked
from ...reading.facts.changes import Version
from ...reading.laws.parameters import function_of
from ..blocks.clouds import check_particles

#: A filter, or its ``hist``.
Source: TypeAlias = Filter | smoothing.ParticleHistory

#: An array for each time: in a list, or as the rows of one.
Rows = Sequence[Array] | Array

# With any other `done`, a filter may run past its T.
_BY_LENGTH = (particles.FeynmanKac.done, Bootstrap.done)


class Stored(NamedTuple):
    """What a filter kept, from the model's time `start` on. See `Block`."""

    fk: FeynmanKac
    scheme: str | None  # how it was coupled
    start: int
    states: Rows
    lw: Rows
    W: Rows
    A: Rows
    partners: Rows  # no rows, unless the scheme is "itr"
    shares: Rows
    ESS: Array
    versions: list[Version]  # of its model, if it kept them
    rows: Rows = ()  # after `RaoBlackwell`, the states with their Kalman filters


def read_history(source: Source) -> Stored:
    """Return what is stored, or raise if it cannot be smoothed."""
    if isinstance(hist := getattr(source, "hist", None), Stacked):
        _, lw, W, ancestors, *_ = hist.whole
        ESS = 1 / np.einsum("tn,tn->t", W, W)
        return Stored(
            hist.fk, None, 0, hist.states(), lw, W, ancestors, [], [], ESS, []
        )
    hist = _history_of(source)
    owner = hist if isinstance(hist, smoothing.ParticleHistory) else source
    X, A, wgts, scheme = list(hist.X), list(hist.A), list(hist.wgts), scheme_of(owner)
    start = 0 if owner is hist else source.t - len(X)
    ESS = np.array([w.ESS for w in wgts])
    _check(start, X, wgts, ESS)
    A[0] = np.zeros(len(X[0]), np.int64)  # no step leads there
    partners = [(A[0], 0.0 * A[0]), *list(hist.partners)[1:]] if scheme == "itr" else []
    return Stored(
        *(owner.fk, scheme, start, X, [w.lw for w in wgts], [w.W for w in wgts], A),
        *([pair[0] for pair in partners], [pair[1] for pair in partners]),
        *(ESS, getattr(hist, "versions", [])),
        [w.rows for w in wgts] if hasattr(wgts[0], "rows") else (),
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
