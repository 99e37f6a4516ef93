"""A journal of what a model's code does with the particles, apart from its numbers.

Two models with equal journals differ only in those numbers, whatever branches, closures
or global variables led to them. So one program serves both (see `templates`).
"""

import functools
import operator
import sys
from collections import OrderedDict
from collections.abc import Callable, Sequence
from types import FunctionType, MethodType
from typing import Any, NamedTuple, TypeVar

import numpy as np

from .per_time import rebuilt
from .recipe import GivenNumbers, Numbers
from .standins import ARITHMETIC, method
from .symbols import DTYPES, FLOAT, WHOLE, Count, Record, Symbol, shared
from .tape import Tape
from .timed import IN_PLACE, IndexableArray, IndexableList, Timed

F = TypeVar("F", bound=Callable[..., Any])

# To these, a whole number is a quantity. To others it may be an index, an axis or a
# size, and so belongs to the form of the code.
_ON_QUANTITIES = {np.where, np.clip, method("clip"), *IN_PLACE}
_ON_QUANTITIES |= {getattr(operator, f"__{name}__") for name in ARITHMETIC}
_ON_QUANTITIES |= {getattr(operator, name) for name in "lt le gt ge eq ne".split()}  # noqa: SIM905
_ON_QUANTITIES -= {operator.pow, operator.ipow}

# The whole numbers among a law's attributes that are sizes.
_SIZES = ("k", "dim")

# A larger table goes into its program as it is, since a node an entry would be slow.
_LARGE = 1000

# The pure functions by which a simulator's `rng` draws.
_DRAWS = {f"particles_backward.reading.laws.{k}" for k in ("generator", "formulas")}

# The laws that are no more than their attributes.
_LAWS = {"particles.distributions", "particles_backward.reading.laws.own"}

_PLAIN = {int, bool, str, type(None), type(...), np.int64, np.bool_, type}
_NUMERIC = {
    float,
    np.float64,
    int,
    np.int64,
    bool,
    np.bool_,
    np.ndarray,
    IndexableArray,
    Timed,
}


class Ghost(NamedTuple):
    """What the model's code can learn of a symbol, without its nodes."""

    dtype: Any
    shape: tuple[int, ...] | None  # None for a record
    axis: int | None

    def on(self, tape: Tape) -> Symbol | Record:
        """Return a stand-in like it, which only a journal can work with."""
        if self.shape is None:
            return Record(tape, self.dtype, {})
        return Symbol(tape, np.empty(self.shape, bool), self.dtype, self.axis)


def _ghost_of(value: Any) -> Ghost:
    if type(value) is Record:
        return Ghost(value.kind, None, None)
    return Ghost(value.kind, value.cells.shape, value.axis)


class Entry(NamedTuple):
    """An operation, and its result: a new stand-in, a known one's number, or None."""

    form: list[Any]
    result: Ghost | int | None


class Call(NamedTuple):
    """One call of a `consulted` function, or of a function in a law that it gave."""

    func: Any
    args: list[Any]  # a Ghost, the number of an owner, "t", "other" or None
    steps: list[Entry]  # the last holds the form of what it returned
    given: int  # how many arrays of numbers it gave
    # The function of a `Cond` comes from an earlier call, and `func` is its number.
    parent: "Call | None" = None

    @property
    def owners(self) -> list[int]:
        """The numbers of the owners that it takes."""
        own = [k for k in self.args if type(k) is int]
        return self.parent.owners if self.parent else own


def consulted(func: F) -> F:
    """Mark a function that reads the model at some time. It runs for every model.

    Traced code must read the model in no other way.
    """

    @functools.wraps(func)
    def call(*args: Any) -> Any:
        for arg in args:
            if type(arg) is Timed and not arg.tape.journal:
                return _Writer(arg.tape).write(func, args)
        return func(*args)

    return call  # type: ignore[return-value]


class _Journal:
    """Parts each operation into its form, and the numbers in it."""

    def __init__(self, tape: Tape, known: Sequence[Any] = ()) -> None:
        self.tape, self.known = tape, list(known)
        self.numbers = {id(value): k for k, value in enumerate(known)}
        self.form: list[Any] = []
        #: The functions in the laws that it has read. They may use all that is `known`.
        self.deferred: list[Callable[..., Any]] = []

    def defer(self, func: Callable[..., Any]) -> Callable[..., Any]:
        """Return what a law should hold in the place of a function."""
        self.deferred.append(func)
        return func

    def take(self, value: Any, numbers: Numbers) -> Any:
        """Return what an operation should get in the place of some numbers."""
        raise NotImplementedError

    def meet(self, value: Any) -> None:
        self.numbers[id(value)] = len(self.known)
        self.known.append(value)

    def run(self, func: Callable[..., Any], args: Sequence[Any]) -> Any:
        """Call `func` under this journal, and read what it returns."""
        self.tape.journal = self
        try:
            result, self.form = func(*args), []
            return self.read(result)
        finally:
            self.tape.journal = None

    def read_operation(
        self, whole: bool, func: Any, args: Sequence[Any], kwargs: dict[str, Any]
    ) -> tuple[list[Any], dict[str, Any]]:
        """Start a new `form`. If `whole`, all whole numbers are quantities."""
        self.form = [func, *kwargs]
        if func is operator.getitem:
            table, key = args
            small = type(table) in (np.ndarray, Timed) and table.size <= _LARGE
            return [self.read(table) if small else self.keep(table), self.read(key)], {}
        if func is operator.setitem:
            return [
                self.keep(args[0]),
                self.read(args[1]),
                self.read(args[2], True),
            ], {}
        if func in IN_PLACE and issubclass(args[0].__class__, np.ndarray):
            return [self.keep(args[0]), self.read(args[1], func in _ON_QUANTITIES)], {}
        whole = whole or type(func) is np.ufunc or func in _ON_QUANTITIES
        return [self.read(arg, whole) for arg in args], {
            name: self.keep(value) if name == "out" else self.read(value)
            for name, value in kwargs.items()
        }

    def read(self, value: Any, whole: bool = False) -> Any:
        """Add a value to the form, and `take` the numbers in it."""
        kind = type(value)
        if kind is Symbol:
            return self.keep(value)
        if kind in _NUMERIC and (numbers := _numbers_in(value, whole)):
            self.form.append((numbers.array.dtype, numbers.shape))
            return self.take(value, numbers)
        if kind in (tuple, list, IndexableList):
            self.form.append((kind is tuple, len(value)))
            return (tuple if kind is tuple else list)([self.read(v) for v in value])
        if kind is OrderedDict or kind is dict:
            self.form.append(tuple(value))
            return kind((name, self.read(item)) for name, item in value.items())
        if kind.__module__ in _LAWS:
            fields = vars(value)
            self.form.append((kind, *fields))
            return rebuilt(kind, {k: self._field(k, v) for k, v in fields.items()})
        return self.keep(value)

    def _field(self, name: str, value: Any) -> Any:
        if name == "law" and type(value) in (FunctionType, MethodType):
            self.form.append(FunctionType)
            return self.defer(value)
        return self.read(value, name not in _SIZES)

    def keep(self, value: Any) -> Any:
        """Add a value to the form as a whole."""
        self.form.append(self._token(value))
        return value.view(np.ndarray) if type(value) is IndexableArray else value

    def _token(self, value: Any) -> Any:
        kind = type(value)
        if id(value) in self.numbers:
            return self.numbers[id(value)]
        if kind in _PLAIN or issubclass(kind, np.dtype) or _is_ours(value):
            return kind, value
        if kind is slice or kind is tuple:
            parts = (value.start, value.stop, value.step) if kind is slice else value
            return kind, *map(self._token, parts)
        if kind in (np.ndarray, IndexableArray) and not value.dtype.hasobject:
            return value.dtype, value.shape, value.tobytes()
        if kind is Count:
            return Count
        self.tape.reusable = False  # such as a function, which may do anything
        return object()


def _is_ours(value: Any) -> bool:
    is_function = type(value) is FunctionType and value.__closure__ is None
    return is_function and value.__module__ in _DRAWS


def _numbers_in(value: Any, whole: bool) -> Numbers | None:
    """Return floats as `Numbers`; whole numbers too, if `whole` or if they vary."""
    if type(value) is float or type(value) is np.float64:
        return Numbers(np.float64(value), False)  # type: ignore[arg-type]
    if type(value) is int and not whole:
        return None
    timed = type(value) is Timed
    if timed:
        _ = value.__class__  # times whose types differ must part
    array = np.array(value.each if timed else value)
    if array.dtype == FLOAT:
        return Numbers(array, timed)
    exact = array.dtype in DTYPES and np.abs(array).max(initial=0) <= WHOLE
    return Numbers(array, timed) if exact and (whole or timed) else None


class _Writer(_Journal):
    """Does each operation, with free scalars for its numbers, and writes it down."""

    call: Call | None = None  # once it is written

    def __init__(self, tape: Tape, known: Sequence[Any] = ()) -> None:
        super().__init__(tape, known)
        self.steps: list[Entry] = []
        self.first = self.given = sum(call.given for call in tape.calls)

    def write(self, func: Any, args: Sequence[Any], *origin: Any) -> Any:
        """Return what a call does. An `origin` is its number, and its parent."""
        described = list(map(self._describe, args))
        result = self.run(func, args)
        steps = [*self.steps, Entry(self.form, None)]
        name, parent = origin or (func, None)
        self.call = Call(name, described, steps, self.given - self.first, parent)
        self.tape.calls.append(self.call)
        return result

    def defer(self, func: Callable[..., Any]) -> Callable[..., Any]:
        tape, number = self.tape, len(self.deferred)

        def resume(x: Any) -> Any:
            if tape.journal or not self.call:
                tape.reusable = False
                return func(x)
            return _Writer(tape, self.known).write(func, [x], number, self.call)

        super().defer(func)
        return resume

    def _describe(self, arg: Any) -> Any:
        if arg is None:
            return None
        if type(arg) is Timed:
            self.tape.reusable &= arg.each is self.tape.times
            return "t"
        for k, owner in enumerate(self.tape.owners):
            if arg is owner:
                return k
        self.tape.reusable &= id(arg) not in self.numbers
        self.meet(arg)
        return _ghost_of(arg) if type(arg) in (Symbol, Record) else "other"

    def take(self, value: Any, numbers: Numbers) -> Any:
        nodes, place = self.tape.take_in(numbers.entries())
        self.tape.recipe.append(GivenNumbers(self.given, place))
        self.given += 1
        if numbers.timed or any(node.free for node in nodes):
            return shared(self.tape, nodes, numbers.shape, numbers.array.dtype)
        return value.view(np.ndarray) if type(value) is IndexableArray else value

    def step(self, handle: Any, func: Any, args: Any, kwargs: Any) -> Any:
        """Return ``handle(func, args, kwargs)``, or with no `handle` call `func`."""
        tape = self.tape
        if func in (np.shape, np.ndim, np.size):
            return handle(func, args, kwargs)
        args, kwargs = self.read_operation(not handle, func, args, kwargs)
        tape.journal = None
        try:
            result = handle(func, args, kwargs) if handle else func(*args)
        except BaseException:
            tape.reusable = False  # the code may go on, and no template would raise
            raise
        finally:
            tape.journal = self
        self.steps.append(Entry(self.form, self._outcome(result)))
        return result

    def _outcome(self, result: Any) -> Ghost | int | None:
        if type(result) not in (Symbol, Record):
            self.tape.reusable &= result is None
            return None
        if id(result) in self.numbers:
            return self.numbers[id(result)]
        self.meet(result)
        return _ghost_of(result)


class _Follower(_Journal):
    """Does no operation, but checks that each is the next of an earlier call."""

    def __init__(self, call: Call, t: Timed) -> None:
        parent = call.parent and _Follower(call.parent, t)
        super().__init__(t.tape, parent.known if parent else ())
        self.call, self.done, self.astray = call, 0, False
        self.given: list[Numbers] = []
        func = parent.deferred[call.func] if parent else call.func
        self.run(func, [self._argument(each, t) for each in call.args])
        self._next_step()
        if self.done < len(self.call.steps):
            self.tape.refuse("the code does less")

    def _argument(self, described: Any, t: Timed) -> Any:
        if described is None or described == "t":
            return described and t
        if type(described) is int:
            return self.tape.owners[described]
        self.meet(object() if described == "other" else described.on(self.tape))
        return self.known[-1]

    def take(self, value: Any, numbers: Numbers) -> Any:
        self.given.append(numbers)
        return value

    def step(self, handle: Any, func: Any, args: Any, kwargs: Any) -> Any:
        """Return a ghost of the result."""
        if func in (np.shape, np.ndim, np.size):
            return handle(func, args, kwargs)
        watch = sys.gettrace()
        sys.settrace(None)  # what follows is our own code, and a watch slows each call
        try:
            return self._follow_step(not handle, func, args, kwargs)
        finally:
            sys.settrace(watch)

    def _follow_step(self, whole: bool, func: Any, args: Any, kwargs: Any) -> Any:
        self.read_operation(whole, func, args, kwargs)
        result = self._next_step().result
        if not isinstance(result, Ghost):
            return None if result is None else self.known[result]
        self.meet(result.on(self.tape))
        return self.known[-1]

    def _next_step(self) -> Entry:
        steps, k = self.call.steps, self.done
        self.astray |= k == len(steps) or steps[k].form != self.form
        if self.astray:  # for good, even if the code catches this
            self.tape.refuse("the code does something else")
        self.done += 1
        return steps[k]


def repeat(call: Call, t: Timed) -> list[Numbers]:
    """Make a call on the owners of `t`'s tape, and return the numbers that it gives.

    Raises `Untraceable` unless it does all else as it did before.
    """
    return _Follower(call, t).given
