"""Find out what the user's functions depend on, so that no flag is needed.

A "does not depend" from here is a proof, not a guess from sample values. When in
doubt the answer is "depends", which costs time and never correctness.
"""

import dis
import functools
import inspect
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np

from .arrays import Array


def function_of(owner: Any, name: str) -> Any:
    """Return the function behind a method, to tell whether it was overridden."""
    return getattr(getattr(owner, name, None), "__func__", None)


def never_reads(func: Any, position: int) -> bool:
    """Tell whether the code of `func` never mentions its argument at `position`."""
    if inspect.ismethod(func):
        func, position = func.__func__, position + 1
    return inspect.isfunction(func) and _never_reads(func.__code__, position)


@functools.lru_cache(maxsize=256)
def _never_reads(code: CodeType, position: int) -> bool:
    if position >= code.co_argcount:
        return False
    name = code.co_varnames[position]
    indirect = {"locals", "vars", "eval", "exec", "_getframe", "currentframe"}
    if name in code.co_cellvars or indirect.intersection(code.co_names):
        return False
    return not any(
        name in (op.argval if isinstance(op.argval, tuple) else (op.argval,))
        for op in dis.get_instructions(code)
        if op.opcode in dis.haslocal
    )


def call_without_xp(func: Callable[..., Any], t: int, x: Array) -> Array | None:
    """Return ``func(t, xp, x)`` if it does not look at the values of `xp`."""
    xp = _Tripwire(x)
    try:
        value = np.asarray(func(t, xp, x))
    except (_Tripped, Exception):  # a real fault comes back with a real xp
        return None
    return None if xp.tripped or value.dtype == object else value


class _Tripped(BaseException):
    """Not an `Exception`, so that the user's handlers let it through."""


class _Tripwire:
    """Stands in for an array. It shows its shape, and notes any other use."""

    def __init__(self, like: Array) -> None:
        self.shape, self.ndim, self.size = like.shape, like.ndim, like.size
        self.tripped = False

    def __len__(self) -> int:
        return self.shape[0]

    def __getattribute__(self, name: str) -> Any:
        if name in ("shape", "ndim", "size", "tripped"):
            return object.__getattribute__(self, name)
        return _trip(self)


def _trip(wire: _Tripwire, *args: Any, **kwargs: Any) -> None:
    wire.tripped = True
    raise _Tripped


# Python and NumPy look operators up on the class, past __getattribute__.
for _name in (
    *("getitem", "iter", "contains", "bool", "int", "float", "index", "hash"),
    *("neg", "pos", "abs", "invert", "eq", "ne", "lt", "le", "gt", "ge"),
    *("array", "array_ufunc", "array_function"),
):
    setattr(_Tripwire, f"__{_name}__", _trip)
for _name in (
    *("add", "sub", "mul", "matmul", "truediv", "floordiv", "mod", "divmod", "pow"),
    *("and", "or", "xor", "lshift", "rshift"),
):
    setattr(_Tripwire, f"__{_name}__", _trip)
    setattr(_Tripwire, f"__r{_name}__", _trip)
