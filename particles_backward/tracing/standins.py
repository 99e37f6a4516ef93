"""Objects that stand in for arguments, and see what code does with them.

Every operator, NumPy function and method ends in `apply`. Every other use ends the
trace, and is noted on the tape first, in case the code catches the exception.
"""

import functools
import math
import operator
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from .tape import Tape

#: Attributes that are plain values for the code, and so cannot differ between times.
LAYOUT = ("shape", "ndim", "size", "dtype")

# A longer list is quicker to pass over by its types.
_LONG = 8


class StandIn:
    """The stand-in that records nothing. Subclasses override its hooks."""

    #: Among the arguments of an operation, the highest rank handles it.
    rank = 9
    #: Whether a journal notes what is done with it.
    journalled = False

    def __init__(self, tape: Tape) -> None:
        self.tape = tape
        tape.stand_ins.append(weakref.ref(self))

    def substitute(self) -> Any:
        """Return the plain value that it acts as, if the user's code keeps it."""
        return np.full(1, np.nan)

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        """Return a stand-in for ``func(*args, **kwargs)``."""
        self.tape.refuse(f"{func.__name__} is not traced")

    def concrete(self, convert: Any) -> Any:
        """Return ``convert(self)``, which must be a plain value."""
        self.tape.refuse(_USES.get(convert, "the particles are used as plain values"))

    def layout(self, name: str) -> Any:
        """Return one of the attributes in `LAYOUT`."""
        self.tape.refuse(f"{name} is not traced")

    @property  # type: ignore[misc]
    def __class__(self) -> Any:  # so that isinstance answers as for the real thing
        return np.ndarray

    def __getattr__(self, name: str) -> Any:
        member = getattr(self.__class__, name)  # absent from the real thing too
        if name.startswith("__"):
            return self.concrete(np.asarray)
        if not callable(member):
            return apply(attribute(name), (self,), {})
        return lambda *args, **kwargs: apply(method(name), (self, *args), kwargs)

    def __array_ufunc__(self, ufunc: Any, how: str, *args: Any, **kwargs: Any) -> Any:
        return apply(ufunc if how == "__call__" else getattr(ufunc, how), args, kwargs)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        return apply(func, args, kwargs)

    def __iter__(self) -> Iterator[Any]:
        return (self[k] for k in range(len(self)))  # type: ignore[index]


def apply(func: Any, args: Any, kwargs: Any) -> Any:
    """Hand an operation to the stand-in among its arguments that must record it."""
    top = _highest((*args, *kwargs.values()) if kwargs else args)
    try:
        if top.journalled and top.tape.journal:
            return top.tape.journal.step(top.handle, func, args, kwargs)
        return top.handle(func, args, kwargs)
    except Exception as error:
        top.tape.refuse(f"{func.__name__} is not traced in this form ({error})")


def _highest(values: Any) -> Any:
    top = None
    for value in values:
        kind = type(value)
        if kind is list or kind is tuple or kind is slice:
            parts = (value.start, value.stop, value.step) if kind is slice else value
            if len(parts) > _LONG and not any(
                map(_may_hold_one, set(map(type, parts)))
            ):
                continue
            value = _highest(parts)
        if issubclass(type(value), StandIn) and (top is None or value.rank > top.rank):
            top = value
    return top


def _may_hold_one(kind: type) -> bool:
    return kind in (list, tuple, slice) or issubclass(kind, StandIn)


def has_stand_in(*values: Any) -> bool:
    """Tell whether there is a stand-in among `values`, or in their lists."""
    return _highest(values) is not None


@functools.cache
def method(name: str) -> Callable[..., Any]:
    """Return a method as a function, the same one each time."""

    def call(owner: Any, *args: Any, **kwargs: Any) -> Any:
        return getattr(owner, name)(*args, **kwargs)

    call.__name__ = name
    return call


@functools.cache
def attribute(name: str) -> Callable[[Any], Any]:
    """Return an attribute as a function, the same one each time."""

    def get(owner: Any) -> Any:
        return getattr(owner, name)

    get.__name__ = name
    return get


_USES = {
    bool: "the code branches on the particles",
    len: "the code uses the number of particles",
    np.asarray: "the particles are put in a plain array",
}
ARITHMETIC = ("add", "sub", "mul", "truediv", "floordiv", "mod", "pow", "matmul")
ARITHMETIC += ("and", "or", "xor", "lshift", "rshift")  # type: ignore[assignment]


def _define(name: str, func: Any, reflected: bool = False) -> None:
    def operate(*args: Any) -> Any:
        return apply(func, args[::-1] if reflected else args, {})

    setattr(StandIn, f"__{name}__", operate)


def _define_use(name: str, convert: Any) -> None:
    setattr(StandIn, f"__{name}__", lambda self, *_, **__: self.concrete(convert))


for _name in ARITHMETIC:
    _define(_name, getattr(operator, f"__{_name}__"))
    _define(f"r{_name}", getattr(operator, f"__{_name}__"), reflected=True)
    _define(f"i{_name}", getattr(operator, f"__i{_name}__"))
for _name in "lt le gt ge eq ne neg pos abs invert getitem setitem".split():  # noqa: SIM905
    _define(_name, getattr(operator, _name))
for _name in LAYOUT:
    setattr(StandIn, _name, property(operator.methodcaller("layout", _name)))
_define("divmod", divmod)
_define("rdivmod", divmod, reflected=True)
for _func in round, math.floor, math.ceil:
    _define(_func.__name__, _func)
for _convert in (bool, int, float, complex, len, hash, str, repr, operator.index):
    _define_use(_convert.__name__, _convert)
for _name in ("array", "format", "contains", "reduce_ex", "trunc"):
    _define_use(_name, np.asarray)


class Sensor(StandIn):
    """Stands in for an array whose values must go unused. It shows its layout."""

    def __init__(self, tape: Tape, like: Any) -> None:
        super().__init__(tape)
        self._like = like

    def concrete(self, convert: Any) -> Any:
        """See `StandIn.concrete`."""
        return len(self._like) if convert is len else super().concrete(convert)

    def layout(self, name: str) -> Any:
        """See `StandIn.layout`."""
        return getattr(self._like, name)
