"""Shares of the score: the slopes of the log-likelihood, split among the data.

Each source returns a row for each time, stretch or unit, and a column for each axis.
The rows add up to the slopes, and are nearly uncorrelated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from .surface import Surface


class Shares(NamedTuple):
    """The `rows`, and the least that the values show each axis to bend."""

    rows: Array
    least_bends: Array | float = 0.0


#: Of a surface at a point, along some axes, given the sd of its values.
Source = Callable[[Surface, Array, Array, float], Shares]

# The step of a difference, in standard errors.
_STEP = 1e-3

#: A noisy difference spans a step over which the surface bends by so many sd of noise.
BENDS = 6

#: A far larger sd of the log-likelihood than this comes from filters that lose track.
TRACKING = 5.0


def by_differences(surface: Surface, u: Array, axes: Array, noise: float) -> Shares:
    """Return those of the values: by short steps, or both ways by long ones if noisy.

    Where the model ends on one side, the other is taken alone.
    """
    centre, h = surface.terms(u), np.sqrt(1 + BENDS * noise) if noise else _STEP

    def slope(axis: Array) -> Array:
        sides = ((surface.terms(u + s * axis) - centre) / s for s in (h, -h))
        valid = filter(all_finite, sides)
        found = list(valid) if noise else [next(valid, 0 * centre)]
        return np.mean(found or [0 * centre], axis=0)

    return Shares(np.column_stack(list(map(slope, axes.T))))
