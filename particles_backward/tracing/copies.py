"""Copies of a user's objects and functions, in which stand-ins can go further.

An original changes only as the user's own code would have changed it.
"""

import copy
import functools
import operator
from collections import UserDict
from collections.abc import Callable
from contextlib import suppress
from types import (
    CellType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

from ..base.users import is_users_function, is_users_module
from .bytecode import names_in, only_calls, rebinds, writes_globals
from .standins import apply
from .timed import IndexableArray, IndexableList, Timed

_PLAIN = {float, int, bool, str, type(None), np.float64}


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


class for_stand_ins:
    """A block with a copy of a function, in which the arrays that it names are tables.

    Its ``int`` and ``float`` keep a stand-in for time, which Python's own cannot. The
    user's functions, methods and objects that it names are such copies too.
    """

    def __init__(self, method: Any) -> None:
        self._method, self._is_open = method, True
        self._functions: dict[tuple[Any, int], Any] = {}
        # By the id of an object or of its copy: both, and the copy's first attributes.
        self._objects: dict[int, tuple[Any, Any, dict[str, Any]]] = {}
        self._seen: set[tuple[int, str]] = set()

    def __enter__(self) -> Any:
        is_plain = type(getattr(self._method, "__func__", self._method)) is FunctionType
        return self._callable(self._method) if is_plain else self._method

    def __exit__(self, *error: object) -> None:
        for key, (owner, twin, before) in self._objects.items():
            if key == id(owner):
                now = vars(twin)
                changed = [k for k in now if k not in before or before[k] is not now[k]]
                vars(owner).update({name: now[name] for name in changed})
                for name in before.keys() - now.keys():
                    vars(owner).pop(name, None)
                # Its methods refer back to it, and that cycle could keep stand-ins.
                now.clear()
                now.update(vars(owner))
        self._is_open, self._method = False, None
        self._functions, self._objects = {}, {}

    def _twin(self, value: Any, names: frozenset[str]) -> Any:
        """Return what code that uses some `names` should get for a value."""
        kind = type(value)
        if kind is np.ndarray:
            return _table(value)
        if kind is FunctionType or kind is MethodType:
            func = getattr(value, "__func__", value)
            serves = self._is_open and is_users_function(func) and _only_reads(func)
            return self._callable(value) if serves else value
        if kind is dict:
            return _Tables(value) if np.ndarray in map(type, value.values()) else value
        return self._object(value, names) if _holds_users_values(value) else value

    def _callable(self, method: Any) -> Any:
        if type(method) is FunctionType:
            return self._function(method, None)
        func, owner = method.__func__, method.__self__
        new = self._function(func, owner)
        if _holds_users_values(owner):
            self._object(owner, names_in(func.__code__))
        return MethodType(new, self._latest(owner))

    def _latest(self, owner: Any) -> Any:
        return self._objects[id(owner)][1] if id(owner) in self._objects else owner

    def _function(self, func: FunctionType, owner: Any) -> Any:
        if (key := (func, id(owner))) in self._functions:
            return self._functions[key]
        self._functions[key] = func  # for one that calls itself
        code, scope = func.__code__, func.__globals__
        used, cells = names_in(code), list(func.__closure__ or ())
        found = {name: scope[name] for name in used if name in scope}
        names = {
            k: new for k, v in found.items() if (new := self._twin(v, used)) is not v
        }
        for kind in int, float:
            name = kind.__name__
            if name in used and name not in scope and only_calls(code, name):
                names[name] = functools.partial(_convert, kind)
        for k, (name, cell) in enumerate(zip(code.co_freevars, cells)):
            with suppress(ValueError):  # the cell is empty
                value = cell.cell_contents
                if name == "__class__" and owner is not None and "super" not in scope:
                    names["super"] = functools.partial(self._super, value, owner)
                new = value if rebinds(code) else self._twin(value, used)
                if new is not value:
                    cells[k], names[""] = CellType(new), None
        given = func.__defaults__ or ()
        defaults = tuple([self._twin(value, used) for value in given])
        if names or not all(map(operator.is_, defaults, given)):
            self._functions[key] = twin = with_globals(func, names, tuple(cells))
            twin.__defaults__ = defaults
        return self._functions[key]

    def _super(self, kind: type, owner: Any, *args: Any) -> Any:
        parent = super(*(args or (kind, self._latest(owner))))
        return _Parent(lambda name: self._twin(getattr(parent, name), frozenset()))

    def _object(self, owner: Any, names: frozenset[str]) -> Any:
        """Return a copy with twins for some attributes, unless none needs one."""
        owner = self._objects[id(owner)][0] if id(owner) in self._objects else owner
        own, kind = vars(owner), type(owner)
        for name in names:
            value: Any = own[name] if name in own else getattr(kind, name, None)
            if type(value) in _PLAIN or (id(owner), name) in self._seen:
                continue
            self._seen.add((id(owner), name))
            if name not in own and type(value) is FunctionType:
                value = getattr(owner, name)
            new = self._twin(value, names)
            is_bound = type(value) is MethodType and value.__self__ is owner
            if is_bound and name not in own and new.__func__ is value.__func__:
                continue  # it binds to the owner's copy by itself
            if new is not value:
                twin, before = self._copy_of(owner)
                if is_bound:
                    new = MethodType(new.__func__, twin)
                vars(twin)[name] = before[name] = new
        return self._latest(owner)

    def _copy_of(self, owner: Any) -> tuple[Any, dict[str, Any]]:
        if id(owner) not in self._objects:
            kind: Any = type(owner)
            twin = kind.__new__(kind)  # no code of the user's runs
            vars(twin).update(vars(owner))
            self._objects[id(owner)] = owner, twin, dict(vars(twin))
            self._objects[id(twin)] = self._objects[id(owner)]
        return self._objects[id(owner)][1:]


def _holds_users_values(value: Any) -> bool:
    """Tell whether it is the user's module or object, and no more than its dict."""
    kind = type(value)
    if kind is ModuleType:
        return is_users_module(value.__name__)
    if kind is SimpleNamespace or not is_users_module(kind.__module__ or ""):
        return kind is SimpleNamespace
    has_slots = any(vars(base).get("__slots__") for base in kind.__mro__)
    is_plain = kind.__new__ is object.__new__ and not hasattr(kind, "__del__")
    return is_plain and kind.__dictoffset__ != 0 and not has_slots


class _Tables(UserDict[Any, Any]):
    """A dict whose arrays are seen as tables. Writes go to the dict itself."""

    def __init__(self, data: dict[Any, Any]) -> None:
        self.data = data

    def __getitem__(self, key: Any) -> Any:
        value = self.data[key]
        return _table(value) if type(value) is np.ndarray else value


class _Parent:
    """What ``super()`` gives, whose attributes come from a function."""

    def __init__(self, find: Callable[[str], Any]) -> None:
        self.find = find

    def __getattribute__(self, name: str) -> Any:
        return object.__getattribute__(self, "find")(name)


def _only_reads(func: Any) -> bool:
    """Tell whether a copy would do: it has no attributes, and writes no global."""
    return not (vars(func) or writes_globals(func.__code__))


def with_globals(method: Any, names: dict[str, Any], cells: Any = None) -> Any:
    """Return a copy of a function or a method that sees other values for some names."""
    func = getattr(method, "__func__", method)
    scope, cells = func.__globals__ | names, cells or func.__closure__
    twin = FunctionType(func.__code__, scope, None, func.__defaults__, cells)
    twin.__kwdefaults__ = func.__kwdefaults__
    return twin if func is method else MethodType(twin, method.__self__)


def _convert(kind: type, value: Any) -> Any:
    return apply(kind, (value,), {}) if type(value) is Timed else kind(value)
