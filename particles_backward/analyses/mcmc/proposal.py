"""A chain's proposal: mixtures on the free scale of the parameters, and on their own.

A ridge such as ``a + b = 1`` is straight on the natural scale, and curved on the log
scale. One such as ``a * b = 1`` is the reverse. So both scales are used.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from ..parameters.space import Space
from .mixture import Mixture


class Scale(NamedTuple):
    """The natural scale of a `space`, or with None the free one."""

    space: Space | None = None

    def of(self, u: Array) -> Array:
        """Return the coordinates of some points."""
        return self.space.natural(u).clip(-1e100, 1e100) if self.space else u

    def back(self, x: Array) -> Array:
        """Undo `of`. Coordinates that are out of bounds give NaN."""
        return self.space.free(x) if self.space else x

    def log_slope(self, u: Array) -> Array:
        """Return the log of the Jacobian of `of`."""
        return (self.space.log_slopes(u) if self.space else 0 * u).sum(axis=-1)


class Proposal:
    """A mixture on each of some scales, cut off at the bounds."""

    def __init__(self, parts: Sequence[tuple[Scale, Mixture]], shares: Array) -> None:
        self.parts, self.shares = parts, shares

    def sample(self, n: int) -> Array:
        """Draw up to `n` rows: those that are within the bounds."""
        sizes = np.random.multinomial(n, self.shares)
        u = np.vstack(
            [s.back(m.sample(k)) for (s, m), k in zip(self.parts, sizes) if k]
        )
        # A chain takes them in turn, so their order must not tell their part.
        return np.random.permutation(u[np.isfinite(u).all(axis=1)])

    def log_densities(self, u: Array) -> Array:
        """Return the log-density of each part at some rows."""
        return np.array(
            [m.log_density(s.of(u)) + s.log_slope(u) for s, m in self.parts]
        )

    def log_density(self, u: Array) -> Array:
        """Return that of the whole, up to a constant."""
        return np.logaddexp.reduce(self.log_densities(u) + np.log(self.shares)[:, None])

    def random_walk(self, u: Array) -> tuple[Array, float]:
        """See `Mixture.random_walk`. A step out of bounds has an infinite ratio."""
        scale, mixture = self.parts[np.random.choice(len(self.parts), p=self.shares)]
        x, log_ratio = mixture.random_walk(scale.of(u))
        if not all_finite(new := scale.back(x)):
            return u, np.inf
        return new, log_ratio + float(scale.log_slope(new) - scale.log_slope(u))
