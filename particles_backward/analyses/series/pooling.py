"""Pool independent runs by their likelihoods, and measure how far they disagree.

A run's paths, weighted by its estimate of the likelihood, are an importance sample from
the posterior (Andrieu, Doucet and Holenstein, 2010). The runs' spread is measured with
no weights, so that one run which outweighs the others cannot pass for agreement.
"""

import dataclasses
from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...filters.lookahead.audition import LOCAL
from ...reading.data.series import Series
from ...results.accuracy import Moments, PooledRuns, moments, pooled_stderr
from ...results.components import Components
from ...results.lagged import LaggedTrajectories
from ...results.lags import LaggedMeans, choose_lags
from ...results.trajectories import Trajectories
from ...smoothers.diagnostics.coalescence import coalescence
from .lagging import LaggedRuns

# A result keeps the paths of so many runs, for the errors of `apply`. More would add
# little to what is known of their spread. Lags have a sample of their own, and seldom
# lose to whole paths.
_KEPT_RUNS, _KEPT_IF_LAGGED = 8, 4

# Of each it keeps as many as fit in this many bytes, but no fewer than give a variance.
_KEPT_BYTES, FEWEST = 2**24, 100

# An error is counted up to this many sd. Runs that have each collapsed have no sd.
_HUGE = 10.0

# With an error of so many sd, or twice that at one time, a run misses most of the mass
# that the others find. All may then have missed the rest.
_APART = 0.3


class Errors(NamedTuple):
    """The Monte Carlo errors of pooled runs. They are infinite if a run died."""

    means: Array  # (T, d)
    by_time: Array  # (T,): the root mean square of those, in posterior sd
    by_coordinate: Array  # (d,)
    overall: float
    loglik: float

    @property
    def worst(self) -> float:
        """The figure that must be under the tolerance."""
        return max(self.overall, self.by_time.max() / LOCAL)

    @property
    def is_trusted(self) -> bool:
        """Whether the runs overlap enough for their spread to measure their error."""
        return bool(self.overall <= _APART and self.by_time.max() <= 2 * _APART)

    @staticmethod
    def of(stderr: Array, in_sd: Array, loglik: float) -> "Errors":
        """Sum up the errors of all times and coordinates that are random."""
        random = stderr > 0
        squares = np.where(random, np.minimum(in_sd, _HUGE) ** 2, 0.0)
        by_time, by_coordinate, overall = (
            np.sqrt(squares.sum(axis) / np.maximum(random.sum(axis), 1))
            for axis in (1, 0, None)
        )
        return Errors(stderr, by_time, by_coordinate, float(overall), loglik)


class Pool:
    """`M` paths from runs of `N` particles each. It holds no run's history."""

    def __init__(self, N: int, M: int) -> None:
        self.N, self.M = N, M
        self.logliks: list[float] = []
        self.deaths: list[int] = []  # the times at which runs lost all their particles
        self.lagged: LaggedRuns | None = None  # if its runs are weighed over lags too
        self._moments: list[Moments] = []
        self._kept: list[Array] = []
        self._variances: list[float] = []

    @property
    def loglik(self) -> float:
        """The log of the mean of the runs' likelihoods."""
        return float(np.logaddexp.reduce(self.logliks) - np.log(len(self.logliks)))

    @property
    def _concentration(self) -> float:
        return float(np.sum(special.softmax(self.logliks) ** 2))

    @cached_property
    def over_lags(self) -> LaggedMeans | None:
        """The estimates by the best lags, once all runs are in and if none has died."""
        if self.lagged is None or self.deaths:
            return None
        return choose_lags(self.lagged.ladder())

    def share_of(self, loglik: float) -> int:
        """Return how many of the paths a new run would give."""
        total = np.logaddexp.reduce([*self.logliks, loglik])
        return round(self.M * np.exp(loglik - total))

    def add_death(self, t: int) -> None:
        """Note a run in which no particle fitted the data at time `t`."""
        self.logliks.append(-np.inf)
        self.deaths.append(t)

    def add(
        self,
        run: Trajectories,
        variance: float = 0.0,
        more: Iterable[Trajectories] = (),
    ) -> None:
        """Take a run's share of the paths, in the places of some that are there.

        Its weights show some `variance` of its log-likelihood. Its paths may come in
        batches, of which there are then `more`.
        """
        assert run.loglik is not None
        states, places = np.asarray(run), None
        if self._moments:
            places = np.sort(np.random.permutation(self.M)[: self.share_of(run.loglik)])
        else:
            T, _, *shape = states.shape
            self._states: Array = np.empty((T, self.M, *shape), states.dtype)
            self._indices: Array = np.empty((T, self.M), np.int32)
        if run.loglik > max(self.logliks, default=-np.inf):
            self._report, self._method = run.diagnostics, run.method
        if len(self._kept) < (_KEPT_IF_LAGGED if self.lagged else _KEPT_RUNS):
            most = max(_KEPT_BYTES // states[:, 0].nbytes, FEWEST)
            self._kept.append(states[:, :most].copy())
        found = self._take(run, places, 0)
        for batch in more:
            found = found.with_more(self._take(batch, places, found.M))
            del batch  # before the next is drawn
        self._moments.append(found)
        self.logliks.append(run.loglik)
        self._variances.append(variance)

    def _take(self, paths: Trajectories, places: Array | None, first: int) -> Moments:
        """Put a run's paths from number `first` in their `places`, or else in order."""
        states = np.asarray(paths)
        numbers = slice(first, first + states.shape[1])
        columns = numbers if places is None else places[numbers]
        n = len(np.arange(self.M)[columns])
        self._states[:, columns] = states[:, :n]
        self._indices[:, columns] = paths.indices[:, :n] + self.N * len(self.logliks)
        return moments(states)

    def free(self) -> None:
        """Let go of all but the likelihoods."""
        self._states = self._indices = np.empty(0)
        self._kept, self._moments, self.lagged = [], [], None

    def errors(self, by_lags: bool = False) -> Errors:
        """Return the errors of the likelihood, and of the means by paths or by lags."""
        if self.deaths:
            shape = self._moments[0].mean.shape if self._moments else (1, 1)
            unknown = np.full(shape, np.inf)
            return Errors(unknown, unknown[:, 0], unknown[0], np.inf, np.inf)

        # A few runs may agree by luck, though each one's weights show more noise.
        variance = max(np.var(self.logliks, ddof=1), np.mean(self._variances))
        loglik = float(np.sqrt(self._concentration * variance))
        if (found := self.over_lags) and by_lags:
            return Errors.of(found.stderr, found.errors, loglik)
        stderr = pooled_stderr(self._moments, self._concentration, self.M)
        if found:
            stderr = np.hypot(stderr, found.common * np.sqrt(found.variances))
        within = np.mean([run.variance for run in self._moments], axis=0)
        with np.errstate(all="ignore"):
            return Errors.of(stderr, stderr / np.sqrt(within), loglik)

    @property
    def names(self) -> list[str]:
        """Those of the state's coordinates."""
        return Components(self._states[0], "x").names

    def paths(self, n: int, data: Series, by_lags: bool = False) -> Trajectories:
        """Return `n` of the paths, with the report of the run that weighs most."""
        states = np.ascontiguousarray(self._states[:, :n])
        indices = np.ascontiguousarray(self._indices[:, :n])
        distinct, _ = coalescence(indices, self.N * len(self.logliks))
        report = dataclasses.replace(self._report, distinct=distinct)
        paths = Trajectories(states, indices, report, data)
        paths.loglik, paths.method = self.loglik, self._method
        errors = self.errors()
        if by_lags:
            assert self.lagged and self.over_lags
            paths.method, paths.loglik_stderr = f"{paths.method}, lagged", errors.loglik
            return LaggedTrajectories(paths, self.lagged.sample(), self.over_lags)
        means = moments(self._states).mean if n < self.M else None
        runs = PooledRuns(
            [*self._kept, self._states if n < self.M else states], self._concentration
        )
        basis = None if self.deaths else runs
        paths.note_accuracy(means, errors.means, errors.loglik, basis)
        return paths
