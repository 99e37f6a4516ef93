"""The one search: Newton's method in a trust region (Nocedal and Wright, 2006, ch. 4).

A `Survey` says how the log-likelihood slopes and bends at a point, and each step is
then tried on its values. Their noise is allowed for as by Sun and Nocedal (2023).
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...base.arrays import Array
from .frame import Frame
from .surface import Surface

#: The Monte Carlo error that the top may have, in standard errors, and that which its
#: curvature may have, as a share of it. Three times these are within 10%.
PRECISION, BEND_PRECISION = 0.032, 0.07

# The first radius, in standard errors. A sum over many units is quadratic further out.
_RADIUS = 4.0

# The textbook's shares of the promised rise: a step must earn the first, and the region
# grows if it earns the second. One that fails is cut by the third.
_FAIR, _GOOD, _CUT = 0.1, 0.75, 0.25

# A radius under this many standard errors means that no step will rise.
_STUCK = 1e-3

# A step is doubled while the surface keeps this share of its slope, at which a parabola
# peaks twice as far out.
_STRAIGHT = 0.75

# A step moves a bounded parameter this far at most on the log scale, so that it cannot
# leap onto the plateau beside a bound.
_LOG_STEP = 2.0


class Quadratic(NamedTuple):
    """The log-likelihood at ``frame.at(z)``, as ``slope @ z - z @ z / 2``."""

    frame: Frame
    slope: Array
    slope_cov: Array  # its Monte Carlo covariance
    is_final: bool  # whether its top is near enough, and known well enough
    reach: float = np.inf  # it says nothing beyond so many standard errors


class Survey(Protocol):
    """A way to learn quadratics, in so many `rounds` at most."""

    surface: Surface
    rounds: int

    @property
    def slack(self) -> float:
        """By how much noise alone may lower one value beside another."""

    def look(self, frame: Frame) -> Quadratic | None:
        """Return the quadratic at or near a frame's centre; None to give up."""

    def value(self, u: Array) -> float:
        """Return the log-likelihood, to be set beside others since the last look."""


class Top(NamedTuple):
    """Where a search ended. `settled` is whether its last quadratic was final."""

    frame: Frame
    mc_cov: Array  # the Monte Carlo covariance of frame.u
    settled: bool

    @classmethod
    def unknown(cls, u: Array) -> "Top":
        """Return a point of which no errors are known."""
        none = np.zeros((len(u), 0))
        return cls(Frame(u, none, none, np.ones(len(u))), none @ none.T, False)


def inflation(n: int) -> float:
    """Return a factor for the variance of `n` runs. A few can only hint at it."""
    return 1 + 8 / (n - 1) ** 2


def ascend(
    survey: Survey, frame: Frame, note: Callable[[Top], None] = lambda top: None
) -> Top:
    """Return the top near a frame. `note` is told of each step."""
    radius = _RADIUS * np.sqrt(survey.surface.units)
    top = Top(frame, np.zeros((len(frame.u),) * 2), not frame.size)
    for _ in range(survey.rounds):
        if top.settled or radius < _STUCK or not (local := survey.look(top.frame)):
            break
        if settled := local.is_final or not local.frame.size:
            step = local.slope
        else:
            step, radius = _step(survey, local, radius)
        frame = local.frame._replace(u=local.frame.at(step))
        note(top := Top(frame, frame.axes @ local.slope_cov @ frame.axes.T, settled))
    return top


def _step(survey: Survey, local: Quadratic, radius: float) -> tuple[Array, float]:
    """Return a step that the values bear out, and the next radius."""
    frame, steepness = local.frame, float(np.linalg.norm(local.slope))
    way, level = local.slope / (steepness or 1.0), survey.value(frame.u)
    on_log_scale = np.abs(frame.axes @ way)[survey.surface.space.bounded]
    furthest = min(local.reach, _LOG_STEP / on_log_scale.max(initial=1e-6))

    def gain(length: float) -> float:
        return survey.value(frame.at(length * way)) - level

    def earns(found: float, length: float, share: float) -> bool:
        return found + survey.slack >= share * length * (steepness - length / 2)

    radius = max(radius, np.sqrt(2 * survey.slack))  # noise alone may have cut it
    length = min(steepness, radius, furthest)
    while not earns(found := gain(length), length, _FAIR):
        length = radius = _CUT * length
        if radius < _STUCK:
            return 0 * way, radius

    # Far from the top, the outer product bends much more than the surface does.
    while found - survey.slack > _STRAIGHT * steepness * length and length < furthest:
        if not (more := gain(longer := min(2 * length, furthest))) > found:
            break
        found, length = more, longer
    return length * way, max(radius, 2 * length * earns(found, length, _GOOD))
