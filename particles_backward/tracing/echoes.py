"""One recording for each time, for code that needs `t` as a plain integer.

An echo only logs what is done to it, which is quick. The logs of all times are then
merged, with the constants that differ as `Timed` values, and replayed once on symbols.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from .standins import StandIn
from .symbols import Count
from .tape import Split, Tape, Untraceable
from .timed import Table, Timed

# Each branch on time costs a trace. Past this many, logs are quicker.
_FEW_BRANCHES = 8


def at_each_time(func: Callable[..., Any], t: Timed, *args: Any) -> Any:
    """Return ``func(t, *args)`` for a stand-in `t`, whatever the code does with it.

    It may be called many times, so it must leave `args` as they are.
    """
    tape = t.tape
    if tape.refusal:
        raise tape.refusal
    try:
        value = func(t, *args)
        if tape.refusal is None:
            return value
    except (Exception, Untraceable):
        pass
    refusal, tape.refusal = tape.refusal, None
    if isinstance(refusal, Split) and refusal.labels.max() < _FEW_BRANCHES:
        tape.refuse(refusal)
    func(t.each[0], *args)  # if time is not the obstacle, this names what is
    logs = [_Log(tape, args).run(func, time) for time in t.each]
    tape.force([log.outline for log in logs], "the sequence of operations")
    return logs[0].replay(logs)[1]


class _Echo(StandIn):
    rank = 4

    def __init__(self, log: "_Log", number: int) -> None:
        self.tape, self.log, self.number = log.tape, log, number

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        log = self.log
        log.steps.append((func, _frozen(args), _frozen(kwargs) if kwargs else kwargs))
        return _Echo(log, len(log.args) + len(log.steps) - 1)

    def _symbol(self) -> Any:
        if self.number < len(self.log.args):
            return self.log.args[self.number]
        return self.log.replay([self.log])[0][self.number]

    def concrete(self, convert: Any) -> Any:
        return convert(self._symbol())

    def layout(self, name: str) -> Any:
        return self._symbol().layout(name)


class _Log:
    result: Any = None

    def __init__(self, tape: Tape, args: Any) -> None:
        self.tape, self.args = tape, args
        self.steps: list[Any] = []

    def run(self, func: Callable[..., Any], t: int) -> "_Log":
        echoes = [
            _Echo(self, k) if isinstance(arg, StandIn) else arg
            for k, arg in enumerate(self.args)
        ]
        self.result = _frozen(func(t, *echoes))
        self.outline = (type(self.result), *[step[0] for step in self.steps])
        return self

    def replay(self, logs: list["_Log"]) -> tuple[list[Any], Any]:
        """Return the symbol of each echo, and the result, from logs like this one."""
        values = list(self.args)
        for steps in zip(*[log.steps for log in logs]):
            funcs, args, kwargs = zip(*steps)
            args, kwargs = (_merge(self.tape, part, values) for part in (args, kwargs))
            values.append(funcs[0](*args, **kwargs))
        return values, _merge(self.tape, [log.result for log in logs], values)


def _frozen(value: Any) -> Any:
    """Copy what the code could go on to change."""
    kind = type(value)
    if kind is _Echo or kind is float or kind is np.float64:
        return value
    if kind is tuple or kind is list:
        return kind([_frozen(item) for item in value])
    if kind is dict:
        return {key: _frozen(item) for key, item in value.items()}
    if kind is np.ndarray or kind is Table:
        return np.array(value)
    if kind is not Count and hasattr(value, "logpdf"):
        return _rebuilt(kind, _frozen(vars(value)))
    return value


def _rebuilt(kind: type, attributes: dict[str, Any]) -> Any:
    twin: Any = object.__new__(kind)
    twin.__dict__ = attributes
    return twin


def _merge(tape: Tape, each: Any, values: list[Any]) -> Any:
    """Return one value that stands for `each`, its version at each time."""
    first, kinds = each[0], list(map(type, each))
    kind = tape.force(kinds, "a type")
    if kind is _Echo:
        return values[tape.force([echo.number for echo in each], "an operand")]
    if kind is tuple or kind is list:
        tape.force(list(map(len, each)), "a length")
        return kind([_merge(tape, items, values) for items in zip(*each)])
    if kind is dict:
        keys = tape.force(list(map(tuple, each)), "an option")
        return {key: _merge(tape, [item[key] for item in each], values) for key in keys}
    if kind is Count:
        return first
    if hasattr(first, "logpdf"):
        return _rebuilt(kind, _merge(tape, list(map(vars, each)), values))
    if kind is np.ndarray:
        tape.force([(a.shape, a.dtype) for a in each], "a shape")
    elif not issubclass(kind, int | float | np.number | np.bool_):
        tape.force(list(map(repr if kind is slice else id, each)), "an argument")
        return first
    stacked = np.array(each)
    same = stacked.tobytes() == stacked[0].tobytes() * len(each)
    return first if same else Timed(tape, each)
