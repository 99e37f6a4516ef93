"""Read the parameters of the distribution families that we compile.

A family is recognised by its ``logpdf`` function and not by its class, so that a
subclass with a density of its own is never mistaken for its parent.
"""

import functools
import math
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy.special import betaln

from ..base.arrays import Array, plain
from ..base.compiling import axes_of
from ..base.probing import function_of
from .compiled import (
    GAUSSIAN,
    LAPLACE,
    LOGISTIC,
    LocScale,
    invert_scales,
    invert_triangles,
)

_SHAPES = {
    dists.Normal.logpdf: GAUSSIAN,
    dists.Laplace.logpdf: LAPLACE,
    dists.Logistic.logpdf: LOGISTIC,
}
MULTIVARIATE_NORMALS = (dists.MvNormal.logpdf, dists.VaryingCovNormal.logpdf)

# Beyond this, 1 + z**2 / df rounds too coarsely for the compiled Student density.
_MAX_DF = 1e5


def read(dist: Any, n: int) -> LocScale | None:
    """Return the laws of `n` particles as arrays; None if the family is unknown."""
    family = function_of(dist, "logpdf")
    if family in MULTIVARIATE_NORMALS:
        return _read_multivariate(dist, n, family is dists.MvNormal.logpdf)
    return _read_product(dist.dists if family is dists.IndepProd.logpdf else [dist], n)


def per_particle(value: Any, n: int, d: int) -> Array | None:
    """Return a parameter with shape (d,) or (n, d); None if it fits neither."""
    a = plain(value)
    if a.shape == (n, d) or a.shape == (d,):
        return a
    if a.shape in ((1,), (1, 1), (1, d)):
        return np.full(d, a.ravel())
    return a.repeat(d, axis=1) if a.shape == (n, 1) else None


def _read_multivariate(dist: Any, n: int, has_scale: bool) -> LocScale | None:
    L = plain(dist.L)
    d = L.shape[-1]
    L = L.reshape(-1, d, d)
    loc = per_particle(dist.loc, n, d)
    if loc is None or len(L) not in (1, n):
        return None
    inv_chol, log_peak = invert_triangles(L, d * _log_peak(GAUSSIAN))
    inv_scale = None
    if has_scale and not (isinstance(dist.scale, float) and dist.scale == 1.0):
        scale = per_particle(dist.scale, n, d)
        if scale is None:
            return None
        inv_scale, shift = invert_scales(scale.reshape(-1, d), 0.0)
        inv_scale, log_peak = _shared(inv_scale), log_peak + shift
    return LocScale(
        loc, inv_scale, _shared(inv_chol), _shared(log_peak), None, axes_of(d)
    )


def _read_product(factors: Any, n: int) -> LocScale | None:
    shapes = [_shape(factor) for factor in factors]
    if None in shapes:
        return None
    loc = _columns([factor.loc for factor in factors], n)
    scale = _columns([factor.scale for factor in factors], n)
    if loc is None or scale is None:
        return None
    inv_scale, log_peak = invert_scales(scale, sum(map(_log_peak, shapes)))
    return LocScale(
        _shared(loc),
        _shared(inv_scale),
        None,
        _shared(log_peak),
        None if set(shapes) == {GAUSSIAN} else np.array(shapes),
        axes_of(len(shapes)),
    )


def _shape(dist: Any) -> float | None:
    family = function_of(dist, "logpdf")
    if family is dists.Student.logpdf and np.ndim(dist.df) == 0:
        return float(dist.df) if 0 < dist.df <= _MAX_DF else None
    return _SHAPES.get(family)


@functools.lru_cache(maxsize=64)
def _log_peak(shape: float) -> float:
    if shape == GAUSSIAN:
        return -0.5 * math.log(2 * math.pi)
    if shape == LAPLACE:
        return -math.log(2)
    if shape == LOGISTIC:
        return -math.log(4)
    return -0.5 * math.log(shape) - float(betaln(0.5, shape / 2))


def _columns(values: list[Any], n: int) -> Array | None:
    """Set scalars and (n,) arrays side by side, in one row if all are scalars."""
    columns = [plain(value) for value in values]
    if any(column.shape not in ((1,), (n,)) for column in columns):
        return None
    if len(columns) == 1:
        return columns[0].reshape(-1, 1)
    out = np.empty((max(map(len, columns)), len(columns)))
    for k, column in enumerate(columns):
        out[:, k] = column
    return out


def _shared(a: Array) -> Array:
    return a[0] if len(a) == 1 else a
