"""The density and the sampler of multivariate normal laws, in code that can be traced.

The work is on arrays with a row for each coordinate, since NumPy is slow along a
short last axis.
"""

import functools

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import Noise, derived, is_constant
from .formulas import HALF_LOG_2PI
from .parameters import fitted
from .ranges import require

NORMALS = (dists.MvNormal, dists.VaryingCovNormal)


def rows(value: Array | float, n: int, d: int) -> Array:
    """Return what broadcasts to (n, d) as what broadcasts to (d, n)."""
    array = fitted(value, n, d)
    if array.ndim == 2:
        return array.T.copy()
    return array[:, None] if array.ndim else array


def read(dist: Law, family: type | None, n: int) -> tuple[Array, Array, Array]:
    """Return loc and scale as `rows`, and the Cholesky factor or one a particle."""
    d = dist.L.shape[-1]
    if issubclass(type(dist.L), np.ndarray) and dist.L.shape == (d, d):
        L = np.asarray(dist.L, float)
    else:
        L = fitted(dist.L, n, d, d)
    scale = dist.scale if family is dists.MvNormal else 1.0
    return rows(dist.loc, n, d), rows(scale, n, d), L


def draw(dist: Law, family: type | None, noise: Noise) -> Array:
    """Return a draw for each particle."""
    loc, scale, L = read(dist, family, noise.n)
    d = L.shape[-1]
    z = noise.normal(d)
    if L.ndim == 2:
        z = L @ z
    else:
        z = np.stack([sum(L[:, i, k] * z[k] for k in range(i + 1)) for i in range(d)])
    return (loc + _scaled(z, require(scale, 0.0))).T.copy()


def _scaled(z: Array, scale: Array) -> Array:
    return z if isinstance(scale, float) and scale == 1 else z * scale


def logpdf(
    dist: Law, family: type | None, x: Array, n: int, seen: Array | None = None
) -> Array:
    """Return the log-density at `x`, or that of the coordinates that are `seen`."""
    loc, scale, L = read(dist, family, n)
    d = L.shape[-1]
    if d == 1 and x.ndim == 1:
        x = x[:, None]
    gap = _scaled(rows(x, n, d) - loc, 1 / scale)
    logs = np.log(scale) + HALF_LOG_2PI
    if seen is not None:  # the others become independent standard normals, at zero
        cov = L @ np.swapaxes(L, -1, -2)
        L = np.linalg.cholesky(np.where(np.outer(seen, seen), cov, np.eye(d)))
        gap, logs = (np.where(seen[:, None], a, 0.0) for a in (gap, logs))
    logs = logs.sum(axis=0) * (d / len(logs)) if logs.ndim else d * logs
    if len(gap) < d:
        gap = gap * np.ones((d, 1))
    z, log_det = whiten(L, gap)
    return -0.5 * (z * z).sum(axis=0) - (logs + log_det)


def whiten(L: Array, gap: Array) -> tuple[Array, Array]:
    """Return the solution of ``L z = gap``, and the log-determinant of `L`."""
    d = len(gap)
    if L.ndim == 2 and is_constant(L):
        inverse, log_det = derived(_inverse, L), derived(_log_det, L)
        return gap * inverse if inverse.shape[1] == 1 else inverse @ gap, log_det
    z: list[Array] = []
    for i in range(d):
        z.append((gap[i] - sum(L[..., i, k] * z[k] for k in range(i))) / L[..., i, i])
    return np.stack(z), sum(np.log(L[..., i, i]) for i in range(d))


def _log_det(L: Array) -> Array:
    return np.log(L.diagonal()).sum()


def _inverse(L: Array) -> Array:
    """Return the inverse of a Cholesky factor; as a column, if it is diagonal."""
    return _inverse_of_bytes(L.tobytes(), len(L))


@functools.lru_cache(maxsize=16)  # most models give the same factor at every step
def _inverse_of_bytes(factor: bytes, d: int) -> Array:
    L = np.tril(np.frombuffer(factor).reshape(d, d))
    return (
        np.tril(np.linalg.inv(L)) if np.tril(L, -1).any() else 1 / np.diag(L)[:, None]
    )
