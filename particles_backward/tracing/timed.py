"""The stand-in for `t`, and for the numbers that are computed from it alone.

Any other result, such as a flag, a string or an object out of a list, has an identity
and attributes that no stand-in can have. The code gets the real one, so the times at
which it differs are traced apart.
"""

import operator
from functools import cached_property
from itertools import islice, repeat
from typing import Any

import numpy as np

from .at_once import Operand, at_once
from .standins import ARITHMETIC, StandIn, apply, has_stand_in
from .tape import Tape, Untraceable

IN_PLACE = {getattr(operator, f"__i{name}__") for name in ARITHMETIC}
_QUICK = {int, float, round, divmod, *filter(callable, vars(operator).values())}
_ONE_KIND = [{int}, {float}, {np.int64}, {np.float64}]
_DTYPE_OF = operator.attrgetter("dtype")


class Timed(StandIn):
    """Holds its true value at each time, and does each operation on all of them."""

    rank = 1

    def __init__(self, tape: Tape, values: Any) -> None:
        super().__init__(tape)
        self.each = values

    @cached_property
    def kinds(self) -> set[type]:
        """The types that it has, at one time or another."""
        alike = type(self.each) is np.ndarray
        return set(map(type, self.each[:1] if alike else self.each))

    @cached_property
    def _array(self) -> Any:
        return np.asarray(self.each)

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        if len(self.kinds) > 1:
            self.tape.force(list(map(type, self.each)), "a type")
        return type(self.each[0])

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        """See `StandIn.handle`."""
        self.tape.inputs.append(self.each)
        # Outside a journal, a template knows of no use of time but a lag.
        self.tape.reusable &= bool(self.tape.journal) or func is operator.sub
        if "out" in kwargs or (func in IN_PLACE and not np.isscalar(self.each[0])):
            self.tape.refuse("an array that depends on t is changed in place")
        if func is operator.getitem and _starts_with_time(*args):  # as u[t, 0]
            table, (row, *rest) = args
            rows = apply(func, (table, row), {})
            return apply(func, (rows, tuple(rest)), {})
        if not kwargs and (values := _at_once(func, args)) is not None:
            return by_time(self.tape, values)
        self._note_calls(func, args)
        if kwargs:
            rows = zip(_spread(args), _spread(tuple(kwargs.values())))
            values = [
                func(*a, **dict(zip(kwargs, k)))
                for a, k in islice(rows, len(self.each))
            ]
        else:
            values = list(map(func, *map(_spread, args)))
        # It may have worked by a side effect, which all times would share.
        if values[0] is None and func is not operator.getitem:
            self.tape.refuse("a value that depends on t is written into an array")
        return by_time(self.tape, values)

    def _note_calls(self, func: Any, args: Any) -> None:
        """Name the user's line, unless it only does Python's arithmetic on numbers."""
        kinds = [type(arg.each[0] if type(arg) is Timed else arg) for arg in args]
        if func not in _QUICK or any(issubclass(kind, np.ndarray) for kind in kinds):
            cause = Untraceable(f"{func.__name__} is given one time at a go")
            if cause.place:
                self.tape.note_calls(cause)

    def concrete(self, convert: Any) -> Any:
        """See `StandIn.concrete`."""
        self.tape.inputs.append(self.each)
        self.tape.reusable &= self.tape.journal is not None
        if convert is np.asarray:
            self.tape.refuse("a value that depends on t is used as a plain one")
        if convert is bool and self.kinds == {np.bool_}:
            if (others := self._array != self.each[0]).any():
                self.tape.split(others.astype(int), "a value")
            return bool(self.each[0])
        return self.tape.force(list(map(convert, self.each)), "a value")

    def substitute(self) -> Any:
        """Return what a real call at the first time would have left."""
        return self.each[0]

    def layout(self, name: str) -> Any:
        """See `StandIn.layout`."""
        return self.tape.force([getattr(value, name) for value in self.each], name)


def _starts_with_time(table: Any, key: Any) -> bool:
    """Tell whether an array's index is a whole number by time, and then plain ones."""
    is_array = type(table) in (np.ndarray, IndexableArray) and table.ndim > 1
    if not (is_array and type(key) is tuple and len(key) > 1 and type(key[0]) is Timed):
        return False
    is_basic = all(type(k) in (int, slice) for k in key[1:]) and not has_stand_in(
        key[1:]
    )
    return is_basic and key[0].kinds <= {int, np.int64}


def _at_once(func: Any, args: Any) -> Any:
    """Return `func` at each time, if one call can give that, and else None."""
    operands = []
    for arg in args:
        if type(arg) is not Timed:
            arg = arg.view(np.ndarray) if type(arg) is IndexableArray else arg
            operands.append(Operand(arg, type(arg), False))
        elif type(arg.each) is np.ndarray or arg.kinds in _ONE_KIND:
            operands.append(Operand(arg._array, arg.__class__, True))
        else:
            return None
    return at_once(func, operands)


def by_time(tape: Tape, values: Any) -> Any:
    """Return a stand-in for numbers that vary with time, and else the real value."""
    if not _is_numeric(values):
        values = list(values)  # an array's items would be freed, and so share an id
        tape.force(list(map(id, values)), "a value")
        return values[0]
    if not isinstance(values[0], np.ndarray | np.void) and _is_constant(values):
        return values[0]  # so that it can be a key, as in a cache
    tape.inputs.append(values)
    return Timed(tape, values)


def _is_numeric(values: Any) -> bool:
    if type(values) is np.ndarray:
        return values.dtype.kind in "biufV" and not values.dtype.hasobject
    kinds = set(map(type, values))
    if kinds == {np.ndarray}:
        return all(d.kind in "biuf" for d in set(map(_DTYPE_OF, values)))
    numbers = all(
        k in (int, float) or issubclass(k, np.number | np.bool_) for k in kinds
    )
    return numbers and all(map(operator.eq, values, values))  # `in` finds a NaN by `is`


def _is_constant(numbers: Any) -> bool:
    if numbers[0] != numbers[-1]:
        return False
    if type(numbers) is np.ndarray:
        return numbers.tobytes() == numbers[:1].tobytes() * len(numbers)
    return len(set(numbers)) == 1 and len(set(map(repr, numbers))) == 1  # 0.0, -0.0, 0


def _spread(value: Any) -> Any:
    """Iterate over what an argument is at each time."""
    kind = type(value)
    if kind is Timed:
        return value.each
    if kind in (list, tuple) and has_stand_in(value):
        return map(kind, zip(*map(_spread, value)))
    if kind is slice and has_stand_in(value):
        return map(slice, *map(_spread, (value.start, value.stop, value.step)))
    return repeat(value.view(np.ndarray) if kind is IndexableArray else value)


class IndexableArray(np.ndarray):
    """An array that a stand-in can index. A plain one would ask it for an integer."""

    #: For one of our own tables, what records its rows at a stand-in for time.
    fetch: Any = None

    def __getitem__(self, key: Any) -> Any:
        if self.fetch and type(key) is Timed and not key.tape.journal:
            return self.fetch(self.view(np.ndarray), key)
        if has_stand_in(key):
            return apply(operator.getitem, (self.view(np.ndarray), key), {})
        return super().__getitem__(key)

    def __array_wrap__(self, array: Any, *context: Any) -> Any:
        return array.view(IndexableArray) if array.ndim else array[()]

    def dot(self, other: Any) -> Any:  # type: ignore[override]
        """Return the product, through the function that stand-ins see."""
        return np.dot(self, other)


class IndexableList(list[Any]):
    """A list that a stand-in can index."""

    def __getitem__(self, key: Any) -> Any:
        if has_stand_in(key):
            return apply(operator.getitem, (list(self), key), {})
        return super().__getitem__(key)
