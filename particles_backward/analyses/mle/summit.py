"""Quadratics of a smooth surface, by differences on a stencil.

`response` gives those of a noisy one, by regression.
"""

import numpy as np

from ...base.arrays import Array, all_finite
from ...base.differences import differences, stencil
from ...filters.lookahead.approximation import ROUGH
from .ascent import BEND_PRECISION, PRECISION, Quadratic, inflation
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

# Filters that grow are sized for so many seeds. Then the most seeds and particles.
_SEEDS, _MOST_SEEDS, _MOST = 5, 25, 5000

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
    seeds = _Seeds(surface, frame)
    while not seeds.are_enough() and not seeds.is_far_from(step):
        is_small = surface.N * surface.ledger.moves < WORTH_A_RUN
        pilot = _PILOT_IF_SMALL if is_small else _PILOT
        may_grow = len(seeds.slopes) == pilot and surface.N < _MOST
        if may_grow and (needed := seeds.needed()) > 3 * pilot:
            surface = surface.but(N=min(int(needed / _SEEDS * surface.N), _MOST))
            seeds = _Seeds(surface, frame)
        else:
            seeds.add()
    return surface, np.array(seeds.slopes), np.mean(seeds.bends, axis=0)


class _Seeds:
    """The `slopes` and `bends` along a frame's axes, under two seeds or more."""

    def __init__(self, surface: Surface, frame: Frame) -> None:
        self.surface, self.frame = surface, frame
        self.slopes: list[Array] = []
        self.bends: list[Array] = []
        self.add()
        self.add()

    def add(self) -> None:
        """Take one more. Once the bends are known, one side of each axis will do."""
        surface, steps = self.surface.renewed(), _STEP * np.eye(self.frame.size)
        centre = surface(self.frame.u)
        up = np.array(list(map(surface, self.frame.at(steps)))) - centre
        if _is_known(self.bends, BEND_PRECISION):
            bend = np.mean(self.bends, axis=0)
        else:
            down = np.array(list(map(surface, self.frame.at(-steps)))) - centre
            self.bends.append(bend := -(up + down) / _STEP**2)
        self.slopes.append(up / _STEP + _STEP * bend / 2)

    def _tilts(self) -> Array:
        """Return how far each seed moves each estimate, in its standard errors."""
        return self.slopes @ self.frame.axes.T / self.frame.errors.clip(1e-300)

    def needed(self) -> float:
        """Return the number of seeds that their spread calls for."""
        tilts, bends = _worst_variance(self._tilts()), _worst_variance(self.bends)
        return max(tilts / PRECISION**2, bends / BEND_PRECISION**2)

    def are_enough(self) -> bool:
        """Tell whether both are as precise as due, or no more seeds are allowed."""
        has_top = _is_known(self._tilts(), PRECISION)
        has_bends = _is_known(self.bends, BEND_PRECISION)
        return (has_top and has_bends) or len(self.slopes) == _MOST_SEEDS

    def is_far_from(self, step: Array) -> bool:
        """Tell whether the top is clearly not near where a `step` began."""
        n, distances = len(self.slopes), np.abs(np.mean(self.slopes, axis=0) + step)
        margins = np.sqrt(inflation(n) * np.var(self.slopes, axis=0, ddof=1) / n)
        return bool(np.any(distances > _NEAR + margins))


def _worst_variance(rows: Array | list[Array]) -> float:
    return np.var(rows, axis=0, ddof=1).max()


def _is_known(rows: Array | list[Array], within: float) -> bool:
    """Tell whether their mean has that error, or is NaN. Two may agree by luck."""
    n = len(rows)
    return n > 2 and not inflation(n) * _worst_variance(rows) > n * within**2
