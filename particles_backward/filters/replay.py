"""Replay a filter's noise and ancestors under another model.

A move is a function of its noise. So the replayed particles stay beside the filter's
own, and the ratios of their weights tell how the likelihood changes (Tan, Hooker and
Ionides, 2024). That needs no transition density.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, as_states, coordinates, take
from ..base.compiling import jit, map_slices
from ..base.sampling import make_rng, new_keys
from ..reading.data.series import series_of
from ..tracing import Untraceable
from ..tracing.program import Program, for_thread, nanoseconds
from .block import Block, Figures
from .feynman_kac import Bootstrap
from .move import Move, Programs
from .passes import Past, move_particles
from .weights import fill_ancestors, fill_weights, normalise, resample, source_of

# The first move may change the type of the states, so programs start after it.
_FIRST = 2

# Moves of a particle between two looks at Ctrl-C: some tenths of a second.
_BETWEEN_LOOKS = 2**23


class PastRun(NamedTuple):
    """A filter that resampled at every step. Each array has a row for each time."""

    keys: Array
    A: Array
    logG: Array
    W: Array
    loglts: Array  # the log-likelihood of each observation, given the earlier ones


def record(fk: Bootstrap, N: int) -> PastRun:
    """Run a filter. If it dies, its `loglts` end in NaN."""
    rows, keys = (fk.T, N), new_keys(make_rng(None), fk.T)
    A, loglts = np.zeros(rows, np.int32), np.full(fk.T, np.nan)
    found = PastRun(keys, A, np.empty(rows), np.empty(rows), loglts)
    _finish([_Run(fk, found, leads=True)])
    return found


def replay(fks: Sequence[Bootstrap], first: PastRun) -> list[Array]:
    """Return the log-weights of some other models, by the `first` one's draws."""
    runs = [_Run(fk, first._replace(logG=np.empty_like(first.logG))) for fk in fks]
    _finish(runs)
    return [run.record.logG for run in runs]


def _finish(runs: list["_Run"]) -> None:
    """Let threads play what is compiled. A step beyond a program is made by calls."""
    while runs := [run for run in runs if run.t < run.T]:

        def play_some(start: int, stop: int, runs: list[_Run] = runs) -> None:
            for run in runs[start:stop]:
                run.play()

        map_slices(play_some, len(runs), sum(run.cost for run in runs))
        for run in runs:
            if run.t < run.T:
                run.step()


class _Run:
    """If it `leads`, it fills in all of the `record`, and else only the log-weights."""

    def __init__(self, fk: Bootstrap, record: PastRun, leads: bool = False) -> None:
        self.move = Move(fk.ssm, series_of(fk), fk.guide, None)
        self.record, self.leads, (self.T, N) = record, leads, record.A.shape
        self.t, self.cost = 0, 0.0
        self.programs: Programs | None = None
        np.random.seed(record.keys[0] % 2**32)
        self.X = fk.M0(N)
        self._weigh(fk.logG(0, None, self.X))
        while self.t < min(_FIRST, self.T):
            self.step()
        with suppress(Untraceable):
            if self.t < self.T:
                self._trace()

    def _trace(self) -> None:
        times, N = range(self.t, self.T), len(self.X)
        last, substep, nsteps = self.move.traced(times, self.X)
        self.programs = Programs(for_thread(last), for_thread(substep), nsteps)
        self.like, self.steps = self.X[:0], 1 + _BETWEEN_LOOKS // (N * max(nsteps, 1))
        each = nanoseconds(last) + nsteps * nanoseconds(substep)
        self.cost = each * N * min(len(times), self.steps)

    def step(self) -> None:
        """Make one step by the model's own code, which may draw from ``np.random``."""
        t, (keys, A, _, W, _) = self.t, self.record
        if self.leads:
            A[t] = resample("systematic", W[t - 1], A.shape[1])
        np.random.seed(keys[t] % 2**32)
        self.X, logG = self.move.by_calls(t, take(self.X, A[t]), int(keys[t]))
        self._weigh(logG)

    def _weigh(self, logG: Array) -> None:
        t, record = self.t, self.record
        record.logG[t], self.t = logG, t + 1
        if self.leads:
            record.loglts[t], ESS = normalise(record.logG[t], record.W[t])
            self.t = self.t if ESS > 0 else self.T

    def play(self) -> None:
        """Make some steps by the programs, if there are any for these states."""
        if not self.programs or self.X.dtype != self.like.dtype:
            return
        X, stop = coordinates(self.X).copy(), min(self.t + self.steps, self.T)
        room = Block.empty(1, len(X), X.shape[1], 1, False), Figures.empty(1)
        rule = self.leads, source_of(np.random.get_bit_generator())
        self.t = _play(*self.programs, self.t, stop, X, self.record, *rule, *room)
        self.X = as_states(X, self.like)


@jit
def _play(
    last: Program,
    substep: Program,
    nsteps: int,
    start: int,
    stop: int,
    X: Array,
    record: PastRun,
    leads: bool,
    source: tuple[int, int],
    block: Block,
    figures: Figures,
) -> int:
    """Move `X` on, and return the first time that is still to be made."""
    (N, d), A, logG = X.shape, block.A[0], block.lw[0]
    past, figures.resampled[0] = Past(X, logG, logG, 0.0), True
    for t in range(start, stop):
        if leads:
            fill_ancestors(0, record.W[t - 1], source, A, logG)
            for i in range(N):
                record.A[t, i] = A[i]
        for i in range(N):
            A[i] = record.A[t, i]
        key = record.keys[t]
        if not move_particles(
            last, substep, nsteps, t, past, block, figures, 0, key, 0, N
        ):
            return t
        for i in range(N):
            record.logG[t, i] = logG[i]
            for c in range(d):
                X[i, c] = block.X[0, i, c]
        if leads:
            record.loglts[t], ESS = fill_weights(record.logG[t], record.W[t])
            if not ESS > 0:
                return len(record.keys)
    return stop
