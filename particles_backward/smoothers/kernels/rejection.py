"""Exact draws by rejection from the filter's weights.

Pure rejection is from Douc, Garivier, Moulines and Olsson (2011). Dau and Chopin show
that its cost can have an infinite mean, and bound that of the hybrid.

Each draw has a stream of its own, and takes the first of its trials that is accepted.
So the result is the same however many trials are made at once.
"""

from typing import ClassVar, NamedTuple

import numpy as np

from ...base.checks import MOST_SUBSTEPS, count
from ...base.compiling import inline, jit, lean
from ...base.sampling import bits, from_alias, skip, uniform
from ...base.structs import Floats, Ints, Routine
from ...base.vectormath import exp_negative
from ..blocks.clouds import alias_table
from ..blocks.step import (
    DONE,
    EVALUATIONS,
    EXCEEDED,
    HOPELESS,
    INVALID,
    UNBOUNDED,
    UNFINISHED,
    Step,
    evaluate,
    log_densities,
)
from .compiled import OPEN, CompiledKernel
from .direct import draw_directly

#: Trials a draw before pure rejection gives up: some seconds of compiled code. On the
#: paper's linear Gaussian model, about one draw in this many needs more.
PATIENCE = 10**9

# A density may pass its bound by this much on the log scale, through rounding.
_BOUND_SLACK = 1e-8

# A round costs about as much as this many trials, so a few draws get several each.
_ROUND = 64


class _Draws(NamedTuple):
    """Draws that have had no trial accepted."""

    places: Ints  # in `Step.ancestors`
    targets: Ints
    streams: Ints


class _Room(NamedTuple):
    """What the rounds of a step share."""

    table: Ints  # of the filter's weights
    ceilings: Floats  # by target
    # For each trial of a round:
    js: Ints
    targets: Ints
    streams: Ints
    logs: Floats
    spent: Ints  # for each draw, those up to the first that is accepted


@Routine
def reject(step: Step, start: int, stop: int) -> int:
    """Give each open draw up to `Step.limit` trials, or none if there is no bound."""
    ceilings, everyone = np.empty(step.n), np.arange(step.n)
    status = evaluate(step.density.ceilings, step, step.own, everyone, step.n, ceilings)
    if status != DONE:
        return UNBOUNDED if status == UNFINISHED and step.must_finish else status
    for ceiling in ceilings:
        if not abs(ceiling) < np.inf:
            return INVALID
    N, size = step.past.N, step.density.values.batch
    table, rows = alias_table(step.past), np.empty((4, size), np.int64)
    room = _Room(table, ceilings, rows[0], rows[1], rows[2], np.empty(size), rows[3])
    draws, together = _open_draws(step), min(step.limit, N)
    for first in range(0, len(draws.places), size):
        some = _part(draws, first, first + size)
        status, left = _rounds(step, room, some, np.int64(0), together)
        # From here on one at a time, so that a hopeless step fails on its first.
        for p in range(left):
            if status == DONE:
                one = _part(some, p, p + 1)
                status, failed = _rounds(step, room, one, together, step.limit)
                status = HOPELESS if failed and step.must_finish else status
        if status != DONE:
            return status
    return DONE if step.must_finish else UNFINISHED


@inline
def _open_draws(step: Step) -> _Draws:
    rows, n = np.empty((3, step.ndraws * step.n), np.int64), 0
    for r in range(step.ndraws):
        for i in range(step.n):
            rows[0, n], rows[1, n] = r * step.n + i, i
            rows[2, n] = bits(step.key, (step.first + i) * step.ndraws + r)
            n += step.ancestors[r * step.n + i] == OPEN
    return _Draws(rows[0][:n], rows[1][:n], rows[2][:n])


@inline
def _part(draws: _Draws, start: int, stop: int) -> _Draws:
    places, targets, streams = draws
    return _Draws(places[start:stop], targets[start:stop], streams[start:stop])


@jit
def _rounds(
    step: Step, room: _Room, draws: _Draws, done: int, limit: int
) -> tuple[int, int]:
    """Make trials `done` to `limit`. Put the draws left in front, and count them."""
    waiting = len(draws.places)
    while waiting and done < limit:
        # Growing by a quarter makes few rounds, and few trials past an acceptance.
        each = 1 + done // 4 + _ROUND // waiting
        each = min(each, limit - done, len(room.js) // waiting)
        n = each * waiting
        _propose(step, room, draws, waiting, done, each)
        status = log_densities(step, room.js, room.targets, n, room.logs)
        if status != DONE:
            return status, 0
        if not _judge(step, room, n):
            return EXCEEDED, 0
        waiting, done = _settle(step, room, draws, waiting, each), done + each
    return DONE, waiting


@lean
def _propose(
    step: Step, room: _Room, draws: _Draws, waiting: int, done: int, each: int
) -> None:
    """List a row of trials for each turn. A trial takes two numbers of its stream."""
    js, targets, streams, table = room.js, room.targets, room.streams, room.table
    for turn in range(each):
        at = np.uint64(turn * waiting)
        for p in range(np.uint64(waiting)):
            targets[at + p] = draws.targets[p]
            streams[at + p] = skip(draws.streams[p], 2 * (done + turn))
    for q in range(each * waiting):
        js[q] = bits(streams[q], 0)
    for q in range(each * waiting):
        js[q] = from_alias(table, 0, step.past.N, np.uint64(js[q]))


@lean
def _judge(step: Step, room: _Room, n: int) -> bool:
    """Put -1 for each proposal that is refused. Tell whether the bound held."""
    js, logs, streams, excess = room.js, room.logs, room.streams, 0
    for q in range(n):
        logs[q] -= room.ceilings[np.uint64(room.targets[q])]
    for q in range(n):
        excess += logs[q] > _BOUND_SLACK
        is_accepted = uniform(streams[q], 1) < exp_negative(logs[q])
        js[q] = js[q] if is_accepted else -1
    for q in range(n if excess else 0):
        if logs[q] > _BOUND_SLACK:
            step.notes[0], step.notes[1] = room.ceilings[room.targets[q]], logs[q]
    return excess == 0


@lean
def _settle(step: Step, room: _Room, draws: _Draws, waiting: int, each: int) -> int:
    """Give each draw its first accepted trial, and keep those that have none."""
    found, spent, trials = room.js, room.spent, 0
    for p in range(waiting):
        spent[p] = 1
    for turn in range(1, each):
        later = room.js[turn * waiting :]
        for p in range(waiting):
            spent[p] += found[p] < 0
            found[p] = later[p] if found[p] < 0 else found[p]
    (places, targets, streams), left = draws, np.uint64(0)
    for p in range(waiting):  # with no branch, which would be mispredicted
        step.ancestors[places[p]] = found[p]
        places[left], targets[left], streams[left] = places[p], targets[p], streams[p]
        left, trials = left + np.uint64(found[p] < 0), trials + spent[p]
    step.counts[EVALUATIONS] += trials
    return int(np.int64(left))


class HybridKernel(CompiledKernel):
    """Rejection for up to `max_trials` trials a draw, then a direct draw."""

    stages: ClassVar[tuple[Routine, ...]] = (reject, draw_directly)
    needs_bound = proposes_by_weight = True
    reports: tuple[str, ...] = ("fallback_rate",)

    def __init__(self, Nparis: int = 2, max_trials: int | None = None) -> None:
        self.ndraws = count("Nparis", Nparis, most=MOST_SUBSTEPS)
        self.max_trials = (
            None
            if max_trials is None
            else count("max_trials", max_trials, most=2**63 - 1)
        )

    def limit(self, N: int) -> int:
        """Return the trials that a draw gets."""
        return min(self.max_trials or N, 2**62)

    def nanoseconds(self, N: int) -> float:
        """See `CompiledKernel.nanoseconds`. A draw takes some ten trials."""
        return 50.0 * self.ndraws


class RejectionKernel(HybridKernel):
    """Rejection until a draw is accepted, or an error past `max_trials`."""

    stages, must_finish, reports = (reject,), True, ()

    def __init__(self, Nparis: int = 2, max_trials: int = PATIENCE) -> None:
        super().__init__(Nparis, PATIENCE if max_trials is None else max_trials)
