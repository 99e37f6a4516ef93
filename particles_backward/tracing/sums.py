"""How sums over components and products with matrices are recorded."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from . import interpreter as ops
from .rules import cast
from .standins import method
from .symbols import BOOL, FLOAT, INT, MIXES, RULES, Symbol, elementwise, lift
from .tape import INPUT, SCALAR, Node, Tape


def _slices(a: Symbol, axis: Any) -> list[Symbol]:
    """Return the entries along an axis, which must not be the particles'."""
    ndim = a.cells.ndim
    if axis is None or (axis := range(-ndim, 0)[axis]) == a.axis:
        a.tape.refuse(MIXES)
    left = a.axis and a.axis + (a.axis < axis)
    moved = np.moveaxis(a.cells, axis, 0)
    return [
        Symbol(a.tape, moved[k, ...], a.kind, left, a.mask) for k in range(len(moved))
    ]


def _reduction(ufunc: Any, logical: bool = False) -> Callable[..., Symbol]:
    def rule(tape: Tape, a: Symbol, axis: Any = None, keepdims: bool = False) -> Any:
        counts = a.kind == BOOL and ufunc in (np.add, np.multiply)
        terms = _slices(
            cast(tape, a, BOOL if logical else INT if counts else a.kind), axis
        )
        total = functools.reduce(ufunc, terms)
        if ufunc in (np.add, np.multiply) and a.kind == FLOAT and len(terms) > 2:
            _round_loosely(total)
        return np.expand_dims(total, axis) if keepdims else total

    return rule


def _round_loosely(a: Symbol) -> None:
    """Note that NumPy may add in another order, and so round otherwise."""
    for node in a.thin().flat:
        node.exact &= node.op == SCALAR


_sum = _reduction(np.add)


def _mean(tape: Tape, a: Symbol, axis: Any = None, keepdims: bool = False) -> Symbol:
    return _sum(tape, a, axis, keepdims) / a.cells.shape[axis]


def _norm(tape: Tape, x: Symbol, *, axis: Any = None, keepdims: bool = False) -> Any:
    return np.sqrt(_sum(tape, np.square(x), axis, keepdims))


def _cumsum(tape: Tape, a: Symbol, axis: Any = None) -> Any:
    terms = _slices(cast(tape, a, INT if a.kind == BOOL else a.kind), axis)
    for k in range(1, len(terms)):
        terms[k] = terms[k - 1] + terms[k]  # type: ignore[operator]
    return np.stack(terms, axis)


def _inner(tape: Tape, left: list[Node], right: list[Node]) -> Node:
    """Record a sum of products. Inputs are finite, so zero times one is dropped."""
    pairs = [
        (a, b)
        for a, b in zip(left, right)
        if not ((a is tape.zero and _finite(b)) or (b is tape.zero and _finite(a)))
    ]
    if not pairs:
        return tape.zero
    total = functools.reduce(tape.add, [tape.multiply(a, b) for a, b in pairs])
    units = {tape.one, tape.scalar(-1)}
    if len(pairs) > 2 or (len(pairs) == 2 and not all(units & {*p} for p in pairs)):
        total.exact &= total.op == SCALAR
    return total


def _finite(a: Node) -> bool:
    return a.op in (INPUT, ops.NORMAL)


def _einsum(tape: Tape, subscripts: str, a: Any, b: Any) -> Symbol:
    """Record a product of two arrays, summed over one index."""
    operands, result = subscripts.replace(" ", "").split("->")
    (summed,) = set(operands) - {",", *result}
    symbols, bundles = (lift(tape, a), lift(tape, b)), []
    for symbol, letters in zip(symbols, operands.split(","), strict=True):
        if len(set(letters)) != len(letters) or len(letters) != symbol.cells.ndim:
            raise ValueError("each axis needs a letter of its own")
        if symbol.axis and letters[symbol.axis] == summed:
            tape.refuse(MIXES)
        order = [letters.index(c) for c in result + summed if c in letters]
        spread = tuple(slice(None) if c in letters else None for c in result)
        thin = symbol.thin().transpose(order)[spread]
        cells = np.empty(thin.shape[:-1], object)
        for k, vector in enumerate(thin.reshape(cells.size, -1).tolist()):
            cells.reshape(-1)[k] = vector  # a cell holds a whole vector
        axis = symbol.axis and result.index(letters[symbol.axis]) - len(result)
        bundles.append(Symbol(tape, cells, FLOAT, axis, symbol.mask))
    if np.result_type(*(s.kind for s in symbols)) != FLOAT:
        raise TypeError("it is traced for floats only")
    if len({len(bundle.cells.flat[0]) for bundle in bundles}) > 1:
        raise ValueError("the shapes do not match")
    return elementwise(_inner, FLOAT, *bundles)


_PRODUCTS = {(1, 1): "j,j->", (1, 2): "j,jk->k", (2, 1): "ij,j->i", (2, 2): "ij,jk->ik"}
_STACKED = {(3, 1): "nij,j->ni", (3, 2): "nij,jk->nik", (2, 3): "ij,njk->nik"}
_STACKED[3, 3] = "nij,njk->nik"


def _product(table: dict[tuple[int, int], str]) -> Callable[..., Symbol]:
    def rule(tape: Tape, a: Any, b: Any) -> Symbol:
        a, b = lift(tape, a), lift(tape, b)
        return _einsum(tape, table[a.cells.ndim, b.cells.ndim], a, b)

    return rule


def _outer(tape: Tape, a: Any, b: Any) -> Symbol:
    a, b = lift(tape, a), lift(tape, b)
    if a.cells.ndim != 1 or b.cells.ndim != 1:
        raise ValueError("it is traced for vectors only")
    return a[:, None] * b


def _cholesky(tape: Tape, a: Any) -> Symbol:
    d = a.cells.shape[-1]
    L: Any = np.zeros_like(cast(tape, a, FLOAT))
    for i in range(d):
        for j in range(i + 1):
            rest = a[..., i, j] - sum(L[..., i, k] * L[..., j, k] for k in range(j))
            L[..., i, j] = (
                np.sqrt(within(rest, 5e-324)) if i == j else rest / L[..., j, j]
            )
    _round_loosely(L)
    return L


def within(a: Any, low: float, high: float = np.inf) -> Any:
    """Return `a`. If it is ever out of range, or NaN, the real code has to run."""
    return elementwise(lambda tape, node: tape.within(node, low, high), a.kind, a)


for _name, _rule in {
    "sum": _sum,
    "prod": _reduction(np.multiply),
    "max": _reduction(np.maximum),
    "min": _reduction(np.minimum),
    "all": _reduction(np.logical_and, logical=True),
    "any": _reduction(np.logical_or, logical=True),
    "mean": _mean,
    "cumsum": _cumsum,
    "dot": _product(_PRODUCTS),
}.items():
    RULES[getattr(np, _name)] = RULES[method(_name)] = _rule
RULES[np.matmul] = RULES[operator.matmul] = _product(_PRODUCTS | _STACKED)
RULES[np.einsum], RULES[np.outer] = _einsum, _outer
RULES[np.linalg.norm], RULES[np.linalg.cholesky] = _norm, _cholesky
