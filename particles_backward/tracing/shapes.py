"""How indexing, assignment and rearranging are recorded."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from . import interpreter as ops
from .rules import cast
from .standins import attribute, has_stand_in, method
from .symbols import (
    BOOL,
    INT,
    MIXES,
    ROWS,
    RULES,
    Count,
    Symbol,
    blank,
    elementwise,
    is_constant,
    leader,
    lift,
)
from .tape import UNSET, Tape
from .timed import Timed

_ALL = slice(None)

# A table that varies with time takes three instructions a row, and so must be short.
_FEW_ROWS = 32


def _axis_after(a: Symbol, key: tuple[Any, ...]) -> int | None:
    """Return where indexing leaves the particles' axis, which it must take whole."""
    others = [k for k in key if not (k is None or k is ... or type(k) is slice)]
    lists = [k for k in others if type(k) is not int and not isinstance(k, np.integer)]
    # Beside an integer or a second list, NumPy moves a list's axis.
    if has_stand_in(key) or (lists and (np.ndim(lists[0]) != 1 or len(others) > 1)):
        a.tape.refuse("this kind of index is not traced")
    if a.axis is None:
        return None
    rest = [_ALL] * (a.cells.ndim - sum(k is not None and k is not ... for k in key))
    at = next((i for i, k in enumerate(key) if k is ...), len(key))
    source = result = 0
    for k in reversed([*key[:at], *rest, *key[at + 1 :]]):
        source -= k is not None
        result -= k is None or type(k) is slice or bool(lists)
        if source == a.axis:
            return result if type(k) is slice and k == _ALL else a.tape.refuse(MIXES)
    raise IndexError("too many indices")


def _masked(a: Symbol, key: tuple[Any, ...]) -> tuple[Symbol, Symbol] | None:
    """Split ``a[mask, ...]`` into the view ``a[:, ...]`` and the mask."""
    if not key or type(key[0]) is not Symbol:
        return None
    mask, rest = key[0], key[1:]
    basic = all(type(k) in (int, slice) for k in rest)
    whole = a.axis == -a.cells.ndim and a.mask is None and mask.mask is None
    if not (mask.kind == BOOL and basic and whole and mask.axis == -mask.cells.ndim):
        a.tape.refuse("this kind of index is not traced")
    if mask.cells.ndim > 1 and (rest or mask.cells.shape != a.cells.shape):
        a.tape.refuse("this kind of index is not traced")
    return _get(a.tape, a, (_ALL, *rest)), mask


def _get(tape: Tape, a: Any, key: Any) -> Symbol:
    key = key if type(key) is tuple else (key,)
    if type(a) is not Symbol or (a.axis is None and has_stand_in(key)):
        return _look_up(tape, a, *key)
    if parts := _masked(a, key):
        view, mask = parts
        (chosen,) = mask.nodes()
        return Symbol(tape, view.cells.copy(), a.kind, view.axis, chosen)
    axis = _axis_after(a, key)
    cells = a.cells[key if any(k is ... for k in key) else (*key, ...)]
    return Symbol(tape, cells, a.kind, axis, a.mask)


def _look_up(tape: Tape, table: Any, index: Any, *rest: Any) -> Symbol:
    """Record ``table[index]``, for a shared table and an index a particle."""
    table = lift(tape, table) if type(table) is Timed else table
    usual = type(table) in (np.ndarray, Symbol)
    usual = usual and (is_constant(table) or len(table) <= _FEW_ROWS)
    usual &= all(type(k) in (int, slice) for k in rest)
    if not (usual and type(index) is Symbol and index.kind == INT):
        tape.refuse("this kind of index is not traced")
    kind, varies = table.dtype, not is_constant(table)
    table = (table.cells if type(table) is Symbol else table)[(_ALL, *rest)]
    size, (node,) = len(table), Symbol(tape, index.cells, INT, index.axis).nodes()
    place = tape.add(tape.within(node, -size, size - 1), tape.scalar(size))
    columns = iter(table.reshape(size, -1).T)

    def make() -> Any:
        twice = tuple(next(columns).tolist()) * 2  # negative indices wrap
        if not varies:
            return tape.node(ops.LOOKUP, place, detail=twice)
        row = tape.node(ops.LOOKUP, place, detail=tuple(range(size)) * 2)
        found = tape.node(ops.FILL, twice[0])
        for k in range(1, size):
            found = tape.where(
                tape.binary(ops.EQUAL, row, tape.scalar(k)), twice[k], found
            )
        return found

    found = blank(tape, kind, index.cells.shape[1:] + table.shape[1:], make)
    found.mask = index.mask  # type: ignore[union-attr]
    return found  # type: ignore[return-value]


def _set(tape: Tape, a: Symbol, key: Any, value: Any) -> None:
    key = key if type(key) is tuple else (key,)
    if type(a) is not Symbol:
        tape.refuse("the particles are put in a plain array")
    if any(np.may_share_memory(a.cells, cells) for cells in tape.sealed):
        tape.refuse("the code writes to an argument, or to a reshaped array")
    value = cast(tape, value, a.kind)
    if parts := _masked(a, key):
        view, mask = parts
        if mask.cells.ndim == 1:
            if value.axis is not None and value.mask is not mask.nodes()[0]:
                tape.refuse(MIXES)
            mask = _get(tape, mask, (_ALL, *[None] * (view.cells.ndim - 1)))
        elif value.cells.size > 1:
            tape.refuse(MIXES)
        value.mask = None
        view.cells[...] = elementwise(Tape.where, a.kind, mask, value, view).cells
        return
    target = _get(tape, a, key)
    if leader([target, value]).axis != target.axis:
        tape.refuse(MIXES)
    cells = value.thin(target.axis)
    a.cells[key] = cells if cells.ndim else cells.item()


def _rows(a: Symbol) -> Array:
    """Label each cell with its row."""
    assert a.axis is not None
    labels = np.empty(a.cells.shape, np.int8)
    labels[...] = np.arange(ROWS).reshape(-1, *[1] * (-1 - a.axis))
    return labels


def _rearrange(func: Callable[[list[Array]], Array], parts: Sequence[Symbol]) -> Symbol:
    """Apply a function that only moves cells, and find the particles' axis after it."""
    tape, mask = parts[0].tape, parts[0].mask
    kind = np.result_type(*[part.kind for part in parts])
    result = Symbol(tape, func([part.cells for part in parts]), kind, None, mask)
    if all(part.axis is None for part in parts):
        return result
    if all(part.axis is not None and part.mask is mask for part in parts):
        rows = func([_rows(part) for part in parts])
        for result.axis in range(-rows.ndim, 0):
            if rows.shape[result.axis] == ROWS and (rows == _rows(result)).all():
                return result
    tape.refuse(MIXES)


def _joining(func: Any) -> Callable[..., Symbol]:
    def rule(tape: Tape, arrays: Any, *args: Any, **kwargs: Any) -> Symbol:
        if len(args) > 1 or kwargs.keys() - {"axis"}:
            raise TypeError("it takes an axis only")
        parts = [lift(tape, array) for array in arrays]
        return _rearrange(lambda cells: func(cells, *args, **kwargs), parts)

    return rule


def _moving(func: Any, may_copy: bool = False) -> Callable[..., Symbol]:
    def rule(tape: Tape, a: Symbol, *args: Any, **kwargs: Any) -> Symbol:
        args = _with_rows(args)
        if has_stand_in(args, *kwargs.values()) or "order" in kwargs:
            raise TypeError("its options must be plain values")
        result = _rearrange(lambda cells: func(cells[0], *args, **kwargs), [a])
        if may_copy:  # whether it does depends on the layout of the real array
            tape.sealed += [a.cells, result.cells]
        return result

    return rule


def _with_rows(shape: Any) -> Any:
    if type(shape) in (tuple, list):
        return type(shape)(map(_with_rows, shape))
    return ROWS if type(shape) is Count else shape


def _filled(value: Any) -> Callable[..., Symbol]:
    def rule(tape: Tape, a: Symbol, dtype: Any = None) -> Symbol:
        result = cast(tape, a, a.kind if dtype is None else dtype)
        result.cells.fill(tape.node(UNSET) if value is None else tape.scalar(value))
        return result

    return rule


def _full_like(tape: Tape, a: Symbol, fill_value: Any, dtype: Any = None) -> Symbol:
    result = _filled(None)(tape, a, dtype)
    _set(tape, result, ..., fill_value)
    return result


for _name in "stack", "concatenate", "column_stack", "hstack", "vstack":
    RULES[getattr(np, _name)] = _joining(getattr(np, _name))
for _name in "transpose", "swapaxes", "squeeze", "repeat", "diagonal":
    RULES[getattr(np, _name)] = _moving(getattr(np, _name))
    RULES[method(_name)] = _moving(method(_name))
for _name in "moveaxis", "expand_dims", "atleast_1d", "atleast_2d", "tile", "flip":
    RULES[getattr(np, _name)] = _moving(getattr(np, _name))
for _name in "reshape", "ravel":
    RULES[getattr(np, _name)] = _moving(getattr(np, _name), may_copy=True)
    RULES[method(_name)] = _moving(method(_name), may_copy=True)
for _name in "shape", "ndim", "size":
    RULES[getattr(np, _name)] = lambda tape, a, name=_name: a.layout(name)
RULES[np.roll] = _moving(np.roll)
RULES[method("flatten")] = _moving(method("flatten"))
RULES[attribute("T")] = lambda tape, a: Symbol(
    tape, a.cells.T, a.kind, a.axis and -1 - a.cells.ndim - a.axis, a.mask
)
RULES[np.copy] = RULES[method("copy")] = lambda tape, a: Symbol(
    tape, a.cells.copy(), a.kind, a.axis, a.mask
)
RULES[np.empty_like], RULES[np.full_like] = _filled(None), _full_like
RULES[np.zeros_like], RULES[np.ones_like] = _filled(0.0), _filled(1.0)
RULES[operator.getitem], RULES[operator.setitem] = _get, _set
