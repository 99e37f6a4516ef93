"""Checks on arguments, and on what the machine has."""

import importlib
import numbers
import os
import reprlib
from contextlib import suppress
from pathlib import Path
from typing import Any

# Smaller requests are not worth a look at the machine.
_SURELY_FITS = 2**27

#: The limits of size, which docs/warnings.md lists. Particles, paths and draws are
#: numbered in 32 bits. Far beyond the others, a call would not end.
MOST_DRAWS = 2**31 - 1
MOST_RUNS = MOST_TIMES = 10**6
MOST_SUBSTEPS = 10**5
MOST_COORDINATES = 1000

#: The log of a count's mass is a difference of terms near k log k, so it is off by some
#: 0.003 at this count, and by more beyond.
MOST_COUNT = 10**12


def say_where(error: BaseException, where: str, after: bool = False) -> None:
    """Put a place beside an error's message, or else in a note. It keeps its type."""
    if len(error.args) <= 1 and all(isinstance(arg, str) for arg in error.args):
        said = (
            " ".join([*error.args, where]) if after else ": ".join([where, *error.args])
        )
        error.args = (said,)
    if where not in str(error):
        error.__notes__ = [*getattr(error, "__notes__", ()), where]


def count(name: str, value: Any, least: int = 1, most: float = MOST_DRAWS) -> int:
    """Return `value` as an int, if it is a whole number from `least` to `most`."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and float(value) >= least and float(value).is_integer()):
        error, shown = ValueError if is_number else TypeError, reprlib.repr(value)
        raise error(f"{name} must be a whole number, {least} or more, not {shown}.")
    if float(value) > most:
        raise ValueError(f"{name} can be at most {most:,}, and is {value}. Lower it.")
    return int(float(value))


def read_forget(value: Any) -> float:
    """Return the factor by which old terms fade at each step. None means 1."""
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (value is None or (is_number and 0 <= value <= 1)):
        raise ValueError(
            f"forget must be a number from 0 to 1, or None, not {value!r}. To remember "
            "about n steps, pass 1 - 1 / n."
        )
    return 1.0 if value is None else float(value)


def require_memory(nbytes: float, what: str, cure: str) -> None:
    """Refuse a request that cannot fit in memory, before it is allocated."""
    if nbytes > _SURELY_FITS and nbytes > (limit := _memory_limit()):
        raise MemoryError(
            f"{what} would need {nbytes / 2**30:.3g} GiB of memory, and there are "
            f"{limit / 2**30:.3g} GiB. {cure}"
        )


def _memory_limit() -> float:
    limit = float("inf")  # Windows does not overcommit, so it refuses by itself
    with suppress(AttributeError, ValueError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    with suppress(OSError, ValueError):  # a container may allow less
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    with suppress(ImportError):  # and so may ulimit
        import resource

        if (cap := resource.getrlimit(resource.RLIMIT_AS)[0]) > 0:
            limit = min(limit, cap)
    return limit


def optional(module: str, purpose: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with: pip install {package}"
        ) from error
