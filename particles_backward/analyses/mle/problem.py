"""A model and its data, and the choice of the filters that give their likelihood."""

import copy
import math
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, is_whole
from ...base.interfaces import Unit
from ...reading.calls.chained import chain
from ...reading.calls.joint import INVALID
from ...reading.data.series import Series
from ..parallel.units import map_parts
from ..parameters.likelihood import ExactFilters, Filters, best_filters, plain_filters
from ..parameters.space import Space
from ..series import work
from .frame import Frame
from .ledger import Ledger
from .loglik import LogLikelihood, Part

# Particles in a trial run.
_TRIAL = 200

# A filter does without resampling if its weights have at most this relative variance.
# Counts jump in any case, so they have less to gain by it. With over so many parameters
# there is more, since a regression then needs very many values.
_EVEN, _EVEN_FOR_COUNTS, _EVEN_FOR_MANY, _MANY = 20.0, 3.0, 40.0, 6

# Plain filters are worth so many times the work, since they have nothing to learn.
# They are tried so many standard errors out.
_SAFER, _OUT = 4.0, 2.5

# The rows of a panel that one filter takes: enough to hide the cost of setting it up.
_ROWS = 3000


class Precision(NamedTuple):
    """The `variance` that values should have, and the most `moves` in a filter."""

    variance: float
    moves: float
    runs: int = 10  # of all parts together, to measure the noise

    def most(self, T: int) -> int:
        """Return the most particles for a series of length `T`."""
        return int(np.clip(self.moves / T, self.moves / 200, self.moves / 20))


#: On the way up, values differ by far more than their noise.
ROUGHLY = Precision(1.0, 4e5)
#: The log of an estimate is low by half its variance, which must not tilt the top.
FINELY = Precision(0.1, 4e6)
#: A long simulator gets only trial runs, until it is known what it can afford.
SPARINGLY = Precision(1.0, 20 * _TRIAL, runs=4)

# Filters that never resample get up to this many particles.
_MOST_UNRESAMPLED = 3000

# So few particles take no time, beside the learning that steers them.
_FREE = 50


class Problem:
    """Some `units`, and a model with parameters in a `space`.

    Its `ledger` counts work by the model at `u`, and can `advance` a progress bar.
    """

    def __init__(
        self,
        space: Space,
        u: Array,
        units: dict[Unit, Series],
        rng: np.random.Generator,
        n_jobs: int | None,
        advance: Callable[..., object],
    ) -> None:
        self.space, self.units = space, units
        self.series = list(map(chain, _parts(units)))
        moves = work.count_moves(space.model(u), sum(map(len, units.values())))
        self.rng, self.n_jobs, self.ledger = rng, n_jobs, Ledger(moves, advance)
        #: The last choice, if it was exact. Its proof need not be made again.
        self.exact_parts: list[Part] = []

    def holding(self, k: int, u: Array) -> "Problem":
        """Return that of the other parameters, while number `k` stays as in `u`."""
        held = copy.copy(self)
        held.space = self.space.holding(k, self.space.natural(u)[k])
        held.ledger = Ledger(self.ledger.moves, self.ledger.advance)
        held.exact_parts = [
            part._replace(filters=copy.copy(part.filters)) for part in self.exact_parts
        ]
        for part in held.exact_parts:
            part.filters.space = held.space
        return held

    def first(self, share: float) -> "Problem":
        """Return that of the first units, or of the first rows of a few."""
        units = dict(list(self.units.items())[: math.ceil(share * len(self.units))])
        for name, series in units.items():
            rows = math.ceil(len(series) * share * len(self.units) / len(units))
            units[name] = copy.copy(series)
            units[name].values = series.values[: max(rows, 2)]
        problem = copy.copy(self)
        problem.series, problem.exact_parts = list(map(chain, _parts(units))), []
        return problem

    def at(self, u: Array, precision: Precision) -> LogLikelihood:
        """Return the log-likelihood by the filters that suit `u`."""
        parts = self.exact_parts
        if not (parts and all(_is_exact(part.filters, u) for part in parts)):
            runs = max(2, precision.runs // len(self.series))
            job = partial(_try_filters, self.space, u, runs, precision)
            seed = self.rng.integers(2**32, size=4)
            parts = map_parts(job, self.series, seed, self.n_jobs)
        loglik = self._sized(parts, precision)
        self.exact_parts = parts if loglik.is_exact else []
        return loglik

    def plain(self, u: Array) -> LogLikelihood:
        """Return it by small plain filters, whose noise has not been measured."""
        parts = [
            Part(plain_filters(self.space, u, data), len(_starts(data)), 0.5, np.nan)
            for data in self.series
        ]
        return self._by(parts, _TRIAL)

    def or_plain(self, loglik: LogLikelihood, frame: Frame) -> LogLikelihood:
        """Return it, or that of plain filters if they are nearly as good for the work.

        A regression takes values some standard errors out, where steering may fail.
        A plain filter is noisier there too, so that is where it is measured.
        """
        filters = [part.filters for part in loglik.parts]
        if not any(f.twisted for f in filters) or any(f.has_modes for f in filters):
            return loglik
        u, N = frame.u, max(loglik.N, _TRIAL)
        plain, steps = self.plain(u).but(N=N), _OUT * frame.axes.T
        points = u + np.vstack([steps, -steps, 0 * u])
        variance = np.nanmean([plain.measured(point).variance for point in points])
        plain = plain.with_variance(float(variance))

        def cost(each: LogLikelihood, surcharge: work.Surcharge) -> float:
            price = work.of_likelihood(self.ledger.moves, N, True, surcharge)
            return each.variance * each.N * price

        is_cheap = cost(plain, work.PLAIN) < _SAFER * cost(loglik, work.LEARNT)
        # A filter that misses the states may even be steady, and far too low.
        is_level = plain(u) > loglik(u) - 1
        return self._sized(plain.parts, FINELY) if is_cheap and is_level else loglik

    def _sized(self, parts: list[Part], precision: Precision) -> LogLikelihood:
        return self._by(parts, _size(parts, precision, max(map(len, self.series))))

    def _by(self, parts: list[Part], N: int) -> LogLikelihood:
        return LogLikelihood(parts, N, self.rng, self.n_jobs, self.ledger).renewed()


def _is_exact(filters: Filters, u: Array) -> bool:
    """Ask a little way off `u`, where a start of 0 hides no term of the model."""
    nearby = filters.space.nudged(u)
    return isinstance(filters, ExactFilters) and bool(filters.exact(nearby))


def _parts(units: dict[Unit, Series]) -> list[dict[Unit, Series]]:
    """Share out the units among parts of about `_ROWS` rows."""
    names, rows = list(units), sum(map(len, units.values()))
    count = min(math.ceil(rows / _ROWS), len(units))
    return [{name: units[name] for name in names[k::count]} for k in range(count)]


def _starts(data: Series) -> Array:
    """Return the first row of each unit."""
    return np.flatnonzero([True] if data.restarts is None else data.restarts)


def _size(parts: list[Part], precision: Precision, T: int) -> int:
    """Return N. The tilt that noise gives is shared out among the units."""
    noise = sum(part.noise for part in parts) / math.sqrt(sum(p.units for p in parts))
    if any(part.ESSrmin for part in parts):
        N = int(np.clip(noise / precision.variance, _TRIAL, precision.most(T)))
        return max(N, *(part.least for part in parts))
    least = _FREE if all(part.filters.twisted for part in parts) else _TRIAL
    return int(np.clip(noise / precision.variance, least, _MOST_UNRESAMPLED))


def _try_filters(
    space: Space, u: Array, runs: int, precision: Precision, data: Series
) -> Part:
    filters = best_filters(space, u, data)
    if isinstance(filters, ExactFilters) and not _is_exact(filters, u):
        with suppress(*INVALID):
            filters = best_filters(space, space.nudged(u), data)
    starts = _starts(data)
    units, ends = len(starts), np.roll(starts, -1) - 1
    if isinstance(filters, ExactFilters):
        return Part(filters, units, 0.0, 0.0)

    # The weights' tails are heavy, so one run may be far more uneven than most.
    pfs = [filters.run(u, _TRIAL, ESSrmin=0.0, collect=None)[1] for _ in range(3)]
    if all(pfs):
        ESS = np.array([pf.summaries.ESSs for pf in pfs])[:, ends]
        noises = (_TRIAL / ESS - 1).clip(0).mean(axis=1)
        even = _EVEN_FOR_MANY if len(u) > _MANY else _EVEN
        if np.median(noises) < (_EVEN_FOR_COUNTS if is_whole(pfs[0].X) else even):
            return Part(filters, units, 0.0, units * noises.mean())

    # The variance falls as 1 / N only once it is small.
    N, variance = _TRIAL, filters.spread(u, _TRIAL, runs)[1]
    least = 1
    while variance / units > min(2.0, 5 * precision.variance):
        least = min(10 * N, FINELY.most(len(data))) if variance == np.inf else least
        if (larger := max(min(10 * N, precision.most(len(data))), least)) <= N:
            break
        N, variance = larger, filters.spread(u, larger, runs)[1]
    return Part(filters, units, 0.5, N * min(variance, 100.0 * units), least)
