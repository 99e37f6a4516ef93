"""What a kernel sees: two generations of particles, and the targets among them."""

from typing import Any

import numpy as np

from ...base.arrays import Array, plain, take
from ...base.sampling import alias_table
from ...filters.coupled import Partners
from ..densities.backward import Density
from ..densities.model import BackwardModel


class Generation:
    """The filter's particles at one time.

    A particle of weight zero may hold NaN. It keeps its weight, and takes the state
    and ancestor of a living stand-in, so that no later code needs to mind it.
    """

    def __init__(
        self, t: int, X: Array, A: Array | None, wgts: Any, partners: Partners | None
    ) -> None:
        self.t, self.ESS, self.partners = t, wgts.ESS, partners
        self.X, self.W, self._wgts = X, plain(wgts.W), wgts
        # The copy brings A into the cache in order, before it is read at random.
        self.A = np.arange(len(X)) if A is None else A.astype(np.int64)
        #: For each particle, itself or its stand-in; None if all are living.
        self.living: Array | None = None
        if self.W[self.W.argmin()] == 0 and (lw := self.lw).min() == -np.inf:
            self.living = np.where(lw > -np.inf, np.arange(len(X)), lw.argmax())
            self.X, self.A = X[self.living], self.A[self.living]

    @property
    def lw(self) -> Array:
        """The log-weights, which tell apart what `W` rounds to zero."""
        return plain(self._wgts.lw)

    @staticmethod
    def check(t: int, X: Any, wgts: Any) -> None:
        """Raise if particles and weights cannot make a generation."""
        if not isinstance(X, np.ndarray) or X.dtype == object:
            raise TypeError(
                f"At t={t} the particles are not an array of numbers. Smoothing needs "
                "a state-space model with scalar, vector or structured states."
            )
        if wgts.lw.shape != X.shape[:1]:
            raise ValueError(
                f"At t={t} the log-weights have shape {wgts.lw.shape} for {len(X)} "
                "particles. Check that the data are as wide as PY, and that logG "
                "returns one number a particle."
            )
        if not wgts.ESS > 0:
            raise ValueError(
                f"At t={t} the filter's weights all became zero or NaN, so there is "
                "nothing to smooth. If an observation is missing, filter with "
                "pb.Bootstrap or pb.GuidedPF. Otherwise check the data and PY at that "
                "time, or raise N."
            )

    def everyone(self) -> Array:
        """Return the index of each particle, or of its stand-in."""
        return np.arange(len(self.X)) if self.living is None else self.living


class Step:
    """One backward step, from the particles `rows` at time t.

    Attributes
    ----------
    past, now : Generation
        At times t-1 and t.
    x, ancestors : arrays
        The states of the targets, and the ancestors that the filter gave them.
    """

    def __init__(
        self, model: BackwardModel, past: Generation, now: Generation, rows: Array
    ) -> None:
        self.model, self.past, self.now, self.rows = model, past, now, rows
        self.t, self.N, self.n = now.t, len(past.X), len(rows)
        self.x, self.ancestors = take(now.X, rows), now.A.take(rows)

    def density(self, few: bool = False) -> Density:
        """Return the backward density; say if `few` pairs will be evaluated."""
        past = self.past
        return self.model.density(self.t, past.X, past.W, self.x, self.ancestors, few)

    def is_deterministic(self) -> bool:
        """Tell whether a component of the transition has no noise."""
        return self.model.facts.is_deterministic(self.t, self.x[:2])

    def proposals(self) -> Array:
        """Return the alias table of the filter's weights at t-1."""
        return alias_table(self.past.W)
