"""The one driver of a backward pass: it takes a mode across a block of times.

A traced density lets the mode's compiled loop cross the whole block. Otherwise Python
has a turn at each step: to call the model, or to run a user's own kernel. Each step has
its own key, and each target its own numbers from that, so the result depends neither
on the size of a block nor on threads.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array
from ...base.callbacks import raise_from
from ...base.compiling import is_worth_threads, map_slices
from ...base.sampling import new_key, new_keys
from ...base.structs import Packed
from ..blocks.clouds import Clouds, Window
from ..blocks.step import DONE, ERROR, HOPELESS, STEPS_MADE, STOP, UNBOUNDED
from ..densities.model import BackwardModel
from ..densities.routes import Route, Routes
from ..kernels.compiled import DENSE, DRAWS, SHARES, CompiledKernel
from ..kernels.direct import rows_at_once
from ..kernels.protocol import BackwardKernel, Info, Kernel
from ..kernels.step import StepView
from .faults import error_for
from .job import Job

# Nanoseconds to lay out a further thread's job. Only a collector uses one many times.
_SET_UP = 600_000


class Mode(ABC):
    """What is done with a kernel's ancestors."""

    #: Whether it takes the steps from the last, and whether it wants B and not a draw.
    goes_back: bool
    wants_matrix: bool
    #: How many steps threads can make, each for its own targets, until they must meet.
    steps_apart: int
    #: ``loop(job, before, clouds, density, own, t, k, stop)``, which is compiled. Given
    #: five addresses and the block's first time, it makes the steps from k to `stop`.
    loop: Callable[..., int]

    @abstractmethod
    def address(self, thread: int, by_calls: bool) -> int:
        """Return where its own struct is, for one thread."""

    def after_threads(self, k: int) -> int:
        """Finish the step at which threads have met, and return how that ended."""
        return DONE

    @abstractmethod
    def targets(self, k: int) -> Array:
        """Return the particles that are the targets of a step."""

    @abstractmethod
    def use(self, kernel: Kernel, step: StepView, rng: np.random.Generator) -> Info:
        """Do as `loop` does for one step, with a kernel in Python."""


class Engine:
    """Runs a kernel for `n` targets among clouds like some, `steps` at a time at most.

    It cannot be pickled, and is of no use after an error.
    """

    def __init__(
        self,
        kernel: BackwardKernel,
        model: BackwardModel,
        before: Clouds,
        clouds: Clouds,
        n: int,
        steps: int,
    ) -> None:
        self.kernel, self.model, self.n, self.window = kernel, model, n, Window()
        self.N, (_, N_now, self._d) = before.block.X.shape[1], clouds.block.X.shape
        self._keys, self._counts = np.empty(steps, np.int64), np.empty((steps, 4))
        self._jobs: dict[tuple[int, int], Packed[Job]] = {}
        if isinstance(kernel, CompiledKernel):
            self._routes = Routes(model, kernel, self.window, self.N, n)
            self._cost = (
                kernel.nanoseconds(self.N) + kernel.ndraws * model.nanoseconds
            ) * n
            draws = kernel.ndraws - kernel.idle_rows
            self._totals = np.array([[n, n * draws, n * draws, N_now]], float)

    def trace(self, times: range, Xp: Array, X: Array) -> None:
        """See `Routes.trace`."""
        if isinstance(self.kernel, CompiledKernel):
            self._routes.trace(times, Xp, X)

    def cross(
        self, mode: Mode, before: Clouds, clouds: Clouds, rng: np.random.Generator
    ) -> Array:
        """Make the steps into `clouds`, and return each one's `Info` as it was made."""
        self.window.before, self.window.clouds = before, clouds
        size = len(clouds.states)
        todo = range(size - 1, -1, -1) if mode.goes_back else range(size)
        if not isinstance(self.kernel, CompiledKernel):
            return np.array([self._in_python(mode, k, rng) for k in todo], float)
        shared = self._cost * min(size, mode.steps_apart) - _SET_UP * mode.goes_back
        has_threads, by_calls = is_worth_threads(shared), False
        if size == 1:  # as in `particles.SMC`, where each microsecond shows
            self._keys[0], counts = new_key(rng), self._counts[:1]
        else:
            self._keys[:size] = new_keys(rng, size)[:: todo.step]
            counts = self._counts[:size][:: todo.step]
            if has_threads and self.kernel.proposes_by_weight:
                clouds.share_tables()
        self._where = before.packed.address, clouds.packed.address
        while True:
            route = self._routes.at(todo.start, by_calls)
            some = todo if size == 1 or (route.lasts and not by_calls) else todo[:1]
            if has_threads and not (by_calls or route.calls_python):
                made, status, job = self._run_in_threads(mode, route, some)
            else:
                made, status, job = self._run(mode, route, some, by_calls, 0, self.n)
            if made == len(todo):
                return counts / self._totals
            todo = todo[made:]
            if status != DONE:
                self._raise_unless_worth_calls(status, job, todo[0], by_calls)
            by_calls = status != DONE

    def _in_python(self, mode: Mode, k: int, rng: np.random.Generator) -> Info:
        assert isinstance(self.kernel, Kernel)
        step = StepView(self.model, self.window, k, mode.targets(k))
        return mode.use(self.kernel, step, rng)

    def _raise_unless_worth_calls(
        self, fault: int, job: Job, k: int, by_calls: bool
    ) -> None:
        """Let the real code try a step that a program could not make, or say why."""
        if by_calls or fault == HOPELESS:
            t = self.window.clouds.first + k
            if fault == UNBOUNDED:  # a model with no density at all says so first
                Xp, X = self.window.states(k)
                self.model.log_weight(t, False, Xp[:1], X[:1])
            raise error_for(fault, t, self.model, job.limit, job.notes)

    def _run_in_threads(
        self, mode: Mode, route: Route, steps: range
    ) -> tuple[int, int, Job]:
        """Make some steps. Return how many were made, how the last ended, and where."""
        steps = steps[: mode.steps_apart]
        parts = partial(self._run, mode, route, steps, False)
        try:
            found = map_slices(parts, self.n, self._cost * len(steps))
        except BaseException:
            for packed in list(self._jobs.values()):
                packed.fields.signals[STOP] = 1
            raise
        rows = slice(min(steps), max(steps) + 1)
        for _, _, job in found[1:]:
            self._counts[rows] += job.counts[rows]
        made, status, job = min(found, key=lambda each: each[:2])
        if status == DONE and len(found) > 1:
            status = mode.after_threads(steps[-1])
            made -= status != DONE
        return made, status, job

    def _run(
        self,
        mode: Mode,
        route: Route,
        steps: range,
        by_calls: bool,
        start: int,
        stop: int,
    ) -> tuple[int, int, Job]:
        """Do the same for the targets from `start` to `stop`."""
        job = self._jobs.get((start, stop)) or self._new_job(mode, start, stop)
        before, clouds = self._where
        density, own = route.address(start), mode.address(start, by_calls)
        first = self.window.clouds.first
        status = mode.loop(
            job.address, before, clouds, density, own, first, steps.start, steps.stop
        )
        if status == DONE:
            return len(steps), DONE, job.fields
        raise_from(job.fields.signals[ERROR:])
        return int(job.fields.signals[STEPS_MADE]), status, job.fields

    def _new_job(self, mode: Mode, start: int, stop: int) -> Packed[Job]:
        kernel, N, n = self.kernel, self.N, stop - start
        assert isinstance(kernel, CompiledKernel)
        form, rows, stages = DRAWS, kernel.ndraws, kernel.stages
        if mode.wants_matrix and kernel.average:
            form, rows, stages = *kernel.average[:2], kernel.average[2:]
        shares = min(rows_at_once(N), n) * N if form == DENSE else rows * n
        job = Job(
            stages=np.array([stage.address for stage in stages], np.int64),
            nstages=len(stages),
            form=form,
            ndraws=rows,
            limit=kernel.limit(N),
            must_finish=kernel.must_finish,
            total=self.n,
            first=start,
            n=n,
            rows=np.arange(start, stop, dtype=np.int64),
            x=np.empty((n, self._d)),
            own=np.empty(n, np.int64),
            ancestors=np.empty((rows, n), np.int64),
            shares=np.full(shares * mode.wants_matrix, 1 / rows),
            pools=np.empty(n * (form == SHARES), np.int64),
            notes=np.zeros(2),
            signals=np.zeros(ERROR + 3, np.int64),
            keys=self._keys,
            counts=np.empty_like(self._counts) if start else self._counts,
        )
        self._jobs[start, stop] = packed = Packed(job)
        return packed
