"""The gradient of the log-likelihood from smoothed paths, by Fisher's identity.

One filter gives it in all parameters, and its noise does not grow with a panel's units.
"""

import numpy as np

from ...base.arrays import Array, all_finite
from ...base.warning import held_warnings
from ...filters.collapsed.filter import RaoBlackwell
from ...reading.calls.joint import INVALID, LogJoint
from ...reading.data.series import Series
from ...reading.laws.atoms import left_an_atom
from ...reading.laws.dispatch import NoDensityError
from ...smoothers.modes.ffbs import smooth
from ...tracing import reusing_traces
from .shares import Shares
from .surface import Part, Surface

#: With more parameters or units than these, a regression needs too many values.
MANY, _MANY_UNITS = 6, 30

# With fewer particles than this, values are quick enough. Otherwise a score with this
# many times their variance, for each parameter, does as well in the same time.
_LARGE, _WORTH = 2000, 1.0

# The step of a difference, and one that shows a support move, in standard errors.
_STEP, _LONG_STEP = 1e-4, 0.5

# A score's bias is of order T / N, so a filter has so many particles for each time.
_PER_TIME, _MOST = 10, 20_000

# Paths cost far more than particles here, since each parameter needs their density.
_PATHS = 300

# A score costs about so many filters.
_COST = 5

# An outer product is steady with so many shares for each parameter.
_STRETCHES = 6


class Scores:
    """The scores of a surface's filters."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface

    def are_valid(self, u: Array, axes: Array) -> bool:
        """Tell whether there is a density, and no axis moves an atom or a support."""
        steps = (_LONG_STEP * axes, -_LONG_STEP * axes)
        return all(all_finite(_all_rises(self.surface, u, step)) for step in steps)

    def are_needed(self, axes: Array) -> bool:
        """Tell whether values alone would take too long."""
        return axes.shape[1] > MANY or self.surface.units > _MANY_UNITS

    def are_steadier(self, u: Array, axes: Array) -> bool:
        """Tell whether they would find the top with less work than values.

        They do not if observations are sharp, since the paths then hold far more
        information than the data. Nor do they if values integrate out a linear part.
        """
        surface, q = self.surface, axes.shape[1]
        filters = [part.filters.like for part in surface.parts]
        if surface.N < _LARGE or any(isinstance(fk, RaoBlackwell) for fk in filters):
            return False
        runs = [Scores(surface.renewed())(u, axes) for _ in range(4)]
        return bool(np.var(runs, axis=0, ddof=1).mean() < _WORTH * q * surface.variance)

    def review(self, u: Array) -> None:
        """Smooth once more, and pass on any warning that the paths are poor."""
        self.surface.map(_paths, u, self.surface.N, self.surface.settled)

    def __call__(self, u: Array, axes: Array) -> Array:
        """Return the slopes along some axes; NaN where there are none."""
        return by_smoothing(self.surface, u, axes, 0.0).rows.sum(axis=0)


def by_smoothing(surface: Surface, u: Array, axes: Array, noise: float) -> Shares:
    """Return shares of the score. It is a `Source`."""
    return Shares(_all_rises(surface, u, _STEP * axes) / _STEP)


def _all_rises(surface: Surface, u: Array, steps: Array) -> Array:
    surface.charge(_COST)
    rises = np.vstack(surface.map(_rises, u, steps, surface.N, surface.settled))
    return np.where(np.isfinite(rises), rises, np.nan)


def _paths(u: Array, N: int, settled: float, part: Part) -> Array | None:
    N = max(N, min(_PER_TIME * part.filters.like.T // part.units, _MOST))
    pf = part.run(u, N, settled, store_history=True)[1]
    if not hasattr(pf, "hist"):
        return None
    return np.asarray(smooth(pf, _PATHS, progress=False))


def _rises(u: Array, steps: Array, N: int, settled: float, part: Part) -> Array:
    """Return how each step raises the log-density of smoothed paths, in shares."""
    series, unknown = part.data, np.full((1, steps.shape[1]), np.nan)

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
                (a - here).mean(axis=1) * (np.nan if left_an_atom(here, a) else 1)
                for a in moved
            ]
    except (*INVALID, NoDensityError):
        return unknown
    return np.add.reduceat(np.transpose(rises), _starts(series, len(rises)))


def _starts(series: Series, q: int) -> Array:
    """Cut the times into units, or into stretches, for `q` parameters.

    Smoothed terms are correlated, so only the sums of stretches can serve as shares.
    """
    T = len(series)
    starts = np.arange(0, T, max(1, min(int(np.sqrt(T)), T // (_STRETCHES * q))))
    if series.restarts is not None and series.restarts.sum() > _STRETCHES * q:
        return np.flatnonzero(series.restarts)
    return starts
