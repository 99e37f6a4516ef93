"""Operations on values by time that one call of NumPy can do for all times.

A rule gives the values and the types that a call at each time would, or else None.
"""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_NUMPY_NUMBERS = (np.int64, np.float64)
_NUMBERS = (int, float, *_NUMPY_NUMBERS)
_WHOLE = (int, np.int64)


class Operand(NamedTuple):
    """A value of some `kind`. If it is `timed`, an array with a row for each time."""

    value: Any
    kind: type
    timed: bool


def at_once(func: Any, operands: list[Operand]) -> Any:
    """Return `func` of some operands at each time; None if no rule covers that."""
    if type(func) is np.ufunc:
        return _ufunc(func, *operands)
    rule, count = _RULES.get(func, (None, 0))
    return rule(*operands) if rule and count == len(operands) else None


def _is_number(a: Operand) -> bool:
    return a.kind in _NUMBERS and np.asarray(a.value).dtype in _NUMPY_NUMBERS


def _is_vector(a: Operand) -> bool:
    is_array = a.kind is np.ndarray and a.value.ndim == 1 + a.timed
    return is_array and a.value.dtype in _NUMPY_NUMBERS


def _ufunc(ufunc: np.ufunc, *operands: Operand) -> Any:
    if ufunc.nout == 1 and all(map(_is_number, operands)):
        return ufunc(*[a.value for a in operands])
    return None


def _operator(ufunc: np.ufunc, *operands: Operand) -> Any:
    """Python's own numbers are left out: they raise errors, and never overflow."""
    by_numpy = any(a.kind in _NUMPY_NUMBERS for a in operands)
    return _ufunc(ufunc, *operands) if by_numpy else None


def _to_int(ufunc: np.ufunc, a: Operand) -> Any:
    if _is_number(a) and -(2**53) < a.value.min() <= a.value.max() < 2**53:
        return ufunc(a.value).astype(np.int64).tolist()
    return None


def _item(table: Operand, key: Operand) -> Any:
    if table.kind is not np.ndarray or key.kind not in _WHOLE:
        return None
    if not table.timed:
        return table.value[key.value]
    return None if key.timed else table.value[:, key.value]


def _inner(a: Operand, b: Operand) -> Any:
    """Stack the products, so that each adds in the order of a lone one."""
    if _is_vector(a) and _is_vector(b):
        return (a.value[..., None, :] @ b.value[..., None])[:, 0, 0]
    return None


def _interp(x: Operand, knots: Operand, heights: Operand) -> Any:
    fixed = all(_is_vector(a) and not a.timed for a in (knots, heights))
    # A search starts from the last one's result, which shows if knots are not sorted.
    if fixed and _is_number(x) and (knots.value[:-1] < knots.value[1:]).all():
        return np.interp(x.value, knots.value, heights.value)
    return None


_OPERATORS: dict[str, np.ufunc] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "abs": np.absolute,
}
_TO_INT: dict[Any, np.ufunc] = {
    int: np.trunc,
    round: np.rint,
    math.floor: np.floor,
    math.ceil: np.ceil,
}

# Each rule, with the number of its operands.
_RULES: dict[Any, tuple[Callable[..., Any], int]] = {
    **{
        getattr(operator, name): (partial(_operator, ufunc), ufunc.nin)
        for name, ufunc in _OPERATORS.items()
    },
    **{func: (partial(_to_int, ufunc), 1) for func, ufunc in _TO_INT.items()},
    operator.getitem: (_item, 2),
    operator.matmul: (_inner, 2),
    np.interp: (_interp, 3),
}
