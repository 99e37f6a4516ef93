"""Which family a law is of, and its parameters in the shapes that the rules take.

`n` is the number of particles. In a trace it is a stand-in, and so are arrays.
"""

from types import MethodType
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.interfaces import Law
from ...tracing import is_traced, traced_like
from .ranges import Unusual

FLOAT = np.dtype(np.float64)
_NUMBERS = (float, np.float64, int)
_STOCK = [kind for kind in vars(dists).values() if isinstance(kind, type)]
_BY_DENSITY = {vars(k)["logpdf"]: k for k in _STOCK if "logpdf" in vars(k)}
_BY_SAMPLER = {vars(k)["rvs"]: k for k in _STOCK if "rvs" in vars(k)}
_HELPERS: dict[Any, list[tuple[str, Any]]] = {
    kind: [
        (k, getattr(kind, k)) for k in ("shape", "linear_transform") if k in dir(kind)
    ]
    for kind in _BY_SAMPLER.values()
}


def function_of(owner: Any, name: str) -> Any:
    """Return the function behind a method; None if it is borrowed or no method."""
    method = getattr(owner, name, None)
    is_own = type(method) is MethodType and method.__self__ is owner
    return method.__func__ if is_own else None  # type: ignore[union-attr]


def density_family(dist: Law) -> Any:
    """Return the class of `particles` whose density `dist` has, if any.

    A subclass with a density of its own is thus never taken for its parent.
    """
    return _BY_DENSITY.get(function_of(dist, "logpdf"))


def sampler_family(dist: Law) -> Any:
    """Return the class of `particles` whose sampler `dist` has, helpers and all."""
    kind = _BY_SAMPLER.get(function_of(dist, "rvs"))
    for name, helper in _HELPERS.get(kind, ()):
        if function_of(dist, name) is not helper:
            return None
    return kind


def as_array(value: Any, n: int, dtype: np.dtype[Any] | None = FLOAT) -> Any:
    """Return a parameter or a point as a NumPy number, an array or a symbol."""
    if dtype is FLOAT and type(value) in _NUMBERS:
        return np.float64(value)
    if is_traced(n):
        symbol: Any = traced_like(value, n)
        return symbol if dtype is None or dtype == symbol.kind else symbol.astype(dtype)
    array = np.asarray(value)
    if array.dtype.kind not in "biuf" or np.ma.is_masked(value):
        raise Unusual
    return array if dtype is None else array.astype(dtype, copy=False)


def fitted(value: Any, n: int, *sizes: int, dtype: np.dtype[Any] | None = FLOAT) -> Any:
    """Return `as_array`, if the value broadcasts to shape ``(n, *sizes)``."""
    # The two usual cases come first, since a filter by calls asks at every step.
    if dtype is FLOAT and type(value) in _NUMBERS:
        return np.float64(value)
    if type(value) is np.ndarray and type(n) is int and not sizes:  # noqa: SIM102
        if value.shape == (n,) and value.dtype is FLOAT:
            return value
    value = as_array(value, n, dtype)
    if value.ndim > 1 + len(sizes):
        raise Unusual
    for found, due in zip(value.shape[::-1], (n, *sizes)[::-1]):
        if is_traced(found) or is_traced(due):
            fits = type(found) is type(due) or (type(found) is int and found == 1)
        else:
            fits = found in (1, due)
        if not fits:
            raise Unusual
    return value
