"""The steps of a Rao-Blackwellised filter (Chen and Liu, 2000).

A particle tries each outcome of its mixtures and regimes, keeps one in proportion to
its likelihood, and is weighed by their sum. That is the optimal proposal.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, plain
from ...base.compiling import inline, is_worth_threads, jit
from ...base.interfaces import Filter
from ...base.sampling import bits, fill_normal, uniform
from ...base.structs import (
    Floats,
    Indices,
    Packed,
    Routine,
    after,
    caller,
    struct,
    unpack,
)
from ...base.vectormath import exp_negative, log_positive
from ...reading.calls import methods
from ...reading.calls.equations import FRESH, SCALE
from ...reading.facts.linear_part import LinearPart
from ..block import INDEX, Block, Figures
from ..move import Guide, Move
from ..passes import (
    Pass,
    Past,
    Rule,
    advance_in_threads,
    resample_step,
    weigh_step,
)
from .bank import (
    GAIN,
    INVERSE,
    LANES,
    LOG_WEIGHT,
    SD,
    SHOCK,
    SPARE,
    Bank,
    condition,
    copy,
    fill,
    find_gain,
    lanes,
    load,
    observe,
    pivot,
    predict,
    project,
    register,
)
from .setup import Setup, width_of

# The most joint outcomes that a particle tries. Any further ones are drawn blindly.
_OUTCOMES = 16


@struct
class _Filters(NamedTuple):
    bank: Bank
    outcomes: int
    latents: Floats  # (outcomes, all the latent draws): what each is given
    keeps_latents: int  # no backward step leads to those of the first time
    new: Floats  # (width, LANES): the particles of the latest outcome
    kept: Floats
    total: Floats  # the log-weights, summed over outcomes


class CollapsedPass(Pass):
    """Steps whose particles hold their Kalman filters after their states."""

    def __init__(self, move: Move, times: range, X: Array, observed: bool) -> None:
        self.move, part = move, move.guide.part  # type: ignore[attr-defined]
        self._setup = setup = Setup(move.ssm, move.data, part, times)
        self._latents, self._is_later = _outcomes(setup), times.start > 0
        self.like, self.extra = part.states[:0], width_of(part) - setup.d
        self.nsteps = len(self._latents)
        self.cost = self.nsteps * setup.nanoseconds()
        self._by_thread: dict[int, Packed[_Filters]] = {}

    def _routine(self, thread: int) -> tuple[int, int]:
        """Return the addresses of the moves' code, and of a thread's own room."""
        if thread not in self._by_thread:
            bank, latents = self._setup.bank(), self._latents
            room = *np.zeros((2, bank.width, LANES)), np.zeros(LANES)
            filters = _Filters(bank, len(latents), latents, self._is_later, *room)
            self._by_thread[thread] = Packed(filters)
        return _move.address, self._by_thread[thread].address

    def fill(
        self, t: int, past: Past, rule: Rule, block: Block, figures: Figures
    ) -> tuple[int, int]:
        """See `Pass.fill`."""

        def move_some(past: Past, k: int, key: int, start: int, stop: int) -> bool:
            own = self._routine(start)
            return _move_some(own, t, past, block, figures, k, key, start, stop)

        if is_worth_threads(cost := self.cost * len(past.X)):
            return advance_in_threads(move_some, past, rule, block, figures, cost)
        scratch = np.empty(len(past.X))
        return _advance(self._routine(0), t, past, rule, block, figures, scratch)

    def move_by_calls(self, smc: Filter, key: int) -> Array:
        """Make one step by the same programs. The model's code explains any fault."""
        t, N, width = smc.t, smc.N, self._setup.d + self.extra
        old, A = (smc.aux.rows, smc.A) if t else (np.zeros((1, width)), np.zeros(N))
        rows, logG = np.empty((N, width)), np.empty(N)
        if not _step(
            self._routine(0), t, key, plain(old), plain(A, INDEX), 0, N, rows, logG
        ):
            ssm, data, xp = self.move.ssm, self.move.data, smc.Xp if t else None
            methods.log_observation(ssm, data, t, xp, methods.move(ssm, None, t, xp, N))
            raise ValueError(
                f"At t={t}, a parameter of PX or PY is out of its range. Check that "
                "scales are positive, and chances add up to 1, for every state."
            )
        smc.X = as_states(rows[:, : width - self.extra].copy(), self.like)
        vars(smc)["rows"] = rows
        return logG


class Collapsed(Guide):
    """The guide of a filter that integrates out a linear `part`."""

    pass_class, takes_substeps = CollapsedPass, False

    def __init__(self, part: LinearPart) -> None:
        self.part = part


def _outcomes(setup: Setup) -> Array:
    """Return a row of latent values for each joint outcome to try."""
    options, count = [], 1
    for size in (size for form in setup.forms for size in form.sizes):
        is_tried = size != SCALE and count * size <= _OUTCOMES
        options.append(range(size) if is_tried else [FRESH])
        count *= len(options[-1])
    return np.array(list(itertools.product(*options)), float)


def _moves(
    at: int,
    t: int,
    key: int,
    old: Floats,
    A: Indices,
    start: int,
    stop: int,
    new: Floats,
    logG: Floats,
) -> int:
    """Move the particles `A` of the `old` ones, and tell whether the programs could."""
    f = unpack(at, _Filters)
    for first in range(start, stop, LANES):
        n, js = min(LANES, stop - first), after(A, first)
        for k in range(f.outcomes):
            if k == 0 or f.bank.sees_past:
                load(f.bank, old, js, n)
            if not _try_outcome(f, k, t, n, key, first):
                return 0
            _keep_some(f, k, key, first)
        _draw_linear_part(f, key, first)
        _store(f, old, js, n, after(new, first * f.bank.width), after(logG, first))
    return 1


@inline
def _try_outcome(f: _Filters, k: int, t: int, n: int, key: int, first: int) -> bool:
    b, move, sight = f.bank, f.bank.move, f.bank.sight
    given = after(f.latents, k * (move.latents + sight.latents))
    for j in range(move.latents):
        fill(b, register(move, move.latents_in + j), given[j])
    for j in range(sight.latents):
        fill(b, register(sight, sight.latents_in + j), given[move.latents + j])
    if not predict(b, t, n, key, first, b.sees_past != 0):
        return False
    for row in range(2 * b.linear, sight.first):  # those that are sampled
        pivot(b, row)
        fill_normal(bits(key + 2, row), first, lanes(b.scratch, SHOCK), n)
        condition(b, row)
    if not observe(b, t, n, key + 1, first):
        return False
    _write_particles(f, f.new if k else f.kept)
    return True


@inline
def _write_particles(f: _Filters, out: Floats) -> None:
    """Copy out the means, and make the root triangular by the same projections."""
    b, nz = f.bank, f.bank.linear
    for k in range(b.d):
        copy(b, register(b.sight, b.d + k), lanes(out, k))
    triangle = lanes(out, b.d + nz)
    for c in range(nz):
        copy(b, lanes(b.mean, nz + c), lanes(out, b.d + c))
        pivot(b, nz + c)
        copy(b, lanes(b.scratch, SD), lanes(triangle, c * (c + 1) // 2 + c))
        for row in range(c + 1, nz):
            has_gain = find_gain(b, nz + c, nz + row)
            copy(b, lanes(b.scratch, GAIN), lanes(triangle, row * (row + 1) // 2 + c))
            if has_gain:
                project(b, nz + c, nz + row, lanes(b.scratch, INVERSE))
    latent = lanes(triangle, nz * (nz + 1) // 2)
    for eq in b.move, b.sight:
        for j in range(eq.latents * f.keeps_latents):
            copy(b, register(eq, eq.latents_out + j), latent)
            latent = lanes(latent, 1)


@inline
def _keep_some(f: _Filters, k: int, key: int, first: int) -> None:
    """Let outcome `k` take each lane with its share of the weight so far."""
    b = f.bank
    logs, takes = lanes(b.scratch, LOG_WEIGHT), lanes(b.scratch, SPARE)
    stream, total = bits(key + 3, k), f.total
    for i in range(b.n[0]):
        logs[i] = logs[i] if logs[i] < np.inf else -np.inf
    if k == 0:
        copy(b, logs, total)
        return
    for i in range(b.n[0]):
        top = max(total[i], logs[i])
        new = exp_negative(logs[i] - top)
        both = exp_negative(total[i] - top) + new
        takes[i] = uniform(stream, first + i) * both < new
        total[i] = top + log_positive(both) if both > 0 else -np.inf
    for c in range(f.bank.width):
        old, new = lanes(f.kept, c), lanes(f.new, c)
        for i in range(b.n[0]):
            yes, no = new[i], old[i]
            old[i] = yes if takes[i] else no


@inline
def _draw_linear_part(f: _Filters, key: int, first: int) -> None:
    b = f.bank
    shock, draws = lanes(b.scratch, SHOCK), lanes(b.scratch, SPARE)
    triangle = lanes(f.kept, b.d + b.linear)
    for row in range(b.linear):
        copy(b, lanes(f.kept, b.d + row), lanes(f.kept, b.move.places[row]))
    for c in range(b.linear):
        # Neighbours are much alike, so opposite shocks nearly cancel in a mean.
        fill_normal(bits(key + 4, c), first // 2, draws, b.n[0] // 2 + 1)
        for i in range(b.n[0]):
            shock[i] = draws[(first % 2 + i) // 2] * (1 - (first + i) % 2 * 2)
        for row in range(c, b.linear):
            z = lanes(f.kept, b.move.places[row])
            loading = lanes(triangle, row * (row + 1) // 2 + c)
            for i in range(b.n[0]):
                z[i] += loading[i] * shock[i]


@inline
def _store(
    f: _Filters, old: Floats, js: Indices, n: int, new: Floats, logG: Floats
) -> None:
    """Write out the lanes. A lost one stays as it was, so no program meets a NaN."""
    width = f.bank.width
    for i in range(n):
        row, faults = after(new, i * width), 0
        for c in range(width):
            row[c] = f.kept[c * LANES + i]
            faults += not math.isfinite(row[c])
        logG[i] = -np.inf if faults else f.total[i]
        for c in range(width if faults else 0):
            row[c] = old[js[i] * width + c]


_move, _call_move = Routine(_moves), caller(_moves)


@jit
def _step(
    routine: tuple[int, int],
    t: int,
    key: int,
    old: Array,
    A: Array,
    start: int,
    stop: int,
    new: Array,
    logG: Array,
) -> bool:
    code, at = routine
    return _call_move(code, (at, t, key, old, A, start, stop, new, logG)) != 0


@jit
def _move_some(
    routine: tuple[int, int],
    t: int,
    past: Past,
    block: Block,
    figures: Figures,
    k: int,
    key: int,
    start: int,
    stop: int,
) -> bool:
    slot = k % len(block.X)
    A, X, lw = block.A[slot], block.X[slot], block.lw[slot]
    could = _step(routine, t + k, key, past.X, A, start, stop, X, lw)
    for i in range(start, start if figures.resampled[k] else stop):
        lw[i] += past.lw[i]
    return could


@jit
def _advance(
    routine: tuple[int, int],
    t: int,
    past: Past,
    rule: Rule,
    block: Block,
    figures: Figures,
    scratch: Array,
) -> tuple[int, int]:
    for k in range(len(figures.ESS)):
        key, start = resample_step(past, rule, block, figures, k, scratch), np.int64(0)
        if not _move_some(
            routine, t, past, block, figures, k, key, start, len(scratch)
        ):
            return k, key
        past = weigh_step(block, figures, k)
        if not past.ESS > 0:
            return k, key
    return len(figures.ESS), 0
