"""The compiled core of the Gaussian couplers.

Arrays hold one coordinate a row and one draw a column, so that loops over draws use
vector instructions. The first `n` columns are plain draws. The next ``len(owner)`` are
second sides of pairs: the p-th of them is coupled to column ``owner[p]``.

A noise factor `sigma` has d rows if it is diagonal, and else d * d. The noise of a draw
or a pair depends on a key and on its number, which for column i is ``first + i``. So a
pair moves alike in any company.
"""

import numpy as np

from ..base.arrays import Array
from ..base.compiling import callback, inline
from ..base.foreign import call_for_int
from ..base.sampling import bits, normal, uniform
from ..base.vectormath import log_positive
from .factors import invert, multiply

REFLECT, REFLECT_OR_MEET, MODIFIED = range(3)

# Loops over pairs run to a multiple of this, which spares them a scalar remainder.
_LANES = 8


@inline
def couple_gaussians(
    coupler: int,
    how: int,
    mean: Array,
    sigma: Array,
    n: int,
    owner: Array,
    key: int,
    first: int,
    x: Array,
) -> tuple[Array, bool]:
    """Draw ``mean + sigma @ noise`` into `x`.

    Returns which pairs met, and whether some pair had singular noise. Such a pair
    moves independently.
    """
    d, pairs = len(mean), len(owner)
    noise, met = np.empty((d, n + pairs)), np.zeros(pairs, np.bool_)
    for k in range(d):
        stream, second_stream = bits(key, k), bits(key, d + k)
        for i in range(n):
            noise[k, i] = normal(stream, first + i)
        for p in range(pairs):
            noise[k, np.uint64(n + p)] = normal(second_stream, first + owner[p])
    arguments = (noise, mean, sigma, owner, met, np.int64(how), key, np.int64(first))
    singular = pairs > 0 and call_for_int(coupler, arguments) > 0
    width = len(sigma) // d
    for k in range(d):
        for i in range(n + pairs):
            x[k, i] = mean[k, i]
        for c in range(width):
            factor, z = sigma[k * width + c], noise[c if width > 1 else k]
            for i in range(n + pairs):
                x[k, i] += factor[i] * z[i]
        for p in range(pairs):  # equal to the last bit, not just up to rounding
            x[k, n + p] = x[k, owner[p] if met[p] else n + p]
    return met, singular


def _correlate(
    noise: Array,
    mean: Array,
    sigma: Array,
    owner: Array,
    met: Array,
    how: int,
    key: int,
    first: int,
) -> int:
    """Overwrite the independent noises of each pair with coupled ones.

    Returns the number of pairs whose noise is singular.
    """
    d, pairs = len(mean), len(owner)
    n = (pairs + _LANES - 1) & -_LANES
    a, b = np.empty(n, np.uint64), np.empty(n, np.uint64)
    for p in range(n):  # the excess repeats the last pair
        a[p] = owner[min(p, pairs - 1)]
        b[p] = noise.shape[1] - pairs + min(p, pairs - 1)
    # An allocation costs as much as a loop here, so arrays of one shape share theirs.
    # Unpacking them would hide from numba that the parts are contiguous.
    M, V, S = np.empty((4, len(sigma), n)), np.empty((7, d, n)), np.zeros((7, n))
    sigma_a, sigma_b, inverse_a, inverse_b = M[0], M[1], M[2], M[3]
    gap, z_a, z_b, common_a, common_b = V[0], V[1], V[2], V[3], V[4]
    other, point = V[5], V[6]
    log_det_a, log_det_b, b_over_a, a_over_b = S[0], S[1], S[2], S[3]
    overlap, log_u = S[4], S[5:]

    _take_columns(sigma, a, sigma_a)
    _take_columns(sigma, b, sigma_b)
    invert(sigma_a, d, inverse_a, log_det_a)
    invert(sigma_b, d, inverse_b, log_det_b)
    _take_columns(noise, a, z_a)
    # The second side's own noise is not needed, so it serves for the common point.
    _take_columns(noise, b, common_a)
    for k in range(d):
        for p in range(n):
            gap[k, p] = mean[k, a[p]] - mean[k, b[p]]
    multiply(inverse_b, gap, other)
    _reflect(z_a, other, z_b)

    _see_from(z_a, sigma_a, gap, 1.0, inverse_b, point, other, b_over_a)
    _see_from(z_b, sigma_b, gap, -1.0, inverse_a, point, other, a_over_b)
    _see_from(common_a, sigma_a, gap, 1.0, inverse_b, point, common_b, overlap)
    for k in range(2):
        stream = bits(key, 2 * d + k)
        for p in range(n):
            log_u[k, p] = log_positive(1.0 - uniform(stream, first + np.int64(a[p])))

    singular = 0
    for p in range(pairs):
        volume = log_det_a[p] - log_det_b[p]
        if not abs(volume) < np.inf:
            # NaN, from a path that blew up, is not the fault of the noise.
            singular += log_det_a[p] == -np.inf or log_det_b[p] == -np.inf
            continue
        shared = (how == MODIFIED) & (log_u[1, p] <= overlap[p] + volume)
        a_inside = log_u[0, p] <= b_over_a[p] + volume
        b_inside = log_u[0, p] <= a_over_b[p] - volume
        met[p] = a_inside & ((how == REFLECT_OR_MEET) | (shared & b_inside))
        for k in range(d):
            own_a, own_b = z_a[k, p], z_b[k, p]
            joint_a, joint_b = common_a[k, p], common_b[k, p]
            noise[k, a[p]] = joint_a if shared & a_inside else own_a
            noise[k, b[p]] = joint_b if shared & b_inside else own_b
    return singular


_compiled = callback(
    _correlate, "i8(f8[:, ::1], f8[:, ::1], f8[:, ::1], i8[::1], b1[::1], i8, i8, i8)"
)


def coupler() -> int:
    """Return the address of `_correlate`, which is long, and so is compiled once."""
    return _compiled().address


@inline
def _take_columns(rows: Array, chosen: Array, out: Array) -> None:
    for k in range(len(rows)):
        for p in range(len(chosen)):
            out[k, p] = rows[k, chosen[p]]


@inline
def _reflect(z: Array, mirror: Array, out: Array) -> None:
    """Reflect `z` in the plane whose normal is `mirror`, if that has a direction."""
    d, n = z.shape
    along, length = np.zeros(n), np.zeros(n)
    for k in range(d):
        for p in range(n):
            along[p] += mirror[k, p] * z[k, p]
            length[p] += mirror[k, p] ** 2
    for p in range(n):
        step = 2.0 * along[p] / length[p]
        along[p] = step if (length[p] > 0) & (length[p] < np.inf) else 0.0
    for k in range(d):
        for p in range(n):
            out[k, p] = z[k, p] - along[p] * mirror[k, p]


@inline
def _see_from(
    z: Array,
    sigma: Array,
    gap: Array,
    sign: float,
    inverse: Array,
    point: Array,
    other: Array,
    ratio: Array,
) -> None:
    """Find the `point` that noise `z` leads to, and the `other` side's noise for it.

    Add to `ratio` the log-density there, other over own, without the determinants.
    """
    d, n = z.shape
    multiply(sigma, z, point)
    for k in range(d):
        for p in range(n):
            point[k, p] += sign * gap[k, p]
    multiply(inverse, point, other)
    for k in range(d):
        for p in range(n):
            ratio[p] += 0.5 * (z[k, p] ** 2 - other[k, p] ** 2)
