"""The online mode with the MCMC kernel, over a compiled block of a filter's steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates, plain
from ...base.sampling import new_keys, peek_keys
from ...filters.block import Block
from ...filters.passes import Figures
from ...reading.calls.additive import trace_terms
from ...reading.calls.forward import is_twisted
from ...reading.data.series import time_index_of
from ...reading.facts.record import Facts
from ...reading.laws.parameters import function_of
from ...tracing import Untraceable
from ...tracing.program import Program
from ..densities.model import BackwardModel
from ..diagnostics.monitor import LOW_ESS
from ..kernels import MCMCKernel
from ..kernels.chains import loops
from ..kernels.passes import carry_forward
from ..kernels.step import Generation
from .online import OnlineSmoother

#: It puts on record the work on a block, once the filter has taken the block's steps.
Commit = Callable[[], None]


class _Traced(NamedTuple):
    model: BackwardModel
    density: Program
    terms: Program
    states: Array  # a few that are finite


class _Carried(NamedTuple):
    """The sums at the end of a block, and the estimate and moves of each step."""

    S: Array
    estimates: Array
    moves: Array


class BlockSmoother(OnlineSmoother):
    """A collector with the MCMC kernel, which can keep up with a compiled filter."""

    _kernel: MCMCKernel

    @property
    def runs_in_blocks(self) -> bool:
        """Whether `SMC` may call `for_blocks` in place of `collect`."""
        return function_of(self, "collect") is OnlineSmoother.collect

    def for_blocks(
        self, smc: Any, times: range, X: Array
    ) -> Callable[[Block, Figures], Commit | None]:
        """Return what absorbs compiled blocks of `times`, or raise `Untraceable`."""
        if is_twisted(smc.fk):
            raise Untraceable("a collector on a look-ahead filter needs each step", ())
        if not self._is_level_with(smc):
            raise Untraceable("a collector has steps to make up", ())
        model = BackwardModel(Facts(smc.fk))
        model.survey(times, X)
        density = model.trace(times, X, X)
        if density is None:
            raise Untraceable(str(model.obstacle), ())
        terms = trace_terms(self._add_func_for(smc.fk), times, X)
        if terms.results[0].shape[1:] != self._additive.shape:
            raise Untraceable("add_func changes its shape", ())
        return partial(self._carry, smc, _Traced(model, density, terms.program, X[:2]))

    def _is_level_with(self, smc: Any) -> bool:
        return self._next_time() == len(self.summary) == smc.t

    def _carry(
        self, smc: Any, traced: _Traced, block: Block, figures: Figures
    ) -> Commit | None:
        """Work through the filter's next steps, and change nothing yet.

        With None, the collector must take those steps one by one.
        """
        if not (self._carried and self._is_level_with(smc)):
            return None
        (past, S), steps = self._carried, len(figures.ESS)
        sums = np.empty((2, *S.T.shape))
        sums[0] = S.T
        estimates, moves = np.empty((steps, S.shape[1])), np.empty(steps, np.int64)
        done = carry_forward(
            loops(),
            traced.density,
            traced.terms,
            smc.t,
            coordinates(past.X),
            past.W,
            block,
            peek_keys(self._generator, steps),
            sums,
            estimates,
            moves,
            np.empty((self._kernel.ndraws, smc.N), np.int64),
        )
        if done < steps:
            return None
        carried = _Carried(plain(sums[steps % 2].T), estimates, moves)
        return partial(self._commit, smc, traced, past, block, figures, carried)

    def _commit(
        self,
        smc: Any,
        traced: _Traced,
        past: Generation,
        block: Block,
        figures: Figures,
        carried: _Carried,
    ) -> None:
        times, monitor = range(past.t + 1, smc.t), self._monitor
        new_keys(self._generator, len(times))
        self.summary.extend(carried.estimates.reshape(-1, *self._additive.shape or ()))
        now = Generation(times[-1], smc.X.copy(), smc.A, smc.wgts, None)
        self._carried = (now, carried.S)

        monitor.labels = time_index_of(smc.fk)
        monitor.note_route("traced", None)
        nsteps, last = self._kernel.nsteps, smc.t == smc.fk.T
        rates = carried.moves / (nsteps * smc.N)
        no_noise = partial(traced.model.facts.is_deterministic, now.t, traced.states)
        monitor.record_block(nsteps, rates, times, smc.N, last, no_noise)
        for k in np.flatnonzero(figures.ESS < LOW_ESS).tolist():
            monitor.look_at(times[k], figures.ESS[k], block.lw[k])
        self._look_for_drift(past, block)

    def _look_for_drift(self, past: Generation, block: Block) -> None:
        """Show the step into the block, and then those within it."""
        X, W, A, labels = block.X, block.W, block.A, self._monitor.labels
        before = (coordinates(past.X)[None], past.W[None])
        self._drift.look(past.t + 1, before, (X[:1], W[:1]), A[:1], labels)
        self._drift.look(past.t + 2, (X[:-1], W[:-1]), (X[1:], W[1:]), A[1:], labels)
