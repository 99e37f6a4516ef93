"""The compiled log-density of location-scale laws, and the loops over it."""

import math
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.compiling import inline, jit
from ...base.vectormath import exp_negative, log_positive

# Codes for the law of a standardised coordinate. A positive finite number stands
# for a Student law with that many degrees of freedom.
GAUSSIAN, LAPLACE, LOGISTIC = math.inf, -1.0, -2.0


class LocScale(NamedTuple):
    """One law per particle, under which some ``z`` has independent coordinates.

    ``z = inv_chol @ (inv_scale * (x - loc))``. Each array has one row per particle,
    or is 1-D if all particles share it. numba compiles a version of each loop for
    the combination at hand, so a part that is None or shared costs nothing.
    """

    loc: Array
    inv_scale: Array | None
    inv_chol: Array | None  # lower triangular, each matrix flattened
    log_peak: Array  # the log-density at z = 0, where it is largest; one column
    shapes: Array | None  # a code for each coordinate; None if all are Gaussian
    axes: Any  # from axes_of(d)


@inline
def entry(a: Array, j: int, k: int) -> float:
    """Return entry `k` of a parameter for particle `j`."""
    if a.ndim == 1:
        return a[np.uint64(k)]
    return a[np.uint64(j), np.uint64(k)]  # unsigned: no test for negative indices


@inline
def _scaled(x: Array, i: int, j: int, k: int, loc: Array, inv_scale: Any) -> float:
    gap = entry(x, i, k) - entry(loc, j, k)
    if inv_scale is not None:
        gap *= entry(inv_scale, j, k)
    return gap


@inline
def _standardised(
    x: Array, i: int, j: int, k: int, d: int, loc: Array, inv_scale: Any, inv_chol: Any
) -> float:
    if inv_chol is None:
        return _scaled(x, i, j, k, loc, inv_scale)
    z = 0.0
    for m in range(d):  # a fixed length, so that the loop is unrolled
        if m <= k:
            z += entry(inv_chol, j, k * d + m) * _scaled(x, i, j, m, loc, inv_scale)
    return z


@inline
def _drop_from_peak(z: float, shapes: Any, k: int) -> float:
    if shapes is None:
        return 0.5 * z * z
    shape = shapes[k]
    if shape == GAUSSIAN:
        return 0.5 * z * z
    if shape == LAPLACE:
        return abs(z)
    if shape == LOGISTIC:
        return abs(z) + 2.0 * log_positive(0.5 + 0.5 * exp_negative(-abs(z)))
    return 0.5 * (shape + 1.0) * log_positive(1.0 + z * z * (1.0 / shape))


@inline
def log_density(law: LocScale, j: int, x: Array, i: int) -> float:
    """Return the log-density of ``x[i]`` under the law of particle `j`."""
    d = len(law.axes)
    value = entry(law.log_peak, j, 0)
    for k in range(d):
        z = _standardised(x, i, j, k, d, law.loc, law.inv_scale, law.inv_chol)
        value -= _drop_from_peak(z, law.shapes, k)
    return value


@jit
def log_all(law: LocScale, N: int, x: Array, targets: Array) -> Array:
    """Return the log-density of each of ``x[targets]`` under each of the N laws."""
    out = np.empty((len(targets), N))
    for r in range(len(targets)):
        point, row = x[targets[r]], out[r]
        for j in range(N):
            row[j] = log_density(law, j, point, 0)
    return out


@jit
def whiten(law: LocScale, centre: Array, x: Array) -> Array:
    """Standardise `x` about `centre`, for laws that share their scale."""
    d = len(law.axes)
    out = np.empty((len(x), d))
    for i in range(len(x)):
        for k in range(d):
            out[i, k] = _standardised(
                x, i, 0, k, d, centre, law.inv_scale, law.inv_chol
            )
    return out


@jit
def invert_scales(scale: Array, log_peak: float) -> tuple[Array, Array]:
    """Invert (n, d) scales, and return the log-peaks, given that at scale 1."""
    n, d = scale.shape
    flat = scale.reshape(n * d)
    inverse, logs = np.empty(n * d), np.empty(n * d)
    for i in range(n * d):
        inverse[i], logs[i] = 1.0 / flat[i], log_positive(flat[i])
    peaks = np.full(n, log_peak)
    for k in range(d):
        for i in range(n):
            peaks[i] -= logs[i * d + k]
    return inverse.reshape(n, d), peaks.reshape(n, 1)


@jit
def invert_triangles(L: Array, log_peak: float) -> tuple[Array, Array]:
    """Do the same for (n, d, d) Cholesky factors."""
    n, d, _ = L.shape
    inverse, peaks = np.zeros((n, d * d)), np.full((n, 1), log_peak)
    for i in range(n):
        for k in range(d):
            peaks[i, 0] -= log_positive(L[i, k, k])
            for m in range(k + 1):
                value = 1.0 if m == k else 0.0
                for c in range(m, k):
                    value -= L[i, k, c] * inverse[i, c * d + m]
                inverse[i, k * d + m] = value / L[i, k, k]
    return inverse, peaks
