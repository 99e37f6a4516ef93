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
    if type(func) is np.ufunc and func not in _RULES:
        return _ufunc(func, *operands)
    rule, count = _RULES.get(func, (None, 0))
    return rule(*operands) if rule and count == len(operands) else None


def _is_number(a: Operand) -> bool:
    return a.kind in _NUMBERS and np.asarray(a.value).dtype in _NUMPY_NUMBERS


def _is_vector(a: Operand) -> bool:
    is_array = a.kind is np.ndarray and a.value.ndim == 1 + a.timed
    return is_array and a.value.dtype in _NUMPY_NUMBERS


def _is_array(a: Operand) -> bool:
    return a.kind is np.ndarray and a.value.dtype in _NUMPY_NUMBERS and _ndim(a) > 0


def _ndim(a: Operand) -> int:
    """Return its axes at one time."""
    return np.ndim(a.value) - a.timed


def _ufunc(ufunc: np.ufunc, *operands: Operand) -> Any:
    is_usual = all(_is_number(a) or _is_array(a) for a in operands)
    if ufunc.nout > 1 or ufunc.signature or not is_usual:
        return None
    most = max(map(_ndim, operands))  # time must stay the first axis
    return ufunc(
        *[
            a.value[(slice(None), *[None] * (most - _ndim(a)))] if a.timed else a.value
            for a in operands
        ]
    )


def _operator(ufunc: np.ufunc, *operands: Operand) -> Any:
    """Python's own numbers are left out: they raise errors, and never overflow."""
    by_numpy = any(a.kind in (*_NUMPY_NUMBERS, np.ndarray) for a in operands)
    return _ufunc(ufunc, *operands) if by_numpy else None


def _to_int(ufunc: np.ufunc, a: Operand) -> Any:
    if _is_number(a) and -(2**53) < a.value.min() <= a.value.max() < 2**53:
        return ufunc(a.value).astype(np.int64).tolist()
    return None


def _item(table: Operand, key: Operand) -> Any:
    if table.kind is not np.ndarray:
        return None
    if key.kind in _WHOLE and not table.timed:
        return table.value[key.value]
    parts = key.value if key.kind is tuple else (key.value,)
    if table.timed and not key.timed and all(map(_is_basic, parts)):
        found = table.value[(slice(None), *parts)]
        return found if found.ndim > 1 or ... not in parts else None
    return None


def _is_basic(key: Any) -> bool:
    if type(key) is slice:
        return all(
            type(k) in (int, type(None)) for k in (key.start, key.stop, key.step)
        )
    return type(key) in _WHOLE or key is None or key is ...


def _product(a: Operand, b: Operand) -> Any:
    """Stack the products, so that each adds in the order of a lone one."""
    if not (_is_array(a) and _is_array(b) and max(_ndim(a), _ndim(b)) <= 2):
        return None
    is_row, is_column = _ndim(a) == 1, _ndim(b) == 1
    left = a.value[..., None, :] if is_row else a.value
    found = left @ (b.value[..., None] if is_column else b.value)
    return found[:, 0 if is_row else slice(None), 0 if is_column else slice(None)]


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
    operator.matmul: (_product, 2),
    np.matmul: (_product, 2),
    np.interp: (_interp, 3),
}
