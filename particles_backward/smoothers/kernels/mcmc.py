"""Independent Metropolis-Hastings steps, started at the filter's ancestor.

This is the MCMC kernel of Bunch and Godsill (2013), and IMHP in Dau and Chopin.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.checks import count
from ...base.compiling import map_slices
from ...base.sampling import new_key
from ..densities.backward import CompiledDensity, GenericDensity
from . import chains
from .protocol import Info, Kernel
from .step import Step

# Calling the model on chosen pairs beats calling it on all N particles when the
# pairs are this many times fewer.
_FEW = 8


class MCMCKernel(Kernel):
    """Proposals follow the filter's weights, which cancel in the acceptance ratio."""

    advice = (
        "MCMC proposals are almost never accepted. Raise nsteps, use an exact "
        "smoother (ffbs_indexed, ParisIndexed), or call pb.smooth_series."
    )

    def __init__(self, nsteps: int = 1) -> None:
        self.nsteps = count("nsteps", nsteps)
        self.ndraws = self.nsteps + 1

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """Return the whole chain, its start included."""
        few = _FEW * self.ndraws * step.n < step.N
        density = step.density(few or step.model.prefers_pairs)
        chain = np.empty((self.ndraws, step.n), np.int64)
        chain[0] = step.ancestors
        table, key = step.proposals(), new_key(rng)
        if isinstance(density, CompiledDensity):
            source: tuple[Any, ...] = (density.law, density.x, None)
        else:
            assert isinstance(density, GenericDensity)
            chains.propose(chains.loops(), table, key, chain)
            source = (None, None, density.pairs(chain))
        shared = (chains.loops(), *source, table, key, chain)
        expected = 12 * self.nsteps * step.n  # nanoseconds
        moves = map_slices(
            lambda *ends: chains.run(*shared, *ends, chains.room()), step.n, expected
        )
        if chains.INVALID in moves:
            raise density.invalid()
        if chains.IMPOSSIBLE in moves:
            raise ValueError(
                f"At t={step.t}, the transition density is zero for a move that the "
                "filter made. Check that logpt, or the logpdf of PX, fits the sampler."
            )
        return chain, Info(self.nsteps, sum(moves) / (self.nsteps * step.n))
