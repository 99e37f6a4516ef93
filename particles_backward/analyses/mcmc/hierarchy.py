"""A move along the funnel of a hierarchical prior.

Where one parameter is the scale of others, they crowd together as it shrinks, and no
mixture follows them far. So this move changes one parameter, and keeps the others at
their places within their own laws. It is a random walk in the non-centred form, and
taking turns with centred moves suits weak and strong data alike (Yu and Meng, 2011).
"""

import numpy as np

from ...base.arrays import Array, all_finite, coordinates
from ...base.sampling import borrowed_stream
from ...reading.calls.joint import INVALID
from ..parameters.priors import Prior

# Draws that give a law's centre and width. Their noise is the same for any parameters,
# so it cancels in a location-scale law, and few will do.
_DRAWS = 16

# Steps have from a tenth to three of the prior's widths, since data narrow a prior.
_SHORTEST, _LONGEST = 0.1, 3.0


class Hierarchy:
    """The parameters of a prior whose laws depend on others, and those `parents`."""

    def __init__(self, prior: Prior) -> None:
        self.prior, space = prior, prior.space
        columns = space.named(np.arange(len(space.labels)))
        self.columns = {
            name: np.ravel(columns[name]).astype(int) for name in space.shapes
        }
        self.children = [k for k in space.shapes if callable(prior.law.laws[k])]
        self.parents: list[int] = []
        if self.children:
            draws = prior.sample(200)
            self.widths = np.subtract(*np.percentile(draws, [75, 25], axis=0))
            u = np.median(draws, axis=0)
            self.parents = [j for j in range(len(u)) if self._is_parent(u, j)]

    def _is_parent(self, u: Array, j: int) -> bool:
        new, _ = self._carried(u, j, _SHORTEST * self.widths[j])
        return np.count_nonzero(~np.isclose(new, u, rtol=1e-9, atol=0)) > 1

    def random_walk(self, u: Array) -> tuple[Array, float]:
        """See `Proposal.random_walk`."""
        j = np.random.choice(self.parents)
        length = np.exp(np.random.uniform(np.log(_SHORTEST), np.log(_LONGEST)))
        step = length * self.widths[j] * np.random.standard_normal()
        new, log_jacobian = self._carried(u, j, step)
        return (new, -log_jacobian) if all_finite(new) else (u, np.inf)

    def _carried(self, u: Array, j: int, step: float) -> tuple[Array, float]:
        """Return where a step in coordinate `j` leads, and the log of its Jacobian."""
        new, log_jacobian = u.copy(), 0.0
        new[j] += step
        for name in self.children:  # in order, so that each has its new parents
            if (own := self.columns[name]).min() <= j:
                continue
            try:
                with np.errstate(all="ignore"):
                    centre, width = self._law_at(u, name)
                    new_centre, new_width = self._law_at(new, name)
                    new[own] = new_centre + (u[own] - centre) * new_width / width
                    log_jacobian += np.log(new_width / width).sum()
            except INVALID:
                new[own] = np.nan
            if not np.isfinite(log_jacobian + new[own].sum()):
                return np.full_like(u, np.nan), 0.0
        return new, log_jacobian

    def _law_at(self, u: Array, name: str) -> tuple[Array, Array]:
        """Return the mean and the sd of draws of a child, given its parents in `u`."""
        space, records = self.prior.space, np.zeros(_DRAWS, self.prior.dtype)
        for key, value in (space.fixed | space.named(space.natural(u))).items():
            records[key] = value
        with borrowed_stream():
            np.random.seed(0)
            draws = coordinates(self.prior.law.laws[name](records).rvs(size=_DRAWS))
        # Its law is a `Cond`, so it has no bounds, and its free scale is its own.
        return draws.mean(axis=0), draws.std(axis=0)
