"""Exact draws by rejection from the filter's weights.

Pure rejection is from Douc, Garivier, Moulines and Olsson (2011). Dau and Chopin show
that its cost can have an infinite mean, and bound that of the hybrid.
"""

import numpy as np

from ...base.arrays import Array
from ...base.checks import count
from ..densities.backward import Density
from .direct import draw_directly
from .protocol import Info, Kernel, move_rate
from .step import Step

#: Trials a draw before pure rejection gives up: some seconds of compiled code. On the
#: paper's linear Gaussian model, about one draw in this many needs more.
PATIENCE = 10**9


class HybridKernel(Kernel):
    """Rejection for up to `max_trials` trials a draw, then a direct draw."""

    reports: tuple[str, ...] = ("fallback_rate",)

    def __init__(self, Nparis: int = 2, max_trials: int | None = None) -> None:
        self.ndraws = count("Nparis", Nparis)
        self.max_trials = (
            None if max_trials is None else count("max_trials", max_trials)
        )

    def draw(self, step: Step, rng: np.random.Generator) -> tuple[Array, Info]:
        """See `Kernel.draw`."""
        density = step.density()
        targets = np.concatenate([np.arange(step.n)] * self.ndraws)
        found, evaluations = self.attempt(step, density, targets, rng)
        failed = np.flatnonzero(found < 0)
        if len(failed):
            found[failed], cost = self.finish(step, density, targets[failed], rng)
            evaluations += cost
        found = found.reshape(self.ndraws, step.n)
        fallback_rate = len(failed) / found.size
        return found, Info(evaluations / step.n, move_rate(step, found), fallback_rate)

    def attempt(
        self, step: Step, density: Density, targets: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Return ancestors, -1 where none was accepted, and the evaluations made."""
        if density.log_bound is None:
            return np.full(len(targets), -1), 0
        return _reject(density, step.proposals(), targets, self.limit(step), rng)

    def limit(self, step: Step) -> int:
        """Return the trials that a draw gets in `attempt`."""
        return self.max_trials or step.N

    def finish(
        self, step: Step, density: Density, targets: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Make the draws that `attempt` left, and count the evaluations."""
        evaluations = step.N * len(set(targets.tolist()))
        return draw_directly(step, density, targets, rng), evaluations


class RejectionKernel(HybridKernel):
    """Rejection until a draw is accepted, or an error past `max_trials`."""

    reports = ()
    max_trials: int

    def __init__(self, Nparis: int = 2, max_trials: int = PATIENCE) -> None:
        super().__init__(Nparis, PATIENCE if max_trials is None else max_trials)

    def limit(self, step: Step) -> int:
        """See `HybridKernel.limit`."""
        return min(self.max_trials, step.N)

    def finish(
        self, step: Step, density: Density, targets: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Go on one draw at a time, so that a hopeless step fails on its first."""
        cure = (
            "Use the hybrid method (ParisHybrid, ffbs_hybrid), which has the same law"
        )
        if density.log_bound is None:
            density.rows(targets[:1])  # a model with no density at all says so first
            raise ValueError(
                f"At t={step.t}, pure rejection cannot run: "
                f"{density.unbounded_because}. {cure} and needs no bound."
            )
        table, trials = step.proposals(), self.max_trials - self.limit(step)
        found, evaluations = np.empty_like(targets), 0
        for n in range(len(targets)):
            (found[n],), cost = _reject(density, table, targets[n : n + 1], trials, rng)
            evaluations += cost
            if found[n] < 0:
                raise RuntimeError(
                    f"At t={step.t}, pure rejection accepted nothing in "
                    f"{self.max_trials:,} trials; its cost has no bound. {cure}, or "
                    "raise max_trials."
                )
        return found, evaluations


def _reject(
    density: Density, table: Array, targets: Array, limit: int, rng: np.random.Generator
) -> tuple[Array, int]:
    """Give each target up to `limit` trials, in batches."""
    found, pending = np.full(len(targets), -1), np.arange(len(targets))
    spent = evaluations = 0
    while len(pending) and spent < limit:
        trials = min(density.batch_trials(len(pending), spent), limit - spent)
        accepted, cost = density.reject(table, targets[pending], trials, rng)
        found[pending] = accepted
        pending = pending[accepted < 0]
        spent, evaluations = spent + trials, evaluations + cost
    return found, evaluations
