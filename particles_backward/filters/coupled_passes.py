"""The steps of ITRC and ITR in compiled blocks, for a simulator that has been traced.

A step resamples, pairs, moves the pairs, and weighs. From one key, it makes the move
that `pairs.py` makes by real calls.
"""

from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, same_rows, take_rows
from ..base.compiling import inline, is_worth_threads, jit, map_slices
from ..base.interfaces import Filter, Model
from ..coupling.adjacent import ranker
from ..coupling.euler import FAILED, MOVED, SINGULAR, count_factors, run_program
from ..coupling.reflection import coupler
from ..models.coefficients import trace_moments
from ..reading.laws.substeps import count_substeps
from ..tracing import Untraceable
from ..tracing.program import TILE, Program, for_thread, gather, load, play, store
from .block import Block, Figures
from .move import ChangesType, Guide, Move, Programs
from .pairs import (
    NOISE,
    InPairs,
    Pairs,
    coupling_of,
    move_in_pairs,
    move_with_partners,
    pair_particles,
    pair_with_partners,
)
from .partners import share_of
from .passes import (
    Pass,
    Past,
    Rule,
    finish_tile,
    resample_step,
    take_substeps,
    weigh_step,
)


class _Coupling(NamedTuple):
    """How a pass pairs and couples."""

    ranker: int
    coupler: (
        int  # zero for common noise; else the sub-step gives an Euler step's moments
    )
    factors: int  # the entries of its noise factor
    worst: int  # the worst outcome of a move with which the pass goes on


class CoupledPass(Pass):
    """The traced steps of a coupled filter."""

    def trace(self, move: Move, times: range, X: Array) -> Programs:
        """See `Pass.trace`."""
        assert isinstance(move.guide, InPairs)
        _require_our_coupling(move)
        self.has_partners = move.guide.scheme == "itr"
        move = move._replace(guide=Guide())
        if coupling_of(move.ssm) == NOISE:
            self.coupling = _Coupling(ranker(), 0, 0, MOVED)
            return move.traced(times, X)
        moments = trace_moments(move.ssm, times, X)
        if moments.results[0].dtype != X.dtype:
            raise ChangesType("the states change type or shape", ())
        self.coupling = _Coupling(ranker(), coupler(), count_factors(moments), MOVED)
        return Programs(move.traced_finish(times, X), moments.program, move.nsteps)

    def fill(
        self, t: int, past: Past, rule: Rule, block: Block, figures: Figures
    ) -> tuple[int, int]:
        """See `Pass.fill`."""
        steps = (self.coupling, t, past, rule, block, figures)
        if is_worth_threads(cost := self.cost * len(past.X)):
            done, key, outcome = _advance_in_threads(self.programs, *steps, cost)
        else:
            done, key, outcome = _advance(*self.programs, *steps)
        if outcome == SINGULAR:  # the real code now warns of it, and once is enough
            self.coupling = self.coupling._replace(worst=SINGULAR)
        return done, key

    def move_by_calls(self, smc: Filter, key: int) -> Array:
        """See `Pass.move_by_calls`."""
        fk, t = smc.fk, smc.t
        if self.has_partners:
            assert smc.A is not None
            smc.X, partners = move_with_partners(fk, t, smc.X, smc.aux.W, smc.A, key)
            vars(smc).update(partners=partners)
        else:
            smc.X = move_in_pairs(fk.ssm, t, smc.Xp, key)
        return fk.logG(t, smc.Xp, smc.X)


def pass_of(move: Move, times: range, X: Array, observed: bool = True) -> Pass:
    """Return the pass of any filter, coupled or not, or raise `Untraceable`."""
    kind = CoupledPass if isinstance(move.guide, InPairs) else Pass
    kind = move.guide.pass_class or kind
    return kind(move, times, X, observed)


def _require_our_coupling(move: Move) -> None:
    ssm: Model = move.ssm
    if move.path is not None:
        reason = "a conditional filter that is coupled"
    elif coupling_of(ssm):
        return
    elif not hasattr(ssm, "coupled_transition"):
        reason = "the maximal coupling of PX"
    elif hasattr(ssm, "take_substep") and not count_substeps(ssm):
        reason = f"coupling the own PX of {type(ssm).__name__}"
    else:
        reason = f"the own coupled_transition of {type(ssm).__name__}"
    raise Untraceable(f"{reason} needs Python at each step", ())


@jit
def _advance(
    last: Program,
    substep: Program,
    nsteps: int,
    coupling: _Coupling,
    t: int,
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
) -> tuple[int, int, int]:
    """Return the number of steps made, and the key and the outcome of the next."""
    for k in range(len(figures.ESS)):
        key, pairs, x = _start(coupling, past, rule, block, figures, k)
        n, start = pairs.n, np.int64(0)
        outcome = _move(last, substep, nsteps, coupling, t + k, x, n, key, start, n)
        if outcome > coupling.worst:
            return k, key, outcome
        finished, past = _finish(last, t, past, pairs, x, block, figures, k, key)
        if not finished:
            return k, key, FAILED
    return len(figures.ESS), 0, MOVED


def _advance_in_threads(
    moves: Programs,
    coupling: _Coupling,
    t: int,
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
    cost: float,
) -> tuple[int, int, int]:
    """Do the same, with the same draws, while threads each move some pairs."""
    own = {0: moves}

    def move_tiles(start: int, stop: int) -> int:
        if start not in own:
            own[start] = Programs(
                for_thread(moves.last), for_thread(moves.substep), moves.nsteps
            )
        # Whole tiles, since the way to invert their factors is chosen a tile at a time.
        rows = start * TILE, min(stop * TILE, pairs.n)
        return _call_move(*own[start], coupling, t + k, x, pairs.n, key, *rows)

    for k in range(len(figures.ESS)):
        key, pairs, x = _call_start(coupling, past, rule, block, figures, k)
        outcome = max(map_slices(move_tiles, -(-pairs.n // TILE), cost))
        if outcome > coupling.worst:
            return k, key, outcome
        step = (block, figures, k, key)
        finished, past = _call_finish(moves.last, t, past, pairs, x, *step)
        if not finished:
            return k, key, FAILED
    return len(figures.ESS), 0, MOVED


@inline
def _start(
    coupling: _Coupling, past: Past, rule: Rule, block: Block, figures: Figures, k: int
) -> tuple[int, Pairs, Array]:
    """Resample and pair. Return the key of step `k`, its paths and their states."""
    key = resample_step(past, rule, block, figures, k, np.empty(len(past.X)))
    A = block.A[k % len(block.X)]
    if block.partners.size:
        pairs = pair_with_partners(coupling.ranker, past.X, past.W, A, key)
        return key, pairs, take_rows(past.X, pairs.starts)
    xp = take_rows(past.X, A)
    pairs = pair_particles(coupling.ranker, xp, key)
    return key, pairs, take_rows(xp, pairs.starts)


@inline
def _move(
    last: Program,
    substep: Program,
    nsteps: int,
    coupling: _Coupling,
    t: int,
    x: Array,
    n: int,
    key: int,
    start: int,
    stop: int,
) -> int:
    """Move some of the first `n` paths, and those coupled to them, in place."""
    if coupling.coupler:
        s = (t - 1) * nsteps + 1
        steps = (coupling.coupler, substep, coupling.factors, s, nsteps)
        return run_program(*steps, x, n, key, start, stop)
    registers, d = last.registers, x.shape[1]
    for side in x[:n], x[n:]:  # paths of one number get the same noise
        end = min(stop, len(side))
        for first in range(start, end, TILE):
            m = min(TILE, end - first)
            load(registers, np.int64(0), side, first, m)
            if not take_substeps(substep, nsteps, t, m, key, first, registers, d):
                return FAILED
            store(registers, d, side, first, m)
    return MOVED


@inline
def _finish(
    last: Program,
    t: int,
    past: Past,
    pairs: Pairs,
    x: Array,
    block: Block,
    figures: Figures,
    k: int,
    key: int,
) -> tuple[bool, Past]:
    """Give each particle the end of its path, and weigh it, if the program can."""
    slot, (N, d), registers = k % len(block.X), past.X.shape, last.registers
    A, B, shares = block.A[slot], block.partners[slot], block.shares[slot]
    for i in range(len(B)):
        other = 2 * i + N - pairs.own[i]
        B[i] = pairs.starts[other] if same_rows(x, i, N + i) else A[i]
    out = 2 * d + 1  # the inputs are xp, x, and a sum that only steering needs
    for first in range(0, N, TILE):
        n, logG = min(TILE, N - first), registers[out + d]
        gather(registers, past.X, A[first:], n)
        gather(registers[d:], x, pairs.own[first:], n)
        for i in range(n):
            registers[2 * d, i] = 0.0
        if not finish_tile(last, out, t, past, block, figures, k, key, first, n):
            return False, past
        if len(B):
            own_logG = logG.copy()
            gather(registers, past.X, B[first:], n)
            if not play(last, t + k, n, key, first):
                return False, past
            for i in range(n):
                shares[first + i] = share_of(logG[i], own_logG[i])
    now = weigh_step(block, figures, k)
    return now.ESS > 0, now


@jit
def _call_start(*args: Any) -> tuple[int, Pairs, Array]:
    return _start(*args)


@jit
def _call_move(*args: Any) -> int:
    return _move(*args)


@jit
def _call_finish(*args: Any) -> tuple[bool, Past]:
    return _finish(*args)
