"""An estimate, with axes that are each one standard error long."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

#: The Monte Carlo error that an estimate may have, in standard errors, and that which
#: its information may have, as a share of it. Three times these are within 10%.
PRECISION, INFORMATION_PRECISION = 0.032, 0.07

#: The information is that at the maximum within so many standard errors of it.
NEAR = 0.3

#: It is told of each step of a search.
Note = Callable[[Array], None]


class Frame(NamedTuple):
    """The log-likelihood at ``u + axes @ z`` is about ``-|z|^2 / 2`` below its maximum.

    So ``axes @ axes.T`` is the covariance, and in z neither the parameters' units nor
    their correlations matter. The columns of `flat` are directions with no information:
    there an axis would be longer than `longest` in some parameter.
    """

    u: Array
    axes: Array
    flat: Array
    longest: Array

    @classmethod
    def diagonal(
        cls, u: Array, scales: Array, bounded: Array, limits: tuple[float, float]
    ) -> "Frame":
        """Return one with an axis for each scale that is not 0.

        An axis may grow to so many scales, or to so much on the log scale: `limits`.
        """
        axes, own = np.diag(scales)[:, scales > 0], np.where(scales, scales, 1.0)
        return cls(u, axes, axes[:, :0], np.where(bounded, limits[1], limits[0] * own))

    @property
    def size(self) -> int:
        """The number of axes."""
        return self.axes.shape[1]

    @property
    def errors(self) -> Array:
        """The standard error that its axes give each parameter."""
        return np.linalg.norm(self.axes, axis=1)

    def at(self, z: Array) -> Array:
        """Return the points of some rows of coordinates."""
        return self.u + z @ self.axes.T

    def moved(self, z: Array) -> "Frame":
        """Return it about another point."""
        return self._replace(u=self.at(z))

    def coordinates(self, moves: Array) -> Array:
        """Return the change in z that each of some rows of changes in u makes."""
        basis = np.hstack([self.axes, self.flat]) / self.longest[:, None]
        found = np.linalg.lstsq(basis, (moves / self.longest).T, rcond=None)[0]
        return found[: self.size].T

    def flat_along(self, k: int) -> "Frame":
        """Return it with an axis counted as flat."""
        flat = np.column_stack([self.flat, self.axes[:, k]])
        return self._replace(axes=np.delete(self.axes, k, axis=1), flat=flat)

    def whitened(
        self, information: Array, stretch: float, shrink: float
    ) -> tuple["Frame", Array]:
        """Return the frame of an information in z, and its axes in the present z.

        No axis grows more than `stretch` times, or shrinks more than `shrink` times.
        They are principal axes, so a ridge or a flat direction has one to itself.
        """
        curvatures, turn = np.linalg.eigh(information)
        turn = turn / np.sqrt(np.abs(curvatures).clip(stretch**-2, shrink**2))
        lengths = self.axes @ turn / self.longest[:, None]
        turn = turn @ np.linalg.svd(lengths, full_matrices=False)[2].T
        axes = self.axes @ turn
        flat = (np.abs(axes) > self.longest[:, None]).any(axis=0)
        all_flat = np.hstack([self.flat, axes[:, flat]])
        return self._replace(axes=axes[:, ~flat], flat=all_flat), turn[:, ~flat]

    def is_identified(self) -> Array:
        """Tell for each parameter whether the flat directions leave it alone."""
        room = np.abs(self.flat / self.longest[:, None])
        shares = (room / room.max(axis=0, initial=0)).max(axis=1, initial=0)
        moves, errors = np.linalg.norm(self.flat, axis=1), self.errors
        return (errors > 0) & ((shares < 0.02) | (moves < errors / 2))


class Estimate(NamedTuple):
    """Where a method ended, and whether it `is_stationary` there."""

    frame: Frame
    mc_cov: Array  # the Monte Carlo covariance of frame.u
    is_stationary: bool

    @classmethod
    def of(cls, frame: Frame, cov: Array, is_stationary: bool) -> "Estimate":
        """Return one whose coordinates z have some Monte Carlo covariance."""
        return cls(frame, frame.axes @ cov @ frame.axes.T, is_stationary)

    @classmethod
    def unsettled(cls, frame: Frame) -> "Estimate":
        """Return a point on the way. With no axes, there is nowhere to go."""
        return cls.of(frame, np.zeros((frame.size,) * 2), not frame.size)


def inflation(n: int) -> float:
    """Return a factor for the variance of `n` runs. A few can only hint at it."""
    return 1 + 8 / (n - 1) ** 2
