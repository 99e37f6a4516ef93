"""The posterior of parameters and states together, by particle MCMC."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
from scipy import stats

from ...base.arrays import Array
from ...base.checks import MOST_RUNS, count, require_memory
from ...base.interfaces import ModelClass
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import refusal, warn
from ...reading.calls import chained
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import Series
from ...results.draws import Draws
from ..parallel.tasks import run_tasks
from ..parameters.priors import Prior
from .edges import blind_edge
from .evidence import log_evidence
from .pmmh import Chain
from .warmup import warm_up

# Draws of each chain between two returns from the workers. Ctrl-C loses one such round.
_ROUND = 50

# Fewer draws than this have no edges to speak of, and are warned of as too few.
_FEWEST = 100

# A standard deviation is warned of if two of its errors exceed 15%. The error comes
# from the means of rounds, and needs so many.
_VAGUE_WIDTH, _BATCHES = 0.075, 20

# The chains run on until that error is under this, since it is itself uncertain. They
# may take so many steps for a draw, and so much `series.work`: a minute or two.
_SURE_WIDTH, _STRIDE, _BUDGET = 0.04, 32, 6e9

# Thinning can lower an error that is over so many times that of independent draws.
_STICKY = 1.4

# Fewer draws in all could not pass the checks, even if they were independent.
_ENOUGH = 400

# With a larger error than this, a few weights carry the evidence, and may mislead.
_VAGUE_EVIDENCE = 0.2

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
    density. If the draws have not mixed, or a width is uncertain, the chains run on and
    are thinned. After Ctrl-C, the draws so far are the ``posterior`` attribute of the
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
        With ``theta``, ``paths``, ``rhat``, ``ess`` and ``log_evidence``.
    """
    draws, chains = count("draws", draws), count("chains", chains, most=MOST_RUNS)
    known, generator = Prior(Model, prior), make_rng(rng)
    _require_room(draws, chains, known)
    with global_stream(generator):
        u = next(iter(known.sample(1)), np.zeros(len(known.space.labels)))
        series = known.space.read(u, data)
    result = Posterior(known, series, chains, generator)
    return result.extend(draws, n_jobs=n_jobs, progress=progress)


def _require_room(draws: int, chains: int, prior: Prior) -> None:
    size = 24.0 * draws * chains * (len(prior.space.labels) + 1) + 1e4 * chains
    require_memory(size, f"{chains} chains of {draws} draws", "Lower draws or chains.")


class Posterior(Draws):
    """The outcome of `sample_posterior`: `Draws`, and the chains to make more.

    Attributes
    ----------
    log_evidence, log_evidence_stderr : float
        The log of the marginal likelihood, and its Monte Carlo error. They take some
        thousands of filters, when one is first read.
    """

    _stride = 1  # the steps from one draw to the next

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
        stop = len(self) + count("draws", draws)
        _require_room(stop, len(self._u), self._prior)
        self._rng = self._rng if rng is None else make_rng(rng)
        is_first = not len(self)
        self._draw_until(stop, n_jobs, progress)
        if is_first:
            self._run_on(n_jobs, progress)
        return self._reviewed()

    def _draw_until(self, stop: int, n_jobs: int | None, progress: bool | None) -> None:
        try:
            with bar(stop - len(self), "Sampling", progress) as advance:
                if not self._chains:
                    series = chained.chain(read_units(self.series))
                    start = partial(warm_up, self._prior, series)
                    self._chains = self._run([start] * len(self._u), n_jobs)
                self.N = [chain.N for chain in self._chains]
                while n := min(_ROUND, stop - len(self)):
                    options = n, self._to_keep(n), self._stride
                    tasks = [partial(chain.advance, *options) for chain in self._chains]
                    ends, u, logliks, paths = zip(*self._run(tasks, n_jobs))
                    self._chains = list(ends)
                    self._append(u, logliks, paths)
                    advance(n)
        except KeyboardInterrupt as interrupt:
            interrupt.posterior = self  # type: ignore[attr-defined]
            raise

    def _run_on(self, n_jobs: int | None, progress: bool | None) -> None:
        """Double the run, and thin it to as many draws, until its checks pass."""
        draws = len(self)
        work = draws * sum(c.work() * (1 + bool(c.hierarchy)) for c in self._chains)
        most = min(_STRIDE, _BUDGET / work) * (draws * len(self._u) >= _ENOUGH)
        while 2 * self._stride <= most and (self._unmixed() or self._is_sticky()):
            if self._stride == 1:  # more draws would not help a blind filter
                self._review_edges()
            self._halve()
            self._stride *= 2
            self._draw_until(draws, n_jobs, progress)

    def _is_sticky(self) -> bool:
        """Tell whether a width is uncertain, and independent draws would do better."""
        floors = _STICKY * self._width_errors(batch=1)
        return bool((self._width_errors() > np.maximum(floors, _SURE_WIDTH)).any())

    def _reviewed(self) -> "Posterior":
        self._review_edges()
        errors, labels = self._width_errors(), self._prior.space.labels
        if unmixed := self._unmixed():
            warn(
                "unmixed chains",
                f"The chains have not mixed for {unmixed}. Draw more with extend. If "
                "plot() shows chains that stay apart, the posterior has several modes.",
            )
        elif (errors > _VAGUE_WIDTH).any():
            j = np.nanargmax(errors)
            warn(
                "uncertain width",
                f"The posterior's width for {labels[j]} may be off by "
                f"{2 * errors[j]:.0%}. It has a long tail or a narrow neck, which the "
                "chains have visited too seldom. Draw more with extend.",
            )
        return self

    @cached_property
    def _evidence(self) -> tuple[float, float]:
        u, chains = self._pooled(), self._chains
        # By a copy, since the draws to come must not change.
        with global_stream(copy.deepcopy(self._rng)):
            found = log_evidence(chains, u, _BUDGET / max(c.work() for c in chains))
        if not found[1] <= _VAGUE_EVIDENCE:
            raise refusal(
                "The chains' proposals fit the posterior too poorly to give its "
                "evidence. Fix some parameters, or write them on another scale.",
                found,
            )
        return found

    @property
    def log_evidence(self) -> float:
        """See the class."""
        return self._evidence[0]

    @property
    def log_evidence_stderr(self) -> float:
        """See the class."""
        return self._evidence[1]

    def _review_edges(self) -> None:
        """Refuse if the draws may end where a filter fails, and not the posterior."""
        u, space = self._pooled(), self._prior.space
        if len(u) < _FEWEST:
            return
        some = slice(None, None, len(u) // _FEWEST)
        values = self._prior.log_densities(u[some]) + self.logliks.ravel()[some]
        poorest = min(self._chains, key=lambda chain: (chain.filters.twisted, chain.N))
        with global_stream(0):  # a check must not change the draws to come
            edge = blind_edge(poorest, u, np.median(values))
        poorest.filters.fault = None
        if edge is None:
            return
        name, theta = space.labels[edge.j], space.natural(u)[:, edge.j]
        where = (
            f"below {theta.min():.3g}" if edge.side < 0 else f"above {theta.max():.3g}"
        )
        if poorest.filters.twisted:
            kind, cure = (
                "look-ahead",
                "Otherwise check pb.smooth_series at such values.",
            )
        elif any(chain.filters.twisted for chain in self._chains):
            kind, cure = "plain", "Other chains were steered, so try another rng."
        else:
            kind, cure = "plain", "Otherwise use laws that pb.Lookahead can steer."
        raise refusal(
            f"The posterior of {name} may be too narrow. The {kind} filter of "
            f"{poorest.N} particles cannot estimate the likelihood for {name} {where}, "
            "so the chains stay away, and more draws will not help. If such values are "
            f"implausible, give a prior that rules them out. {cure}",
            self,
        )

    def _width_errors(self, batch: int = _ROUND) -> Array:
        """Return each sd's relative error. R-hat overlooks rare visits to a tail."""
        n = len(self) // _ROUND * _ROUND
        if n * len(self._u) < _BATCHES * _ROUND:
            return np.zeros(0)
        # A scale is read by its logarithm, but nobody reads a logit's long tails.
        space, u = self._prior.space, self._u[:, :n]
        x = np.where(np.isfinite(space.high - space.low), space.natural(u), u)
        squares = (x - x.mean(axis=(0, 1))) ** 2
        batches = squares.reshape(-1, batch, squares.shape[2]).mean(axis=1)
        with np.errstate(invalid="ignore"):  # a chain that never moved is warned of
            return stats.sem(batches) / batches.mean(axis=0) / 2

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
