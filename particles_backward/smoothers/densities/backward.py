"""The density of one backward step: how well each ancestor explains each target.

Kernels see the `Density` interface alone, so each is written once for the compiled
and the generic path. Ancestors are the N particles at t-1; targets are states at t.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import numpy as np

from ...base.arrays import Array, all_finite, all_pairs, quiet, take
from ...base.compiling import inline, jit, map_slices
from ...base.sampling import bits, draw_iid, from_alias, new_key, uniform
from ...base.vectormath import exp_negative
from .compiled import LocScale, log_all, log_density, whiten

# A density may pass its bound by this much on the log scale, through rounding.
_BOUND_SLACK = 1e-8

# Compiled rejection takes this many draws at a time, and ends the last few one by one.
_TILE, _STRAGGLERS = 512, 16


class Density(ABC):
    """Log backward weights, without the filter's weights, up to a constant."""

    t: int
    #: Whether no user code runs, so that threads are safe.
    compiled: bool
    #: Why `log_bound` is None.
    unbounded_because = ""

    @abstractmethod
    def rows(self, targets: Array) -> Array:
        """Evaluate every ancestor against each of `targets`."""

    @property
    @abstractmethod
    def log_bound(self) -> float | None:
        """An upper bound on all values, if one is known."""

    @abstractmethod
    def batch_trials(self, pending: int, spent: int) -> int:
        """Say how many trials a draw should get in the next call of `reject`."""

    @abstractmethod
    def reject(
        self, table: Array, targets: Array, trials: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """Run up to `trials` rejection trials a target, proposing from `table`.

        Returns the accepted ancestors, -1 for none, and the number of evaluations.
        """

    def invalid(self) -> ValueError:
        """Return the error for a value that is NaN or +inf."""
        return ValueError(
            f"At t={self.t}, the model's log-density is NaN or +inf for a pair of "
            "particles with positive weights. Check that the parameters of PX and PY "
            "are finite and their scales positive for every state, and return -inf for "
            "an impossible move. For a scale of zero, as when no time passes, write "
            "Dirac(mean) in place of Normal(mean, 0)."
        )


class CompiledDensity(Density):
    """A transition of a known family, evaluated in numba."""

    compiled = True

    def __init__(self, t: int, law: LocScale, W: Array, x: Array) -> None:
        self.t, self.law, self.W, self.x = t, law, W, x

    @cached_property
    def whitened(self) -> tuple[LocScale, Array]:
        """The laws and targets, with a shared scale divided out once and for all."""
        law, x = self.law, self.x
        if law.log_peak.ndim == 1 and law.loc.ndim == 2:
            # Centred, since whitening a large offset would round the gaps away.
            centre = law.loc[self.W.argmax()]
            means, x = whiten(law, centre, law.loc), whiten(law, centre, x)
            law = law._replace(loc=means, inv_scale=None, inv_chol=None)
        if not all(a is None or all_finite(a) for a in (*law[:4], x)):
            raise self.invalid()
        return law, x

    @cached_property
    def _by_column(self) -> LocScale:
        """The whitened laws, laid out for vector instructions across ancestors."""
        law = self.whitened[0]
        arrays: Any = [a if a is None else np.asfortranarray(a) for a in law[:4]]
        return law._replace(**dict(zip(law._fields, arrays)))

    def rows(self, targets: Array) -> Array:
        """See `Density.rows`."""
        return log_all(self._by_column, len(self.W), self.whitened[1], targets)

    @cached_property
    def log_bound(self) -> float:
        """The highest peak among the laws."""
        return float(self.whitened[0].log_peak.max())

    def batch_trials(self, pending: int, spent: int) -> int:
        """Allow a second's work at worst, since Ctrl-C waits for compiled code."""
        return max(64, 2**27 // pending)

    def reject(
        self, table: Array, targets: Array, trials: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """See `Density.reject`."""
        law, x = self.whitened
        found = np.full(len(targets), -1)
        shared = (law, x, self.log_bound, table, targets, trials, new_key(rng), found)
        expected = 50 * len(targets)  # nanoseconds, at some ten trials a draw
        costs = map_slices(partial(_reject, *shared), len(targets), expected)
        return found, sum(costs)


@inline
def accepts(u: float, drop: float) -> bool:
    """Tell whether ``u < exp(-drop)``. A short series settles most refusals."""
    series = 1.0 + drop * (1.0 + drop * (0.5 + drop * (1 / 6)))
    return u * series < 1.0 and u < exp_negative(-drop)


@jit
def _reject(
    law: LocScale,
    x: Array,
    log_bound: float,
    table: Array,
    targets: Array,
    trials: int,
    key: int,
    found: Array,
    start: int,
    stop: int,
) -> int:
    pending, streams = np.empty(_TILE, np.uint64), np.empty(_TILE, np.uint64)
    drawn, logs = np.empty(_TILE, np.int64), np.empty(_TILE)
    accepted, evaluations = np.empty(_TILE, np.bool_), 0
    for first in range(start, stop, _TILE):
        waiting, done = min(_TILE, stop - first), 0
        for p in range(waiting):
            pending[p], streams[p] = first + p, bits(key, first + p)
        # Most draws end early. Rounds with no branch let their cache misses overlap.
        while waiting > _STRAGGLERS and done < trials:
            for p in range(waiting):
                drawn[p] = from_alias(table, 0, len(table), bits(streams[p], 2 * done))
            for p in range(waiting):
                logs[p] = log_density(law, drawn[p], x, targets[pending[p]])
            for p in range(waiting):
                u = uniform(streams[p], 2 * done + 1)
                accepted[p] = u < exp_negative(logs[p] - log_bound)
            refused = 0
            for p in range(waiting):
                n, accept = pending[p], accepted[p]
                found[n] = (drawn[p] + 1) * accept - 1
                pending[refused], streams[refused] = n, streams[p]
                refused += not accept
            evaluations, waiting, done = evaluations + waiting, refused, done + 1
        for p in range(waiting):
            n, stream = pending[p], streams[p]
            for trial in range(done, trials):
                j = from_alias(table, 0, len(table), bits(stream, 2 * trial))
                drop = log_bound - log_density(law, j, x, targets[n])
                evaluations += 1
                if accepts(uniform(stream, 2 * trial + 1), drop):
                    found[n] = j
                    break
    return evaluations


class GenericDensity(Density):
    """Any density, evaluated by the user's code on batches of pairs."""

    compiled = False

    def __init__(
        self,
        t: int,
        log_weight: Callable[[Array, Array], Array],
        find_bound: Callable[[], float | str],
        find_spikes: Callable[[], Any],
        Xp: Array,
        x: Array,
    ) -> None:
        self.t, self.Xp, self.x = t, Xp, x
        self._log_weight, self._find_bound = log_weight, find_bound
        self._find_spikes = find_spikes

    def _evaluate(self, xp: Array, x: Array) -> Array:
        with quiet():  # most pairs never occurred in the filter
            values = self._log_weight(xp, x)
        if not values.max() < np.inf:
            raise self.invalid()
        return values

    def pairs(self, ancestors: Array) -> Array:
        """Evaluate ``ancestors[r, i]`` against target i, for every r and i."""
        xp = take(self.Xp, ancestors.ravel())
        x = np.concatenate([self.x] * len(ancestors))
        return self._evaluate(xp, x).reshape(ancestors.shape)

    def rows(self, targets: Array) -> Array:
        """See `Density.rows`."""
        xp, x = all_pairs(self.Xp, take(self.x, targets))
        return self._evaluate(xp, x).reshape(len(targets), -1)

    @cached_property
    def log_bound(self) -> float | None:
        """The model's own bound."""
        bound = self._find_bound()
        if isinstance(bound, str):
            self.unbounded_because = bound
            return None
        return bound

    @cached_property
    def _ceilings(self) -> Array:
        """The bound of each target, which is higher by the atoms that it lies on."""
        return self.log_bound + self._find_spikes() + np.zeros(len(self.x))

    def batch_trials(self, pending: int, spent: int) -> int:
        """Grow by a quarter a round: few calls, and few trials past an acceptance."""
        return max(1, min(spent // 4 + 128 // pending, 2**16 // pending))

    def reject(
        self, table: Array, targets: Array, trials: int, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """See `Density.reject`."""
        n = len(targets)
        proposals = draw_iid(table, n * trials, new_key(rng))
        rows = targets.repeat(trials)
        values = self._evaluate(take(self.Xp, proposals), take(self.x, rows))
        excess = values - self._ceilings[rows]
        if excess.max() > _BOUND_SLACK:
            raise ValueError(
                f"At t={self.t}, the log transition density exceeds its bound "
                f"{self.log_bound:.6g} by {excess.max():.3g}, so rejection would be "
                "biased. Raise upper_bound_log_pt, or use the MCMC smoother."
            )
        accepted = (-rng.standard_exponential(n * trials) < excess).reshape(n, trials)
        first = np.arange(n) * trials + accepted.argmax(axis=1)
        return np.where(accepted.ravel()[first], proposals[first], -1), n * trials
