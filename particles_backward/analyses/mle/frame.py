"""A point near the top, with axes that are each one standard error long."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array

# So many standard errors apart, two points may need different filters.
_FAR = 3.0


class Frame(NamedTuple):
    """The log-likelihood at ``u + axes @ z`` is about ``-|z|^2 / 2`` below the top.

    So neither the parameters' units nor their correlations matter. The columns of
    `flat` are directions in which it does not bend, and no axis is longer than
    `longest` in any parameter.
    """

    u: Array
    axes: Array
    flat: Array
    longest: Array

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

    def coordinates(self, points: Array) -> Array:
        """Undo `at`."""
        return self.steps(points - self.u)

    def steps(self, moves: Array) -> Array:
        """Return the change in coordinates that each of some rows makes."""
        basis = np.hstack([self.axes, self.flat]) / self.longest[:, None]
        found = np.linalg.lstsq(basis, (moves / self.longest).T, rcond=None)[0]
        return found[: self.size].T

    def is_far_from(self, u: Array) -> bool:
        """Tell whether a point lies more than a few standard errors off."""
        return bool(np.abs(self.coordinates(u[None])).max(initial=0) > _FAR)

    def flat_along(self, k: int) -> "Frame":
        """Return it with an axis counted as flat."""
        flat = np.column_stack([self.flat, self.axes[:, k]])
        return self._replace(axes=np.delete(self.axes, k, axis=1), flat=flat)

    def rescaled(
        self, bend: Array, stretch: float, shrink: float
    ) -> tuple["Frame", Array]:
        """Return the frame of a curvature, and its axes in the present coordinates.

        No axis grows more than `stretch` times, or shrinks more than `shrink` times.
        They are principal axes, so a ridge or a flat direction has one to itself.
        """
        curvatures, turn = np.linalg.eigh(bend)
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
