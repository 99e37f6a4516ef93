"""One recording for each time, for code that needs `t` as a plain integer.

A proxy only logs what is done to it, which is quick. The logs of all times are then
merged, with the constants that differ as `Timed` values, and replayed once on symbols.
"""

import operator
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from traceback import walk_tb
from typing import Any

import numpy as np

from .copies import for_stand_ins
from .probes import watched
from .standins import StandIn
from .symbols import Count, Record, Symbol
from .tape import Split, Tape, Untraceable
from .timed import IndexableArray, Timed

# Each branch on time costs a trace. Past this many at once, or this many splits of
# splits, logs are quicker.
_FEW_BRANCHES, _FEW_SPLITS = 8, 3

# The logs of this many times cost several traces, so they are split at any depth.
_MANY_TIMES = 128

_IMMUTABLE = {float, np.float64, int, bool, str, type(None)}


def call(
    method: Callable[..., Any],
    t: Any,
    *args: Any,
    copies: bool = False,
    through: Callable[..., Any] | None = None,
) -> Any:
    """Return ``method(t, *args)``, or ``through(method, t, *args)``, for any t.

    With `copies`, it may write to its arguments.
    """
    if type(t) is not Timed:
        args = tuple([arg.copy() for arg in args]) if copies else args
        return through(method, t, *args) if through else method(t, *args)
    if code := getattr(method, "__code__", None):
        t.tape.origin = (code.co_filename, code.co_firstlineno)
    with for_stand_ins(method) as twin:
        return _at_each_time(
            partial(through, twin) if through else twin, t, args, copies
        )


def _at_each_time(
    func: Callable[..., Any], t: Timed, args: Sequence[Any], copies: bool
) -> Any:
    """Return ``func(t, *args)`` for a stand-in `t`, whatever the code does with it.

    It may be called many times, so it can only write to `copies` of the arguments.
    """

    def fresh() -> list[Any]:
        return [arg.copy() if copies else arg for arg in args]

    tape = t.tape
    tape.reusable &= tape.journal is not None  # or no other model would be asked
    if tape.refusal:
        tape.refuse(tape.refusal)
    if len(t.each) == 1:
        return func(t.each[0], *fresh())
    if not tape.real_t:
        known = len(tape.inputs)
        try:
            value = func(t, *fresh())
            if tape.refusal is None:
                tape.users_inputs += tape.inputs[known:]
                return value
        except (Exception, Untraceable) as error:
            frames = list(walk_tb(error.__traceback__))[::-1]
            tape.refusal = tape.refusal or Untraceable("t must be a number", frames)
            del frames
        refusal, tape.refusal = tape.refusal, None
        if isinstance(refusal, Split) and _is_worth_it(refusal, tape):
            tape.refuse(refusal)
        tape.note_calls(refusal)
    func(t.each[0], *fresh())  # if time is not the obstacle, this names what is
    tape.users_inputs.append(tape.times)
    with closing(_Log(tape, fresh)) as log:
        return log.record(func, t.each)


def as_one_step(anchor: Any, func: Callable[..., Any], *args: Any) -> Any:
    """Return ``func(*args)``, for a pure function of ours that the user's code calls.

    If `anchor` is being logged, so is this call, whole. It then runs once, on symbols.
    Whole numbers in `args` are quantities: put any that are not into a tuple.
    """
    if type(anchor) is _Proxy:
        return anchor.handle(as_one_step, (anchor, func, *args), {})
    if type(anchor) in (Symbol, Record) and anchor.tape.journal:
        return anchor.tape.journal.step(None, func, args, {})
    return func(*args)


def _is_worth_it(split: Split, tape: Tape) -> bool:
    is_long = len(tape.times) >= _MANY_TIMES and not tape.crowded
    return split.labels.max() < _FEW_BRANCHES and (is_long or tape.splits < _FEW_SPLITS)


class _Log:
    """The steps of one time. Proxy k is an argument, or the result of a step."""

    def __init__(self, tape: Tape, fresh: Callable[[], list[Any]]) -> None:
        self.tape, self.fresh, self.args = tape, fresh, fresh()
        self.steps: list[Any] = []
        self._proxies: list[_Proxy] = []

    def record(self, func: Callable[..., Any], times: Sequence[int]) -> Any:
        """Call `func` at each time, and return one result that stands for all."""
        proxies = [self.proxy(k) for k in range(len(self.args))]
        logs, results = [], []
        with watched(self.tape) as watch:  # for a draw at any of the times
            for time in times:
                self.steps = []
                results.append(_frozen(func(time, *proxies)))
                logs.append(self.steps)
                watch.stop_reading()
        return _merge(self.tape, results, self.replay(logs))

    def close(self) -> None:
        """Let go of the proxies, which refer back to this log."""
        self.steps, self._proxies = [], []

    def proxy(self, k: int) -> "_Proxy":
        if k == len(self._proxies):
            self._proxies.append(_Proxy(self, k))
        return self._proxies[k]

    def note(self, func: Any, args: Any, kwargs: Any = None) -> "_Proxy":
        self.steps.append((func, _frozen(args), kwargs and _frozen(kwargs)))
        return self.proxy(len(self.args) + len(self.steps) - 1)

    def replay(self, logs: list[list[Any]]) -> list[Any]:
        """Return the symbol of each proxy, from the steps of some times."""
        values = self.fresh()
        self.tape.force(list(map(len, logs)), "the number of operations")
        for steps in zip(*logs):
            funcs, args, kwargs = zip(*steps)
            func = self.tape.force(funcs, "an operation")
            args, kwargs = (_merge(self.tape, part, values) for part in (args, kwargs))
            values.append(func(*args, **(kwargs or {})))
        return values


class _Proxy(StandIn):
    rank = 4

    def __init__(self, log: _Log, number: int) -> None:
        super().__init__(log.tape)
        self.log, self.number = log, number

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        return self.log.note(func, args, kwargs)

    def _symbol(self) -> Any:
        log = self.log
        known = log.args if self.number < len(log.args) else log.replay([log.steps])
        return known[self.number]

    def concrete(self, convert: Any) -> Any:
        return convert(self._symbol())

    def layout(self, name: str) -> Any:
        return self._symbol().layout(name)


def _skip_dispatch(name: str) -> None:
    func = getattr(operator, name)
    setattr(_Proxy, f"__{name}__", lambda a, b: a.log.note(func, (a, b)))
    setattr(_Proxy, f"__r{name}__", lambda a, b: a.log.note(func, (b, a)))


for _name in "add", "sub", "mul", "truediv":
    _skip_dispatch(_name)
_IMMUTABLE |= {_Proxy, Count}


def _frozen(value: Any) -> Any:
    """Copy what the code could go on to change."""
    kind = type(value)
    if kind is tuple and _IMMUTABLE.issuperset(map(type, value)):
        return value
    if kind is tuple or kind is list:
        return kind(map(_frozen, value))
    if kind is dict:
        flat = _IMMUTABLE.issuperset(map(type, value.values()))
        return value.copy() if flat else {key: _frozen(v) for key, v in value.items()}
    if kind is np.ndarray or kind is IndexableArray:
        return np.array(value)
    if hasattr(kind, "logpdf"):
        return rebuilt(kind, _frozen(vars(value)))
    return value


def rebuilt(kind: type, attributes: dict[str, Any]) -> Any:
    """Return a law of some kind with these attributes, and leave its class no say."""
    twin: Any = object.__new__(kind)
    twin.__dict__ = attributes
    return twin


def _merge(tape: Tape, each: Any, values: list[Any]) -> Any:
    """Return one value that stands for `each`, its version at each time."""
    first, kind = each[0], tape.force(list(map(type, each)), "a type")
    if kind is _Proxy:
        tape.force(list(map(id, each)), "an operand")
        return values[first.number]
    if kind is tuple or kind is list:
        tape.force(list(map(len, each)), "a length")
        return kind([_merge(tape, items, values) for items in zip(*each)])
    if kind is dict:
        keys = tape.force(list(map(tuple, each)), "an option")
        return {key: _merge(tape, [item[key] for item in each], values) for key in keys}
    if kind is Count:
        return first
    if hasattr(kind, "logpdf"):
        return rebuilt(kind, _merge(tape, list(map(vars, each)), values))
    if kind is np.ndarray:
        tape.force([(a.shape, a.dtype) for a in each], "a shape")
    elif not issubclass(kind, int | float | np.number | np.bool_):
        tape.force(list(map(repr if kind is slice else id, each)), "an argument")
        return first
    stacked = np.array(each)
    same = stacked.tobytes() == stacked[0].tobytes() * len(each)
    return first if same else Timed(tape, each)
