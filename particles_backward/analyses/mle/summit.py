"""Quadratics of a smooth surface, by differences on a stencil.

`response` gives those of a noisy one, by regression.
"""

import numpy as np

from ...base.arrays import Array, all_finite
from ...base.differences import differences, stencil
from ...filters.lookahead.approximation import ROUGH
from .ascent import BEND_PRECISION, PRECISION, Quadratic
from .frame import Frame
from .ledger import WORTH_A_RUN
from .surface import Surface

# The length of a difference, in standard errors.
_STEP = 0.1

# Within this many standard errors of the top, the curvature is that of the top.
_NEAR = 0.25

# With more parameters than this, a one-sided stencil saves half of many values. Then
# the linear model's curvature, which is quicker still, is tried for so many rounds.
_FEW, _LINEAR_ROUNDS = 6, 5

# Seeds in an average, and the most particles in a filter.
_SEEDS, _MOST = 5, 5000

# The seeds after which filters may grow. If their particles already cost more than
# their setting up, more seeds are as good and lose no work, so there is no hurry.
_PILOT_IF_SMALL, _PILOT = 3, 10

# The most that an axis changes in a round. Differences are exact, so it is large.
_STRETCH = 30.0

# Other seeds confirm an axis if its curvature is within this share of what is due.
_AS_DUE = 0.15


class Stencil:
    """A `Survey` of a smooth surface. Its last slope is averaged over seeds."""

    rounds, slack = 12, 0.01

    def __init__(self, surface: Surface, size: int) -> None:
        self.surface, self._linear_rounds = surface, _LINEAR_ROUNDS * (size > _FEW)

    def value(self, u: Array) -> float:
        """See `Survey`."""
        return self._guide.but(settled=ROUGH)(u)

    def look(self, frame: Frame) -> Quadratic:
        """See `Survey`."""
        self.surface = self.surface.near(frame.u).renewed()
        self._guide = self.surface.but(linear=self._linear_rounds > 0)
        self._linear_rounds -= 1
        frame, slope, bend = _derivatives(self._guide, frame)
        frame, turn = frame.rescaled(bend, _STRETCH, _STRETCH)
        local = Quadratic(frame, slope @ turn, np.zeros((frame.size,) * 2), False)
        # On axes that are far from their final ones, a slight curvature is lost.
        skewed = frame.size > _FEW and np.linalg.eigvalsh(bend)[0] < 0.1
        if not frame.size or np.abs(local.slope).max() > _NEAR or skewed:
            return local
        return self._confirmed(local) or local

    def _confirmed(self, local: Quadratic) -> Quadratic | None:
        """See how other seeds tilt its top, and whether its axes are as long as due."""
        frame = local.frame._replace(u=local.frame.at(local.slope))
        self.surface, slopes, bends = _precise_slopes(self.surface, frame, local.slope)
        self._guide, self._linear_rounds = self.surface, 0
        if not (all_finite(slopes) and np.abs(bends - 1).max() < _AS_DUE):
            return None
        slopes, n = slopes / np.sqrt(bends), len(slopes)
        slope = slopes.mean(axis=0)
        cov = (slopes - slope).T @ (slopes - slope) / (n * (n - 1))
        is_near = np.abs(slope + local.slope).max() < _NEAR
        frame = frame._replace(axes=frame.axes / np.sqrt(bends))
        return Quadratic(frame, slope, cov, bool(is_near))


def _derivatives(surface: Surface, frame: Frame) -> tuple[Frame, Array, Array]:
    """Return the slope and the bend, on axes that are cut until the model is valid."""
    for _ in range(10):
        points = frame.at(_STEP * stencil(frame.size, one_sided=frame.size > _FEW))
        slope, bend = differences(np.array(list(map(surface, points))), frame.size)
        if all_finite(bend):
            return frame, slope / _STEP, bend / _STEP**2
        outside = ~np.isfinite(np.diag(bend))
        cuts = np.where(outside | ~outside.any(), 4.0, 1.0)
        frame = frame._replace(axes=frame.axes / cuts)
    return frame, np.zeros(frame.size), np.eye(frame.size)


def _precise_slopes(
    surface: Surface, frame: Frame, step: Array
) -> tuple[Surface, Array, Array]:
    """Return the slopes under several seeds, the bends, and filters that are enough.

    It stops early if the top is clearly not near where the last `step` began.
    """
    points = frame.at(_STEP * stencil(frame.size)[: 2 * frame.size + 1])
    runs = [list(map(surface.renewed(), points))]
    while True:
        runs.append(list(map(surface.renewed(), points)))
        centre, up, down = np.split(np.array(runs), [1, frame.size + 1], axis=1)
        slopes, bends = (up - down) / (2 * _STEP), (2 * centre - up - down) / _STEP**2
        errors = slopes @ frame.axes.T / np.linalg.norm(frame.axes, axis=1).clip(1e-300)
        worst = [np.var(each, axis=0, ddof=1).max() for each in (errors, bends)]
        needed = max(worst[0] / PRECISION**2, worst[1] / BEND_PRECISION**2)  # in runs
        doubt = 1 + 8 / (len(runs) - 1) ** 2  # a few runs can only hint at their spread
        margins = np.sqrt(doubt * slopes.var(axis=0, ddof=1) / len(runs))
        is_far = np.any(np.abs(slopes.mean(axis=0) + step) > _NEAR + margins)
        if is_far or not doubt * needed > len(runs) or len(runs) == 5 * _SEEDS:
            return surface, slopes, bends.mean(axis=0)
        is_small = surface.N * surface.ledger.moves < WORTH_A_RUN
        pilot = _PILOT_IF_SMALL if is_small else _PILOT
        if len(runs) == pilot and needed > 3 * pilot and surface.N < _MOST:
            surface = surface.but(N=min(int(needed / _SEEDS * surface.N), _MOST))
            runs = [list(map(surface.renewed(), points))]
