"""How the package calls numba, and how it shares compiled work among threads."""

import functools
import hashlib
import os
import pickle
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core.caching import FunctionCache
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


def _digest(parts: Iterable[bytes]) -> str:
    return hashlib.sha256(b"".join(parts)).hexdigest()[:8]


# numba's cache notices changes to a function's own file, but not to helpers from other
# files, to its options or to NumPy. So each entry's name carries digests of those.
_MARK = "_pb"
_SOURCES = _digest(
    map(Path.read_bytes, sorted(Path(__file__).parents[1].rglob("*.py")))
)


def _tag(options: dict[str, Any]) -> str:
    """Return what to add to the name of a function with some options."""
    flags = [*options.items(), *_OPTIONS.items()]
    listed = [(k, sorted(v) if type(v) is set else v) for k, v in flags]
    setting = f"{listed} {_CONFIG.BOUNDSCHECK} {np.__version__}"
    return _MARK + _SOURCES + _digest([setting.encode()])


def inline(func: Callable[..., Any], options: Any = _OPTIONS) -> Callable[..., Any]:
    """Compile a helper into the compiled functions that call it."""
    # Unlike njit, this builds no wrapper for Python, which would double the time.
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **options)(func)


def lean(func: Callable[..., Any]) -> Callable[..., Any]:
    """Do so for one that neither makes nor returns an array.

    Its slices then need no reference counts, which are a third of a small step.
    """
    return inline(func, {**_OPTIONS, "_nrt": False})


def lean_sums(func: Callable[..., Any]) -> Callable[..., Any]:
    """Do the same for sums and maxima, in any order, of values that are not NaN."""
    flags = {"reassoc", "nnan", "nsz"}
    return inline(func, {**_OPTIONS, "_nrt": False, "fastmath": flags})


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
        _clear_out(FunctionCache(func).cache_path)
    except RuntimeError:  # no folder is writable
        return compiler(**options)(func)
    return compiler(cache=True, **options)(func)


@functools.cache
def _clear_out(folder: str) -> None:
    """Delete our entries that are of other sources, or that a crash has cut short."""
    for entry in Path(folder).glob(f"*{_MARK}{'[0-9a-f]' * 16}-*.nb[ic]"):
        with suppress(OSError):  # another process may be doing the same
            if _MARK + _SOURCES not in entry.name or not _is_whole(entry):
                entry.unlink()


def _is_whole(entry: Path) -> bool:
    with entry.open("rb") as file:
        file.seek(max(entry.stat().st_size - 1, 0))
        return file.read() == pickle.STOP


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


@functools.cache
def keep_freed_memory() -> None:
    """Spare each step, and each run of a loop, from faulting its pages in anew.

    glibc hands freed memory back to the system above a threshold, and raises that
    threshold to the size of any block, up to 32 MiB, that is freed. So free one that
    is never touched.
    """
    np.empty(31 * 2**20, np.uint8)
