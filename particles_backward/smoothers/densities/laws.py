"""The density of a location-scale transition, by its formula.

The model is then asked once for each ancestor, and not for each pair. The formula also
gives a bound, and distances that the indexed kernel can use. Tables have a row for
each coordinate, so that loops over particles use vector instructions for any d.
"""

import operator
from functools import partial
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiling import inline, lean
from ...base.structs import (
    Address,
    Floats,
    Ints,
    Packed,
    Routine,
    after,
    caller,
    struct,
    unpack,
)
from ...base.vectormath import exp_negative, log_positive
from ...reading.laws.families import GAUSSIAN, LAPLACE, LOGISTIC
from ...reading.laws.locscale import LocScale
from ...tracing import spread
from ...tracing.program import STRIDE, TILE, Code, Program, code_of, play_code
from ..blocks.step import DONE, EVERY, INVALID, Density, Function, Step, call_of_pairs
from .functions import BATCH

_EMPTY, _NO_INTS = np.empty(0), np.empty(0, np.int64)
_NO_CODE = Code(0, 0, _NO_INTS, _NO_INTS, _EMPTY, 0, _EMPTY, _EMPTY)

#: Tells whether one of `LocScale.shapes` is that of a normal law.
is_gaussian = partial(operator.is_, GAUSSIAN)


class Form(NamedTuple):
    """What is fixed of a `LocScale` in one table."""

    d: int
    is_diagonal: bool
    is_shared: bool
    is_gaussian: bool


def form_of(law: LocScale) -> Form:
    """Return that of a law."""
    shapes = law.shapes
    return Form(
        len(shapes), law.is_diagonal, law.is_shared, all(map(is_gaussian, shapes))
    )


@struct
class AncestorLaws(NamedTuple):
    """The `LocScale` of all ancestors, which `prepare` makes ready in place."""

    is_diagonal: int
    is_shared: int
    loc: Floats  # whitened, if the root is shared
    root: Floats  # inverted
    shapes: Floats
    peaks: Floats  # the log-weight; then the log-density at the location
    x: Floats  # the targets, whitened as the locations are
    bound: Floats  # the highest peak, and then the lowest
    code: Code  # what gives `as_columns`; with none, Python fills the table
    # Routines that are compiled only where they are needed.
    fill: Address
    rows: Address
    heavy_tails: Address


def new_table(
    form: Form, N: int, n: int, has_rows: bool, program: Program | None = None
) -> AncestorLaws:
    """Return room for `N` ancestors and `n` targets. Say if `EVERY` is asked for."""
    d, is_diagonal, is_shared, _ = form
    root = np.empty((*[d] * (2 - is_diagonal), 1 if is_shared else N))
    return AncestorLaws(
        *(is_diagonal, is_shared, np.empty((d, N)), root, np.empty(d), np.empty(N)),
        *(np.empty((d, n)), np.empty(2), code_of(program) if program else _NO_CODE),
        *(_fill_by_program if program else None, _rows if has_rows else None),
        None if form.is_gaussian else _HEAVY_TAILS,
    )


def density_of(table: AncestorLaws) -> Density:
    """Return the density whose laws are in a table."""
    data = Packed(table)
    values, ceilings = Function(_values, data, BATCH), Function(_ceilings, data, BATCH)
    return Density(values, ceilings, _prepare)


def fill_table(table: AncestorLaws, law: LocScale) -> None:
    """Write a law of the table's form into it."""
    if isinstance(law.loc, list):  # an array of them would take longer to make
        for k, (loc, root) in enumerate(zip(law.loc, law.root)):
            table.loc[k], table.root[k], table.shapes[k] = loc, root, law.shapes[k]
    else:
        table.loc[...], table.root[...], table.shapes[...] = law[:3]
    table.peaks[...] = law.log_weight


def as_columns(law: LocScale, n: int) -> list[Array]:
    """Return a law's entries in the order of its table, as the results of a program."""
    root = law.root if law.is_diagonal else [each for row in law.root for each in row]
    return [spread(each, n) for each in (*law.loc, *root, *law.shapes, law.log_weight)]


def prepare(data: int, step: Step) -> int:
    """Make the density ready for a step."""
    table, N, d = unpack(data, AncestorLaws), step.past.N, step.now.d
    if table.fill and call_prepare(table.fill, (data, step)) != DONE:
        return INVALID
    _invert_roots(table, N, d)
    for c in range(d):
        for i in range(step.n):
            table.x[c * step.n + i] = step.x[i * d + c]
    if table.is_shared:
        _whiten(table, step)
    faults, top, bottom = 0, -np.inf, np.inf
    for j in range(N):
        faults += not abs(table.peaks[j]) < np.inf
        top, bottom = max(top, table.peaks[j]), min(bottom, table.peaks[j])
    for j in range(d * N):
        faults += not abs(table.loc[j]) < np.inf
    for i in range(d * step.n):
        faults += not abs(table.x[i]) < np.inf
    table.bound[0], table.bound[1] = top, bottom
    return INVALID if faults else DONE


@Routine
def _fill_by_program(data: int, step: Step) -> int:
    table = unpack(data, AncestorLaws)
    code, N, d = table.code, step.past.N, step.now.d
    entries = d if table.is_diagonal else d * d
    loc = after(code.registers, d * STRIDE)
    root = after(loc, d * STRIDE)
    shapes = after(root, entries * STRIDE)
    for first in range(0, N, TILE):
        n = min(TILE, N - first)
        for c in range(d):
            for j in range(n):
                code.registers[c * STRIDE + j] = step.past.X[(first + j) * d + c]
        if not play_code(code, step.t, n, 0, 0):
            return INVALID
        _copy_rows(loc, after(table.loc, first), d, n, N)
        _copy_rows(after(shapes, d * STRIDE), after(table.peaks, first), 1, n, N)
        if not table.is_shared:
            _copy_rows(root, after(table.root, first), entries, n, N)
    if table.is_shared:
        _copy_rows(root, table.root, entries, 1, 1)
    _copy_rows(shapes, table.shapes, d, 1, 1)
    return DONE


@inline
def _copy_rows(registers: Floats, out: Floats, rows: int, n: int, length: int) -> None:
    for c in range(rows):
        for j in range(n):
            out[c * length + j] = registers[c * STRIDE + j]


@inline
def _invert_roots(table: AncestorLaws, N: int, d: int) -> None:
    """Invert them by substitution, and take their determinants out of the peaks."""
    m, R, peaks = 1 if table.is_shared else N, table.root, table.peaks
    for k in range(d):
        pivot = after(R, (k if table.is_diagonal else k * d + k) * m)
        if table.is_shared:  # then it is a constant, unless it is NaN
            peaks[0] += 0.0 * log_positive(pivot[0])
        else:
            for j in range(m):
                peaks[j] -= log_positive(pivot[j])
        for j in range(m):
            pivot[j] = 1.0 / pivot[j]
        for c in range(0 if table.is_diagonal else k):
            for j in range(m):
                total = 0.0
                for b in range(c, k):
                    total += R[(k * d + b) * m + j] * R[(b * d + c) * m + j]
                R[(k * d + c) * m + j] = -total * pivot[j]


@inline
def _whiten(table: AncestorLaws, step: Step) -> None:
    """Divide a shared root out of the locations and the targets."""
    N, d, heavy = step.past.N, step.now.d, 0
    while heavy < N - 1 and step.past.W[heavy] * N < 0.5:
        heavy += 1
    for c in range(d):  # whitening a large offset would round the gaps away
        centre = table.loc[c * N + heavy]
        for j in range(N):
            table.loc[c * N + j] -= centre
        for i in range(step.n):
            table.x[c * step.n + i] -= centre
    _multiply(table, table.loc, d, N)
    _multiply(table, table.x, d, step.n)


@inline
def _multiply(table: AncestorLaws, points: Floats, d: int, n: int) -> None:
    for k in range(d - 1, -1, -1):
        row = after(points, k * n)
        pivot = table.root[k if table.is_diagonal else k * d + k]
        for j in range(n):
            row[j] *= pivot
        for c in range(0 if table.is_diagonal else k):
            other, entry = after(points, c * n), table.root[k * d + c]
            for j in range(n):
                row[j] += entry * other[j]


@lean
def _subtract_drop(table: AncestorLaws, k: int, z: Floats, n: int, out: Floats) -> None:
    """Take from `out` how far coordinate k's log-density falls from its peak to `z`."""
    if table.shapes[k] == GAUSSIAN:
        for q in range(n):
            out[q] -= 0.5 * z[q] * z[q]
    else:
        _call_heavy_tails(table.heavy_tails, (after(table.shapes, k), z, n, out))


def _heavy_tails(shapes: Floats, z: Floats, n: int, out: Floats) -> int:
    shape = shapes[0]
    if shape == LAPLACE:
        for q in range(n):
            out[q] -= abs(z[q])
    elif shape == LOGISTIC:
        for q in range(n):
            size = abs(z[q])
            out[q] -= size + 2.0 * log_positive(0.5 + 0.5 * exp_negative(-size))
    else:
        for q in range(n):
            square = z[q] * z[q] * (1.0 / shape)
            out[q] -= 0.5 * (shape + 1.0) * log_positive(1.0 + square)
    return DONE


_HEAVY_TAILS, _call_heavy_tails = Routine(_heavy_tails), caller(_heavy_tails)


@Routine
def _values(data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats) -> int:
    table, N, d = unpack(data, AncestorLaws), step.past.N, step.now.d
    if js[0] == EVERY:
        return call_of_pairs(table.rows, (data, step, js, targets, n, out))
    is_flat, z = table.bound[0] == table.bound[1], np.empty(n)
    for q in range(n):
        out[q] = table.bound[0] if is_flat else table.peaks[js[q]]
    for k in range(d):
        x, loc = after(table.x, k * step.n), after(table.loc, k * N)
        if table.is_shared:
            for q in range(n):
                z[q] = x[targets[q]] - loc[js[q]]
        else:
            for q in range(n):
                z[q] = 0.0
            for c in range(k if table.is_diagonal else 0, k + 1):
                x, loc = after(table.x, c * step.n), after(table.loc, c * N)
                R = after(table.root, (k if table.is_diagonal else k * d + c) * N)
                for q in range(n):
                    z[q] += R[js[q]] * (x[targets[q]] - loc[js[q]])
        _subtract_drop(table, k, z, n, out)
    return DONE


@Routine
def _rows(data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats) -> int:
    table, N = unpack(data, AncestorLaws), step.past.N
    z = np.empty(N)
    for i in range(n // N):
        _row(table, step, targets[i], after(out, i * N), z)
    return DONE


@inline
def _row(table: AncestorLaws, step: Step, target: int, out: Floats, z: Floats) -> None:
    """Write the values of all ancestors at one target. `z` is room for N."""
    N, d = step.past.N, step.now.d
    for j in range(N):
        out[j] = table.peaks[j]
    for k in range(d):
        x, loc = table.x[k * step.n + target], after(table.loc, k * N)
        if table.is_shared:
            for j in range(N):
                z[j] = x - loc[j]
        else:
            for j in range(N):
                z[j] = 0.0
            for c in range(k if table.is_diagonal else 0, k + 1):
                x, loc = table.x[c * step.n + target], after(table.loc, c * N)
                R = after(table.root, (k if table.is_diagonal else k * d + c) * N)
                for j in range(N):
                    z[j] += R[j] * (x - loc[j])
        _subtract_drop(table, k, z, N, out)


@Routine
def _ceilings(
    data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    bound = unpack(data, AncestorLaws).bound[0]
    for q in range(n):
        out[q] = bound
    return DONE


_prepare, call_prepare = Routine(prepare), caller(prepare)
