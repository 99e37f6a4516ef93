"""A bank of square-root Kalman filters, one in each lane of some vectors.

Every normal quantity is a row: a mean, and loadings on independent standard normals.
One operation does all the work. To `condition` on a row is to project it out of the
others, which is modified Gram-Schmidt, or Potter's update. No covariance is formed, so
a vague prior loses no digits, and a singular one needs no case of its own.

The rows are the linear coordinates before a move and after it, then the sampled ones
that move with them, and last the observations.
"""

import math
from typing import NamedTuple

from ...base.compiling import inline
from ...base.structs import Floats, Indices, Ints, after, struct
from ...base.vectormath import log_positive
from ...reading.laws.formulas import HALF_LOG_2PI
from ...tracing.program import STRIDE, Code, play_code

#: Filters side by side: enough to hide each loop's set-up, and few for the first cache.
LANES = 128

#: The vectors in `Bank.scratch`.
SD, INVERSE, SHOCK, GAIN, FLOOR, LOG_WEIGHT, SPARE = range(7)


@struct
class Equation(NamedTuple):
    """A traced `Form`, with the slopes of some of its coordinates.

    Its registers are xp, x, the normals and the latent draws; and then its coordinates,
    the latent draws, the log-weight, any data, and the slopes.
    """

    code: Code
    latents: int
    latents_in: int  # the first register of each part
    values: int
    latents_out: int
    slopes: int
    # Its rows of the bank, and the coordinate that each is.
    first: int
    rows: int
    places: Ints
    # Its slopes are in so many of the first rows, and then in its own normals. Those
    # have the columns of the same numbers as its rows.
    sources: int


@struct
class Bank(NamedTuple):
    """A model, and room for its filters.

    A particle is `width` floats: its whole state, the mean of the linear part, the
    lower triangle of its root, and the latent draws of its move and its observation.
    """

    d: int
    linear: int  # how many coordinates are
    width: int
    move: Equation
    sight: Equation
    sees_past: int  # whether the observation reads the previous state
    rows: int
    columns: int
    mean: Floats  # (rows, LANES)
    root: Floats  # (rows, columns, LANES)
    is_used: Ints  # (rows, columns): entries that are not are zero, and hold rubbish
    is_open: Ints  # (rows,): those that are still to be conditioned
    scratch: Floats
    n: Ints  # the lanes in use


@inline
def lanes(vectors: Floats, k: int) -> Floats:
    """Return the k-th of some vectors."""
    return after(vectors, k * LANES)


@inline
def register(equation: Equation, k: int) -> Floats:
    """Return the k-th register of an equation."""
    return after(equation.code.registers, k * STRIDE)


@inline
def copy(b: Bank, source: Floats, target: Floats) -> None:
    """Copy a vector."""
    for i in range(b.n[0]):
        target[i] = source[i]


@inline
def fill(b: Bank, target: Floats, value: float) -> None:
    """Give all lanes one value."""
    for i in range(b.n[0]):
        target[i] = value


@inline
def gather(X: Floats, width: int, rows: Ints, n: int, out: Floats) -> None:
    """Copy an entry of `n` rows of a table."""
    for i in range(n):
        out[i] = X[rows[i] * width]


@inline
def _any(vector: Floats, n: int) -> bool:
    count = 0
    for i in range(n):
        count += vector[i] != 0.0
    return count > 0


@inline
def load(b: Bank, X: Floats, js: Ints | Indices, n: int) -> None:
    """Put the particles `js` in the first rows, and in the move's inputs."""
    nz, b.n[0] = b.linear, n
    for k in range(b.d):
        gather(after(X, k), b.width, js, n, register(b.move, k))
    entry = after(X, b.d + nz)
    for row in range(nz):
        gather(after(X, b.d + row), b.width, js, n, lanes(b.mean, row))
        copy(b, lanes(b.mean, row), register(b.move, b.move.places[row]))
        for c in range(b.columns):
            at = row * b.columns + c
            if c <= row:
                gather(entry, b.width, js, n, lanes(b.root, at))
                entry = after(entry, 1)
            b.is_used[at] = c <= row and _any(lanes(b.root, at), n)


@inline
def _add_multiple(b: Bank, source: int, factor: Floats, row: int) -> None:
    for c in range(b.columns):
        old, new = source * b.columns + c, row * b.columns + c
        if not b.is_used[old]:
            continue
        v, w = lanes(b.root, old), lanes(b.root, new)
        if b.is_used[new]:
            for i in range(b.n[0]):
                w[i] += factor[i] * v[i]
        else:
            b.is_used[new] = 1
            for i in range(b.n[0]):
                w[i] = factor[i] * v[i]


@inline
def _add_rows(b: Bank, eq: Equation, n: int) -> None:
    """Write the rows of an equation that has been played, and add its log-weight."""
    for k in range(eq.rows):
        row, slopes = eq.first + k, eq.slopes + k * (eq.sources + eq.rows)
        copy(b, register(eq, eq.values + eq.places[k]), lanes(b.mean, row))
        b.is_open[row] = 1
        for c in range(b.columns):
            at, own = row * b.columns + c, c - eq.first
            slope = register(eq, slopes + eq.sources + own)
            b.is_used[at] = 0 <= own < eq.rows and _any(slope, n)
            if b.is_used[at]:
                copy(b, slope, lanes(b.root, at))
        for source in range(eq.sources):
            slope = register(eq, slopes + source)
            if _any(slope, n):
                _add_multiple(b, source, slope, row)
    total, term = (
        lanes(b.scratch, LOG_WEIGHT),
        register(eq, eq.latents_out + eq.latents),
    )
    for i in range(b.n[0]):
        total[i] += term[i]


@inline
def pivot(b: Bank, row: int) -> None:
    """Close a row, and find its `SD`, with a noise of `FLOOR`, and the `INVERSE`."""
    sd, inverse = lanes(b.scratch, SD), lanes(b.scratch, INVERSE)
    floor = lanes(b.scratch, FLOOR)
    b.is_open[row] = 0
    for i in range(b.n[0]):
        sd[i] = floor[i] * floor[i]
    for at in range(row * b.columns, (row + 1) * b.columns):
        if b.is_used[at]:
            v = lanes(b.root, at)
            for i in range(b.n[0]):
                sd[i] += v[i] * v[i]
    for i in range(b.n[0]):
        sd[i] = math.sqrt(sd[i])
        inverse[i] = 1 / sd[i] if sd[i] > 0 else 0.0


@inline
def find_gain(b: Bank, row: int, other: int) -> bool:
    """Find the `GAIN` of another row on the pivot's shock, and tell if it has any."""
    gain, found = lanes(b.scratch, GAIN), False
    fill(b, gain, 0.0)
    for c in range(b.columns):
        one, two = row * b.columns + c, other * b.columns + c
        if b.is_used[one] and b.is_used[two]:
            v, w, found = lanes(b.root, one), lanes(b.root, two), True
            for i in range(b.n[0]):
                gain[i] += v[i] * w[i]
    inverse = lanes(b.scratch, INVERSE)
    for i in range(b.n[0] * found):
        gain[i] *= inverse[i]
    return found


@inline
def project(b: Bank, row: int, other: int, share: Floats) -> None:
    """Take the pivot out of another row: `share` of it for each unit of `GAIN`."""
    gain = lanes(b.scratch, GAIN)
    for i in range(b.n[0]):
        gain[i] *= -share[i]
    _add_multiple(b, row, gain, other)


@inline
def condition(b: Bank, row: int) -> None:
    """Move the pivot by its `SHOCK`, and update the open rows."""
    sd, floor = lanes(b.scratch, SD), lanes(b.scratch, FLOOR)
    shock, gain = lanes(b.scratch, SHOCK), lanes(b.scratch, GAIN)
    share, mean = lanes(b.scratch, SPARE), lanes(b.mean, row)
    for i in range(b.n[0]):
        share[i] = 1 / (sd[i] + floor[i]) if sd[i] > 0 else 0.0
        mean[i] += sd[i] * shock[i]
    for other in range(b.rows):
        if b.is_open[other] and find_gain(b, row, other):
            mean = lanes(b.mean, other)
            for i in range(b.n[0]):
                mean[i] += gain[i] * shock[i]
            project(b, row, other, share)


@inline
def meet(b: Bank, row: int, value: Floats) -> None:
    """Condition on the `value` of a row, and add its density to the `LOG_WEIGHT`."""
    pivot(b, row)
    sd, inverse = lanes(b.scratch, SD), lanes(b.scratch, INVERSE)
    shock, total = lanes(b.scratch, SHOCK), lanes(b.scratch, LOG_WEIGHT)
    mean = lanes(b.mean, row)
    for i in range(b.n[0]):
        shock[i] = (value[i] - mean[i]) * inverse[i]
    for i in range(b.n[0]):
        total[i] -= 0.5 * shock[i] * shock[i] + log_positive(sd[i]) + HALF_LOG_2PI
    condition(b, row)


@inline
def predict(b: Bank, t: int, n: int, key: int, first: int, keeps_past: bool) -> bool:
    """Play the move, and tell whether it could be. The `LOG_WEIGHT` starts anew."""
    if not play_code(b.move.code, t, n, key, first):
        return False
    fill(b, lanes(b.scratch, LOG_WEIGHT), 0.0)
    for row in range(b.rows):
        b.is_open[row] = keeps_past and row < b.linear
    _add_rows(b, b.move, n)
    return True


@inline
def _lose_the_noiseless(b: Bank, k: int) -> None:
    """Give no weight where column k has no noise: it might be known up to rounding."""
    sight, total = b.sight, lanes(b.scratch, LOG_WEIGHT)
    slopes = sight.slopes + k * (sight.sources + sight.rows)
    noise = register(sight, slopes + sight.sources + k)
    for i in range(b.n[0]):
        total[i] = total[i] if noise[i] != 0.0 else -math.inf


@inline
def observe(b: Bank, t: int, n: int, key: int, first: int) -> bool:
    """Play the observation at the present means, and condition on the data."""
    move, sight = b.move, b.sight
    for k in range(b.d):
        copy(b, register(move, k), register(sight, k))
        copy(b, register(move, move.values + k), register(sight, b.d + k))
    for k in range(move.rows):
        copy(b, lanes(b.mean, move.first + k), register(sight, b.d + move.places[k]))
    for k in range(b.linear):
        copy(b, lanes(b.mean, k), register(sight, move.places[k]))
    if not play_code(sight.code, t, n, key, first):
        return False
    _add_rows(b, sight, n)
    fill(b, lanes(b.scratch, FLOOR), 0.0)
    for k in range(sight.rows):
        y = register(sight, sight.latents_out + sight.latents + 1 + k)
        b.is_open[sight.first + k] = 0
        if y[0] == y[0]:
            meet(b, sight.first + k, y)
            _lose_the_noiseless(b, k)
    return True
