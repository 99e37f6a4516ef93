"""The compiled steps of a filter with several guides.

Its psi depends on the whole cloud, so no program holds it. Each guide's term of psi is
an input to the move, which multiplies it by that guide's density.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, plain
from ...base.compiling import inline, jit
from ...base.interfaces import Filter, Model
from ...base.vectormath import exp_negative, largest, log_positive
from ...reading.calls import methods
from ...reading.data.series import Series
from ...reading.laws.substeps import finish_move, is_stepwise, substeps_over
from ...tracing import Untraceable
from ...tracing.program import TILE, Program, copy_rows, gather
from ..block import Block, Figures
from ..move import Move, Programs, traced_states
from ..passes import (
    Pass,
    Past,
    Rule,
    finish_tile,
    play_substeps,
    resample_step,
    weigh_step,
)

#: Each log psi is clipped to this. It cancels from the weights, and a guide that has
#: learnt nonsense must not swamp them with its rounding.
MOST_LOG_PSI = 1e9


class Balance(NamedTuple):
    """The tables of `Guides`. The first three leave out the plain move."""

    centre: Array  # (T, K - 1, d)
    bend: Array
    slope: Array
    offsets: Array
    log_proposals: Array


class BalancedPass(Pass):
    """The traced steps of a filter whose guide is a `Guides`."""

    weighs_whole_cloud = True

    def trace(self, move: Move, times: range, X: Array) -> Programs:
        """See `Pass.trace`. A move with no sub-steps counts as one."""
        if move.path is not None:
            raise Untraceable("a conditional filter has several guides", ())
        guides: Any = move.guide
        nsteps, logs = max(move.nsteps, 1), np.zeros((len(X), len(guides.members) + 1))
        func, owners = guides.mixed_substep, (move.ssm, *guides.members)
        substep = traced_states(func, owners, substeps_over(times, nsteps), X, logs)
        last = traced_states(_finish, (move.ssm, move.data), times, X, X, logs)
        self.like = X[:0]
        return Programs(last, substep, nsteps)

    def fill(
        self, t: int, past: Past, rule: Rule, block: Block, figures: Figures
    ) -> tuple[int, int]:
        """See `Pass.fill`."""
        guides: Any = self.move.guide
        shares = plain(guides.log_shares(t - 1, as_states(past.X, self.like)))
        arguments = t, past, rule, block, figures, np.empty(len(past.X))
        return _advance(*self.programs, guides.tables, shares, *arguments)

    def move_by_calls(self, smc: Filter, key: int) -> Array:
        """See `Pass.move_by_calls`."""
        (ssm, data, guides, _), t, xp = self.move, smc.t, smc.Xp
        smc.X, logs = guides.move(ssm, t, xp, len(xp)).sample(key)  # type: ignore[attr-defined]
        logs = logs + methods.log_observation(ssm, data, t, xp, smc.X)
        lw = logs if smc.rs_flag else logs + smc.wgts.lw
        return logs + guides.balanced(t, smc.X, lw)  # type: ignore[attr-defined]


def _finish(
    ssm: Model, data: Series, t: int, xp: Array, x: Array, logs: Array
) -> tuple[Array, Array]:
    x = finish_move(ssm, t, x) if is_stepwise(ssm, t) else x
    return x, methods.log_observation(ssm, data, t, xp, x) - log_sum(logs.T)


def log_sum(logs: Any) -> Any:
    """Return the log of the sum of the exponentials of some rows."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(logs - top).sum(axis=0))


@jit
def _advance(
    last: Program,
    substep: Program,
    nsteps: int,
    tables: Balance,
    shares: Array,
    t: int,
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
    scratch: Array,
) -> tuple[int, int]:
    (N, d), K = past.X.shape, len(shares)
    inner, outer = substep.registers, last.registers
    for k in range(len(figures.ESS)):
        key, slot = (
            resample_step(past, rule, block, figures, k, scratch),
            k % len(block.X),
        )
        for first in range(0, N, TILE):
            n, A = min(TILE, N - first), block.A[slot, first:]
            gather(inner, past.X, A, n)
            gather(inner[d:], shares.T, A, n)
            copy_rows(inner, 0, 0, outer, 0, 0, d, n)
            if not play_substeps(substep, nsteps, t + k, n, key, first, d + K):
                return k, key
            copy_rows(inner, 0, 0, outer, d, 0, d + K, n)
            if len(tables.log_proposals):
                copy_rows(inner, d, 0, tables.log_proposals[t + k], 0, first, K, n)
            out = 2 * d + K
            if not finish_tile(last, out, t, past, block, figures, k, key, first, n):
                return k, key
        lw = block.lw[slot]
        log_psi = balance(tables, t + k, block.X[slot], lw, shares)
        for i in range(N):
            lw[i] += log_psi[i]
        past = weigh_step(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0


@jit
def balance(tables: Balance, t: int, X: Array, lw: Array, shares: Array) -> Array:
    """Set the offsets at `t`, fill in the (K, N) terms of psi, and return its log."""
    (K, N), scratch = shares.shape, np.empty(len(lw))
    top, total, of_plain = np.full(N, -np.inf), np.zeros(N), 0.0
    for k in range(K):
        logs = shares[k]
        for i in range(N):
            logs[i] = 0.0
        if k:
            _add_quadratic(tables, t, k - 1, X, logs)
        for i in range(N):
            logs[i] = min(max(logs[i], -MOST_LOG_PSI), MOST_LOG_PSI)
        log_mass = _log_mass(lw, logs, scratch)
        of_plain = log_mass if k == 0 else of_plain
        tables.offsets[t, k, 0] = offset = of_plain - log_mass - math.log(K)
        for i in range(N):
            logs[i] += offset
            top[i] = max(top[i], logs[i])
    for k in range(K):
        logs = shares[k]
        for i in range(N):
            total[i] += exp_negative(logs[i] - top[i])
    for i in range(N):
        total[i] = top[i] + log_positive(total[i])
    return total


@inline
def _add_quadratic(tables: Balance, t: int, k: int, X: Array, logs: Array) -> None:
    centre, bend, slope = tables.centre[t, k], tables.bend[t, k], tables.slope[t, k]
    for a in range(len(centre)):
        at_a, rise = centre[a], slope[a]
        for i in range(len(logs)):
            logs[i] += (X[i, a] - at_a) * rise
        for b in range(a + 1):
            at_b, fall = centre[b], bend[a, b] * (1 if a == b else 2)
            for i in range(len(logs) if fall else 0):
                logs[i] -= (X[i, a] - at_a) * (X[i, b] - at_b) * fall


@inline
def _log_mass(lw: Array, logs: Array, scratch: Array) -> float:
    for i in range(len(lw)):
        value = lw[i] + logs[i]
        scratch[i] = value if value == value else -np.inf
    top, total = largest(scratch), 0.0
    for i in range(len(lw)):
        scratch[i] = exp_negative(scratch[i] - top)
    for i in range(len(lw)):
        total += scratch[i]
    return top + math.log(total)
