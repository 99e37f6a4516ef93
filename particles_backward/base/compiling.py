"""How the package calls numba, and how it shares compiled work among threads."""

import hashlib
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

R = TypeVar("R")

# Fused multiply-adds only: the other fast-math flags give up NaN and infinity.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

# Loops over at most this many coordinates are unrolled, once per dimension.
_MAX_UNROLLED = 12

# Starting threads takes about 0.2 ms; this many density evaluations take 1 ms.
_MIN_THREADED_WORK = 400_000

# numba's cache notices changes to a function's own file, not to helpers inlined
# from other files. So the name of each cache entry carries a digest of those.
_digest = hashlib.sha256(str(numba.config.BOUNDSCHECK).encode())


def inline(func: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the compiled functions that call it."""
    source = Path(func.__code__.co_filename)
    if source.is_file():
        _digest.update(source.read_bytes())
    return numba.njit(forceinline=True, **_OPTIONS)(func)


def jit(func: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function on first use, and cache it on disk where possible."""
    func.__qualname__ += "_" + _digest.hexdigest()[:8]
    try:
        return numba.njit(cache=True, **_OPTIONS)(func)
    except RuntimeError:  # no folder is writable
        return numba.njit(**_OPTIONS)(func)


def axes_of(d: int) -> Any:
    """Return an object of length `d`, which numba knows in advance if it is small."""
    return (0,) * d if d <= _MAX_UNROLLED else np.zeros(d)


def map_slices(func: Callable[[int, int], R], n: int, work: float) -> list[R]:
    """Call ``func(start, stop)`` on slices that cover ``range(n)``.

    The slices run in threads if `work`, counted in density evaluations, pays for
    them. No thread outlives the call, so the process stays safe to fork.
    """
    threads = min(numba.config.NUMBA_NUM_THREADS, n, int(work / _MIN_THREADED_WORK) + 1)
    if threads <= 1:
        return [func(0, n)]
    cuts = [n * k // threads for k in range(threads + 1)]
    with ThreadPoolExecutor(threads - 1) as pool:
        others = pool.map(func, cuts[1:-1], cuts[2:])
        return [func(0, cuts[1]), *others]
