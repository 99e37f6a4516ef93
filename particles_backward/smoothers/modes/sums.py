"""The online mode's work: carry each particle's sum forward through a kernel.

Particle i carries ``S[i]``, the expected sum along the paths that end at it. A step
makes that ``sum_j B[i, j] * (forget * S[j] + add_func(t, xp[j], x[i]))``. In compiled
code the sums have a row for each term, for vector instructions.
"""

from collections.abc import Sequence
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiling import inline, jit, jit_sums
from ...base.structs import (
    Address,
    Floats,
    Ints,
    Packed,
    Routine,
    after,
    caller,
    struct,
    unpack,
)
from ...reading.calls.additive import AddFunc, Additive
from ...tracing import never_names_xp
from ...tracing.program import Program, evaluate, reads_inputs
from ..blocks import step as steps
from ..blocks.clouds import Cloud, Clouds, cloud_at
from ..blocks.step import DONE, EVERY, NO_FUNCTION, NOT_FINITE, Function, Step
from ..densities import functions
from ..engine.driver import Engine, Mode
from ..engine.job import Job, dense_rows, halt, make_step
from ..kernels import Kernel
from ..kernels.compiled import DENSE, SHARES
from ..kernels.direct import rows_at_once
from ..kernels.protocol import Info
from ..kernels.step import StepView

#: The sums after the last few of some steps, and the estimate and the `Info` of each.
Carried = tuple[Sequence[Array], Array, Array]


@struct
class _Sums(NamedTuple):
    forget: Floats  # one number
    width: int
    room: int  # the length of a row
    slots: int
    S: Floats  # tables: see `_slot`
    estimates: Floats  # for each step
    # The terms: of pairs, or else of each step's states alone.
    of_pairs: Function
    alone: Floats
    # Room for some pairs and their terms, which stay zero if there are none.
    size: int
    js: Ints
    targets: Ints
    terms: Floats
    by_rows: Address  # `_by_rows`, if the kernel is dense


@inline
def _slot(k: int, slots: int) -> int:
    """Return the table that step k starts from. The first is never written to."""
    return 1 + (k - 1) % slots if k else 0


@jit
def _carry(
    job_at: int,
    before: int,
    clouds: int,
    density: int,
    at: int,
    t: int,
    first: int,
    stop: int,
) -> int:
    job, sums = unpack(job_at, Job), unpack(at, _Sums)
    for k in range(first, stop):
        step, status = make_step(job, before, clouds, density, t, k)
        old = after(sums.S, _slot(k, sums.slots) * sums.width * sums.room)
        new = after(
            sums.S, _slot(k + 1, sums.slots) * sums.width * sums.room + job.first
        )
        if status == DONE and job.form == DENSE:
            status = _call_by_rows(sums.by_rows, (job, step, sums, old, new))
        elif status == DONE:
            status = _by_draws(job, step, sums, old, new)
        if status == DONE and not sums.of_pairs.routine:
            alone = after(sums.alone, (k * job.total + job.first) * sums.width)
            for c in range(sums.width):
                for i in range(job.n):
                    new[c * sums.room + i] += alone[i * sums.width + c]
        if status == DONE and job.n == job.total:
            status = _estimate(clouds, at, k)
        if status != DONE:
            return halt(job, k - first, status)
    return DONE


@inline
def _by_draws(job: Job, step: Step, sums: _Sums, old: Floats, new: Floats) -> int:
    rows, size, forget = job.ndraws, sums.size // job.ndraws, sums.forget[0]
    for first in range(0, job.n, size):
        n = min(size, job.n - first)
        for r in range(rows):
            for i in range(n):
                sums.js[r * n + i] = job.ancestors[r * job.n + first + i]
                sums.targets[r * n + i] = first + i
        status = _evaluate(step, sums, rows * n)
        if status != DONE:
            return status
        for c in range(sums.width):
            past, total = after(old, c * sums.room), after(new, c * sums.room + first)
            for i in range(n):
                total[i] = 0.0
            for r in range(rows):
                js, terms = after(sums.js, r * n), after(sums.terms, (c * rows + r) * n)
                shares = after(job.shares, r * job.n + first)
                for i in range(n):
                    value = shares[i] * (forget * past[js[i]] + terms[i])
                    total[i] += value if shares[i] > 0 else 0.0  # or it may be NaN
    for c in range(sums.width if job.form == SHARES else 0):
        _pool(job.pools, job.n, after(new, c * sums.room))
    return DONE


@inline
def _pool(pools: Ints, n: int, values: Floats) -> None:
    for i in range(n):
        if pools[i] != i:
            values[pools[i]] += values[i]
    for i in range(n):
        values[i] = values[pools[i]]


def _by_rows(job: Job, step: Step, sums: _Sums, old: Floats, new: Floats) -> int:
    N, has_terms = step.past.N, sums.of_pairs.routine != 0
    size = rows_at_once(N)
    for first in range(0, job.n, size):
        n = min(size, job.n - first)
        status = dense_rows(job, step, first, first + n)
        if status != DONE:
            return status
        for i in range(n):
            sums.js[0], sums.targets[i] = EVERY, first + i
        status = _evaluate(step, sums, n * N)
        if status != DONE:
            return status
        for c in range(sums.width):
            for i in range(n):
                row, past = after(job.shares, i * N), after(old, c * sums.room)
                total = sums.forget[0] * _average(row, past, N)
                if has_terms:
                    total += _average(row, after(sums.terms, (c * n + i) * N), N)
                new[c * sums.room + first + i] = total
    return DONE


_BY_ROWS, _call_by_rows = Routine(_by_rows), caller(_by_rows)


@inline
def _evaluate(step: Step, sums: _Sums, n: int) -> int:
    if not sums.of_pairs.routine:
        return DONE
    return steps.evaluate(sums.of_pairs, step, sums.js, sums.targets, n, sums.terms)


@jit_sums
def _average(weights: Floats, values: Floats, n: int) -> float:
    """Return a weighted sum. Values of weight zero may be NaN."""
    total = 0.0
    for j in range(n):
        value = values[j]
        total += weights[j] * (value if weights[j] > 0 else 0.0)
    return total


@jit_sums
def _estimate(clouds: int, at: int, k: int) -> int:
    """Average the sums after step k by the filter's weights."""
    now, sums = cloud_at(unpack(clouds, Cloud), k), unpack(at, _Sums)
    for c in range(sums.width):
        row = _slot(k + 1, sums.slots) * sums.width + c
        values, total = after(sums.S, row * sums.room), 0.0
        for i in range(now.N):
            total += now.W[i] * values[i]
        if not abs(total) < np.inf:
            return NOT_FINITE
        sums.estimates[k * sums.width + c] = total
    return DONE


class Carrying(Mode):
    """It carries sums of `width` terms by an engine, over up to so many `steps`.

    The terms come from calls to `func`, unless it has a program to `play`. It returns
    the sums of so many last steps as are to be `kept`.
    """

    goes_back, wants_matrix = False, True
    loop = staticmethod(_carry)

    def __init__(
        self,
        engine: Engine,
        additive: Additive,
        func: AddFunc,
        width: int,
        steps: int,
        forget: float,
        kept: int,
    ) -> None:
        self.forget, self._kept, self._slots = forget, kept, max(min(kept, steps), 2)
        self.engine, self.additive, self.func = engine, additive, func
        self.program: Program | None = None
        self._S = np.empty((1 + self._slots, width, max(engine.N, engine.n)))
        self._S_in = self._S[0, :, : engine.N].T
        tables = self._S[1:, :, : engine.n].transpose(0, 2, 1)
        self._S_out = list(islice(cycle(tables), steps))  # after each step
        self._estimates = np.empty((steps, *(additive.shape or ())))
        self._alone = np.empty((steps, engine.n, *(additive.shape or ())))
        self._copies: dict[tuple[int, bool, bool], Packed] = {}
        # With rows of N ancestors, it pays to find out that the terms ignore them.
        self._is_dense = getattr(engine.kernel, "needs_rows", True)
        self._tries_alone = self._is_dense or never_names_xp(func)

    def play(self, program: Program) -> None:
        """Take the terms from a program, wherever it can give them."""
        self.program = program

    def carry(
        self, S: Array, before: Clouds, clouds: Clouds, rng: np.random.Generator
    ) -> Carried:
        """Carry the sums `S` of the time `before` across `clouds`."""
        size = len(clouds.states)
        self._is_alone = self._tries_alone and self._fill_alone(clouds)
        self.steps_apart = int(self._is_alone or self.program is not None)
        self._S_in[...] = S
        infos = self.engine.cross(self, before, clouds, rng)
        sums = list(map(np.ndarray.copy, self._S_out[max(size - self._kept, 0) : size]))
        return sums, self._estimates[:size].copy(), infos

    def _fill_alone(self, clouds: Clouds) -> bool:
        """Work out each state's own terms, if no ancestor matters to them."""
        if self.program:
            X = clouds.block.X
            if reads_inputs(self.program, X.shape[2]):
                return False
            out = self._alone[: len(X)].reshape(*X.shape[:2], -1)
            # NumPy is ten times as slow to put short rows side by side.
            both = X.reshape(-1, X.shape[2]).repeat(2, axis=0).reshape(*X.shape[:2], -1)
            return evaluate(self.program, clouds.first, 0, both, out)
        write, t, states = self.additive.write_without_xp, clouds.first, clouds.states
        for k in range(len(states)):
            if not write(self.func, t + k, states[k], self._alone[k]):
                return False
        return True

    def address(self, thread: int, by_calls: bool) -> int:
        """See `Mode.address`."""
        key = thread, by_calls, self._is_alone
        if key not in self._copies:
            self._copies[key] = Packed(self._new_sums(by_calls))
        return self._copies[key].address

    def _new_sums(self, by_calls: bool) -> _Sums:
        engine, (_, width, room) = self.engine, self._S.shape
        draws = max(engine.kernel.ndraws, 2)  # a kernel's average may have two rows
        size = max(functions.BATCH, draws)
        if self._is_dense:
            size = rows_at_once(engine.N) * engine.N
        if self._is_alone:
            of_pairs = NO_FUNCTION
        elif self.program and not by_calls:
            of_pairs = functions.traced(self.program, width)
        else:
            size = size if self._is_dense else draws * engine.n
            terms = partial(self.additive.terms, self.func)
            of_pairs = functions.called(terms, engine.window, size, width)
        js, targets = np.empty((2, size), np.int64)
        return _Sums(
            forget=np.array([self.forget]),
            width=width,
            room=room,
            slots=self._slots,
            S=self._S,
            estimates=self._estimates,
            of_pairs=of_pairs,
            alone=self._alone,
            size=size,
            js=js,
            targets=targets,
            terms=np.zeros((width, size)),
            by_rows=_BY_ROWS if self._is_dense else None,
        )

    def after_threads(self, k: int) -> int:
        """See `Mode.after_threads`."""
        clouds = self.engine.window.clouds.packed
        return _estimate(clouds.address, self.address(0, False), k)

    def targets(self, k: int) -> Array:
        """See `Mode.targets`."""
        return np.arange(self.engine.n)

    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        """See `Mode.use`."""
        k, matrix = step.t - self.engine.window.clouds.first, kernel.matrix(step, rng)
        S = self.forget * self._S[_slot(k, self._slots), :, : step.N].T.copy()
        if self._is_alone:
            S = matrix.forward(S, None) + self._alone[k].reshape(step.n, -1)
        else:
            S = matrix.forward(S, partial(self.additive.terms, self.func, step.t))
        self._S[_slot(k + 1, self._slots), :, : step.n] = S.T
        self._estimates[k] = self.additive.estimate(step.now.W @ S, step.t)
        return matrix.info
