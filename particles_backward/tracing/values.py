"""What code that runs on both arrays and stand-ins may ask of a value."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..base.arrays import Array
from .standins import StandIn
from .symbols import Symbol, lift
from .timed import Rows, Table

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


def at_any_time(test: Callable[[Array], bool], value: Value) -> bool:
    """Tell whether `test` holds for any entry of a stand-in that particles share."""
    return any(value.tape.decide(test, node) for node in value.cells.flat)


def indexable(rows: Array | list[Any]) -> Value:
    """Return an array or a list that a stand-in can index."""
    return rows.view(Table) if isinstance(rows, np.ndarray) else Rows(rows)
