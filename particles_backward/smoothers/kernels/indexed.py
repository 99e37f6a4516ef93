"""Exact draws by rejection from nearby ancestors. The proof is in docs/methods.md.

Whitened means and targets are binned in a grid. The gap between two cells bounds
the density of every pair across them. Targets propose a cell in proportion to its
weight times that bound, then an ancestor in the cell by weight.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import sort_by_group
from ...base.compiling import inline
from ...base.sampling import bits, fill_alias, from_alias, uniform
from ...base.structs import Floats, Ints, Routine, unpack
from ...base.vectormath import exp_negative
from ...reading.laws.families import GAUSSIAN
from ..blocks.step import DONE, EVALUATIONS, RAISED, UNFINISHED, Step, must_stop
from ..densities.laws import AncestorLaws
from .compiled import GIVEN_UP
from .direct import draw_directly
from .grid import MAX_DIMENSION, Grid, find_cells, lay_grid
from .rejection import HybridKernel, reject

# Where the index plainly does not help, the direct method takes over.
_MAX_TRIALS = 2**12


class _Index(NamedTuple):
    """The ancestors, sorted by cell. Only occupied cells are kept."""

    order: Ints  # the ancestor at each place
    points: Floats  # its whitened mean
    table: Ints  # alias tables, one for each cell
    rank: Ints  # for each cell of the grid, how many occupied ones come before
    cells: Ints  # for each occupied cell: its number in the grid,
    edges: Ints  # its first place,
    mass: Floats  # and its weight
    anywhere: Ints  # the alias table of those weights


@Routine
def _draw_nearby(step: Step, start: int, stop: int) -> int:
    if not step.density.prepare:
        return UNFINISHED
    law, N, d = unpack(step.density.values.data, AncestorLaws), step.past.N, step.now.d
    if not _is_radial(law, d):
        return UNFINISHED
    grid = lay_grid(law.loc, N, d, step.ndraws * step.total)
    size = grid.shape[0] * grid.shape[1] * grid.shape[2]
    index = _build(step, law.loc, *sort_by_group(find_cells(grid, law.loc, N, d), size))
    homes = find_cells(grid, law.x, step.n, d)
    return _serve(step, grid, index, law.x, homes, sort_by_group(homes, size)[0])


@inline
def _is_radial(law: AncestorLaws, d: int) -> bool:
    """Tell whether the density is a function of the distance to a whitened mean."""
    fits = law.is_shared != 0 and law.bound[0] == law.bound[1] and d <= MAX_DIMENSION
    for k in range(d):
        fits &= law.shapes[k] == GAUSSIAN
    return fits


@inline
def _build(step: Step, means: Floats, order: Ints, start: Ints) -> _Index:
    N, d = step.past.N, step.now.d
    points, weights = np.empty((N, d)), np.empty(N)
    for j in range(N):
        weights[j] = step.past.W[order[j]]
        for k in range(d):
            points[j, k] = means[k * N + order[j]]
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
    return _Index(order, points, table, rank, cells, edges, mass, anywhere)


@inline
def _serve(
    step: Step, grid: Grid, index: _Index, x: Floats, homes: Ints, queue: Ints
) -> int:
    """Make the draws of the targets in `queue`, which are sorted by home cell."""
    order, points, table, rank, cells, edges, mass, anywhere = index
    n, d, drops = step.n, step.now.d, _drops(grid)
    # The menu of one home cell. Entry 0 stands for all that is outside its window.
    menu, choices = np.zeros(len(mass) + 1, np.int64), np.empty(len(mass) + 1, np.int64)
    floors, chances = np.empty(len(menu)), np.empty(len(menu))
    work, listed = np.empty(len(menu), np.uint32), np.full(len(mass), -1)
    floors[0], chances[0] = drops[-1], mass.sum() * exp_negative(-drops[-1])
    pending = np.empty((step.ndraws * n, 2), np.int64)
    start, outcome = 0, DONE
    while start < n:
        home, waiting, trials = homes[queue[start]], 0, 0
        while start < n and homes[queue[start]] == home:
            for r in range(step.ndraws):
                pending[waiting, 0], pending[waiting, 1] = queue[start], r
                waiting += 1
            start += 1
        size = _list_window(home, rank, cells, drops, grid.shape, menu, floors)
        for e in range(1, size):
            chances[e], listed[menu[e]] = mass[menu[e]], home
        for e in range(1, size):
            chances[e] *= exp_negative(-floors[e])
        fill_alias(chances, choices, work, 0, size)
        # In rounds, with no branch on the outcome, so that trials overlap in the CPU.
        for trial in range(min(step.limit, _MAX_TRIALS)):
            stream, refused = bits(step.key, trial), np.uint64(0)
            for p in range(waiting):
                i, r = pending[p, 0], pending[p, 1]
                draw = 4 * ((step.first + i) * step.ndraws + r)
                entry = np.uint64(from_alias(choices, 0, size, bits(stream, draw)))
                c, valid = menu[entry], True
                if entry == 0:
                    c = from_alias(anywhere, 0, len(mass), bits(stream, draw + 1))
                    valid = listed[c] != home
                first, end = edges[np.uint64(c)], edges[np.uint64(c + 1)]
                j = np.uint64(from_alias(table, first, end, bits(stream, draw + 2)))
                excess = floors[entry]
                for k in range(d):
                    excess -= 0.5 * (x[k * n + i] - points[j, k]) ** 2
                accept = valid & (uniform(stream, draw + 3) < exp_negative(excess))
                step.ancestors[r * n + i] = (order[j] - GIVEN_UP) * accept + GIVEN_UP
                pending[refused, 0], pending[refused, 1] = i, r
                refused += np.uint64(not accept)
            trials, waiting = trials + waiting, int(np.int64(refused))
            if not waiting:
                break
        step.counts[EVALUATIONS] += trials
        outcome = UNFINISHED if waiting else outcome
        if must_stop(step, trials):
            return RAISED
    return outcome


@inline
def _drops(grid: Grid) -> Floats:
    """Bound from below how far the log-density falls across 0, 1, ... cells of an axis.

    The last bound holds for every cell outside the window.
    """
    drops = np.empty(math.ceil(grid.cutoff / grid.side) + 2)
    for k in range(len(drops)):
        drops[k] = 0.5 * min(grid.side * max(k - 1, 0), grid.cutoff) ** 2
    return drops


@inline
def _list_window(
    home: int,
    rank: Ints,
    cells: Ints,
    drops: Floats,
    shape: tuple[int, int, int],
    menu: Ints,
    floors: Floats,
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


class IndexedKernel(HybridKernel):
    """For Gaussian transitions of one covariance; otherwise hybrid rejection."""

    stages = (_draw_nearby, reject, draw_directly)
    proposes_by_weight = False  # but where the index fails

    def nanoseconds(self, N: int) -> float:
        """See `CompiledKernel.nanoseconds`."""
        return 40.0 * self.ndraws
