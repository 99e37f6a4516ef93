"""The stand-in for arrays of particles.

A symbol is a real NumPy array of nodes, with a few dummy rows. So NumPy itself does
the indexing, stacking and broadcasting, and a write through a view reaches its base.
Every row holds the same nodes; what would mix the rows is refused.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from .recipe import Derived
from .standins import StandIn, has_stand_in
from .tape import INPUT, SCALAR, UNSET, Node, Tape
from .timed import IndexableArray, IndexableList, Timed

#: The dummy rows. A prime, so that no reshaping fits it by chance.
ROWS = 11
#: Whole numbers up to this size are exact as floats, with room for one more sum.
WHOLE = 2.0**51
BOOL, INT, FLOAT = DTYPES = tuple(map(np.dtype, (bool, np.int64, np.float64)))
MIXES = "the code mixes the particles"

#: How each function is recorded. `rules`, `shapes` and `sums` fill it in.
RULES: dict[Any, Callable[..., Any]] = {}


class Count(StandIn):
    """The number of particles, as a shape shows it. It can only be passed on."""

    rank = 0

    @property  # type: ignore[misc]
    def __class__(self) -> Any:
        return int

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        """See `StandIn.handle`."""
        self.concrete(len)

    def concrete(self, convert: Any) -> Any:
        """See `StandIn.concrete`."""
        super().concrete(len)


class Symbol(StandIn):
    """An array of `cells` of some dtype, whose `axis` runs over the particles.

    The axis counts from the end, so that broadcasting keeps it, and is None for an
    array that all particles share. With a `mask`, it holds some particles only.
    """

    rank, journalled = 2, True

    def __init__(
        self,
        tape: Tape,
        cells: Array,
        kind: np.dtype[Any],
        axis: int | None = None,
        mask: Node | None = None,
    ) -> None:
        super().__init__(tape)
        self.cells, self.kind, self.axis, self.mask = cells, kind, axis, mask

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        """See `StandIn.handle`."""
        if func in RULES:
            return RULES[func](self.tape, *args, **kwargs)
        if type(func) is np.ufunc:
            return RULES[np.ufunc](self.tape, func, *args, **kwargs)
        return super().handle(func, args, kwargs)

    def concrete(self, convert: Any) -> Any:
        """See `StandIn.concrete`."""
        if convert is len and self.axis != -self.cells.ndim:
            return len(self.cells)
        return super().concrete(convert)

    def layout(self, name: str) -> Any:
        """See `StandIn.layout`."""
        if name == "dtype":
            return self.kind
        if self.axis is None or name == "ndim":
            return getattr(self.cells, name)
        if name == "size":
            return Count(self.tape)
        shape: list[Any] = list(self.cells.shape)
        shape[self.axis] = Count(self.tape)
        return tuple(shape)

    def substitute(self) -> Array:
        """Return one row, at the first time. What depends on the particle is NaN."""

        def value(node: Node | bool) -> float:
            if isinstance(node, Node) and node.op == SCALAR:
                return np.ravel(node.detail)[0]
            return np.nan  # a journal's ghost has no nodes at all

        values = np.vectorize(value, [float])(self.thin())
        return values if np.isnan(values).any() else values.astype(self.kind)

    def thin(self, axis: int | None = None) -> Array:
        """Return the cells of one particle, to be broadcast along `axis`."""
        if self.axis is not None:
            key: Any = (..., slice(1), *[slice(None)] * (-1 - self.axis))
            return self.cells[key]
        if axis and self.cells.ndim >= -axis and self.cells.shape[axis] > 1:
            self.tape.refuse("an array has one value for each particle")
        return self.cells

    def like(self, thin: Array, kind: Any = None, axis: int | None = None) -> "Symbol":
        """Return a symbol on the same particles, from the cells of one."""
        axis = axis or self.axis
        cells = thin if axis is None else thin.repeat(ROWS, axis)
        return Symbol(self.tape, cells, kind or self.kind, axis, self.mask)

    def nodes(self) -> list[Node]:
        """Return one particle's nodes, in the order of `coordinates`."""
        if self.axis != -self.cells.ndim or self.mask is not None:
            self.tape.refuse("a result does not have one row for each particle")
        return self.cells[0:1].ravel().tolist()


class Record(StandIn):
    """Stands in for a structured array: a symbol for each field."""

    rank, journalled = 3, True

    def __init__(self, tape: Tape, kind: np.dtype[Any], fields: dict[str, Any]) -> None:
        super().__init__(tape)
        self.kind, self.fields = kind, fields

    def handle(self, func: Any, args: Any, kwargs: Any) -> Any:
        """See `StandIn.handle`."""
        name = func.__name__
        if name == "getitem" and type(args[1]) is str:
            return self.fields[args[1]]
        if name == "setitem" and type(args[1]) is str and args[0] is self:
            self.fields[args[1]][...] = args[2]
            return None
        if (
            name in ("copy", "empty_like", "zeros_like")
            and len(args) + len(kwargs) == 1
        ):
            fields = {key: func(field) for key, field in self.fields.items()}
            return Record(self.tape, self.kind, fields)
        return super().handle(func, args, kwargs)

    def layout(self, name: str) -> Any:
        """See `StandIn.layout`."""
        count = Count(self.tape)
        return {"dtype": self.kind, "ndim": 1, "shape": (count,), "size": count}[name]

    def nodes(self) -> list[Node]:
        """Return one particle's nodes, in the order of `coordinates`."""
        return [node for field in self.fields.values() for node in field.nodes()]


def blank(tape: Tape, kind: Any, shape: Any, make: Any = None) -> Symbol | Record:
    """Return particles of a dtype and shape, with nodes from ``make()`` or unset."""
    kind = np.dtype(kind)
    if kind.names and not shape:
        fields = {k: blank(tape, kind[k].base, kind[k].shape, make) for k in kind.names}
        return Record(tape, kind, fields)
    if kind not in DTYPES:
        tape.refuse(f"arrays of {kind} are not traced")
    thin = np.empty((1, *shape), object)
    thin.flat[:] = [make() if make else tape.node(UNSET) for _ in range(thin.size)]
    return Symbol(tape, thin.repeat(ROWS, 0), kind, -thin.ndim)


def arguments(tape: Tape, samples: Sequence[Array]) -> list[Symbol | Record]:
    """Return read-only stand-ins for arrays like `samples`, with numbered inputs."""
    numbers = iter(range(2**31))
    found = [
        blank(
            tape, X.dtype, X.shape[1:], lambda: tape.node(INPUT, detail=next(numbers))
        )
        for X in samples
    ]
    pending = list(found)
    for value in pending:
        if type(value) is Record:
            pending += value.fields.values()
        else:
            tape.sealed.append(value.cells)
    return found


def lift(tape: Tape, value: Any) -> Symbol:
    """Return any operand as a symbol."""
    kind = type(value)
    if kind is Symbol:
        return value
    if kind is float or kind is np.float64:
        return _uniform(tape, tape.scalar(value), FLOAT, None)
    if kind in (list, tuple) and has_stand_in(value):
        return RULES[np.stack](tape, value)
    is_unseen = kind in (Timed, IndexableArray, IndexableList)  # by any journal
    plain = is_unseen or kind in (np.ndarray, list, tuple) or np.isscalar(value)
    if not plain or (kind is not Timed and isinstance(value, StandIn)):
        tape.refuse(f"arithmetic with a {kind.__name__} is not traced")
    tape.reusable &= not is_unseen
    if kind is Timed:
        _ = value.__class__  # times whose types differ must part
    values = np.array(value.each if kind is Timed else [value])
    if values.dtype.kind not in "bif" or (
        values.dtype.kind == "i" and np.abs(values).max(initial=0) > WHOLE
    ):
        tape.refuse(f"these values of type {values.dtype} are not traced")
    cells = np.empty(values.shape[1:], object)
    columns = values.reshape(len(values), -1).T
    cells.flat[:] = [
        tape.scalar(c) for c in (columns if kind is Timed else columns[:, 0])
    ]
    return Symbol(tape, cells, values.dtype)


def shared(tape: Tape, nodes: list[Node], shape: Any, kind: Any) -> Symbol:
    """Return scalars as an array that all particles share."""
    cells = np.empty(len(nodes), object)
    cells[:] = nodes
    return Symbol(tape, cells.reshape(shape), kind)


def is_constant(value: Any) -> bool:
    """Tell whether an array or a symbol is the same for all particles and times."""
    return type(value) is not Symbol or all(
        node.op == SCALAR and type(node.detail) is float for node in value.cells.flat
    )


def derived(func: Callable[[Array], Array], value: Any) -> Any:
    """Return the floats ``func(value)``, for a `value` that `is_constant`."""
    if type(value) is not Symbol:
        return func(value)
    tape, args, shape = value.tape, value.cells.ravel().tolist(), value.cells.shape
    result = func(np.reshape([node.detail for node in args], shape))
    nodes, place = tape.take_in(result.ravel().tolist())
    slots = np.reshape(tape.slots(args), shape)
    tape.recipe.append(Derived(func, slots, result.shape, place))
    return shared(tape, nodes, result.shape, FLOAT)


def _uniform(tape: Tape, node: Node, kind: Any, like: Symbol | None) -> Symbol:
    """Return one node as a number, or as a vector on the particles of `like`."""
    cells = np.empty(() if like is None else ROWS, object)
    cells.fill(node)
    if like is None:
        return Symbol(tape, cells, kind)
    return Symbol(tape, cells, kind, -1, like.mask)


def leader(symbols: Sequence[Symbol]) -> Symbol:
    """Return a symbol that has the particles of all, which must agree."""
    first = symbols[0]
    for other in symbols:
        if first.axis is None:
            first = other
        elif other.axis and (other.axis != first.axis or other.mask is not first.mask):
            first.tape.refuse(MIXES)
    return first


def elementwise(rule: Callable[..., Node], kind: Any, *symbols: Symbol) -> Symbol:
    """Apply ``rule(tape, *nodes)`` to each cell, with broadcasting."""
    first, nodes = leader(symbols), []
    tape = first.tape
    for symbol in symbols:
        if symbol.cells.ndim > (symbol.axis is not None):
            thin = [s.thin(first.axis) for s in symbols]
            cells = np.frompyfunc(partial(rule, tape), len(thin), 1)(*thin)
            return first.like(cells, kind)
        nodes.append(symbol.cells.item(0))
    return _uniform(tape, rule(tape, *nodes), kind, first if first.axis else None)


def spread(value: Any, n: Any) -> Any:
    """Return a value as an array with one entry for each of `n` particles."""
    if type(n) is not Count:
        return value if np.shape(value) == (n,) else np.full(n, value)
    symbol = lift(n.tape, value)
    return symbol if symbol.axis else symbol.like(symbol.cells.reshape(1), axis=-1)
