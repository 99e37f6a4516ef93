"""The gradient of the log-likelihood from smoothed paths, by Fisher's identity.

One filter gives it in all parameters, and its noise does not grow with a panel's units.
"""

import numpy as np

from ...base.arrays import Array, all_finite
from ...base.warning import held_warnings
from ...reading.calls.joint import INVALID, LogJoint
from ...reading.data.series import series_of
from ...reading.laws.atoms import left_an_atom
from ...reading.laws.dispatch import NoDensityError
from ...smoothers.modes.ffbs import smooth
from ...tracing import reusing_traces
from .surface import Part, Surface

# With more parameters or units than these, a regression needs too many values.
_MANY, _MANY_UNITS = 6, 30

# With fewer particles than this, values are quick enough. Otherwise a score with this
# many times their variance, for each parameter, does as well in the same time.
_LARGE, _WORTH = 2000, 1.0

# The step of a difference, and one that shows a support move, in standard errors.
_STEP, _LONG_STEP = 1e-4, 0.5

# A score's bias is of order T / N, so a filter has so many particles for each time.
_PER_TIME, _MOST = 10, 20_000

# Paths cost far more than particles here, since each parameter needs their density.
_PATHS = 300


class Scores:
    """The scores of a surface's filters."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface

    def are_valid(self, u: Array, axes: Array) -> bool:
        """Tell whether there is a density, and no axis moves an atom or a support."""
        steps = (_LONG_STEP * axes, -_LONG_STEP * axes)
        return all(all_finite(self._rises(u, step)) for step in steps)

    def are_needed(self, axes: Array) -> bool:
        """Tell whether values alone would take too long."""
        return axes.shape[1] > _MANY or self.surface.units > _MANY_UNITS

    def are_steadier(self, u: Array, axes: Array) -> bool:
        """Tell whether they would find the top with less work than values.

        They do not if observations are sharp, since the paths then hold far more
        information than the data.
        """
        surface, q = self.surface, axes.shape[1]
        if surface.N < _LARGE:
            return False
        runs = [Scores(surface.renewed())(u, axes) for _ in range(4)]
        return bool(np.var(runs, axis=0, ddof=1).mean() < _WORTH * q * surface.variance)

    def review(self, u: Array) -> None:
        """Smooth once more, and pass on any warning that the paths are poor."""
        self.surface.map(_paths, u, self.surface.N, self.surface.settled)

    def __call__(self, u: Array, axes: Array) -> Array:
        """Return the slopes along some axes; NaN where there are none."""
        return self._rises(u, _STEP * axes) / _STEP

    def _rises(self, u: Array, steps: Array) -> Array:
        surface = self.surface
        rises = np.sum(
            surface.map(_rises, u, steps, surface.N, surface.settled), axis=0
        )
        return np.where(np.isfinite(rises), rises, np.nan)


def _paths(u: Array, N: int, settled: float, part: Part) -> Array | None:
    N = max(N, min(_PER_TIME * part.filters.like.T // part.units, _MOST))
    pf = part.run(u, N, settled, store_history=True)[1]
    if not hasattr(pf, "hist"):
        return None
    return np.asarray(smooth(pf, _PATHS, progress=False))


def _rises(u: Array, steps: Array, N: int, settled: float, part: Part) -> Array:
    """Return by how much each step raises the mean log-density of smoothed paths."""
    series, unknown = series_of(part.filters.like), np.full(steps.shape[1], np.nan)

    def log_densities(v: Array) -> Array:
        with reusing_traces():
            return joint(part.filters.model(v))

    try:
        with held_warnings(), np.errstate(all="ignore"):
            if (paths := _paths(u, N, settled, part)) is None:
                return unknown
            joint = LogJoint(paths, series)
            here = log_densities(u)
            moved = (log_densities(u + step) for step in steps.T)
            rises = [
                np.nan if left_an_atom(here, a) else (a - here).sum() for a in moved
            ]
    except (*INVALID, NoDensityError):
        return unknown
    return np.array(rises) / _PATHS
