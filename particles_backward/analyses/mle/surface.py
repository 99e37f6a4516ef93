"""The log-likelihood of some series, as a function of the parameters and of a seed.

With one seed, much of the noise cancels between nearby parameters. If no filter
resamples and no draw jumps, all of it does, and the function is smooth.
"""

import copy
import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...filters.lookahead.approximation import ROUGH, SETTLED
from ...filters.smc import SMC
from ...reading.data.series import Series, series_of
from ..parallel.units import map_parts
from ..parameters.likelihood import SMOOTHLY, Filters, Start, starts_of
from ..parameters.space import Space
from .ledger import Ledger

# Seeds in a comparison: enough to know its error, and so many at most.
_FEWEST, _MOST = 2, 30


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

    def run(
        self, u: Array, N: int, settled: float, **options: Any
    ) -> tuple[float, Any]:
        """See `Filters.run`."""
        return self.filters.run(u, N, settled, ESSrmin=self.ESSrmin, **options)


@dataclasses.dataclass(frozen=True)
class Surface:
    """Call it with `u` for the log-likelihood, by filters of `N` particles.

    Attributes
    ----------
    linear : bool
        Whether steered filters give that of their linear model, which is quick.
    settled : float
        How far they learn at each `u`.
    ledger : Ledger
        It is told of the work, and of each point and its value.
    """

    parts: list[Part]
    N: int
    rng: np.random.Generator
    n_jobs: int | None
    ledger: Ledger
    seed: Sequence[int] = (0,)
    linear: bool = False
    settled: float = ROUGH
    _last: dict[bytes, list[Array]] = dataclasses.field(
        init=False, default_factory=dict
    )

    @property
    def variance(self) -> float:
        """That of a value, from one seed to another."""
        return sum(part.noise for part in self.parts) / self.N

    @property
    def resamples(self) -> bool:
        """Whether any filter does, which makes its values jump."""
        return any(part.ESSrmin for part in self.parts)

    @property
    def space(self) -> Space:
        """That of the parameters."""
        return self.parts[0].filters.space

    @property
    def units(self) -> int:
        """The number of independent series."""
        return sum(part.units for part in self.parts)

    def but(self, **changes: Any) -> "Surface":
        """Return it with some other attributes."""
        return dataclasses.replace(self, **changes)

    def renewed(self) -> "Surface":
        """Return it with another seed."""
        return self.but(seed=self.rng.integers(2**32, size=4).tolist())

    def map(self, func: Callable[..., Any], *args: Any) -> list[Any]:
        """Return ``func(*args, part)`` for each part, under the seed."""
        return map_parts(partial(func, *args), self.parts, self.seed, self.n_jobs)

    def charge(self, runs: float) -> None:
        """Count the work of so many filters of each part."""
        dearer = max(part.filters.surcharge.setup for part in self.parts)
        self.ledger.charge(dearer * runs, 0 if self.linear else self.N)

    def _of_parts(self, u: Array) -> list[Array]:
        """Return the terms of each part. Those of the last point are kept."""
        if u.tobytes() not in self._last:
            self.charge(1)
            parts = self.map(_terms, u, self.N, self.linear, self.settled)
            self._last.clear()
            self._last[u.tobytes()] = parts
            if not self.linear:
                self.ledger.note(u, sum(map(np.sum, parts)))
        return self._last[u.tobytes()]

    def of_parts(self, u: Array) -> Array:
        """Return the log-likelihood of each part."""
        return np.array([terms.sum() for terms in self._of_parts(u)])

    def terms(self, u: Array) -> Array:
        """Return the log-likelihood in terms, as fine as the filters give them."""
        terms = np.concatenate(self._of_parts(u))
        return terms if np.isfinite(terms.sum()) else np.array([-np.inf])

    def __call__(self, u: Array) -> float:
        """Return the log-likelihood, which is -inf where the model is not valid."""
        return float(self.of_parts(u).sum())

    def near(self, u: Array) -> "Surface":
        """Return it with filters that have learnt at `u`, and go on smoothly."""
        parts = [part._replace(filters=copy.copy(part.filters)) for part in self.parts]
        if any(part.filters.twisted for part in parts):
            for part, starts in zip(parts, self.map(_learn, u)):
                part.filters.starts = starts
        return self.but(parts=parts, settled=SMOOTHLY)

    def rises(self, u: Array, points: Array, within: float) -> tuple[Array, float]:
        """Return by how much some points are higher than `u`, and the error of that.

        It averages over seeds until that is `within` a limit.
        """
        runs: list[list[float]] = []
        while True:
            surface = self.renewed()
            runs.append([surface(v) for v in (u, *points)])
            if len(runs) >= _FEWEST:
                rises, error = _mean_rises(np.array(runs))
                if error <= within or len(runs) == _MOST:
                    return rises, error


def _mean_rises(runs: Array) -> tuple[Array, float]:
    levels = np.logaddexp.reduce(runs)
    near = runs[:, np.isfinite(runs).all(axis=0) & (levels > levels[0] - 5)]
    if near.shape[1] < 2:  # the others are too low for noise to matter
        return levels[1:] - levels[0], 0.0
    variance = np.var(near[:, 1:] - near[:, :1], axis=0, ddof=1).mean()
    return levels[1:] - levels[0], float(np.sqrt(variance / len(runs)))


def _terms(u: Array, N: int, linear: bool, settled: float, part: Part) -> Array:
    """Return each time's term, given the earlier data. Steered filters have but one."""
    if part.filters.twisted:
        is_linear = linear and part.filters.has_linear_model
        return np.array([part.run(u, 0 if is_linear else N, settled)[0]])
    loglik, pf = part.run(u, N, settled, collect=None)
    if pf is None:
        return np.array([loglik])
    logLts = pf.summaries.logLts if isinstance(pf, SMC) else pf.logLts
    return np.diff(logLts, prepend=0.0)


def _learn(u: Array, part: Part) -> list[Start]:
    filters = part.filters
    fk = filters.run(u, 0, SETTLED)[1] if filters.twisted else None
    return starts_of(fk) if fk else filters.starts
