"""Slopes and curvatures from a function's values on a stencil."""

import functools
from collections.abc import Callable

import numpy as np

from .arrays import Array


@functools.cache
def stencil(k: int, one_sided: bool = False) -> Array:
    """Return the centre, both ends of each axis, and one or both of each diagonal."""
    axes, (i, j) = np.eye(k), _pairs(k)
    diagonals = [axes[i] + axes[j], -axes[i] - axes[j]][: 2 - one_sided]
    return np.vstack([np.zeros(k), axes, -axes, *diagonals])


@functools.cache
def _pairs(k: int) -> tuple[Array, Array]:
    return np.triu_indices(k, 1)


def differences(values: Array, k: int) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, from `stencil` along the last axis."""
    centre, (i, j) = values[..., :1], _pairs(k)
    up, down = values[..., 1 : k + 1], values[..., k + 1 : 2 * k + 1]
    H = np.empty((*values.shape[:-1], k, k))
    H[..., range(k), range(k)] = bends = 2 * centre - up - down
    if k > 1:
        ahead, behind = np.split(values[..., 2 * k + 1 :], [len(i)], axis=-1)
        if behind.size:
            across = (2 * centre - ahead - behind - bends[..., i] - bends[..., j]) / 2
        else:
            across = up[..., i] + up[..., j] - centre - ahead
        H[..., i, j] = H[..., j, i] = across
    return (up - down) / 2, H


def carried(func: Callable[[Array], Array], u: Array, cov: Array) -> Array:
    """Return the covariance of ``func(u)``, by the delta method.

    Where that of `u` is NaN, so is that of each value which moves with those entries.
    """
    is_known = np.isfinite(np.diag(cov))
    errors = np.sqrt(np.where(is_known, np.diag(cov), 1.0))
    steps = np.diag(1e-4 * errors + 1e-12 * np.abs(u) + 1e-300)
    with np.errstate(all="ignore"):
        rises = np.array([func(u + step) - func(u - step) for step in steps]).T
        J = rises / np.diag((u + steps) - (u - steps))
    new = J[:, is_known] @ cov[np.ix_(is_known, is_known)] @ J[:, is_known].T
    is_kept = np.abs(J[:, ~is_known]).sum(axis=1) < 0.01 * np.sqrt(np.diag(new).clip(0))
    return np.where(np.outer(is_kept, is_kept), new, np.nan)
