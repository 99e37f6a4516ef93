"""The user's function of the state, for `apply`."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, common_type, converted
from ..reading.calls.errors import dated

StateFunc: TypeAlias = Callable[[int, Array], ArrayLike]


def values_of(func: StateFunc, states: Iterable[Array], start: int) -> list[Array]:
    """Return its values at each time from `start`, all of one shape and type."""
    if not callable(func):
        raise TypeError(f"func must be a function of (t, x), not {func!r}.")
    values: list[Array] = []
    for t, x in enumerate(states, start):
        with dated(t, "func(t, x)"):
            value = func(t, x.copy())  # it may write to its argument
            values.append(_checked(value, len(x)))
        if values[-1].shape[1:] != values[0].shape[1:]:
            raise ValueError(
                f"At t={t}, func gave each state a value of shape "
                f"{values[-1].shape[1:]}, and {values[0].shape[1:]} before. Keep one "
                "shape throughout."
            )
    dtype = common_type(value.dtype for value in values)
    return [converted(value, dtype) for value in values]


def _checked(value: ArrayLike, n: int) -> Array:
    array = np.array(value)  # a copy, since the function may use its array again
    if np.ma.is_masked(value):
        array = np.where(np.ma.getmaskarray(value), np.nan, array)
    is_real = array.dtype.kind in "iubf" or array.dtype.names
    if array.shape[:1] != (n,) or not is_real:
        raise ValueError(
            f"it returned {array.dtype} values of shape {array.shape} for {n} states. "
            "It gets one state a row, and must return real numbers of shape (n,) or "
            "(n, ...). For several values, use np.column_stack."
        )
    return array
