"""The density and the sampler of multivariate normal laws, in code that can be traced.

The work is on arrays with a row for each coordinate, since NumPy is slow along a
short last axis.
"""

import functools

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import Noise, derived, is_constant, within
from .formulas import HALF_LOG_2PI
from .parameters import fitted
from .ranges import require

NORMALS = (dists.MvNormal, dists.VaryingCovNormal)

# Two correlations may differ by this: single precision rounds by a tenth of it.
_LOPSIDED = 1e-6


def rows(value: Array | float, n: int, d: int) -> Array:
    """Return what broadcasts to (n, d) as what broadcasts to (d, n)."""
    array = fitted(value, n, d)
    if array.ndim == 2:
        return array.T.copy()
    return array[:, None] if array.ndim else array


def read(dist: Law, family: type | None, n: int) -> tuple[Array, Array, Array]:
    """Return loc and scale as `rows`, and the Cholesky factor or one a particle."""
    d = dist.L.shape[-1]
    L, cov = _matrices(dist.L, n, d), _matrices(dist.cov, n, d)
    scale = rows(dist.scale if family is dists.MvNormal else 1.0, n, d)
    if is_constant(cov):
        derived(require_symmetric, cov)
    else:
        checked = 0.0 * within(_asymmetry(cov), 0.0, 1.0)  # as a part of the result
        scale = scale + (checked[None] if checked.ndim else checked)
    return rows(dist.loc, n, d), scale, L


def _matrices(value: Array, n: int, d: int) -> Array:
    if issubclass(type(value), np.ndarray) and value.shape == (d, d):
        return np.asarray(value, float)
    return fitted(value, n, d, d)


def _asymmetry(cov: Array) -> Array:
    """Return a figure for each matrix, which is over 1 unless it is symmetric."""
    variances = (cov * np.eye(cov.shape[-1])).sum(axis=-1)
    gaps = (cov - np.swapaxes(cov, -1, -2)) / _LOPSIDED
    sizes = gaps * gaps / (variances[..., :, None] * variances[..., None, :])
    return np.where(sizes == sizes, sizes, 0.0).max(axis=-1).max(axis=-1)


def require_symmetric(cov: Array) -> Array:
    """Raise unless some covariances are. `particles` reads only the lower half."""
    flipped = np.swapaxes(cov, -1, -2)
    if cov.tobytes() != flipped.tobytes() and (wrong := _asymmetry(cov) > 1).any():
        listed = np.array2string(cov[wrong][0], separator=", ", threshold=36)
        raise ValueError(
            f"The covariance {' '.join(listed.split())} is not symmetric. Give both of "
            "its halves. If it is a Cholesky factor L, pass L @ L.T."
        )
    return np.empty(0)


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
