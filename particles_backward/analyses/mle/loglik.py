"""The log-likelihood of some series, as a function of the parameters and of a seed.

With one seed, much of the noise cancels between nearby parameters. If no filter
resamples and no draw jumps, all of it does, and the function is smooth.
"""

import copy
import dataclasses
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...filters.lookahead.approximation import ROUGH, SETTLED
from ...filters.smc import SMC
from ...reading.data.series import Series, series_of
from ..parallel.units import map_parts
from ..parameters.likelihood import SMOOTHLY, ExactFilters, Filters, Start, starts_of
from ..parameters.space import Space
from .ledger import WORTH_A_RUN, Ledger

# Seeds in a comparison: enough to know its error, and so many at most.
_FEWEST, _MOST = 2, 30

# With so many terms, two runs show the variance of their sum.
_TERMS = 10

# Points that are lower than this take no part in the measure of its noise.
_FAR_BELOW = 10.0

# A precise value has this error, if so many filters or moves of a particle can give it.
_PRECISE, _FILTERS, _MOVES = 0.05, 50, 1e8
# It comes from a few large runs, since small ones may all miss a rare state.
_RUNS, _SIZES = 4, (500, 50_000)


class Part(NamedTuple):
    """The filters of a series, or of some units, and what was measured of them."""

    filters: Filters
    units: int
    ESSrmin: float
    noise: float  # the variance of the log-likelihood, times N
    least: int = 1  # with far fewer particles, runs have died

    @property
    def data(self) -> Series:
        """Its series."""
        return series_of(self.filters.like)


@dataclasses.dataclass(frozen=True)
class LogLikelihood:
    """Call it with `u` for its value, by filters of `N` particles.

    Attributes
    ----------
    linear : bool
        Whether steered filters give that of their linear model, which is quick.
    settled : float
        How far they learn at each `u`.
    last : dict
        The terms of the latest point, by its bytes.
    """

    parts: list[Part]
    N: int
    rng: np.random.Generator
    n_jobs: int | None
    ledger: Ledger
    seed: Sequence[int] = (0,)
    linear: bool = False
    settled: float = ROUGH
    last: dict[bytes, Array] = dataclasses.field(default_factory=dict)

    @property
    def variance(self) -> float:
        """That of a value, from one seed to another."""
        return 0.0 if self.linear else sum(part.noise for part in self.parts) / self.N

    @property
    def is_exact(self) -> bool:
        """Whether no filter has particles."""
        return all(isinstance(part.filters, ExactFilters) for part in self.parts)

    @property
    def resamples(self) -> bool:
        """Whether any filter does, which makes its values jump."""
        return not self.linear and any(part.ESSrmin for part in self.parts)

    @property
    def space(self) -> Space:
        """That of the parameters."""
        return self.parts[0].filters.space

    @property
    def units(self) -> int:
        """The number of independent series."""
        return sum(part.units for part in self.parts)

    def but(self, **changes: Any) -> "LogLikelihood":
        """Return it with some other attributes."""
        return dataclasses.replace(self, **{"last": {}} | changes)

    def renewed(self) -> "LogLikelihood":
        """Return it with another seed."""
        return self.but(seed=self.rng.integers(2**32, size=4).tolist())

    def in_long_runs(self, variance: float, share: float = 1.0) -> "LogLikelihood":
        """Return it with less noise, down to a `variance`, while runs are short.

        They are so while their moves are under a `share` of `WORTH_A_RUN`.
        """
        N = min(
            share * WORTH_A_RUN / self.ledger.moves, self.N * self.variance / variance
        )
        return self.but(N=max(self.N, int(N)))

    def with_variance(self, variance: float) -> "LogLikelihood":
        """Return it with a new measure of its noise."""
        noise = variance * self.N / len(self.parts)
        parts = [part._replace(noise=noise) for part in self.parts]
        return self.but(parts=parts, last=self.last)

    def measured(self, u: Array) -> "LogLikelihood":
        """Return it with another seed, and the variance that the two show at `u`.

        The terms' errors are nearly independent, so two runs are enough. Not so if a
        run lost track, which their sum shows at two standard deviations.
        """
        changes = (other := self.renewed()).terms(u) - self.terms(u)
        if len(changes) < _TERMS or not np.isfinite(changes.sum()):
            return other
        return other.with_variance(max(changes @ changes, changes.sum() ** 2 / 4) / 2)

    def near(self, u: Array, settled: float = SMOOTHLY) -> "LogLikelihood":
        """Return it with filters that have learnt at `u`, and go on from there."""
        if not any(part.filters.twisted for part in self.parts):
            return self
        parts = [part._replace(filters=copy.copy(part.filters)) for part in self.parts]
        for part, starts in zip(parts, self.map(_learn, u)):
            part.filters.starts = starts
        return self.but(parts=parts, settled=settled)

    def map(self, func: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``func(*args, part)`` for each part, under the seed."""
        return map_parts(partial(func, *args), self.parts, self.seed, self.n_jobs)

    def charge(self, runs: float) -> None:
        """Count the work of so many filters of each part."""
        dearer = max(part.filters.surcharge.setup for part in self.parts)
        self.ledger.charge(dearer * runs, 0 if self.linear or self.is_exact else self.N)

    def by_part(self, u: Array) -> list[Array]:
        """Return the terms of each part."""
        self.charge(1)
        return self.map(_terms, u, self.N, self.linear, self.settled)

    def terms(self, u: Array) -> Array:
        """Return it in terms, as fine as the filters give them."""
        if u.tobytes() not in self.last:
            terms = np.concatenate(self.by_part(u))
            terms = terms if math.isfinite(terms.sum()) else np.array([-np.inf])
            self.last.clear()
            self.last[u.tobytes()] = terms
            if not self.linear:
                self.ledger.note(u, terms.sum())
        return self.last[u.tobytes()]

    def __call__(self, u: Array) -> float:
        """Return the log-likelihood, which is -inf where the model is not valid."""
        return float(self.terms(u).sum())

    def at(self, points: Array) -> Array:
        """Return it at each of some rows."""
        return np.array(list(map(self, points)))

    def rises(self, u: Array, points: Array, within: float) -> tuple[Array, float]:
        """Return by how much some points are higher than `u`, and the error of that.

        It averages over seeds until that is `within` a limit. Where a seed's noise does
        not cancel, `u` gets more runs, since its error is in every rise.
        """
        if self.is_exact:
            return -self(u) + self.at(points), 0.0
        more, runs = self.resamples * len(points) // 4, list[Array]()
        while True:
            extra = [self.renewed()(u) for _ in range(more)]
            runs.append(np.append(extra, self.renewed().at(np.vstack([u, points]))))
            if len(runs) >= _FEWEST:
                rises, error = _mean_rises(np.array(runs), 1 + more)
                if error <= within or len(runs) == _MOST:
                    return rises, error

    def precise(self, u: Array) -> tuple[float, float]:
        """Return its value by new, large runs, and its Monte Carlo error."""
        if self.is_exact:
            return self(u), 0.0
        most = max(1000 * _FILTERS, _MOVES / self.ledger.moves)
        total = np.fmin(self.variance * self.N / _PRECISE**2, most)
        N = max(int(np.clip(total / _RUNS, *_SIZES)), self.N)
        large = self.but(parts=[part._replace(ESSrmin=0.5) for part in self.parts], N=N)
        runs, error = list[list[float]](), np.inf
        while len(runs) < max(_RUNS, (most if error > 2 * _PRECISE else total) // N):
            runs.append([terms.sum() for terms in large.renewed().by_part(u)])
            logliks = np.logaddexp.reduce(runs) - np.log(n := len(runs))
            error = np.sqrt(np.exp(runs - logliks).var(axis=0).sum() / max(n - 1, 1))
        return float(logliks.sum()), float(error)


def _mean_rises(runs: Array, centres: int) -> tuple[Array, float]:
    """Compare the later columns with the first few. Each row has a seed."""
    levels = np.logaddexp.reduce(runs)
    centre = np.median(levels[:centres])
    near = runs[:, np.isfinite(runs).all(axis=0) & (levels > centre - _FAR_BELOW)]
    if near.shape[1] < 2:
        return levels[centres:] - centre, 0.0
    variance = np.var(near - near.mean(axis=0), axis=1, ddof=1).sum() / (len(runs) - 1)
    return levels[centres:] - centre, np.sqrt(variance * (1 + 1 / centres) / len(runs))


def _terms(u: Array, N: int, linear: bool, settled: float, part: Part) -> Array:
    """Return each time's term, given the earlier data. Only plain filters have many."""
    run = partial(part.filters.run, u, settled=settled, ESSrmin=part.ESSrmin)
    if part.filters.twisted:
        return np.array([run(0 if linear and part.filters.has_linear_model else N)[0]])
    loglik, pf = run(N, collect=None)
    if isinstance(pf, SMC):
        return np.diff(pf.summaries.logLts, prepend=0.0)
    return np.array([loglik])


def _learn(u: Array, part: Part) -> list[Start]:
    filters = part.filters
    fk = filters.run(u, 0, SETTLED)[1] if filters.twisted else None
    return starts_of(fk) if fk else filters.starts
