"""Drive a filter through compiled blocks, and leave it as its own steps would."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from particles import collectors, smoothing

from ..base.arrays import Array, all_finite, as_states, coordinates, plain, take
from ..base.interfaces import Filter, Weights
from ..reading.calls.forward import collectors_of, is_twisted
from ..reading.facts.changes import note_model
from ..reading.laws.parameters import function_of
from ..tracing import Untraceable
from .block import Block
from .coupled_passes import pass_of
from .history import Stacked
from .move import ChangesType
from .partners import CoupledHistory, Partners, RollingCoupledHistory
from .parts import run_in_parts
from .passes import Figures
from .rewinding import states_of
from .weights import SCHEMES

# Floats of state in a block: some tens of milliseconds, for which Ctrl-C waits. A block
# that is only kept for collectors or for a rolling history stays small.
_LARGE, _SMALL = 2**20, 2**14

# Fewer calls to the model than this are quicker to make than to trace.
_FEW_CALLS = 4

_SMC_METHODS = "__iter__ __next__ setup_auxiliary_weights resample_move reset_weights"
_SMC_METHODS += " reweight_particles compute_summaries"
_FK_METHODS = "M logG done time_to_resample"
_WHOLE = (smoothing.ParticleHistory, CoupledHistory, Stacked)
_ROLLING = (smoothing.RollingParticleHistory, RollingCoupledHistory)
_HISTORIES = (type(None), *_WHOLE, *_ROLLING)
_DEFAULTS = [collectors.ESSs, collectors.LogLts, collectors.Rs_flags]


def run_until(smc: Filter, stop: float = np.inf, few: int = _FEW_CALLS) -> None:
    """Run `smc` toward `stop` in blocks, if it can be and that saves a `few` calls."""
    vars(smc)["obstacle"] = None
    try:
        _require_plain(smc)
        _run_in_blocks(smc, min(stop, smc.fk.T, len(smc.fk.data)), few)
    except Untraceable as refusal:
        vars(smc)["obstacle"] = str(refusal)


def _run_in_blocks(smc: Filter, stop: int, few: int) -> None:
    """Do so, or raise `Untraceable` and leave it sound."""
    if smc.t == 0 and stop:
        next(smc)
    calls = (stop - smc.t) * max(smc.next_move().nsteps, 1)
    if calls < few or not smc.wgts.ESS > 0:
        return
    runner = _start(smc, stop)
    if isinstance(runner, Untraceable):
        run_in_parts(smc, stop)
        raise runner.fresh()
    while runner and smc.t < stop and smc.wgts.ESS > 0:
        if runner.can_start():
            runner.run(min(runner.steps, stop - smc.t))
        else:
            next(smc)


def _start(smc: Filter, stop: int) -> "_Runner | Untraceable | None":
    """Return a runner, or why there is none; None if no step is left to make."""
    try:
        with suppress(ChangesType):  # as it may at the first move
            return _Runner(smc, range(smc.t, stop))
        next(smc)
        goes_on = smc.t < stop and smc.wgts.ESS > 0
        return _Runner(smc, range(smc.t, stop)) if goes_on else None
    except Untraceable as refusal:
        return refusal.fresh()


def _require_plain(smc: Filter) -> None:
    """Raise unless a compiled step does all that a step of `smc` would."""
    _require_no_override(smc.fk, _FK_METHODS, "guide")
    _require_no_override(smc, _SMC_METHODS, "next_move")
    defaults = [type(getattr(c, "inner", c)) for c in collectors_of(smc)[:3]]
    in_blocks = [getattr(c, "runs_in_blocks", False) for c in _added_collectors(smc)]
    options = {
        "an auxiliary filter": smc.fk.isAPF,
        "qmc": smc.qmc,
        "verbose": smc.verbose,
        f"{smc.resampling} resampling": smc.resampling not in SCHEMES,
        "a partial history": type(smc.hist) not in _HISTORIES,
        "a collector from outside this package": defaults not in ([], _DEFAULTS)
        or not all(in_blocks),
    }
    for option, is_set in options.items():
        if is_set:
            raise Untraceable(f"{option} needs Python at each step", ())


def _require_no_override(owner: object, names: str, summary: str) -> None:
    """Raise unless some methods are those that their `summary` was written beside."""
    ours = [kind for kind in type(owner).__mro__ if summary in vars(kind)]
    for name in names.split():
        if not ours or function_of(owner, name) is not getattr(ours[0], name):
            raise Untraceable(f"{type(owner).__name__} has its own {name}", ())


def _added_collectors(smc: Filter) -> list[Any]:
    return collectors_of(smc)[len(_DEFAULTS) :]


class _Steps(NamedTuple):
    """What a history holds of some times."""

    X: list[Array]
    A: list[Array]
    wgts: list[Weights]
    partners: list[Partners | None]


class _Runner:
    def __init__(self, smc: Filter, times: range) -> None:
        self.smc, self.like = smc, smc.X[:0]
        X = smc.X if smc.W.min() > 0 else smc.X[smc.W > 0]
        self.forward = pass_of(smc.next_move(), times, X)
        self.smoothers = [
            other.for_blocks(smc, times, X) for other in _added_collectors(smc)
        ]
        whole = type(smc.hist) in _WHOLE
        self.keeps = bool(self.smoothers) or smc.hist is not None
        self.width = coordinates(X[:1]).size + self.forward.extra
        floats, nsteps = smc.N * self.width, self.forward.nsteps
        self.steps = max(1, _LARGE // (floats * nsteps))
        if self.keeps and not whole:  # sub-steps take time, but no room
            self.steps = min(self.steps, max(1, _SMALL // floats))

    def can_start(self) -> bool:
        """Tell whether the states are finite and of the traced type."""
        X = self.smc.X
        return X.dtype == self.like.dtype and all_finite(coordinates(X))

    def run(self, steps: int) -> None:
        """Make some steps. Until they are recorded, the filter is as it was."""
        smc, slots = self.smc, steps if self.keeps else min(steps, 2)
        note_model(smc)
        if type(smc.hist) is Stacked:
            block = smc.hist.room(smc.t, steps)
        else:
            block = Block.empty(slots, smc.N, self.width, self.forward.has_partners)
        figures = Figures.empty(steps)
        done, key = self.forward.advance(smc, block, figures)
        if done:
            made = block.part(0, done), Figures(*(each[:done] for each in figures))
            commits = [smoother(*made) for smoother in self.smoothers]
            if all(commits):
                self._record(*made, commits)
            else:
                self._replay(*made)
        if done < steps:
            A = block.A[done % slots] if figures.resampled[done] else None
            self._step_by_calls(A, key)

    def _step_by_calls(self, A: Array | None, key: int) -> None:
        """Have the real code make the move that the program could not, or say why."""
        smc = self.smc
        smc.setup_auxiliary_weights()
        smc.take_ancestors(A)
        smc.add_weights(self.forward.move_by_calls(smc, key))
        smc.compute_summaries()
        smc.t += 1

    def _unpack(self, block: Block, figures: Figures) -> _Steps:
        """Return the steps that `block` holds."""
        steps, slots = len(figures.ESS), len(block.X)
        if steps % slots:  # the steps took the slots in turn
            block = Block(*[np.roll(part, -steps, axis=0) for part in block])
        extra = self.forward.extra
        X = plain(as_states(block.X[..., : -extra or None], self.like), None)
        A, lw, W = block.A, block.lw, block.W
        log_means, ESSs = (
            figures.log_mean[-slots:].tolist(),
            figures.ESS[-slots:].tolist(),
        )
        kind: Any = type(self.smc.wgts)
        wgts = [kind.__new__(kind) for _ in range(slots)]  # they are normalised already
        for w, values in zip(wgts, zip(lw, W, log_means, ESSs)):
            w.lw, w.W, w.log_mean, w.ESS = values
        for w, rows in zip(wgts, block.X if extra else ()):
            w.rows = rows
        partners: list[Partners | None] = [None] * slots
        if self.forward.has_partners:
            partners = list(map(Partners, block.partners, block.shares))
        return _Steps(list(X), list(A), wgts, partners)

    def _record(self, block: Block, figures: Figures, commits: list[Any]) -> None:
        """Do for all of a block's steps what ``compute_summaries`` does for one."""
        smc, resampled = self.smc, figures.resampled
        stacked = type(smc.hist) is Stacked  # then it holds the block already
        latest = block.part(-2, None), Figures(*(each[-2:] for each in figures))
        unpacked = self._unpack(*latest) if stacked else self._unpack(block, figures)
        X, A, wgts, partners = unpacked
        Xp, aux = (X[-2], wgts[-2]) if len(X) > 1 else (smc.X, smc.wgts)
        before = np.concatenate([[smc.log_mean_w], figures.log_mean[:-1]])
        loglts = figures.log_mean - np.where(resampled, 0.0, before)
        logLts = np.concatenate([[smc.logLt], loglts]).cumsum()[1:]
        state = {
            "t": smc.t + len(resampled),
            "X": X[-1],
            "Xp": take(Xp, A[-1]) if resampled[-1] else Xp,
            "A": A[-1],
            "wgts": wgts[-1],
            "aux": aux,
            "rs_flag": bool(resampled[-1]),
            "log_mean_w": wgts[-1].log_mean,
            "loglt": loglts[-1],
            "logLt": logLts[-1],
        }
        if self.forward.has_partners:
            state["partners"] = partners[-1]
        additions = self._new_summaries(figures, logLts)
        if smc.hist is not None and not stacked:
            additions += [(smc.hist.X, X), (smc.hist.A, A), (smc.hist.wgts, wgts)]
            states = zip(X, A, wgts, partners, logLts.tolist())
            additions.append((states_of(smc), list(states)))
        if isinstance(smc.hist, CoupledHistory | RollingCoupledHistory):
            additions.append((smc.hist.partners, partners))
        # Nothing has changed so far, which leaves Ctrl-C little time to do harm.
        smc.begin_recording()
        smc.note_weights(figures.ESS, figures.is_alone)
        for stored, more in additions:
            stored.extend(more)
        vars(smc).update(state)
        for commit in commits:
            commit()

    def _new_summaries(self, figures: Figures, logLts: Array) -> list[tuple[Any, Any]]:
        """Pair the list of each default collector with what the block adds to it."""
        smc = self.smc
        if is_twisted(smc.fk):  # as `Masked` would
            early = smc.t + np.arange(len(logLts)) < smc.fk.T - 1
            logLts = np.where(early, np.nan, logLts)
        added = (figures.ESS, logLts, figures.resampled)
        return [(c.summary, a.tolist()) for c, a in zip(collectors_of(smc), added)]

    def _replay(self, block: Block, figures: Figures) -> None:
        """Show each step to the collectors, one of which needs its own code."""
        smc = self.smc
        steps = self._unpack(block, figures)
        for X, A, wgts, partners, flag in zip(*steps, figures.resampled):
            smc.setup_auxiliary_weights()
            smc.take_ancestors(A if flag else None)
            smc.X, smc.wgts = X, wgts
            if partners:
                vars(smc).update(partners=partners)
            smc.compute_summaries()
            smc.t += 1
