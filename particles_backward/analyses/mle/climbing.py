"""Come near the top from afar, by the best shares of the score that a model has."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from .ascent import Top, ascend
from .frame import Frame
from .likelihood import ROUGHLY, Likelihood
from .outer import OuterProduct
from .scales import find_scales, is_smooth
from .scores import Scores, by_smoothing
from .shares import BENDS, by_differences
from .surface import Surface

# Each pass has filters and scales of its own. There are so many at most, and each has
# so many rounds: by then its filters may be stale.
_PASSES, _ROUNDS = 20, 20

# An axis is at most so many times as long as a parameter's own scale, or so long on the
# log scale. Beyond that, a ridge is as good as flat.
_LONGEST, _LOG_LONGEST = 1000.0, 2.0

#: A larger sd of the log-likelihood than this comes from a few lost runs.
MOST_NOISE = 30.0


def approach(likelihood: Likelihood, u: Array, note: Callable[[Top], None]) -> Array:
    """Return a point within a few standard errors of a top. `note` is told the way."""
    for _ in range(_PASSES):
        surface = likelihood.surface_at(u, ROUGHLY)
        noise = min(np.sqrt(surface.variance), MOST_NOISE)
        start = surface(u)
        for guide in _guides(surface):
            top = _pass(guide, u, noise * (not guide.linear), note)
            higher = top.frame.u
            gain = surface.near(higher).but(settled=surface.settled)(higher) - start
            if gain > -1 - 3 * noise:  # or else the linear model has misled
                break
        else:
            break
        u = _with_signs_of(u, higher, surface, noise)
        is_sure = top.settled and (guide.linear or not noise)
        if is_sure or not gain > 1 + surface.units + 3 * noise:
            break
    return u


def _pass(guide: Surface, u: Array, noise: float, note: Callable[[Top], None]) -> Top:
    scales = find_scales(guide, u, noise) / np.sqrt(1 + BENDS * noise)
    frame = frame_of_scales(guide, u, scales)
    return ascend(survey_for(guide, frame, _ROUNDS), frame, note)


def frame_of_scales(surface: Surface, u: Array, scales: Array) -> Frame:
    """Return a frame to climb from, with an axis for each scale that is not 0."""
    axes, own = np.diag(scales)[:, scales > 0], np.where(scales, scales, 1.0)
    longest = np.where(surface.space.bounded, _LOG_LONGEST, _LONGEST * own)
    return Frame(u, axes, axes[:, :0], longest)


def survey_for(
    surface: Surface, frame: Frame, rounds: int, precision: float = np.inf
) -> OuterProduct:
    """Return the survey by shares that suits a surface near a frame."""
    u, axes = frame.u, frame.axes
    if surface.linear or not frame.size or is_smooth(surface.near(u), u, axes):
        return OuterProduct(surface, by_differences, False, rounds)
    scores = Scores(surface)
    smoothed = scores.are_needed(axes) and scores.are_valid(u, axes)
    source = by_smoothing if smoothed else by_differences
    return OuterProduct(surface, source, True, rounds, precision)


def _with_signs_of(start: Array, u: Array, surface: Surface, noise: float) -> Array:
    """Give back the sign to a parameter that acts by its size, such as a diffusion."""
    for k in np.flatnonzero((start * u < 0) & ~surface.space.bounded):
        mirrored = np.where(np.arange(len(u)) == k, -u, u)
        if abs(surface(mirrored) - surface(u)) < 0.01 + 3 * noise:
            u = mirrored
    return u


def _guides(surface: Surface) -> list[Surface]:
    steered = any(part.filters.has_linear_model for part in surface.parts)
    return [surface.but(linear=True)] * steered + [surface]
