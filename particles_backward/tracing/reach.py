"""All that a model's code can reach, to tell quickly whether a call has changed it."""

import gc
import operator
from contextlib import suppress
from functools import partial
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from ..base.users import is_users_module
from .bytecode import names_in

# A look at one reference takes about as long as one at this many bytes of an array.
_BYTES_A_REFERENCE = 256


class Reach:
    """The attributes of an owner, the variables that its methods name, and so on.

    Attributes
    ----------
    is_whole : bool
        False if that is more than `most` bytes, and then it cannot be relied on.
    """

    def __init__(self, owner: Any, most: int) -> None:
        self._holders: list[Any] = []
        self._arrays: list[Any] = []
        self._variables: dict[int, tuple[dict[str, Any], set[str]]] = {}
        seen, pending, size = {}, [owner], 0
        while pending and size <= most:
            item = pending.pop()
            size += _BYTES_A_REFERENCE
            if id(item) not in seen:
                seen[id(item)] = item
                pending += self._enter(item)
                size += item.nbytes if issubclass(type(item), np.ndarray) else 0
        self.is_whole = size <= most
        self._before = self._look() if self.is_whole else ([], [])

    def has_changed(self) -> bool:
        """Tell whether anything differs from when this was made."""
        (old, old_bytes), (new, new_bytes) = self._before, self._look()
        same = len(old) == len(new) and all(map(operator.is_, old, new))
        return not (same and old_bytes == new_bytes)

    def _look(self) -> tuple[list[Any], list[bytes]]:
        held = gc.get_referents(*self._holders)
        for scope, names in self._variables.values():
            held += map(scope.get, names)
        return held, list(map(np.ndarray.tobytes, self._arrays))

    def _enter(self, item: Any) -> list[Any]:
        """Note an object, and return those that it leads to."""
        kind = type(item)
        if issubclass(kind, np.ndarray):
            self._arrays.append(item)
            return list(np.asarray(item).flat) if item.dtype == object else []
        if kind is ModuleType or _is_library_code(item):
            return []
        if kind is FunctionType:
            own = [item.__closure__, item.__defaults__, item.__kwdefaults__, vars(item)]
            return own + self._named_by(item)
        if kind.__dictoffset__ and not issubclass(kind, type):
            with suppress(AttributeError):  # a TypeVar has one, and hides it
                object.__getattribute__(item, "__dict__")  # it is made on first use
        self._holders.append(item)
        return gc.get_referents(item)

    def _named_by(self, func: FunctionType) -> list[Any]:
        """Note the variables of its module, and of the user's others, that it names."""
        names = names_in(func.__code__)
        scopes, found = [func.__globals__], []
        for scope in scopes:
            self._variables.setdefault(id(scope), (scope, set()))[1].update(names)
            for value in map(scope.get, names):
                found.append(value)
                is_users = type(value) is ModuleType and is_users_module(value.__name__)
                if is_users and not any(vars(value) is known for known in scopes):
                    scopes.append(vars(value))
        return found


def _is_library_code(item: Any) -> bool:
    """Tell whether it is a library's function or class, which is not the model's."""
    kind = type(item)
    if not callable(item) or kind in (MethodType, partial):
        return False
    home = item if kind is FunctionType or issubclass(kind, type) else kind
    wraps = kind is FunctionType and hasattr(item, "__wrapped__")
    return not (wraps or is_users_module(home.__module__ or ""))
