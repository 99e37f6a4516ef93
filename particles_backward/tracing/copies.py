"""Copies of a user's objects and functions, in which stand-ins can go further.

The originals are never changed.
"""

import copy
import dis
import functools
from collections.abc import Iterator
from contextlib import suppress
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from ..base.users import is_users_function
from .standins import apply
from .timed import IndexableArray, IndexableList, Timed

_CALLS = ("PRECALL", "CALL", "CALL_FUNCTION")  # by the version of Python
_PUSHES = {name for name in dis.opmap if name.startswith(("LOAD_FAST", "LOAD_CONST"))}
_PUSHES |= {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_SMALL_INT", "PUSH_NULL"}


def shadow(owner: Any) -> Any:
    """Return a copy that stand-ins can index, and that takes any stray write."""
    if not hasattr(owner, "__dict__"):
        return owner
    twin = copy.copy(owner)
    members: dict[str, Any] = {}
    for kind in type(owner).__mro__[-2::-1]:
        members.update(vars(kind))
    for name, value in (members | vars(owner)).items():
        if type(value) is np.ndarray:
            vars(twin)[name] = _table(value)
        elif type(value) in (list, dict, set) and name[:2] != "__":
            vars(twin)[name] = (
                IndexableList(value) if type(value) is list else value.copy()
            )
    return twin


def _table(array: Any) -> IndexableArray:
    view = array.view(IndexableArray)
    view.flags.writeable = False
    return view


def for_stand_ins(method: Any, callers: tuple[Any, ...] = ()) -> Any:
    """Return a copy of a function whose global and enclosed arrays are tables.

    Its ``int`` and ``float`` keep a stand-in for time, which Python's own cannot. The
    user's functions that it calls are such copies too, but for its own `callers`.
    """
    func = getattr(method, "__func__", method)
    if type(func) is not FunctionType or func in callers:
        return method

    def twin(value: Any) -> Any:
        if is_users_function(value) and _only_reads(value):
            return for_stand_ins(value, (*callers, func))
        return _table(value) if type(value) is np.ndarray else value

    found: Any = {name: func.__globals__.get(name) for name in names_in(func.__code__)}
    names: Any = {k: new for k, v in found.items() if (new := twin(v)) is not v}
    for kind in int, float:
        name = kind.__name__
        is_builtin = name in found and name not in func.__globals__
        if is_builtin and _only_calls(func.__code__, name):
            names[name] = functools.partial(_convert, kind)
    cells = list(func.__closure__ or ())
    for k, cell in enumerate(cells):
        with suppress(ValueError):  # the cell is empty
            if (new := twin(cell.cell_contents)) is not cell.cell_contents:
                cells[k], names[""] = CellType(new), None
    return with_globals(method, names, tuple(cells)) if names else method


def _only_reads(func: Any) -> bool:
    """Tell whether a copy would do: it has no attributes, and writes no global."""
    return not (vars(func) or writes_globals(func.__code__))


@functools.lru_cache(maxsize=256)
def writes_globals(code: CodeType) -> bool:
    """Tell whether some code does, so that a copy would write to other variables."""
    steps = (step for inner in codes_in(code) for step in dis.get_instructions(inner))
    return any(step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") for step in steps)


def with_globals(method: Any, names: dict[str, Any], cells: Any = None) -> Any:
    """Return a copy of a function or a method that sees other values for some names."""
    func = getattr(method, "__func__", method)
    scope, cells = func.__globals__ | names, cells or func.__closure__
    twin = FunctionType(func.__code__, scope, None, func.__defaults__, cells)
    twin.__kwdefaults__ = func.__kwdefaults__
    return twin if func is method else MethodType(twin, method.__self__)


def _convert(kind: type, value: Any) -> Any:
    return apply(kind, (value,), {}) if type(value) is Timed else kind(value)


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if type(constant) is CodeType:
            yield from codes_in(constant)


@functools.lru_cache(maxsize=256)
def names_in(code: CodeType) -> frozenset[str]:
    """Return the names of the globals and attributes that some code uses."""
    return frozenset(name for inner in codes_in(code) for name in inner.co_names)


@functools.lru_cache(maxsize=256)
def _only_calls(code: CodeType, name: str) -> bool:
    """Tell whether a global's every use is a call with one argument.

    Code that says ``astype(int)`` or ``isinstance(t, int)`` needs the real type.
    """
    for inner in codes_in(code):
        steps = list(dis.get_instructions(inner))
        for k, step in enumerate(steps):
            named = step.opname.endswith(("_GLOBAL", "_NAME")) and step.argval == name
            if named and not ("LOAD" in step.opname and _is_call(steps[k + 1 :])):
                return False
    return True


def _is_call(steps: list[dis.Instruction]) -> bool:
    """Tell whether the first use of what is on top of the stack is to call it."""
    above = 0
    for step in steps:
        if step.opname in _CALLS and step.arg == above == 1:
            return True
        reads_it = not above and step.opname not in _PUSHES
        if reads_it or step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            return False
        above += dis.stack_effect(step.opcode, step.arg)
        if above <= 0:
            return False
    return False
