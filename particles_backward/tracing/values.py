"""What code that runs on both arrays and stand-ins may ask of a value."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from ..base.arrays import Array
from .interpreter import EQUAL, FILL
from .program import needed
from .standins import StandIn, apply
from .symbols import Symbol, lift
from .timed import IndexableArray, IndexableList

#: An array, a time or a number of particles, or else a stand-in for one.
Value = Any


def is_traced(value: object) -> bool:
    """Tell whether a value is a stand-in."""
    return issubclass(type(value), StandIn)


def refuse_to_trace(value: Value, reason: str) -> None:
    """End the trace, if `value` is a stand-in."""
    if is_traced(value):
        value.tape.refuse(reason)


def traced_like(value: Value, like: Value) -> Value:
    """Return numbers as an array in the trace of the stand-in `like`."""
    return lift(like.tape, value)


def rounds_as_numpy(value: Value) -> bool:
    """Tell whether a program would give an array to the last bit."""
    return type(value) is not Symbol or all(node.exact for node in value.thin().flat)


def roughly(value: Value) -> Value:
    """Return a log-density or a draw, and note that its last bit is of no account."""
    if type(value) is Symbol and not value.tape.journal:
        for node in value.thin().flat:
            node.is_rough = True
    return value


def rests_on_rounding(value: Value) -> bool:
    """Tell whether a stand-in rests on an equality that other rounding could break."""
    return any(
        node.op == EQUAL and not node.exact and a is not b and FILL not in (a.op, b.op)
        for node in needed(value.nodes())
        for a, b in pairwise(node.args)
    )


def at_any_time(test: Callable[[Array], bool], value: Value) -> bool:
    """Tell whether `test` holds for any entry of a stand-in that particles share."""
    return any(value.tape.decide(test, node) for node in value.cells.flat)


def at_each_time(func: Callable[[int], Any], t: Value) -> Value:
    """Return ``func(t)``, for a pure function of ours that needs the real time."""

    def value(time: int) -> Any:
        found = func(time)
        return found.view(np.ndarray) if type(found) is IndexableArray else found

    return apply(value, (t,), {}) if is_traced(t) else value(t)


def indexable(rows: Array | list[Any]) -> Value:
    """Return an array or a list that a stand-in can index."""
    return (
        rows.view(IndexableArray)
        if isinstance(rows, np.ndarray)
        else IndexableList(rows)
    )
