"""Read location-scale laws as arrays, for the compiled loops over all pairs."""

import functools
import math
from typing import Any

import numpy as np
from particles import distributions as dists
from scipy.special import betaln

from ...base.arrays import Array, plain
from ...base.compiling import axes_of
from ...reading.laws.gaussian import NORMALS
from ...reading.laws.parameters import density_family
from .compiled import (
    GAUSSIAN,
    LAPLACE,
    LOGISTIC,
    LocScale,
    invert_scales,
    invert_triangles,
)

_SHAPES = {dists.Normal: GAUSSIAN, dists.Laplace: LAPLACE, dists.Logistic: LOGISTIC}

# Beyond this, 1 + z**2 / df rounds too coarsely for the compiled Student density.
_MAX_DF = 1e5


def read(dist: Any, n: int) -> LocScale | None:
    """Return the laws of `n` particles as arrays; None if the family is unknown."""
    family = density_family(dist)
    if family in NORMALS:
        return _read_multivariate(dist, n, family is dists.MvNormal)
    return _read_product(dist.dists if family is dists.IndepProd else [dist], n)


def _per_particle(value: Any, n: int, d: int) -> Array | None:
    """Return a parameter with shape (d,) or (n, d); None if it fits neither."""
    if isinstance(value, float):
        return _repeated(value, d)
    a = plain(value)
    if a.shape == (n, d) or a.shape == (d,):
        return a
    if a.shape in ((1,), (1, 1), (1, d)):
        return np.full(d, a.ravel())
    return a.repeat(d, axis=1) if a.shape == (n, 1) else None


def _read_multivariate(dist: Any, n: int, has_scale: bool) -> LocScale | None:
    L = plain(dist.L)
    d = L.shape[-1]
    loc = _per_particle(dist.loc, n, d)
    if loc is None:
        return None
    inv_scale = None
    if L.size == d * d:
        inv_scale, inv_chol, log_peak = _invert_shared_triangle(L.tobytes(), d)
    elif L.shape == (n, d, d):
        inv_chol, log_peak = invert_triangles(L, d * _log_peak(GAUSSIAN))
    else:
        return None
    if has_scale and not (isinstance(dist.scale, float) and dist.scale == 1.0):
        if (scale := _per_particle(dist.scale, n, d)) is None:
            return None
        inverse, shift = map(_shared, invert_scales(scale.reshape(-1, d), 0.0))
        inv_scale = inverse if inv_scale is None else inverse * inv_scale
        log_peak = log_peak + shift
    return LocScale(loc, inv_scale, inv_chol, log_peak, None, axes_of(d))


def _read_product(factors: Any, n: int) -> LocScale | None:
    shapes = tuple(map(_shape, factors))
    if None in shapes or (loc := _columns([f.loc for f in factors], n)) is None:
        return None
    scales = tuple(f.scale for f in factors)
    if all(isinstance(scale, float) for scale in scales):
        return LocScale(_shared(loc), *_invert_shared_scales(scales, shapes))
    if (scale := _columns(scales, n)) is None:
        return None
    return LocScale(_shared(loc), *_invert_scales(scale, shapes))


def _invert_scales(scale: Array, shapes: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return all the fields of a `LocScale` but the first."""
    inverse, log_peak = invert_scales(scale, sum(map(_log_peak, shapes)))
    codes = None if set(shapes) == {GAUSSIAN} else np.array(shapes)
    return _shared(inverse), None, _shared(log_peak), codes, axes_of(len(shapes))


# Most models give the same scale at every step, so these three are cached.


@functools.lru_cache(maxsize=64)
def _invert_shared_scales(scales: Any, shapes: Any) -> tuple[Any, ...]:
    return _invert_scales(np.array([scales]), shapes)


@functools.lru_cache(maxsize=16)
def _invert_shared_triangle(L: bytes, d: int) -> tuple[Any, Any, Array]:
    triangle = np.frombuffer(L).reshape(1, d, d).copy()
    (inverse,), (log_peak,) = invert_triangles(triangle, d * _log_peak(GAUSSIAN))
    if np.tril(triangle, -1).any():
        return None, inverse, log_peak
    return inverse[:: d + 1].copy(), None, log_peak  # a diagonal is only a scale


@functools.lru_cache(maxsize=64)
def _repeated(value: float, d: int) -> Array:
    return np.full(d, value)


def _shape(dist: Any) -> float | None:
    family = density_family(dist)
    if family is dists.Student and np.ndim(dist.df) == 0:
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


def _columns(values: Any, n: int) -> Array | None:
    """Set scalars and (n,) arrays side by side, in one row if all are scalars."""
    if len(values) == 1:
        column = plain(values[0])
        return column[:, None] if column.shape in ((1,), (n,)) else None
    columns = [plain(value) for value in values]
    if any(column.shape not in ((1,), (n,)) for column in columns):
        return None
    out = np.empty((max(map(len, columns)), len(columns)))
    for k, column in enumerate(columns):
        out[:, k] = column
    return out


def _shared(a: Array) -> Array:
    return a[0] if len(a) == 1 else a
