"""Normalising weights and resampling: the compiled parts of any filter's step."""

import ctypes
import functools
import math
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.compiling import inline, jit, lean, lean_sums, map_slices
from ..base.foreign import call_for_float
from ..base.vectormath import exp_negative, largest

#: These use ``np.random`` as their namesakes in `particles` do. "conditional" is
#: multinomial, but the first particle keeps its own ancestor.
SCHEMES = ("systematic", "stratified", "multinomial", "conditional")


@functools.lru_cache(maxsize=1)
def source_of(bit_generator: Any) -> tuple[int, int]:
    """Return the addresses through which compiled code draws from a bit generator."""
    interface = bit_generator.ctypes
    function = ctypes.cast(interface.next_double, ctypes.c_void_p).value
    return function or 0, interface.state_address


@inline
def next_uniform(source: tuple[int, int]) -> float:
    """Return what ``np.random.random()`` would, given its `source_of`."""
    return call_for_float(source[0], (source[1],))


@lean
def fill_weights(lw: Array, W: Array) -> tuple[float, float]:
    """Normalise `lw` into `W`. Return the log of their mean, and the ESS."""
    N, undefined = len(lw), 0
    for n in range(N):
        undefined += lw[n] != lw[n]
    for n in range(N if undefined else 0):
        lw[n] = lw[n] if lw[n] == lw[n] else -np.inf  # as particles does
    top = largest(lw)
    for n in range(N):
        W[n] = exp_negative(lw[n] - top)
    total, squares = _sums(W)
    scale = 1.0 / total  # all weights become NaN if the top is not finite
    for n in range(N):
        W[n] *= scale
    log_mean = top + math.log(total / N) if total else np.nan
    return log_mean, total * total / squares


@lean_sums
def _sums(w: Array) -> tuple[float, float]:
    total = squares = 0.0
    for n in range(len(w)):
        total += w[n]
        squares += w[n] * w[n]
    return total, squares


@lean
def fill_ancestors(scheme: int, W: Array, source: Any, A: Array, points: Array) -> None:
    """Resample into `A`. `points` is scratch space as long, but for systematic."""
    N, last = len(A), len(W) - 1
    while last and not W[last]:  # rounding must not give these any offspring
        last -= 1
    if scheme == 0:  # mark where each particle's offspring begin, then fill in
        for n in range(N):
            A[n] = 0
        total, u, parent = 0.0, next_uniform(source), 0
        for j in range(last):
            total += W[j]
            begin = np.uint64(np.int64(np.ceil(total * N - u)))
            if begin < np.uint64(N):
                A[begin] = j + 1
        for n in range(N):  # a mask, not a branch, which would be mispredicted
            A[n] = parent = A[n] | parent & (A[n] - 1) >> 63
        return
    kept, length = int(scheme == 3), 0.0
    for n in range(kept, N):  # sorted points, from 0 to `length`
        u = next_uniform(source)
        length = n + u if scheme == 1 else length - math.log(u)
        points[n] = length
    length = N if scheme == 1 else length - math.log(next_uniform(source))
    A[0], j, total = 0, 0, W[0]
    for n in range(kept, N):
        while j < last and points[n] >= total * length:
            j += 1
            total += W[j]
        A[n] = j


@jit
def normalise(lw: Array, W: Array) -> tuple[float, float]:
    """See `fill_weights`."""
    return fill_weights(lw, W)


@jit
def _normalise_rows(lw: Array, W: Array) -> None:
    for k in range(len(lw)):
        fill_weights(lw[k], W[k])


def weights_of(lw: Array) -> Array:
    """Return the normalised weights of each row, as a filter had them."""
    W = np.empty_like(lw)
    # A weight takes about 3 ns.
    map_slices(lambda i, j: _normalise_rows(lw[i:j], W[i:j]), len(lw), 3 * lw.size)
    return W


@jit
def _resample(scheme: int, W: Array, source: Any, A: Array, points: Array) -> None:
    fill_ancestors(scheme, W, source, A, points)


def resample(scheme: str, W: Array, N: int) -> Array:
    """Return `N` ancestors by one of the `SCHEMES`."""
    A, generator = np.empty(N, np.int64), np.random.get_bit_generator()
    with generator.lock:
        _resample(SCHEMES.index(scheme), W, source_of(generator), A, np.empty(N))
    return A
