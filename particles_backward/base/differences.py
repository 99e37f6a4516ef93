"""Slopes and curvatures from a function's values on a stencil."""

import functools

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
