"""The second ancestors of an ITR pass, and the histories that keep them."""

from collections import deque

import numpy as np
from particles import smoothing

from ..base.arrays import Array
from ..base.compiling import inline
from ..base.interfaces import FeynmanKac, Filter
from .block import Partners
from .history import BlockHistory, Listed


@inline
def share_of(logG: Array, own_logG: Array) -> Array:
    """Return a second ancestor's share: a half, unless PY depends on xp."""
    odds = np.exp(own_logG - logG)
    return np.fmax(1 / (1 + odds), 0.0)  # zero, not NaN, if both are impossible


class CoupledHistory(BlockHistory):
    """A history that also knows how its filter was coupled."""

    partners = Listed()

    def __init__(self, fk: FeynmanKac, scheme: str) -> None:
        super().__init__(fk, qmc=False)
        self.scheme = scheme
        self.partners = []

    def save(self, smc: Filter) -> None:
        """Store the current time."""
        super().save(smc)
        self.partners.append(smc.partners)


class RollingCoupledHistory(smoothing.RollingParticleHistory):
    """The last `length` times of a coupled filter."""

    def __init__(self, length: int) -> None:
        super().__init__(length)
        self.partners: deque[Partners | None] = deque(maxlen=length)

    def save(self, smc: Filter) -> None:
        """Store the current time."""
        super().save(smc)
        self.partners.append(smc.partners)
