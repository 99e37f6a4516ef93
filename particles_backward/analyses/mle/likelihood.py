"""The likelihood that `fit` maximises: it picks filters, and remembers their values."""

import copy
import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, is_whole
from ...base.interfaces import Unit
from ...reading.calls.chained import chain
from ...reading.data.series import Series
from ..parallel.units import map_parts
from ..parameters.likelihood import ExactFilters, best_filters, plain_filters
from ..parameters.space import Space
from ..series.work import count_moves
from .ledger import Ledger
from .scores import MANY
from .surface import Part, Surface

# Particles in a trial run.
_TRIAL = 200

# A filter does without resampling if its weights have at most this relative variance.
# Counts jump in any case, so they have less to gain by it. Many parameters have more:
# twelve took five times as long by smoothed scores.
_EVEN, _EVEN_FOR_COUNTS, _EVEN_FOR_MANY = 20.0, 3.0, 40.0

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


class Likelihood:
    """That of some `units`, under a model with parameters in a `space`.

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
        moves = count_moves(space.model(u), sum(map(len, units.values())))
        self.rng, self.n_jobs, self.ledger = rng, n_jobs, Ledger(moves, advance)

    def holding(self, k: int, u: Array) -> "Likelihood":
        """Return that of the other parameters, while number `k` stays as in `u`."""
        held = copy.copy(self)
        held.space = self.space.holding(k, self.space.natural(u)[k])
        held.ledger = Ledger(self.ledger.moves, self.ledger.advance)
        return held

    def surface_at(self, u: Array, precision: Precision) -> Surface:
        """Return it by the filters that suit `u`."""
        runs = max(2, precision.runs // len(self.series))
        job = partial(_try_filters, self.space, u, runs, precision)
        parts = map_parts(
            job, self.series, self.rng.integers(2**32, size=4), self.n_jobs
        )
        N = _size(parts, precision, max(map(len, self.series)))
        return Surface(parts, N, self.rng, self.n_jobs, self.ledger).renewed()

    def plain_surface(self, u: Array) -> Surface:
        """Return it by small plain filters, whose noise has not been measured."""
        parts = [
            Part(plain_filters(self.space, u, data), len(_starts(data)), 0.5, np.nan)
            for data in self.series
        ]
        return Surface(parts, _TRIAL, self.rng, self.n_jobs, self.ledger).renewed()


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
    starts = _starts(data)
    units, ends = len(starts), np.roll(starts, -1) - 1
    if isinstance(filters, ExactFilters):
        return Part(filters, units, 0.0, 0.0)

    # The weights' tails are heavy, so one run may be far more uneven than most.
    pfs = [filters.run(u, _TRIAL, ESSrmin=0.0, collect=None)[1] for _ in range(3)]
    if all(pfs):
        ESS = np.array([pf.summaries.ESSs for pf in pfs])[:, ends]
        noises = (_TRIAL / ESS - 1).clip(0).mean(axis=1)
        even = _EVEN_FOR_MANY if len(u) > MANY else _EVEN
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
