"""Drive a filter through compiled blocks, and leave it as its own steps would."""

from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np
from particles import collectors, smoothing

from ..base.arrays import Array, all_finite, coordinates, take
from ..base.interfaces import Filter
from ..reading.calls.forward import collectors_of, is_twisted
from ..reading.facts.changes import note_model
from ..reading.laws.parameters import function_of
from ..tracing import Untraceable, reusing_traces, slow_lines
from .block import Block, Figures
from .coupled_passes import pass_of
from .history import STATE, BlockHistory, State, Stretch, Tail, extend
from .move import ChangesType
from .partners import CoupledHistory, RollingCoupledHistory
from .parts import run_in_parts
from .rewinding import states_of
from .weights import SCHEMES

# Floats of state in a block: some tens of milliseconds, for which Ctrl-C waits. A block
# that is only kept for collectors or for a rolling history stays small.
_LARGE, _SMALL = 2**20, 2**16

# Fewer calls to the model than this are quicker to make than to trace.
_FEW_CALLS = 4

_SMC_METHODS = "__iter__ __next__ setup_auxiliary_weights resample_move reset_weights"
_SMC_METHODS += " reweight_particles compute_summaries"
_FK_METHODS = "M logG done time_to_resample"
_HISTORIES = {type(None), BlockHistory, CoupledHistory, RollingCoupledHistory}
_HISTORIES |= {smoothing.ParticleHistory, smoothing.RollingParticleHistory}
_DEFAULTS = [collectors.ESSs, collectors.LogLts, collectors.Rs_flags]


def run_until(smc: Filter, stop: float = np.inf, few: int = _FEW_CALLS) -> None:
    """Run `smc` toward `stop` in blocks, if it can be and that saves a `few` calls."""
    vars(smc).update(obstacle=None, _is_called=False)
    try:
        _require_plain(smc)
        _run_in_blocks(smc, min(stop, smc.fk.T, len(smc.fk.data)), few)
    except Untraceable as refusal:
        vars(smc).update(obstacle=str(refusal), _is_called=True)


def ran_by_calls(smc: Any) -> bool:
    """Tell whether a filter's steps needed Python, and not only its trace."""
    return vars(smc).get("_is_called", False)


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


class _Runner:
    """It makes the steps of some `times`, many at a call."""

    def __init__(self, smc: Filter, times: range) -> None:
        self.smc, self.times, self.like = smc, times, smc.X[:0].copy()
        X = smc.X if smc.W.min() > 0 else smc.X[smc.W > 0]
        with reusing_traces() as self.traces:
            with slow_lines() as remarks:
                self.forward = pass_of(smc.next_move(), times, X)
            vars(smc)["obstacle"] = next(iter(remarks), None)
            self.smoothers = [
                other.for_blocks(smc, times, X) for other in _added_collectors(smc)
            ]
        self.keeps = bool(self.smoothers) or smc.hist is not None
        self.width = coordinates(X[:1]).size + self.forward.extra
        floats, nsteps = smc.N * self.width, self.forward.nsteps
        self.steps = max(1, _LARGE // (floats * nsteps))
        is_whole = isinstance(smc.hist, BlockHistory)
        if self.smoothers or (self.keeps and not is_whole):  # sub-steps take no room
            self.steps = min(self.steps, max(1, _SMALL // floats))
        self.states = states_of(smc) if smc.hist is not None else deque()
        self.figures = Figures.empty(len(times))
        self.whole = self._room(len(times)) if is_whole else None

    def _room(self, slots: int) -> Block:
        weighed = min(slots, self.steps if self.smoothers else 2)
        shape = slots, self.smc.N, self.width
        return Block.empty(*shape, weighed, self.forward.has_partners)

    def can_start(self) -> bool:
        """Tell whether the states are finite and of the traced type."""
        X = self.smc.X
        return X.dtype == self.like.dtype and all_finite(coordinates(X))

    def run(self, steps: int) -> None:
        """Make some steps. Until they are recorded, the filter is as it was."""
        smc, k = self.smc, self.smc.t - self.times.start
        note_model(smc)
        if self.whole:
            block = self.whole.part(k, k + steps)._replace(W=self.whole.W)
        else:
            block = self._room(steps if self.keeps else min(steps, 2))
        figures = self.figures.part(k, k + steps)
        done, key = self.forward.advance(smc, block, figures)
        if done:
            made = block.part(0, done), figures.part(0, done)
            commits = [smoother(*made) for smoother in self.smoothers]
            if all(commits):
                self._record(*made, commits)
            else:
                self._replay(*made)
        if done < steps:
            A = block.A[done % len(block.A)].astype(int)
            self._step_by_calls(A if figures.resampled[done] else None, key)

    def _step_by_calls(self, A: Array | None, key: int) -> None:
        """Have the real code make the move that the program could not, or say why."""
        smc = self.smc
        smc.setup_auxiliary_weights()
        smc.take_ancestors(A)
        smc.add_weights(self.forward.move_by_calls(smc, key))
        smc.compute_summaries()
        smc.t += 1

    def _stretch(self, block: Block, figures: Figures) -> Stretch:
        weights = type(self.smc.wgts)
        return Stretch(block, figures, self.like, self.forward.extra, weights)

    def _last_two(self, block: Block, figures: Figures) -> list[State]:
        """Return copies of the last steps, so that no block outlives its history."""
        steps = len(figures.ESS)
        slots = np.arange(max(steps - 2, 0), steps) % len(block.X)
        X, lw, _, A, partners, shares = block
        X, lw, A, partners, shares = (
            take(a, slots) for a in (X, lw, A, partners, shares)
        )
        last = Block(X, lw, lw, A.astype(int), partners, shares)
        return self._stretch(last, figures.part(-2, None)).steps()

    def _record(self, block: Block, figures: Figures, commits: list[Any]) -> None:
        """Do for all of a block's steps what ``compute_summaries`` does for one."""
        smc, hist, resampled = self.smc, self.smc.hist, figures.resampled
        loglts, logLts = figures.log_mean.copy(), figures.logLt
        loglts[0] -= 0.0 if resampled[0] else smc.log_mean_w
        loglts[1:] -= figures.log_mean[:-1] * ~resampled[1:]
        loglt, loglts[0] = loglts[-1], smc.logLt + loglts[0]
        loglts.cumsum(out=logLts)
        *earlier, last = self._last_two(block, figures)
        Xp, aux = (earlier[0][0], earlier[0][2]) if earlier else (smc.X, smc.wgts)
        state: dict[str, Any] = dict(zip(STATE, last))
        if not self.forward.has_partners:
            del state["partners"]
        state.update(
            t=smc.t + len(resampled),
            Xp=take(Xp, state["A"]) if resampled[-1] else Xp,
            aux=aux,
            rs_flag=bool(resampled[-1]),
            log_mean_w=state["wgts"].log_mean,
            loglt=loglt,
        )
        summaries, tail = self._new_summaries(figures), self._tail(len(resampled))
        is_listed = hist is not None and not tail
        steps = self._stretch(block, figures).steps() if is_listed else []
        # Nothing has changed so far, which leaves Ctrl-C little time to do harm.
        smc.begin_recording()
        smc.note_weights(figures.ESS, figures.is_alone)
        for summary, more in summaries:
            summary.extend(more)
        if tail:
            hist.tail = tail
        elif steps:
            extend(hist, self.states, steps)
        vars(smc).update(state)
        for commit in commits:
            commit()

    def _tail(self, steps: int) -> Tail | None:
        """Return that of a whole history, once it has some more `steps`."""
        if not self.whole:
            return None
        k = self.smc.t - self.times.start
        span = k - self.smc.hist.unlisted, k + steps
        stretch = self._stretch(self.whole.part(*span), self.figures.part(*span))
        return Tail(stretch, self.states, self.traces)

    def _new_summaries(self, figures: Figures) -> list[tuple[Any, Any]]:
        """Pair the list of each default collector with what the block adds to it."""
        smc, logLts = self.smc, figures.logLt
        if is_twisted(smc.fk):  # as `Masked` would
            early = smc.t + np.arange(len(logLts)) < smc.fk.T - 1
            logLts = np.where(early, np.nan, logLts)
        added = (figures.ESS, logLts, figures.resampled)
        return [(c.summary, a.tolist()) for c, a in zip(collectors_of(smc), added)]

    def _replay(self, block: Block, figures: Figures) -> None:
        """Show each step to the collectors, one of which needs its own code."""
        smc, steps = self.smc, self._stretch(block, figures).steps()
        for (X, A, wgts, partners, _), flag in zip(steps, figures.resampled):
            smc.setup_auxiliary_weights()
            smc.take_ancestors(A.astype(int) if flag and A is not None else None)
            smc.X, smc.wgts = X, wgts
            if partners:
                vars(smc).update(partners=partners)
            smc.compute_summaries()
            smc.t += 1
