"""The top of a smooth surface: take a quadratic by differences, move, and repeat.

`response` does the same for a noisy one, by regression.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from ...base.differences import differences, stencil
from ...filters.lookahead.approximation import ROUGH
from .frame import Frame
from .surface import Surface

#: The Monte Carlo error that the top may have, in standard errors, and that which its
#: curvature may have, as a share of it. Three times these are within 10%.
PRECISION, BEND_PRECISION = 0.032, 0.07

# The length of a difference, in standard errors.
_STEP = 0.1

# Within this many standard errors of the top, the curvature is that of the top.
_NEAR = 0.25

# With more parameters than this, a one-sided stencil saves half of many values.
_FEW = 6

# Rounds of Newton's method at most, seeds in an average, and particles in a filter.
_ROUNDS, _SEEDS, _MOST = 12, 5, 5000


class Top(NamedTuple):
    """Where a search ended. `settled` is whether its quadratic stopped changing."""

    frame: Frame
    mc_cov: Array  # the Monte Carlo covariance of frame.u
    settled: bool


def by_differences(
    surface: Surface, frame: Frame, note: Callable[[Array], None]
) -> Top:
    """Return the top of a smooth surface, averaged over seeds."""
    mc_cov = np.zeros((len(frame.u),) * 2)
    stride = 4 * np.sqrt(surface.units)  # a sum of many terms is quadratic far out
    linear = frame.size > _FEW  # its curvature is quicker to take, and often will do
    for turn in range(_ROUNDS):
        if not frame.size:
            return Top(frame, mc_cov, True)
        surface = surface.near(frame.u).renewed()
        guide = surface.but(linear=linear)
        frame, slope, bend = _derivatives(guide, frame)
        start, (frame, step) = frame.u, frame.fitted(slope, bend, stride, 30.0)
        frame = frame._replace(u=no_lower(guide, start, frame.u, 0.01))
        note(frame.u)
        stride *= 2 if np.linalg.norm(step) > stride else 1
        # On axes that are far from their final ones, a slight curvature is lost.
        skewed = frame.size > _FEW and np.linalg.eigvalsh(bend)[0] < 0.1
        if not frame.size or np.abs(step).max() > _NEAR or skewed:
            linear &= turn < 4
            continue

        # Other seeds tilt the surface, and show whether the axes are as long as due.
        surface, slopes, bends = _precise_slopes(surface, frame)
        linear = False
        if not (all_finite(slopes) and np.abs(bends - 1).max() < 0.15):
            continue
        steps = slopes / bends
        scatter = (steps - steps.mean(axis=0)) @ frame.axes.T
        mc_cov = scatter.T @ scatter / (len(steps) * (len(steps) - 1))
        u = frame.at(steps.mean(axis=0))
        frame = frame._replace(u=u, axes=frame.axes / np.sqrt(bends))
        if np.abs(steps.mean(axis=0) + step).max() < _NEAR:
            return Top(frame, mc_cov, True)
    return Top(frame, mc_cov, False)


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


def no_lower(surface: Surface, start: Array, end: Array, slack: float) -> Array:
    """Shorten a step until it lowers the surface by less than `slack`."""
    surface = surface.but(settled=ROUGH)
    level = surface(start)
    for share in 3.0 ** -np.arange(8):
        if surface(u := start + share * (end - start)) > level - slack:
            return u
    return start


def _precise_slopes(surface: Surface, frame: Frame) -> tuple[Surface, Array, Array]:
    """Return the slopes under several seeds, the bends, and filters that are enough."""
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
        if not doubt * needed > len(runs) or len(runs) == 5 * _SEEDS:
            return surface, slopes, bends.mean(axis=0)
        if len(runs) == 3 and needed > 2 * _SEEDS and surface.N < _MOST:
            surface = surface.but(N=min(int(needed / _SEEDS * surface.N), _MOST))
            runs = [list(map(surface.renewed(), points))]
