"""The scale of each parameter, and whether a likelihood is smooth on those scales."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...base.arrays import Array
from .loglik import LogLikelihood

# A scale that would be longer than this on the log scale says nothing.
_LOG_SCALE = 1.0

# Fourth differences at steps of this many scales are below the second figure if the
# likelihood is smooth, and differences of it are then good to a few per cent.
_PROBE, _ROUGHNESS = 0.05, 3e-4


def find_scales(loglik: LogLikelihood, u: Array, due: float, guess: Array) -> Array:
    """Return for each parameter a step whose second difference is about `due`.

    That frees the search of units. It is zero for a parameter that does nothing.
    """
    centre, space = loglik(u), loglik.space

    def second(axis: Array, h: float) -> float:
        up, down = loglik.at(u + np.outer([h, -h], axis)) - centre
        if up == down == 0:
            return 0.0
        one_sided = 2 * abs(max(up, down))  # at the edge of the valid values
        return (
            max(abs(up + down) if min(up, down) > -np.inf else one_sided, 1e-300) / due
        )

    guess = np.where(guess > 0, guess, 0.1 * space.sizes(u))
    longest = np.where(space.bounded, _LOG_SCALE, 1e12 * np.maximum(guess, 1.0))
    tasks = zip(np.eye(len(u)), np.minimum(guess, longest), longest)
    return np.array([_solve(partial(second, axis), *ends) for axis, *ends in tasks])


def _solve(second: Callable[[float], float], h: float, longest: float) -> float:
    """Solve ``second(h) = 1`` roughly, for a function like h squared."""
    short, long = 0.0, np.inf
    for _ in range(30):
        found = second(h)
        if 0.1 <= found <= 4:
            return min(h / np.sqrt(found), longest, long)
        if long < 2 * short:
            break
        if found < 1 and h >= longest:
            return h * (found > 0 or longest == _LOG_SCALE)
        short, long = (h, long) if found < 1 else (short, h)
        h = min(h / np.sqrt(np.clip(found, 1e-4, 1e2)), longest)
        h = h if short < h < long else np.sqrt(short * long)
    return h


def is_smooth(loglik: LogLikelihood, u: Array, axes: Array) -> bool:
    """Tell whether its values under one seed have no jumps near `u`."""
    if loglik.is_exact or not axes.size:
        return True
    if loglik.resamples:
        return False
    step, loglik = _PROBE * axes.sum(axis=1) / np.sqrt(axes.shape[1]), loglik.near(u)
    for shift in 0, 2, -2:  # an edge may be at hand on one side
        values = loglik.at(u + np.outer(np.arange(-2, 3) + shift, step))
        if np.isfinite(values).all():
            return bool(abs(np.diff(values, 4)[0]) < _ROUGHNESS)
    return False
