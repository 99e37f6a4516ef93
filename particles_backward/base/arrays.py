"""Arrays of particles: scalar, vector, integer or structured."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.lib.recfunctions import (
    structured_to_unstructured,
    unstructured_to_structured,
)
from numpy.typing import NDArray

from .compiling import inline, jit
from .sampling import mix

Array = NDArray[Any]

_IS_NUMPY_1 = np.__version__.startswith("1.")


class _Quiet:
    """``np.errstate(all="ignore")`` on NumPy 1, where that is slow."""

    __slots__ = ("before",)

    def __enter__(self) -> None:
        self.before = size, _, call = np.geterrobj()
        np.seterrobj([size, 0, call])

    def __exit__(self, *error: Any) -> None:
        np.seterrobj(self.before)


def quiet() -> Any:
    """Return a context that ignores floating-point errors, for use at every step."""
    return _Quiet() if _IS_NUMPY_1 else np.errstate(all="ignore")


def plain(a: Any, dtype: Any = np.float64) -> Array:
    """Return `a` contiguous and writable, the one layout that we compile for."""
    a = np.ascontiguousarray(a, dtype)
    return a if a.flags.writeable else a.copy()


def all_finite(a: Array) -> bool:
    """Return ``np.isfinite(a).all()``, at a third of its overhead."""
    return np.count_nonzero(np.isfinite(a)) == a.size


def take(a: Array, rows: Array) -> Array:
    """Return ``a[rows]``, ten times quicker for vector states."""
    return a.take(rows, axis=0)


def all_pairs(Xp: Array, x: Array) -> tuple[Array, Array]:
    """Return each of `Xp` against each of `x`, with `Xp` changing fastest."""
    if x.ndim > 1:
        return np.concatenate([Xp] * len(x)), take(x, np.arange(len(x)).repeat(len(Xp)))
    xp, repeated = (np.empty((len(x), len(Xp)), a.dtype) for a in (Xp, x))
    xp[:], repeated[:] = Xp, x[:, None]  # several times quicker than repeat
    return xp.ravel(), repeated.ravel()


def coordinates(X: Array) -> Array:
    """Return states of any kind as an (n, d) array of floats."""
    if X.dtype.names and holds_floats(X.dtype):
        return plain(X, None).view(float).reshape(len(X), -1)
    if X.dtype.names:
        X = structured_to_unstructured(X, dtype=float)
    return plain(X).reshape(len(X), -1)


def path_coordinates(paths: Array) -> Array:
    """Return paths of shape (T, M, ...) as a (T, M, d) array of floats."""
    T, M = paths.shape[:2]
    return coordinates(paths.reshape(T * M, *paths.shape[2:])).reshape(T, M, -1)


def as_states(points: Array, like: Array) -> Array:
    """Undo `coordinates` along the last axis, for states of the type of `like`."""
    if like.dtype.names and holds_floats(like.dtype):
        return plain(points).view(like.dtype)[..., 0]
    if like.dtype.names:
        return unstructured_to_structured(points, like.dtype)
    return points.reshape(points.shape[:-1] + like.shape[1:]).astype(
        like.dtype, copy=False
    )


def converted(X: Array, dtype: Any) -> Array:
    """Return states in another dtype. Unlike ``astype``, it goes by field name."""
    if X.dtype == dtype or not X.dtype.names:
        return X.astype(dtype, copy=False)
    out = np.empty(X.shape, dtype)
    for name in X.dtype.names:
        out[name] = converted(X[name], out[name].dtype)
    return out


def floating(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return a dtype with the same fields and shapes, that holds floats."""
    if dtype.names:
        return np.dtype([(name, floating(dtype[name])) for name in dtype.names])
    return np.dtype((floating(dtype.base), dtype.shape) if dtype.shape else float)


@functools.lru_cache(maxsize=64)
def holds_floats(dtype: np.dtype[Any]) -> bool:
    """Tell whether states of some dtype are their own `coordinates` in memory."""
    return dtype == floating(dtype)


def common_type(dtypes: Iterable[Any]) -> np.dtype[Any]:
    """Return a dtype that holds states of several, with the first's order of fields."""
    first, *others = kinds = list(dict.fromkeys(dtypes))
    if not others:
        return first
    names = {frozenset(kind.names or ()) for kind in kinds}
    if len(names) > 1 or len({kind.shape for kind in kinds}) > 1:
        raise ValueError(
            f"The states are {first} at one time and {others[0]} at another. Make PX0 "
            "and PX give the same fields, with Dirac(0.0) for one that is not yet used."
        )
    if first.names:
        return np.dtype([(k, common_type(a[k] for a in kinds)) for k in first.names])
    if first.shape:
        return np.dtype((common_type(kind.base for kind in kinds), first.shape))
    return np.result_type(*kinds)


def joined(arrays: Sequence[Array], dtype: Any = None) -> Array:
    """Concatenate states of any dtypes, into their `common_type` by default."""
    dtypes = dict.fromkeys([X.dtype for X in arrays])
    dtype = common_type(dtypes) if dtype is None else dtype
    if list(dtypes) != [dtype]:
        arrays = [converted(X, dtype) for X in arrays]
    return arrays[0] if len(arrays) == 1 else np.concatenate(arrays)


def is_whole(X: Array) -> bool:
    """Tell whether all states are made of whole numbers, the lost ones aside."""
    points = coordinates(X)
    return not np.any(np.floor(points) < points)


def words(X: Array) -> Array:
    """Return an (n, k) array of integers whose rows are equal where states are."""
    if X.dtype.names:
        return np.hstack([words(X[name]) for name in X.dtype.names])
    if X.dtype.kind in "iub":
        return plain(X, np.int64).reshape(len(X), -1)
    # Adding zero turns -0.0 into 0.0.
    return (plain(X) + 0.0).reshape(len(X), -1).view(np.int64)


def same_states(X: Array, Y: Array) -> Array:
    """Tell, row by row, whether two arrays hold the same state."""
    return np.logical_and.reduce([a == b for a, b in zip(words(X).T, words(Y).T)])


@inline
def word_of(value: float) -> np.int64:
    """Return the entry of `words` for one coordinate."""
    return np.float64(value + 0.0).view(np.int64)


@inline
def same_rows(points: Array, i: int, j: int) -> bool:
    """Tell whether two rows of some `coordinates` hold the same state."""
    same = True
    for k in range(points.shape[1]):
        same &= word_of(points[i, k]) == word_of(points[j, k])
    return same


@inline
def take_rows(points: Array, rows: Array) -> Array:
    """Return ``points[rows]``, which numba is slow to compile."""
    taken = np.empty((len(rows), points.shape[1]))
    for k in range(points.shape[1]):
        for i in range(len(rows)):
            taken[i, k] = points[np.uint64(rows[i]), k]
    return taken


def group_states(X: Array) -> tuple[Array, Array]:
    """Group equal states, in linear time.

    Returns
    -------
    group : (n,) int array
        The group of each particle, numbered in order of appearance.
    first : int array
        The first particle of each group.
    """
    return group_rows(words(X))


@jit
def group_rows(rows: Array) -> tuple[Array, Array]:
    """Do as `group_states` does, given the `words` of the states."""
    n, width = rows.shape
    size = 4
    while size < 3 * n:
        size *= 2
    slots = np.full(size, -1)  # a hash table with linear probing
    group, first = np.empty(n, np.int64), np.empty(n, np.int64)
    count = 0
    for i in range(n):
        code = np.uint64(0)
        for k in range(width):
            code = mix(code + np.uint64(rows[i, k]))
        slot = np.int64(code) & (size - 1)
        while slots[slot] >= 0:
            equal = True
            for k in range(width):
                equal &= rows[first[slots[slot]], k] == rows[i, k]
            if equal:
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] < 0:
            slots[slot], first[count] = count, i
            count += 1
        group[i] = slots[slot]
    return group, first[:count]


@jit
def sort_by_group(group: Array, ngroups: int) -> tuple[Array, Array]:
    """Sort by counting: group g is ``order[start[g]:start[g + 1]]``."""
    start = np.zeros(ngroups + 2, np.int64)
    for i in range(len(group)):
        start[np.uint64(group[i] + 2)] += 1
    for g in range(ngroups):
        start[g + 2] += start[g + 1]
    order = np.empty(len(group), np.int64)
    for i in range(len(group)):
        cursor = np.uint64(group[i] + 1)
        order[np.uint64(start[cursor])] = i
        start[cursor] += 1
    return order, start[:-1]
