"""How arithmetic is recorded: one line for each function that is not a plain call."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from . import interpreter as ops
from .standins import method
from .symbols import (
    BOOL,
    DTYPES,
    FLOAT,
    INT,
    RULES,
    WHOLE,
    Symbol,
    elementwise,
    is_constant,
    lift,
)
from .tape import Node, Tape

Rule = Callable[..., Node]


def _not(tape: Tape, a: Node) -> Node:
    return tape.binary(ops.EQUAL, a, tape.zero)


def _truth(tape: Tape, a: Node) -> Node:
    return _not(tape, _not(tape, a))


def _power(tape: Tape, a: Node, b: Node) -> Node:
    return tape.multiply(a, a) if b is tape.scalar(2) else tape.call(np.power, a, b)


# Booleans are 0 and 1, and whole numbers are floats too.
_RULES: dict[Any, Rule] = {
    np.add: Tape.add,
    np.subtract: lambda T, a, b: T.add(a, T.negative(b)),
    np.multiply: Tape.multiply,
    np.divide: lambda T, a, b: T.binary(ops.DIVIDE, a, b),
    np.negative: Tape.negative,
    np.positive: lambda T, a: a,
    np.square: lambda T, a: T.multiply(a, a),
    np.power: _power,
    np.less: lambda T, a, b: T.binary(ops.LESS, a, b),
    np.greater: lambda T, a, b: T.binary(ops.LESS, b, a),
    np.less_equal: lambda T, a, b: T.binary(ops.AT_MOST, a, b),
    np.greater_equal: lambda T, a, b: T.binary(ops.AT_MOST, b, a),
    np.equal: lambda T, a, b: T.binary(ops.EQUAL, a, b),
    np.not_equal: lambda T, a, b: _not(T, T.binary(ops.EQUAL, a, b)),
    np.isnan: lambda T, a: _not(T, T.binary(ops.EQUAL, a, a)),
    np.isfinite: lambda T, a: _not(T, T.multiply(a, T.zero)),
    np.isinf: lambda T, a: T.binary(ops.EQUAL, T.call(np.abs, a), T.scalar(np.inf)),
    np.logical_not: _not,
    np.logical_and: lambda T, a, b: T.where(a, _truth(T, b), T.zero),
    np.logical_or: lambda T, a, b: T.where(a, T.one, _truth(T, b)),
    np.logical_xor: lambda T, a, b: T.where(a, _not(T, b), _truth(T, b)),
}

_ON_BOOLEANS: dict[Any, Any] = {
    **dict.fromkeys((np.add, np.bitwise_or, np.maximum), np.logical_or),
    **dict.fromkeys((np.multiply, np.bitwise_and, np.minimum), np.logical_and),
    np.bitwise_xor: np.logical_xor,
    np.invert: np.logical_not,
}

# On whole numbers these agree with their float versions, short of an overflow or a
# division by zero, which `_whole` leaves to the real code.
_ON_INTEGERS = (
    *(np.add, np.subtract, np.multiply, np.negative, np.positive, np.square, np.sign),
    *(np.absolute, np.minimum, np.maximum, np.floor_divide, np.remainder),
    *(np.floor, np.ceil, np.trunc),  # from NumPy 2.1, these keep whole numbers whole
)


def _whole(tape: Tape, a: Node) -> Node:
    return tape.within(a, -WHOLE, WHOLE)


@functools.cache
def _resolve(ufunc: np.ufunc, *kinds: Any) -> tuple[Rule, Any]:
    """Return the rule for operands of some dtypes, and the dtype of its result."""
    *loop, kind = ufunc.resolve_dtypes((*kinds, None))  # type: ignore[attr-defined]
    if kind not in DTYPES or not all(k in DTYPES and k == loop[0] for k in loop):
        raise TypeError(f"it would compute in {loop[0]} and give {kind}")
    if loop[0] == BOOL:
        ufunc = _ON_BOOLEANS.get(ufunc, ufunc)
    rule = _RULES.get(ufunc, lambda tape, *args: tape.call(ufunc, *args))
    if kind != INT:
        return rule, kind
    if ufunc not in _ON_INTEGERS:
        raise TypeError("it has whole numbers as arguments")
    return lambda tape, *args: _whole(tape, rule(tape, *args)), kind


def _ufunc(tape: Tape, ufunc: np.ufunc, *args: Any, out: Any = None) -> Symbol:
    symbols = [lift(tape, arg) for arg in args]
    rule, kind = _resolve(ufunc, *[s.kind for s in symbols])
    result = elementwise(rule, kind, *symbols)
    if out is None:
        return result
    (target,) = out
    if type(target) is not Symbol:
        tape.refuse("the particles are put in a plain array")
    if not np.can_cast(kind, target.kind, "same_kind"):
        raise TypeError(f"it cannot write {kind} into {target.kind}")
    RULES[operator.setitem](tape, target, ..., result)
    return target


_SHORTCUTS: Any = {2: np.square, 0.5: np.sqrt, -1: np.reciprocal}


def _if_shortcut(exponent: float) -> float | None:
    return exponent if exponent in _SHORTCUTS else None


def _is_number(value: Any) -> bool:
    return type(value) is Symbol and not value.cells.ndim


def _pow(tape: Tape, base: Any, exponent: Any, out: Any = None) -> Symbol:
    """Follow the operator, which NumPy turns into other ufuncs for some exponents."""
    if _is_number(exponent) and exponent.kind == FLOAT and is_constant(exponent):
        exponent = tape.decide(_if_shortcut, exponent.cells.item()) or exponent
    if type(exponent) in (int, float, np.float64):
        whole = base.kind != FLOAT
        if exponent in _SHORTCUTS and (
            not whole or (type(exponent), exponent) == (int, 2)
        ):
            return _ufunc(tape, _SHORTCUTS[exponent], base, out=out)
    return _ufunc(tape, np.power, base, exponent, out=out)


def cast(tape: Tape, value: Any, dtype: Any) -> Symbol:
    """Return a copy of `value` in another dtype."""
    symbol, kind = lift(tape, value), np.dtype(dtype)
    if kind not in DTYPES:
        tape.refuse(f"arrays of {kind} are not traced")
    if kind == BOOL:
        return elementwise(_truth, kind, symbol)
    if kind == INT and symbol.kind.kind == "f":
        return elementwise(lambda T, a: _whole(T, T.call(np.trunc, a)), kind, symbol)
    return symbol.like(symbol.thin().copy(), kind)


def _where(tape: Tape, test: Any, a: Any, b: Any) -> Symbol:
    test, a, b = (lift(tape, value) for value in (test, a, b))
    kind = np.result_type(a.kind, b.kind)
    if not {a.kind, b.kind} <= set(DTYPES):
        tape.refuse("np.where is traced for bool, int64 and float64 only")
    return elementwise(Tape.where, kind, test, a, b)


# Between two numbers, NumPy 2 leaves a zero that is on a bound with its own sign.
_CLIP_KEEPS_TIES = bool(np.signbit(np.clip([-0.0, -0.0], 0.0, 1.0)).all())


def _clip(
    tape: Tape, a: Any, a_min: Any = None, a_max: Any = None, **named: Any
) -> Any:
    low, high = named.pop("min", a_min), named.pop("max", a_max)
    cut = a if low is None else _ufunc(tape, np.maximum, a, low)
    last = (np.positive, cut) if high is None else (np.minimum, cut, high)
    cut = _ufunc(tape, *last)
    if _CLIP_KEEPS_TIES and all(
        end is not None and _is_number(lift(tape, end)) for end in (low, high)
    ):
        cut = _where(tape, _ufunc(tape, np.equal, cut, a), a, cut)
    if named:
        return _ufunc(tape, np.positive, cut, out=(named.pop("out"),), **named)
    return cut


def _round(tape: Tape, a: Symbol) -> Symbol:
    return _ufunc(tape, np.rint if a.kind == FLOAT else np.positive, a)


def _operator(ufunc: Any, in_place: bool) -> Callable[..., Symbol]:
    def rule(tape: Tape, *args: Any) -> Symbol:
        # In place on a number is no more than the plain operation.
        is_array = issubclass(args[0].__class__, np.ndarray) and not _is_number(args[0])
        out = args[:1] if in_place and is_array else None
        if ufunc is np.power:
            return _pow(tape, args[0], args[1], out)
        return _ufunc(tape, ufunc, *args, out=out)

    return rule


_OPERATORS = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "truediv": np.divide,
    "floordiv": np.floor_divide,
    "mod": np.remainder,
    "pow": np.power,
    "and": np.bitwise_and,
    "or": np.bitwise_or,
    "xor": np.bitwise_xor,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "eq": np.equal,
    "ne": np.not_equal,
    "neg": np.negative,
    "pos": np.positive,
    "abs": np.absolute,
    "invert": np.invert,
}
for _name, _function in _OPERATORS.items():
    RULES[getattr(operator, f"__{_name}__")] = _operator(_function, False)
    if _in_place := getattr(operator, f"__i{_name}__", None):
        RULES[_in_place] = _operator(_function, True)

RULES[np.ufunc] = _ufunc
RULES[np.where] = _where
RULES[method("astype")] = cast
RULES[np.clip] = RULES[method("clip")] = _clip
RULES[np.round] = RULES[np.around] = RULES[method("round")] = _round
