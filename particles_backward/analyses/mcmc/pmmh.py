"""One chain of particle marginal Metropolis-Hastings (PMMH).

Its filter, the filter's size and its proposal stay fixed. It is then exact: any
unbiased estimate of the likelihood leaves the posterior invariant (Andrieu, Doucet and
Holenstein, 2010).
"""

import copy
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from ...base import legacy
from ...base.arrays import Array
from ...base.warning import warn
from ..parameters.likelihood import Died, Filters
from ..parameters.priors import Prior
from ..series import work
from .hierarchy import Hierarchy
from .mixture import Mixture
from .paths import one_path
from .proposal import Proposal

# A change of the log prior beyond this is judged before any filter runs.
_DRASTIC = 20.0

# Independent proposals that are drawn at once: a round of them.
_BATCH = 50


class Segment(NamedTuple):
    """Some consecutive draws, the paths of some of them, and the chain at their end."""

    chain: "Chain"
    u: Array
    logliks: Array
    paths: list[Array]


class Visit(NamedTuple):
    """The log posterior at a proposed `u`, in its two parts, and the chain's answer."""

    u: Array
    log_prior: float
    loglik: float
    accepted: bool


class _Stock:
    """Independent proposals, drawn many at a time, which is hardly slower than one."""

    def __init__(self, proposal: Proposal | Mixture, prior: Prior) -> None:
        self.proposal, self.prior = proposal, prior
        self.left: list[tuple[Array, float, float]] = []
        self.known: dict[bytes, float] = {}  # the log-densities of the latest points

    def take(self, current: Array) -> tuple[Array, float, float]:
        """See `Chain._jump`."""
        while not self.left:
            u = self.proposal.sample(_BATCH)
            logs = self.proposal.log_density(u)
            self.left = list(zip(u, self.prior.log_densities(u), logs))
        back = self.known.get(current.tobytes())
        if back is None:
            (back,) = self.proposal.log_density(current[None])
        u, log_prior, there = self.left.pop()
        self.known = {current.tobytes(): back, u.tobytes(): there}
        return u, log_prior, there - back


class Chain:
    """The settings and the state of one chain. It draws from ``np.random``."""

    filters: Filters
    N: int
    proposal: Proposal | Mixture  # the second in format 2
    independent_share: float  # the share of proposals that ignore the current value
    hierarchy: Hierarchy | None = None  # if the prior has one

    u: Array
    loglik: float
    value: float  # the log posterior, with that estimate of the likelihood
    _pf: Any
    _path: Array | None
    _stock: _Stock | None = None

    __setstate__ = legacy.restore

    def __init__(self, prior: Prior) -> None:
        self.prior, self.value = prior, -np.inf

    def advance(self, n: int, keep: Container[int], stride: int = 1) -> Segment:
        """Make `n` draws of `stride` steps each, with the paths of those in `keep`."""
        chain, u, logliks, paths = copy.copy(self), [], [], []
        chain.filters.fault = None
        for k in range(n):
            for _ in range(stride):
                chain.step()
                chain.step_along_funnel()
            u.append(chain.u)
            logliks.append(chain.loglik)
            if k in keep:
                paths.append(chain.current_path())
        if not isinstance(chain.filters.fault, Died | None):
            warn(
                "model failed",
                "The model failed for parameters that the prior allows, which were "
                f"taken to have likelihood zero. One error was: {chain.filters.fault}",
            )
        return Segment(chain.packed(), np.array(u), np.array(logliks), paths)

    def work(self) -> float:
        """Return what a run of its filter costs; see `series.work`."""
        moves = work.count_moves(self.filters.like.ssm, self.filters.like.T)
        return work.of_likelihood(moves, float(self.N), True, self.filters.surcharge)

    def current_path(self) -> Array:
        """Return the path of the current draw, the same one until the chain moves."""
        if self._path is None:
            self._path = one_path(self._pf)
        return self._path

    def packed(self) -> "Chain":
        """Swap the filter for one of its paths, which is all that the state needs."""
        self.current_path()
        self._pf = self._stock = self.filters.fault = None
        return self

    def step(self, independent: bool | None = None) -> Visit | None:
        """Make one Metropolis-Hastings step. Return None if no filter had to run.

        The proposal is `independent` of the current value, or a random walk from it.
        """
        if independent is None:
            independent = np.random.random() < self.independent_share
        proposed = self._jump() if independent else self._walk(self.proposal)
        return self._judge(*proposed)

    def step_along_funnel(self) -> None:
        """Make a step of the `hierarchy`, if there is one."""
        if self.hierarchy:
            self._judge(*self._walk(self.hierarchy))

    def _judge(self, u: Array, log_prior: float, log_ratio: float) -> Visit | None:
        # Heavy tails propose absurd values, at which a model may fail or never return.
        # Any part of the ratio that changes sign on the way back can be judged alone:
        # this is delayed acceptance (Banterle, Grazian, Lee and Robert, 2019).
        change = log_prior - (self.value - self.loglik)
        part = change - np.clip(change, -_DRASTIC, _DRASTIC) if change > -np.inf else 0
        first, second = np.random.standard_exponential(2)
        if part < -first or log_ratio == np.inf:
            return None
        return self._visit(u, log_prior, self.value + log_ratio + part - second)

    def _jump(self) -> tuple[Array, float, float]:
        """Return a draw, its log prior, and the log-ratio of its chance and back."""
        if self._stock is None or self._stock.proposal is not self.proposal:
            self._stock = _Stock(self.proposal, self.prior)
        return self._stock.take(self.u)

    def _walk(self, walk: Proposal | Mixture | Hierarchy) -> tuple[Array, float, float]:
        u, log_ratio = walk.random_walk(self.u)
        return u, self.prior.log_density(u), log_ratio

    def visit(self, u: Array, threshold: float = -np.inf) -> Visit:
        """Move to `u` if its log posterior is above `threshold`."""
        return self._visit(u, self.prior.log_density(u), threshold)

    def _visit(self, u: Array, log_prior: float, threshold: float) -> Visit:
        loglik, pf = -np.inf, None
        if log_prior > -np.inf:
            loglik, pf = self.filters.run(u, self.N, for_paths=True)
        accepted = log_prior + loglik > threshold
        if accepted:
            self.u, self.loglik, self.value = u, loglik, log_prior + loglik
            self._pf, self._path = pf, None
        return Visit(u, log_prior, loglik, accepted)
