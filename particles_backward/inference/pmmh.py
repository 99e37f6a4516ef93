"""One chain of particle marginal Metropolis-Hastings, and its warm-up.

After the warm-up, the filter, its size and the proposal stay fixed. The chain is then
exact: any unbiased estimate of the likelihood leaves the posterior invariant.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.checks import warn
from ..reading.data import Series
from ..reading.joint import INVALID
from .likelihood import Filters, best_filters, plain_filters
from .paths import one_path
from .priors import Prior

# The variance that N is chosen to give the log-likelihood. About 1 is best for a random
# walk, and independent proposals gain from less.
_VARIANCE = 0.5

# Particles times steps that cost about as much as tracing does, so no filter has fewer.
# A plain filter is preferred up to twice that, since steering costs as much.
_FREE, _PLAIN = 300_000, 600_000
# No filter has more than this, which a history of some hundred megabytes allows.
_MOST, _MAX_N = 10**7, 20_000

# Degrees of freedom of the independent proposal. Its tails must be heavy.
_DF = 3

# Steps in a stage of the warm-up, for each parameter and one more.
_STAGE, _MAX_STAGES = 30, 30


class Segment(NamedTuple):
    """Some consecutive draws, the paths of some of them, and the chain at their end."""

    chain: "Chain"
    u: Array
    logliks: Array
    paths: list[Array]


class Chain:
    """The state and the settings of one chain. It draws from ``np.random``."""

    filters: Filters
    N: int

    def __init__(self, prior: Prior, data: Series) -> None:
        self.prior, self.data = prior, data
        self.independent = 0.0  # the share of proposals that ignore the current value
        self._pf: Any = None
        self._path: Array | None = None

    def warm_up(self) -> "Chain":
        """Return the chain once it has found the posterior, and its settings."""
        chain = copy.copy(self)
        chain._start()
        chain._approach()
        chain._adapt()
        return chain._packed()

    def advance(self, n: int, keep: Any) -> Segment:
        """Make `n` draws, with the paths of the draws in `keep`."""
        chain, u, logliks, paths = copy.copy(self), [], [], []
        chain.filters.fault = None
        for k in range(n):
            chain._step(np.random.random() < chain.independent)
            u.append(chain.u)
            logliks.append(chain.loglik)
            if k in keep:
                paths.append(chain._current_path())
        if not isinstance(chain.filters.fault, ZeroDivisionError | None):
            warn(
                "The model failed for parameters that the prior allows, which were "
                f"taken to have likelihood zero. One error was: {chain.filters.fault}"
            )
        return Segment(chain._packed(), np.array(u), np.array(logliks), paths)

    def _current_path(self) -> Array:
        if self._path is None:
            self._path = one_path(self._pf)
        return self._path

    def _packed(self) -> "Chain":
        """Swap the filter for one of its paths, which is all that the state needs."""
        self._current_path()
        self._pf = self.filters.fault = None
        return self

    def _visit(self, u: Array, threshold: float = -np.inf, rounds: int = 1) -> bool:
        """Move to `u` if its log posterior is above `threshold`."""
        log_prior = self.prior.log_density(u)
        if log_prior == -np.inf:
            return False
        loglik, pf = self.filters.run(u, self.N, rounds, stacked=True)
        if not log_prior + loglik > threshold:
            return False
        self.u, self.loglik, self.value = u, loglik, log_prior + loglik
        self._pf, self._path = pf, None
        return True

    def _step(self, independent: bool) -> bool:
        p, threshold = len(self.u), self.value - np.random.standard_exponential()
        z = np.random.standard_normal(p)
        if not independent:
            return self._visit(self.u + 2.38 / np.sqrt(p) * self.root @ z, threshold)
        z *= np.sqrt(_DF / np.random.chisquare(_DF))
        old = np.linalg.solve(self.root, self.u - self.centre)
        threshold += (_DF + p) / 2 * math.log((_DF + old @ old) / (_DF + z @ z))
        return self._visit(self.centre + self.root @ z, threshold)

    def _start(self) -> None:
        """Begin at the best of some draws from the prior."""
        fault: Exception | None = None
        self.value, tried = -np.inf, 0
        for self.N in 100, 500, 2000:
            draws = self.prior.sample(20)
            for u in draws:
                try:
                    with np.errstate(all="ignore"):
                        self.filters = plain_filters(self.prior.space, u, self.data)
                except INVALID as error:
                    fault = error
                    continue
                self._visit(u, self.value)
                fault = self.filters.fault or fault
            tried += len(draws)
            if self.value > -np.inf:
                quartiles = np.percentile(draws, [25, 75], axis=0)
                self.root = np.diag(
                    np.clip(np.diff(quartiles, axis=0)[0] / 4, 1e-12, None)
                )
                return
        raise ValueError(
            f"The likelihood is zero at each of {tried} draws from the prior. Check "
            f"that the prior and the model can give these data. {fault or ''}"
        )

    def _approach(self) -> None:
        """Climb by a random walk that learns its own shape (Vihola, 2012)."""
        p, before = len(self.u), -np.inf
        for _ in range(_MAX_STAGES):
            self._choose_filter(self.u, runs=4, most=_PLAIN)
            values, refusals = [], 0
            for _ in range(_STAGE * (p + 1)):
                z = np.random.standard_normal(p)
                threshold = self.value - np.random.standard_exponential()
                moved = self._visit(self.u + self.root @ z, threshold, 3)
                self.root = self.root + np.outer(self.root @ z, z) * (moved - 0.3) / (
                    2 * z @ z
                )
                refusals = 0 if moved else refusals + 1
                if moved:
                    self.filters.follow(self._pf)
                elif refusals % 6 == 0:  # a lucky estimate must not hold the walk back
                    self._visit(self.u)
                values.append(self.value)
            # In the posterior, the log-density varies by about the square root of p.
            middle, end = (np.mean(part) for part in np.array_split(values, 4)[1::2])
            if end < max(middle, before) + 1 + np.sqrt(p):
                break
            before = end
        self.root *= np.sqrt(p) / 2.38

    def _adapt(self) -> None:
        """Fit the proposals to the draws, and the filter to their centre."""
        p, draws = len(self.u), [self.u]
        self.centre, tried, accepted = self.u, 0, 0
        for stage in range(4):
            if stage % 2 == 0:
                self._choose_filter(self.centre, runs=10, most=_MOST)
            for _ in range(_STAGE * (p + 1)):
                independent = stage > 0 and np.random.random() < 0.5
                moved = self._step(independent)
                if independent and stage > 1:
                    tried, accepted = tried + 1, accepted + moved
                draws.append(self.u)
            recent = np.array(draws[len(draws) // 4 :])
            distinct, old = len(np.unique(recent[:, 0])), self.root @ self.root.T
            trust = distinct / (distinct + 2 * p)  # few draws may span too little
            cov = trust * np.atleast_2d(np.cov(recent.T)) + (1 - trust) * old / 2
            self.centre, self.root = recent.mean(axis=0), np.linalg.cholesky(1.5 * cov)
        self.independent = 0.65 if accepted > 0.15 * tried else 0.3

    def _choose_filter(self, u: Array, runs: int, most: float) -> None:
        """Choose the kind of filter and its size for parameters near `u`."""
        u = u if self.prior.log_density(u) > -np.inf else self.u
        space, T, old = self.prior.space, len(self.data), (self.filters, self.N)
        least, most = int(np.clip(_FREE / T, 16, 500)), np.clip(most / T, 100, _MAX_N)
        self.filters = best_filters(space, u, self.data)
        self.N, level = _size(self.filters, u, least, most, runs)
        if self.filters.steered and 100 * T < _PLAIN:
            plain = plain_filters(space, u, self.data)
            N, found = _size(plain, u, max(least, 50), _PLAIN / T, runs)
            if int(_PLAIN / T) > N and found > level - 2:
                self.filters, self.N = plain, N
        if not self._visit(self.u):
            self.filters, self.N = old


def _size(
    filters: Filters, u: Array, N: int, most: float, runs: int
) -> tuple[int, float]:
    """Return the N, from this one up, that is steady enough, and the log-likelihood."""
    while True:
        level, variance = filters.spread(u, N, runs)
        tried, N = N, int(np.clip(N * min(variance / _VARIANCE, 8), N, max(most, N)))
        if 2 * tried > N:
            return N, level
