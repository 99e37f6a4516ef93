"""The posterior of parameters and states together, by particle MCMC."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ...base.checks import count, require_memory
from ...base.interfaces import ModelClass
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...reading.calls import chained
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import Series, read_series
from ...results.draws import Draws
from ..parallel.tasks import run_tasks
from ..parameters.priors import Prior
from .pmmh import Chain
from .warmup import warm_up

# Draws of each chain between two returns from the workers. Ctrl-C loses one such round.
_ROUND = 50

Item = TypeVar("Item")


def sample_posterior(
    Model: ModelClass,
    prior: Any,
    data: Any,
    draws: int = 1000,
    chains: int = 4,
    *,
    n_jobs: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> "Posterior":
    """Draw parameters and states from their posterior, by exact particle MCMC.

    Each chain starts from the prior. In a warm-up it finds the posterior, a filter and
    its size, and a proposal, which then stay fixed. The model needs no transition
    density. After Ctrl-C, the draws so far are the ``posterior`` attribute of the
    exception.

    Parameters
    ----------
    Model : class or function
        ``Model(**theta)`` builds the state-space model.
    prior : particles.distributions.StructDist
        A law for each parameter, by name. A Dirac law holds one fixed.
    data : as for `Bootstrap`, or a `Panel`
    draws : int
        For each chain, after its warm-up.
    chains : int
    n_jobs : int, optional
        As for `replicate`. The draws do not depend on the workers.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Posterior
        With ``theta``, ``paths``, ``rhat`` and ``ess``.
    """
    draws, chains = count("draws", draws), count("chains", chains)
    known, generator = Prior(Model, prior), make_rng(rng)
    series = data if isinstance(data, Panel) else read_series(data)
    _require_room(draws, chains, known)
    with global_stream(generator):
        for u in known.sample(1):
            known.space.check(u, read_units(series))
    result = Posterior(known, series, chains, generator)
    return result.extend(draws, n_jobs=n_jobs, progress=progress)


def _require_room(draws: int, chains: int, prior: Prior) -> None:
    size = 24.0 * draws * chains * (len(prior.space.labels) + 1) + 1e4 * chains
    require_memory(size, f"{chains} chains of {draws} draws", "Lower draws or chains.")


class Posterior(Draws):
    """The outcome of `sample_posterior`: `Draws`, and the chains to make more."""

    def __init__(
        self,
        prior: Prior,
        series: Series | Panel,
        chains: int,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(prior.space, series, chains)
        self._prior = prior
        self._rng = np.random.default_rng(rng.integers(2**63, size=2))
        self._chains: list[Chain] = []

    def extend(
        self,
        draws: int,
        *,
        n_jobs: int | None = None,
        rng: Seed = None,
        progress: bool | None = None,
    ) -> "Posterior":
        """Add `draws` to each chain, and return this result.

        Without `rng`, the random stream goes on from where it was. Other parameters are
        those of `sample_posterior`.
        """
        stop, chains = len(self) + count("draws", draws), len(self._u)
        _require_room(stop, chains, self._prior)
        self._rng = self._rng if rng is None else make_rng(rng)
        try:
            with bar(stop - len(self), "Sampling", progress) as advance:
                if not self._chains:
                    start = partial(
                        warm_up, self._prior, chained.chain(read_units(self.series))
                    )
                    self._chains = self._run([start] * chains, n_jobs)
                self.N = [chain.N for chain in self._chains]
                while n := min(_ROUND, stop - len(self)):
                    keep = self._to_keep(n)
                    tasks = [partial(chain.advance, n, keep) for chain in self._chains]
                    ends, u, logliks, paths = zip(*self._run(tasks, n_jobs))
                    self._chains = list(ends)
                    self._append(u, logliks, paths)
                    advance(n)
        except KeyboardInterrupt as interrupt:
            interrupt.posterior = self  # type: ignore[attr-defined]
            raise
        self._review()
        return self

    def _run(
        self, tasks: Sequence[Callable[[], Item]], n_jobs: int | None
    ) -> list[Item]:
        outcomes = run_tasks(tasks, n_jobs, self._rng, "Chains", False)
        for k, outcome in enumerate(outcomes):
            if outcome.failure:
                cause = outcome.failure.strip().splitlines()[-1]
                kind = ValueError if cause.startswith("ValueError") else RuntimeError
                raise kind(f"Chain {k} failed. {cause}\n\n{outcome.failure}")
        return [outcome.value for outcome in outcomes]
