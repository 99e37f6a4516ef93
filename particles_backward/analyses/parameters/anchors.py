"""Twisted filters that borrow their twisting from the nearest of some fixed points.

Learning costs several times as much as a small filter, and any twisting leaves the
estimate unbiased. Far from all those points it would be noisy, so there they learn.
"""

import numpy as np

from ...base.arrays import Array
from ...filters.feynman_kac import Bootstrap
from ...filters.lookahead.approximation import ROUGH
from ...filters.lookahead.twisted import TwistedFK
from ..series import work
from .likelihood import Filters

# The anchors, and the floats that their guesses may have in all, since a chain's
# filters travel to a worker and back.
_ANCHORS, _FLOATS = 24, 10**6

# This share of the posterior is within reach of an anchor.
_REACHED = 0.9


class AnchoredFilters(Filters):
    """Some twisted `filters`, for a law like that of some `draws` of the parameters."""

    def __init__(self, filters: Filters, draws: Array) -> None:
        super().__init__(filters.space, filters.like)
        self.starts, self.hints = filters.starts, filters.hints
        self.alone = filters.alone
        floats = sum(start.guess.cov.size for start in self.starts)
        root = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        self.whiten, self.anchors = np.linalg.inv(root).T, draws[:0]
        self.lenders: list[TwistedFK] = []
        for u in draws[: np.clip(_FLOATS // floats, 1, _ANCHORS)]:
            if fk := filters.run(u, 0)[1]:
                fk.learnt = ()  # it is large
                self.anchors = np.vstack([self.anchors, u])
                self.lenders.append(fk)
        nearest = [self._distances(u).min(initial=np.inf) for u in draws[_ANCHORS:]]
        self.reach = np.sort(nearest)[int(_REACHED * len(nearest))]

    @property
    def surcharge(self) -> work.Surcharge:
        """See `Filters.surcharge`."""
        return work.BORROWED if self.twisted else work.PLAIN

    def _distances(self, u: Array) -> Array:
        return np.square((u - self.anchors) @ self.whiten).sum(axis=1)

    def at(self, u: Array, settled: float = ROUGH) -> Bootstrap:
        """See `Filters.at`."""
        distances = self._distances(u)
        if not distances.min(initial=np.inf) < self.reach:
            return super().at(u, settled)
        borrowed = self.lenders[distances.argmin()].for_model(self.model(u))
        return borrowed or super().at(u, settled)
