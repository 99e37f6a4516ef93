"""The grid of the indexed kernel. Any grid is exact, so this is only about speed.

Points are whitened, and have a row for each coordinate.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.compiling import inline
from ...base.structs import Floats, Ints

MAX_DIMENSION = 3

# The grid has at most this many cells for each particle, plus a few.
_CELLS_PER_PARTICLE = 8

# Candidate cell sides, in standard deviations of the transition.
_SIDES = (0.1, 0.14, 0.2, 0.28, 0.4, 0.5, 0.65, 0.8, 1.0, 1.3)

# In two dimensions, a side over this passes four trials a draw. That pays only for a
# few particles, which leave too few draws in a small cell to be worth its menu.
_FINE, _FEW = 0.5, 500

# One trial takes about as long as listing this many cells.
_TRIAL_COST = 3

# The cloud's size is taken from about this many points.
_SAMPLE = 64


class Grid(NamedTuple):
    """Cubes of some `side` from a `corner`. Of three axes, the last d are used."""

    corner: Floats
    side: float
    shape: tuple[int, int, int]
    cutoff: float  # beyond it, all ancestors together weigh less than a near one


@inline
def lay_grid(means: Floats, N: int, d: int, ndraws: int) -> Grid:
    """Return a grid around the means of `N` ancestors."""
    cutoff = math.sqrt(2 * math.log(N) + 6)
    corner, sd, shape = np.empty(d), np.empty(d), np.ones(MAX_DIMENSION, np.int64)
    for k in range(d):
        corner[k], sd[k] = _bulk(means, k * N, N)
    side, cells = _best_side(sd, N, ndraws, cutoff) / 1.25, np.inf
    while cells > _CELLS_PER_PARTICLE * N + 4096:
        side, cells = 1.25 * side, 1.0
        for k in range(d):  # targets lie farther out, by the noise of the transition
            cells *= (8 * sd[k] + 2 * cutoff) / side + 1
    for k in range(d):
        shape[k - d] = int((8 * sd[k] + 2 * cutoff) / side) + 1
        corner[k] -= side * shape[k - d] / 2
    return Grid(corner, side, (shape[0], shape[1], shape[2]), cutoff)


@inline
def _bulk(points: Floats, first: int, n: int) -> tuple[float, float]:
    """Return the mean and the sd of a sample of some points, less its outliers."""
    mean, sd = points[first], np.inf
    for _ in range(3):
        count = total = squares = 0.0
        for j in range(first, first + n, n // _SAMPLE + 1):
            gap = points[j] - mean
            if abs(gap) <= min(3 * sd, 1e100):
                count, total, squares = count + 1, total + gap, squares + gap * gap
        shift = total / max(count, 1.0)
        mean, sd = mean + shift, math.sqrt(abs(squares / max(count, 1.0) - shift**2))
    return mean, sd


@inline
def _best_side(sd: Floats, N: int, ndraws: int, cutoff: float) -> float:
    """Balance the trials that large cells waste against listing many small ones."""
    best, least = _SIDES[0], np.inf
    for side in _SIDES:
        homes = cells = near = 1.0
        trials = float(ndraws)
        for k in range(len(sd)):
            width = 1 + 3.5 * sd[k]
            homes *= (width + 5) / side
            cells *= 1.5 * width / side
            near *= min(1.0, 2 * cutoff / (1.5 * width))
            trials *= 1 + 0.8 * side
        cost = min(homes, ndraws) * near * min(N, cells) + _TRIAL_COST * trials
        if cost < least and (side <= _FINE or len(sd) > 2 or N < _FEW):
            best, least = side, cost
    return best


@inline
def find_cells(grid: Grid, points: Floats, n: int, d: int) -> Ints:
    """Return the cell of each of `n` points. The outer cells reach to infinity."""
    cells = np.zeros(n, np.int64)
    for k in range(d):
        size, corner = grid.shape[MAX_DIMENSION - d + k], grid.corner[k]
        for i in range(n):
            place = (points[k * n + i] - corner) * (1.0 / grid.side)
            cells[i] = cells[i] * size + int(min(max(place, 0.0), size - 1.0))
    return cells
