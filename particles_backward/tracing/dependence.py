"""Proofs that a model's method does not use `xp`, or does not use `t`.

When in doubt the answer is that it may, which costs time and never correctness.
"""

import dis
import functools
import weakref
from collections.abc import Callable
from types import CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.users import is_users_function
from .leaks import close
from .per_time import call
from .probes import Watch, no_hidden_effects
from .reuse import reused
from .standins import Sensor
from .symbols import arguments
from .tape import Tape, Untraceable
from .times import attempt, over_times

# The user's functions that were seen to keep `xp`. Each such call costs a collection.
_KEEPERS: weakref.WeakSet[Any] = weakref.WeakSet()

# With these, code can get at a variable without naming it.
_SEE_LOCALS = {"locals", "vars", "eval", "exec", "_getframe", "currentframe"}
_SEE_LOCALS |= {"f_locals", "query", "evaluate"}  # the last two of pandas and numexpr


class _Used(Exception):
    pass


def never_names_xp(func: Any) -> bool:
    """Tell whether the code of ``func(t, xp, x)`` has no way to reach `xp`."""
    return _never_names_argument(func, 1)


def never_names_t(func: Any) -> bool:
    """Tell the same of its first argument."""
    return _never_names_argument(func, 0)


def _never_names_argument(func: Any, k: int) -> bool:
    function = func.__func__ if type(func) is MethodType else func
    is_plain = type(function) is FunctionType
    return is_plain and _never_names(function.__code__, k + (function is not func))


@functools.lru_cache(maxsize=256)
def _never_names(code: CodeType, place: int) -> bool:
    if code.co_argcount <= place or not _SEE_LOCALS.isdisjoint(code.co_names):
        return False
    name = code.co_varnames[place]
    # From Python 3.13 on, one instruction may name two variables.
    named = [
        step.argval for step in dis.get_instructions(code) if "FAST" in step.opname
    ]
    found = any(name in (each if type(each) is tuple else (each,)) for each in named)
    return not (found or name in code.co_cellvars)


def _blind(func: Callable[..., Any], t: Any, x: Any) -> Any:
    """Return ``func(t, xp, x)``, if it neither touches `xp` nor keeps it for later."""
    function, tape = getattr(func, "__func__", func), Tape()
    if is_users_function(function) and function in _KEEPERS:
        raise _Used
    try:
        value = func(t, Sensor(tape, x), x)
        if tape.refusal is None and tape.stand_ins[0]() is None:
            return value
        del value  # it may hold the sensor
    except Exception:  # a real fault comes back with a real xp
        pass
    except Untraceable:
        if tape.refusal is None:  # it is about the stand-ins for t and x
            raise
    if close(tape) and is_users_function(function):
        _KEEPERS.add(function)
    raise _Used


def without_xp(func: Callable[..., Any], t: int, x: Array) -> Any:
    """Return ``func(t, xp, x)`` if it does not use `xp` for these `x`, else None."""
    if never_names_xp(func):
        try:
            return func(t, None, x.copy())
        except Exception:  # a real fault comes back with a real xp
            pass
    try:
        with Watch(generators=False) as watch:
            value = _blind(func, t, x.copy())
    except _Used:
        return None
    return None if watch.tests_type else value


def ignores_xp(owner: Any, name: str, times: range, sample: Array) -> bool:
    """Tell whether a method provably never uses `xp`, for any states like `sample`."""
    if never_names_xp(getattr(owner, name)):
        return True

    def record(tape: Tape, t: Any, twin: Any) -> None:
        method, (x,) = getattr(twin, name), arguments(tape, [sample])
        call(method, t, x, through=_forget)
        with no_hidden_effects(tape, twin):
            method(tape.times[-1], sample[:2].copy(), sample[:2].copy())

    try:
        with np.errstate(all="ignore"):
            task = (ignores_xp, name, times, sample.dtype, sample.shape[1:])
            reused(task, [owner], lambda: len(list(over_times(record, [owner], times))))
    except Untraceable:
        return False
    return True


def ignores_t(owner: Any, name: str, times: range, *states: Array) -> bool:
    """Tell whether a method provably gives the same at all times, for these states."""

    def record(tape: Tape, t: Any, twin: Any) -> None:
        with no_hidden_effects(tape, twin):
            getattr(twin, name)(t, *[X.copy() for X in states])

    attempt(record, [owner], tape := Tape(times))
    return not (close(tape) or tape.refusal or tape.inputs)


def _forget(func: Callable[..., Any], t: Any, x: Any) -> tuple[()]:
    _blind(func, t, x)
    return ()
