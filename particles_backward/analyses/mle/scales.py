"""The scale of each parameter, and whether a surface is smooth on those scales."""

from collections.abc import Callable

import numpy as np

from ...base.arrays import Array
from .shares import BENDS
from .surface import Surface

# A scale that would be longer than this on the log scale says nothing.
_LOG_SCALE = 1.0

# Fourth differences at steps of this many scales are below the second figure if the
# surface is smooth, and differences of it are then good to a few per cent.
_PROBE, _ROUGHNESS = 0.05, 3e-4


def find_scales(surface: Surface, u: Array, noise: float) -> Array:
    """Return for each parameter a step over which the surface bends by about 1.

    That frees the search of units. It is zero for a parameter that does nothing.
    """
    centre, due, bounded = surface(u), 1 + BENDS * noise, surface.space.bounded

    def bend(k: int, h: float) -> float:
        up, down = (surface(u + s * h * np.eye(len(u))[k]) - centre for s in (1, -1))
        if up == down == 0:
            return 0.0
        one_sided = 2 * abs(max(up, down))  # at the edge of the valid values
        return max(abs(up + down) if min(up, down) > -np.inf else one_sided, 1e-300)

    scales = np.zeros(len(u))
    for k, h in enumerate(0.1 * surface.space.sizes(u)):
        longest = _LOG_SCALE if bounded[k] else 1e12 * max(h, 1.0)
        scales[k] = _scale(lambda h, k=k: bend(k, h) / due, h, longest)  # type: ignore[misc]
    return scales


def _scale(bend: Callable[[float], float], h: float, longest: float) -> float:
    """Solve ``bend(h) = 1`` within a factor of 4, for a function like h squared."""
    short, long = 0.0, np.inf
    for _ in range(30):
        found = bend(h)
        if 0.25 <= found <= 4 or long < 2 * short:
            break
        if found < 1 and h >= longest:
            return h * (found > 0 or longest == _LOG_SCALE)
        short, long = (h, long) if found < 1 else (short, h)
        h = min(h / np.sqrt(np.clip(found, 1e-4, 1e2)), longest)
        h = h if short < h < long else np.sqrt(short * long)
    return h


def is_smooth(surface: Surface, u: Array, axes: Array) -> bool:
    """Tell whether a surface that is `near` to `u` has no jumps there."""
    if surface.resamples:
        return False
    step = _PROBE * axes.sum(axis=1) / np.sqrt(axes.shape[1])
    for sign in 0, 1, -1:  # an edge may be at hand on one side
        values = np.array([surface(u + (k + 2 * sign) * step) for k in range(-2, 3)])
        if np.isfinite(values).all():
            return bool(abs(np.diff(values, 4)[0]) < _ROUGHNESS)
    return False
