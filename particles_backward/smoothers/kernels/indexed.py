"""Exact draws by rejection from nearby ancestors. The proof is in docs/methods.md.

Whitened means and targets are binned in a grid. The gap between two cells bounds
the density of every pair across them. Targets propose a cell in proportion to its
weight times that bound, then an ancestor in the cell by weight.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, sort_by_group
from ...base.compiling import inline, jit, map_slices
from ...base.sampling import bits, fill_alias, from_alias, new_key, uniform
from ...base.vectormath import exp_negative
from ..densities.backward import CompiledDensity, Density
from .rejection import HybridKernel
from .step import Step

_MAX_DIMENSION = 3

# The grid has at most this many cells for each particle, plus a few.
_CELLS_PER_PARTICLE = 8

# Candidate cell sides, in standard deviations of the transition.
_SIDES = (0.1, 0.14, 0.2, 0.28, 0.4, 0.5, 0.65, 0.8)

# One trial takes about as long as listing this many cells.
_TRIAL_COST = 3

# Ctrl-C waits for compiled code. So a draw gets at most this many trials, and where
# the index plainly does not help, the direct method takes over.
_MAX_TRIALS = 2**12


class IndexedKernel(HybridKernel):
    """For Gaussian transitions of one covariance; otherwise hybrid rejection."""

    def attempt(
        self, step: Step, density: Density, targets: Array, rng: np.random.Generator
    ) -> tuple[Array, int]:
        """See `HybridKernel.attempt`."""
        if not _can_index(density):
            return super().attempt(step, density, targets, rng)
        assert isinstance(density, CompiledDensity)
        law, x = density.whitened
        # Beyond this distance, all ancestors together weigh less than a near one.
        cutoff = math.sqrt(2 * math.log(step.N) + 6)
        corner, side, shape = _lay_grid(law.loc, len(targets), cutoff)
        ncells, axes = math.prod(shape), law.axes
        sources = sort_by_group(_cells(law.loc, corner, side, shape, axes), ncells)
        index = _Index(*_build(law.loc, step.past.W, *sources, axes))
        homes = _cells(x, corner, side, shape, axes).take(targets)
        queue = sort_by_group(homes, ncells)[0]
        gaps = side * np.maximum(np.arange(math.ceil(cutoff / side) + 2) - 1, 0)
        drops = 0.5 * np.minimum(gaps, cutoff) ** 2
        found = np.full(len(targets), -1)
        serve = functools.partial(
            _serve,
            *(index, x, targets, homes, queue, drops, shape, axes),
            *(min(self.limit(step), _MAX_TRIALS), new_key(rng), found),
        )
        return found, sum(map_slices(serve, len(targets), 40 * len(targets)))


class _Index(NamedTuple):
    """The ancestors, sorted by cell. Only occupied cells are kept."""

    order: Array  # the ancestor at each place
    points: Array  # its whitened mean
    table: Array  # alias tables, one for each cell
    rank: Array  # for each cell of the grid, how many occupied ones come before
    cells: Array  # for each occupied cell: its number in the grid,
    edges: Array  # its first place,
    mass: Array  # and its weight
    anywhere: Array  # the alias table of those weights


def _can_index(density: Density) -> bool:
    """Tell whether the density is a function of the distance to a whitened mean."""
    if not isinstance(density, CompiledDensity):
        return False
    law = density.law
    gaussian = law.shapes is None and law.log_peak.ndim == 1
    return gaussian and law.loc.ndim == 2 and len(law.axes) <= _MAX_DIMENSION


def _lay_grid(
    means: Array, ndraws: int, cutoff: float
) -> tuple[Array, float, tuple[int, ...]]:
    """Return the corner, cell side and 3-D shape of a grid. Any grid is exact."""
    ranked = np.sort(means[:: len(means) // 128 + 1], axis=0)
    trim = len(ranked) // 40  # leaves two standard deviations either side, no outliers
    low, high = ranked[trim].tolist(), ranked[-1 - trim].tolist()
    sizes = [min((b - a) / 4, 1e100) for a, b in zip(low, high)]
    # Rounded to powers of 1.25, so that the choice of side can be cached.
    widths = tuple(1.25 ** round(math.log(1 + 3.5 * s, 1.25)) for s in sizes)
    side = _best_side(widths, len(means), ndraws, cutoff)
    # Targets lie farther out than the means, by the noise of the transition.
    spans = [8 * s + 2 * cutoff for s in sizes]
    limit = _CELLS_PER_PARTICLE * len(means) + 4096
    while math.prod(shape := [int(span / side) + 1 for span in spans]) > limit:
        side *= 1.25
    corner = np.array([(a + b - side * n) / 2 for a, b, n in zip(low, high, shape)])
    return corner, side, (1,) * (_MAX_DIMENSION - len(shape)) + tuple(shape)


@functools.lru_cache(maxsize=256)
def _best_side(widths: tuple[float, ...], N: int, ndraws: int, cutoff: float) -> float:
    """Balance the trials that large cells waste against listing many small ones."""

    def cost(side: float) -> float:
        homes = min(ndraws, math.prod((w + 5) / side for w in widths))
        cells = math.prod(1.5 * w / side for w in widths)
        near = math.prod(min(1, 2 * cutoff / (1.5 * w)) for w in widths)
        trials = ndraws * (1 + 0.8 * side) ** len(widths)
        return homes * near * min(N, cells) + _TRIAL_COST * trials

    # In two dimensions, a side over 0.5 would pass four trials a draw.
    return min((s for s in _SIDES if s <= 0.5 or len(widths) > 2), key=cost)


@jit
def _cells(points: Array, corner: Array, side: float, shape: Any, axes: Any) -> Array:
    """Find each point's cell. The outer cells reach to infinity."""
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
def _build(means: Array, W: Array, order: Array, start: Array, axes: Any) -> Any:
    """Return the fields of an `_Index`."""
    N, d = len(W), len(axes)
    points, weights = np.empty((N, d)), np.empty(N)
    for j in range(N):
        source = np.uint64(order[j])
        weights[j] = W[source]
        for k in range(d):
            points[j, k] = means[source, k]
    rank = np.empty(len(start), np.int64)
    room = min(N, len(start)) + 1
    cells, edges = np.empty(room, np.int64), np.empty(room, np.int64)
    count = 0
    for c in range(len(start) - 1):
        rank[c], cells[count], edges[count] = count, c, start[c]
        count += start[c + 1] > start[c]
    rank[-1], edges[count] = count, N
    table, anywhere = np.empty(N, np.int64), np.empty(count, np.int64)
    work, mass = np.empty(N, np.uint32), np.empty(count)
    for r in range(count):
        mass[r] = fill_alias(weights, table, work, edges[r], edges[r + 1])
    fill_alias(mass, anywhere, work, 0, count)
    return order, points, table, rank, cells, edges, mass, anywhere


@jit
def _serve(
    index: _Index,
    x: Array,
    targets: Array,
    homes: Array,
    queue: Array,
    drops: Array,
    shape: Any,
    axes: Any,
    limit: int,
    key: int,
    found: Array,
    start: int,
    stop: int,
) -> int:
    """Make the draws ``queue[start:stop]``, which are sorted by home cell.

    ``drops[k]`` bounds from below how far the log-density falls across k cells along
    an axis. The last one holds for every cell outside the window.
    """
    order, points, table, rank, cells, edges, mass, anywhere = index
    # The menu of one home cell. Entry 0 stands for all that is outside its window.
    menu, choices = np.zeros(len(mass) + 1, np.int64), np.empty(len(mass) + 1, np.int64)
    floors, chances = np.empty(len(menu)), np.empty(len(menu))
    work, listed = np.empty(len(menu), np.uint32), np.full(len(mass), -1)
    floors[0], chances[0] = drops[-1], mass.sum() * exp_negative(-drops[-1])
    pending, evaluations = np.empty(stop - start, np.uint64), 0
    while start < stop:
        home, waiting = homes[queue[start]], 0
        while start < stop and homes[queue[start]] == home:
            pending[waiting] = queue[start]
            start, waiting = start + 1, waiting + 1
        size = _list_window(home, rank, cells, drops, shape, menu, floors)
        for e in range(1, size):
            chances[e], listed[menu[e]] = mass[menu[e]], home
        for e in range(1, size):
            chances[e] *= exp_negative(-floors[e])
        fill_alias(chances, choices, work, 0, size)
        # In rounds, with no branch on the outcome, so that trials overlap in the CPU.
        for trial in range(limit):
            stream, refused = bits(key, trial), 0
            for p in range(waiting):
                n = pending[p]
                draw = 4 * np.int64(n)
                entry = np.uint64(from_alias(choices, 0, size, bits(stream, draw)))
                c, valid = menu[entry], True
                if entry == 0:
                    c = from_alias(anywhere, 0, len(mass), bits(stream, draw + 1))
                    valid = listed[c] != home
                first, end = edges[np.uint64(c)], edges[np.uint64(c + 1)]
                j = np.uint64(from_alias(table, first, end, bits(stream, draw + 2)))
                i, excess = np.uint64(targets[n]), floors[entry]
                for k in range(len(axes)):
                    excess -= 0.5 * (x[i, k] - points[j, k]) ** 2
                accept = valid & (uniform(stream, draw + 3) < exp_negative(excess))
                found[n] = (order[j] + 1) * accept - 1
                pending[refused] = n
                refused += not accept
            evaluations, waiting = evaluations + waiting, refused
            if not waiting:
                break
    return evaluations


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
