"""Exact draws by rejection from nearby ancestors. The proof is in docs/indexed.md.

Whitened means and targets are binned in a grid. The gap between two cells bounds
the density of every pair across them. Targets propose a cell in proportion to its
weight times that bound, then an ancestor in the cell by weight.
"""

import functools
import math
from typing import Any

import numpy as np

from ..base.arrays import Array, sort_by_group
from ..base.compiling import inline, jit
from ..base.sampling import bits, fill_alias, from_alias, new_key, uniform
from ..base.vectormath import exp_negative
from ..densities.backward import CompiledDensity, Density, accepts
from .rejection import HybridKernel
from .step import Step

_MAX_DIMENSION = 3

# The grid has at most this many cells for each particle, plus a few.
_CELLS_PER_PARTICLE = 8

# Candidate cell sides, in standard deviations of the transition.
_SIDES = (0.1, 0.14, 0.2, 0.28, 0.4, 0.5, 0.65, 0.8)

# One trial takes about as long as listing this many cells.
_TRIAL_COST = 6

# Ctrl-C waits for compiled code. So when the index plainly does not help, it stops
# after about this many trials, and leaves the other draws to the direct method.
_PATIENCE = 2**26


class IndexedKernel(HybridKernel):
    """For Gaussian transitions of one covariance; otherwise hybrid rejection."""

    def attempt(
        self, step: Step, density: Density, targets: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """See `HybridKernel.attempt`."""
        if not can_index(density):
            return super().attempt(step, density, targets, rng)
        assert isinstance(density, CompiledDensity)
        law, x = density.whitened
        W, d = step.past.W, len(law.axes)
        # Beyond this distance, all ancestors together weigh less than a near one.
        reach = math.sqrt(2 * math.log(step.N) + 6)
        corner, side, shape = _lay_grid(law.loc, W, len(targets), reach)
        ncells = math.prod(shape)
        sources = sort_by_group(_cells(law.loc, corner, side, shape, law.axes), ncells)
        homes = _cells(x, corner, side, shape, law.axes)
        queue = sort_by_group(homes.take(targets), ncells)[0]
        gaps = side * np.maximum(np.arange(math.ceil(reach / side) + 2) - 1, 0)
        return _draw(
            *(law.loc, W, *sources, x, targets, homes, queue),
            *(
                0.5 * np.minimum(gaps, reach) ** 2,
                shape,
                (0,) * d,
                self.limit(step),
                new_key(rng),
            ),
        )


def can_index(density: Density) -> bool:
    """Tell whether the density is a function of the distance to a whitened mean."""
    if not isinstance(density, CompiledDensity):
        return False
    law = density.law
    gaussian = law.shapes is None and law.log_peak.ndim == 1
    return gaussian and law.loc.ndim == 2 and len(law.axes) <= _MAX_DIMENSION


def _lay_grid(
    means: Array, W: Array, ndraws: int, reach: float
) -> tuple[Array, float, tuple[int, ...]]:
    """Return the corner, cell side and 3-D shape of a grid. Any grid is exact."""
    centre, spread = _locate(means, W)
    sizes = spread.tolist()
    # Rounded to powers of 1.25, so that the choice of side can be cached.
    widths = tuple(1.25 ** round(math.log(1 + 3.5 * s, 1.25)) for s in sizes)
    side = _best_side(widths, len(W), ndraws, reach)
    # Targets lie farther out than the means, by the noise of the transition.
    spans = [8 * s + 2 * reach for s in sizes]
    limit = _CELLS_PER_PARTICLE * len(W) + 4096
    while math.prod(shape := [int(span / side) + 1 for span in spans]) > limit:
        side *= 1.25
    corner = centre - 0.5 * side * np.array(shape)
    return corner, side, (1,) * (_MAX_DIMENSION - len(shape)) + tuple(shape)


@functools.lru_cache(maxsize=256)
def _best_side(widths: tuple[float, ...], N: int, ndraws: int, reach: float) -> float:
    """Balance the trials that large cells waste against listing many small ones."""

    def cost(side: float) -> float:
        homes = min(ndraws, math.prod((w + 5) / side for w in widths))
        cells = math.prod(1.5 * w / side for w in widths)
        near = math.prod(min(1, 2 * reach / (1.5 * w)) for w in widths)
        trials = ndraws * (1 + 0.8 * side) ** len(widths)
        return homes * near * min(N, cells) + _TRIAL_COST * trials

    # In two dimensions, a side over 0.5 would pass four trials a draw.
    return min((s for s in _SIDES if s <= 0.5 or len(widths) > 2), key=cost)


@jit
def _locate(means: Array, W: Array) -> tuple[Array, Array]:
    """Return the weighted mean, and a spread that outliers hardly affect."""
    d = means.shape[1]
    centre, spread = np.zeros(d), np.zeros(d)
    for k in range(d):
        mean = deviation = 0.0
        for j in range(len(W)):
            mean += W[j] * means[j, k]
        for j in range(len(W)):
            deviation += W[j] * abs(means[j, k] - mean)
        centre[k], spread[k] = mean, min(1.25 * deviation, 1e100)
    return centre, spread


@jit
def _cells(points: Array, corner: Array, side: float, shape: Any, axes: Any) -> Array:
    """Number each point's cell. The outer cells reach to infinity."""
    d, cells = len(axes), np.empty(len(points), np.int64)
    for i in range(len(points)):
        cell = 0
        for k in range(d):
            size = shape[_MAX_DIMENSION - d + k]
            place = (points[i, k] - corner[k]) * (1.0 / side)
            cell = cell * size + int(min(max(place, 0.0), size - 1.0))
        cells[i] = cell
    return cells


@jit
def _draw(
    means: Array,
    W: Array,
    order: Array,
    start: Array,
    x: Array,
    targets: Array,
    homes: Array,
    queue: Array,
    drops: Array,
    shape: Any,
    axes: Any,
    limit: int,
    key: int,
) -> tuple[Array, int]:
    """Serve the draws in `queue`, cell by cell.

    ``drops[k]`` bounds from below how far the log-density falls across k cells along
    an axis. The last one holds for every cell outside the window.
    """
    d = len(axes)
    points, table, rank, edges, cells, mass = _index(means, W, order, start, axes)
    work = np.empty(len(cells) + 1, np.uint32)
    anywhere = np.empty(len(cells))
    total = fill_alias(mass, anywhere, work, 0, len(cells))
    # The menu of one home cell. Entry 0 stands for all that is outside its window.
    menu, floors = np.empty(len(cells) + 1, np.int64), np.empty(len(cells) + 1)
    chances, choices = np.empty(len(cells) + 1), np.empty(len(cells) + 1)
    listed = np.full(len(cells), -1)
    floors[0], chances[0] = drops[-1], total * exp_negative(-drops[-1])
    found = np.full(len(targets), -1)
    home, size, evaluations = -1, 0, 0
    for n in queue:
        if evaluations > _PATIENCE + 64 * len(queue):
            break
        i = targets[n]
        if homes[i] != home:
            home = homes[i]
            size = _list_window(home, rank, cells, drops, shape, menu, floors)
            for e in range(1, size):
                chances[e] = mass[menu[e]] * exp_negative(-floors[e])
                listed[menu[e]] = home
            fill_alias(chances, choices, work, 0, size)
        stream = bits(key, n)
        for trial in range(limit):
            evaluations += 1
            e = from_alias(choices, 0, size, uniform(stream, 4 * trial))
            c = menu[e]
            if e == 0:
                c = from_alias(anywhere, 0, len(cells), uniform(stream, 4 * trial + 1))
                if listed[c] == home:
                    continue
            j = from_alias(
                table, edges[c], edges[c + 1], uniform(stream, 4 * trial + 2)
            )
            drop = -floors[e]
            for k in range(d):
                drop += 0.5 * (x[i, k] - points[j, k]) ** 2
            if accepts(uniform(stream, 4 * trial + 3), max(drop, 0.0)):
                found[n] = order[j]
                break
    return found, evaluations


@jit
def _index(means: Array, W: Array, order: Array, start: Array, axes: Any) -> Any:
    """Sort the means by cell, and prepare to draw by weight within each cell.

    Only occupied cells are kept: ``rank[c]`` of them come before grid cell c. The r-th
    is grid cell ``cells[r]``, weighs ``mass[r]``, and holds ``edges[r]:edges[r + 1]``.
    """
    N, d = len(W), len(axes)
    points, weights = np.empty((N, d)), np.empty(N)
    for j in range(N):
        weights[j] = W[order[j]]
        for k in range(d):
            points[j, k] = means[order[j], k]
    rank = np.empty(len(start), np.int64)
    cells, edges = np.empty(N + 1, np.int64), np.empty(N + 1, np.int64)
    count = 0
    for c in range(len(start) - 1):
        rank[c], cells[count], edges[count] = count, c, start[c]
        count += start[c + 1] > start[c]
    rank[-1], edges[count] = count, N
    table, work, mass = np.empty(N), np.empty(N, np.uint32), np.empty(count)
    for r in range(count):
        mass[r] = fill_alias(weights, table, work, edges[r], edges[r + 1])
    return points, table, rank, edges, cells[:count], mass


@inline
def _list_window(
    home: int,
    rank: Array,
    cells: Array,
    drops: Array,
    shape: Any,
    menu: Array,
    floors: Array,
) -> int:
    """List from entry 1 the occupied cells near `home`, and return the menu's size."""
    radius, size = len(drops) - 2, 1
    a, rest = divmod(home, shape[1] * shape[2])
    b, c = divmod(rest, shape[2])
    for p in range(max(a - radius, 0), min(a + radius + 1, shape[0])):
        for q in range(max(b - radius, 0), min(b + radius + 1, shape[1])):
            across = drops[abs(p - a)] + drops[abs(q - b)]
            row = (p * shape[1] + q) * shape[2]
            low, high = max(c - radius, 0), min(c + radius + 1, shape[2])
            for r in range(rank[row + low], rank[row + high]):
                menu[size], floors[size] = r, across + drops[abs(cells[r] - row - c)]
                size += floors[size] < drops[-1]  # corners are left to entry 0
    return size
