"""How the package calls numba, and how it shares compiled work among threads."""

import functools
import hashlib
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import register_jitable

R = TypeVar("R")

# Older versions can mistake one named tuple's type for another's, and then run the
# wrong compiled code without a word.
if numba.version_info.short < (0, 61):
    raise ImportError(
        f"numba {numba.__version__} can give wrong results in particles_backward. "
        'Upgrade it: pip install "numba>=0.61"'
    )

_CONFIG: Any = numba.config  # its attributes are set at run time

# Fused multiply-adds only: the other fast-math flags give up NaN and infinity.
_OPTIONS: Any = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

_REORDERED = {**_OPTIONS, "fastmath": {"contract", "reassoc"}}

# Handing work to a thread takes some 50 microseconds.
_MIN_SLICE_NS = 150_000

# What a step allocates, roughly.
_BYTES_A_PARTICLE = 128

# numba's cache notices changes to a function's own file, but not to its options, to
# NumPy or to helpers from other files. So each entry's name carries a digest of those.
_digest = hashlib.sha256(f"{_CONFIG.BOUNDSCHECK} {np.__version__}".encode())


def _tag(options: dict[str, Any]) -> str:
    """Return the digest of some options, and of the helpers so far with theirs."""
    digest = _digest.copy()
    for flags in options, _OPTIONS:
        listed = [(k, sorted(v) if type(v) is set else v) for k, v in flags.items()]
        digest.update(repr(listed).encode())
    return "_" + digest.hexdigest()[:8]


@functools.cache
def _file_digest(name: str) -> bytes:
    source = Path(name)
    return hashlib.sha256(source.read_bytes()).digest() if source.is_file() else b""


def depend_on(file: str) -> None:
    """Have all that is compiled from here on be compiled anew if a file changes."""
    _digest.update(_file_digest(file))


def inline(func: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper into the compiled functions that call it."""
    depend_on(func.__code__.co_filename)
    # Unlike njit, this builds no wrapper for Python, which would double the time.
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **_OPTIONS)(func)


def jit(func: Callable[..., Any], options: Any = _OPTIONS) -> Callable[..., Any]:
    """Compile a function on first use, and cache it on disk where possible."""
    func.__qualname__ += _tag(options)
    return _cached(functools.partial(numba.njit, no_cfunc_wrapper=True), func, options)


def jit_sums(func: Callable[..., Any]) -> Callable[..., Any]:
    """Compile as `jit` does, and let sums be reordered for vector instructions."""
    return jit(func, _REORDERED)


def callback(
    func: Callable[..., Any], signature: Any, as_numpy: bool = True
) -> Callable[[], Any]:
    """Return a function that compiles `func` for calls by address, on first use.

    It rounds after every operation, `as_numpy` does, or else as `jit` has it.
    """
    options = {"error_model": "numpy"} if as_numpy else _OPTIONS
    func.__qualname__ += _tag(options)
    compiler = functools.partial(numba.cfunc, signature)
    return functools.cache(lambda: _cached(compiler, func, options))


def _cached(compiler: Any, func: Callable[..., Any], options: Any) -> Any:
    try:
        return compiler(cache=True, **options)(func)
    except RuntimeError:  # no folder is writable
        return compiler(**options)(func)


def is_worth_threads(nanoseconds: float) -> bool:
    """Tell whether `map_slices` would share out work that takes so long."""
    return nanoseconds >= 2 * _MIN_SLICE_NS and _CONFIG.NUMBA_NUM_THREADS > 1


def map_slices(func: Callable[[int, int], R], n: int, nanoseconds: float) -> list[R]:
    """Call ``func(start, stop)`` on slices that cover ``range(n)``.

    The slices run in threads if the whole is expected to take enough `nanoseconds`.
    """
    if n < 2 or not is_worth_threads(nanoseconds):
        return [func(0, n)]
    threads = min(_CONFIG.NUMBA_NUM_THREADS, n, int(nanoseconds / _MIN_SLICE_NS))
    cuts = [n * k // threads for k in range(threads + 1)]
    others = _pool(os.getpid()).map(func, cuts[1:-1], cuts[2:])
    return [func(0, cuts[1]), *others]


@functools.cache
def _pool(pid: int) -> ThreadPoolExecutor:
    """Return this process's threads: a forked child does not inherit its parent's.

    numba's own threads abort after a fork with OpenMP, and on concurrent calls without.
    """
    return ThreadPoolExecutor(_CONFIG.NUMBA_NUM_THREADS)


def keep_freed_memory(N: int) -> None:
    """Spare each step with `N` particles from faulting its pages in anew.

    glibc hands freed memory back to the system above a threshold, and raises that
    threshold to the size of any block, up to 32 MiB, that is freed. So free one, never
    touched, that is larger than the arrays of a step.
    """
    _free_block(min(_BYTES_A_PARTICLE * 2 ** int(N).bit_length(), 31 * 2**20))


@functools.cache
def _free_block(size: int) -> None:
    np.empty(size, np.uint8)
