"""Slopes and curvatures from a function's values on a stencil."""

import functools

import numpy as np

from .arrays import Array


@functools.cache
def stencil(k: int) -> Array:
    """Return the centre, both ends of each axis, and both ends of each diagonal."""
    axes, (i, j) = np.eye(k), np.triu_indices(k, 1)
    return np.vstack([np.zeros(k), axes, -axes, axes[i] + axes[j], -axes[i] - axes[j]])


def differences(values: Array, k: int) -> tuple[Array, Array]:
    """Return the gradient and minus the Hessian, from `stencil` along the last axis."""
    centre, (i, j) = values[..., :1], np.triu_indices(k, 1)
    ends = np.split(values[..., 1:], [k, 2 * k, 2 * k + len(i)], axis=-1)
    bends, across = (2 * centre - up - down for up, down in (ends[:2], ends[2:]))
    H = np.empty((*values.shape[:-1], k, k))
    H[..., i, j] = H[..., j, i] = (across - bends[..., i] - bends[..., j]) / 2
    H[..., range(k), range(k)] = bends
    return (ends[0] - ends[1]) / 2, H
