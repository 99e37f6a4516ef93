"""The record of a trace: a graph of operations on one float for each particle."""

import functools
import linecache
import operator
import sys
import weakref
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from traceback import walk_stack
from types import CodeType
from typing import Any, NoReturn

import numpy as np
from scipy import special

from ..base.arrays import Array
from ..base.foreign import float_loop
from ..base.users import is_users
from . import interpreter as ops
from .recipe import Fold, Guard, Place, Step, Values, as_scalar, mark

INPUT, SCALAR, UNSET = -1, -2, -3

# Programs are shorter for knowing these numbers, or models use them as flags.
_SPECIAL = {number.hex() for number in (0.0, -0.0, 1.0, -1.0, np.inf, -np.inf, np.nan)}

# Fewer calls than this cost less than the rest of a trace.
_MANY_CALLS = 100

# The frames beyond these are the callers of the package, and not the model.
_CALLERS = ("particles_backward.reading.", "particles_backward.tracing.times")


#: A file of the user's, and the number of a line in it.
Line = tuple[str, int]


def _users_line(frames: Iterable[Any]) -> Line | None:
    for frame, line in frames:
        if str(frame.f_globals.get("__name__")).startswith(_CALLERS):
            break
        if is_users(frame):
            return frame.f_code.co_filename, line
    return None


def describe_line(line: Line) -> str:
    """Return its place and its text."""
    text = linecache.getline(*line).strip()
    return f"{Path(line[0]).name}:{line[1]}" + (text and f": {text}")


class Untraceable(BaseException):
    """Code cannot be recorded. Not an `Exception`, so that handlers let it through."""

    def __init__(self, reason: str, frames: Iterable[Any] | None = None) -> None:
        super().__init__(reason)
        self.reason = reason
        self.place = _users_line(
            walk_stack(sys._getframe()) if frames is None else frames
        )

    def fresh(self) -> "Untraceable":
        """Return a copy with no traceback, whose frames would keep stand-ins alive."""
        twin = type(self).__new__(type(self), self.reason)
        vars(twin).update(vars(self))
        return twin

    def __str__(self) -> str:
        if self.place is None:
            return self.reason
        return f"{self.reason}, at {describe_line(self.place)}"


class Split(Untraceable):
    """Code needs a plain value that differs between times: `labels` groups them."""

    labels: Array


class NeedsInteger(Untraceable):
    """Code could tell a stand-in for `t` from an integer, so it must get real ones."""


class Node:
    """One operation. A SCALAR is a float, or an array with one for each time."""

    __slots__ = ("args", "detail", "exact", "free", "is_rough", "op", "serial")

    def __init__(self, op: int, args: Any, detail: Any, serial: int) -> None:
        self.op, self.args, self.detail, self.serial = op, args, detail, serial
        #: Whether it is a scalar that may have another value in another model.
        self.free = False
        #: Whether its last bit is of no account: see `rounding`.
        self.is_rough = False
        #: Whether NumPy would give the very same bits.
        self.exact = True
        for arg in args:
            self.exact &= arg.exact


class Tape:
    """Builds nodes for some `times`. Equal operations give one node.

    Whatever does not depend on the particles is computed at once, by NumPy. The
    `recipe` says how, for all that comes of free scalars.
    """

    def __init__(self, times: Any = (), splits: int = 0, real_t: bool = False) -> None:
        self.times = times
        #: How often the times have been split, and whether code must get real ones.
        self.splits, self.real_t = splits, real_t
        #: Whether there are so many groups of times that it should split only by need.
        self.crowded = False
        #: The first use that could not be recorded, even if the code went on.
        self.refusal: Untraceable | None = None
        #: The first of the user's lines that had to run once for each time, and why.
        self.remark: str | None = None
        #: Weak references to all its stand-ins.
        self.stand_ins: list[weakref.ref[Any]] = []
        #: Values by time: all that were used or made, and those of the user's code.
        self.inputs: list[Any] = []
        self.users_inputs: list[Any] = []
        #: Cells that NumPy may or may not share between two arrays.
        self.sealed: list[Array] = []
        #: The file and line of the user's method that ran last.
        self.origin: Line | None = None
        #: If they are wanted, the user's lines that made the nodes.
        self.lines: dict[Node, Line | None] | None = None
        #: Copies of the owners, and the journal of any call to them that is running.
        self.owners: list[Any] = []
        self.journal: Any = None
        #: What a `Template` is made of. It is `reusable` while no number has got past.
        self.calls: list[Any] = []
        self.code: set[CodeType] = set()
        self.recipe: list[Step] = []
        self.fixed: Values = {}
        self.reusable = True
        self._nodes: dict[Any, Node] = {}

    # These are made when first needed, since a template's tape records nothing.

    @functools.cached_property
    def zero(self) -> Node:
        """The scalar 0."""
        return self.scalar(0.0)

    @functools.cached_property
    def one(self) -> Node:
        """The scalar 1."""
        return self.scalar(1.0)

    @functools.cached_property
    def _nothing(self) -> Node:
        return self.scalar(-0.0)  # adding it changes no float

    def refuse(self, reason: str | Untraceable) -> NoReturn:
        """Note that the trace has failed, and end it."""
        if self.refusal is None:
            self.refusal = Untraceable(reason) if isinstance(reason, str) else reason
            self.refusal.place = self.refusal.place or self.origin
        raise self.refusal.fresh()

    def note_calls(self, cause: Untraceable) -> None:
        """Note why some of the user's code runs once for each time, if that matters."""
        if len(self.times) >= _MANY_CALLS and not self.remark:
            cause.place = cause.place or self.origin
            self.remark = f"Python runs once for each time, since {cause}"

    def force(self, values: Any, use: str) -> Any:
        """Return the value that all times share, or have the times split by it."""
        if len(set(values)) > 1:
            labels = {value: k for k, value in enumerate(dict.fromkeys(values))}
            self.split(np.array(list(map(labels.__getitem__, values))), use)
        return values[0]

    def split(self, labels: Array, use: str) -> NoReturn:
        """End the trace, and ask for one of each group of times, numbered from 0."""
        split = Split(f"{use} differs from one time to another")
        split.labels = labels
        self.refuse(split)

    def node(self, op: int, *args: Node, detail: Any = None, key: Any = None) -> Node:
        """Record an instruction of the interpreter."""
        for k, arg in enumerate(args):
            if arg.op == SCALAR and k not in ops.SCALARS.get(op, ()):
                args = (*args[:k], self.node(ops.FILL, arg), *args[k + 1 :])
        key = (op, args, detail if key is None else key)
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(op, args, detail, len(self._nodes))
            if self.lines is not None and op not in (ops.AFFINE, ops.AXPY):
                self.lines[node] = _users_line(walk_stack(sys._getframe()))
        return node

    def scalar(self, value: Any) -> Node:
        """Record a number, or one for each time."""
        if type(value) is np.ndarray and value.ndim:
            value = np.array(value, dtype=float)
            key = value.tobytes()
            if key != key[:8] * len(value):
                return self.node(SCALAR, detail=value, key=key)
            value = value[0]
        key = float(value).hex()
        if (node := self._nodes.get(key)) is None:
            node = self._nodes[key] = Node(SCALAR, (), float(value), len(self._nodes))
        return node

    def free(self, value: Any, key: Any) -> Node:
        """Record a float or a column whose value nothing may rely on."""
        node = self.node(SCALAR, detail=value, key=("free", key))
        node.free = True
        return node

    def take_in(self, entries: list[Any]) -> tuple[list[Node], Place]:
        """Record a model's numbers: as free, but for a few special ones."""
        marks = list(map(mark, entries))
        nodes = [
            self.scalar(entry) if key in _SPECIAL else self.free(entry, key)
            for entry, key in zip(entries, marks)
        ]
        varies = [type(entry) is not float for entry in entries]
        return nodes, Place(self.slots(nodes), varies)

    def slots(self, nodes: Sequence[Node]) -> list[int]:
        """Return the numbers by which the recipe knows some scalars."""
        self.fixed.update((n.serial, n.detail) for n in nodes if not n.free)
        return [node.serial for node in nodes]

    def decide(self, test: Callable[[Any], Any], a: Node) -> Any:
        """Return `test` of a scalar's value. Other values must give the same."""
        outcome = test(a.detail)
        if a.free:
            self.recipe.append(Guard(test, a.serial, outcome))
        return outcome

    def _fold(self, func: Any, *args: Node) -> Node | None:
        for arg in args:
            if arg.op != SCALAR:
                return None
        value = func(*[arg.detail for arg in args])
        if not any(arg.free for arg in args):
            return self.scalar(value)
        known = len(self._nodes)
        node = self.free(as_scalar(value), (func, args))
        if node.serial >= known:
            self.recipe.append(Fold(func, self.slots(args), node.serial))
        return node

    def _scaled(self, a: Node) -> tuple[Node, Node]:
        """Return `a` as a register times a scalar."""
        if a.op == ops.AFFINE and a.args[2] is self._nothing:
            return a.args[:2]
        return a, self.one

    def add(self, a: Node, b: Node) -> Node:
        """Record ``a + b``."""
        if a.op == SCALAR or (b.op != SCALAR and self._scaled(a)[1] is self.one):
            a, b = b, a
        op = ops.AFFINE if b.op == SCALAR else ops.AXPY
        return self._fold(np.add, a, b) or self.node(op, *self._scaled(a), b)

    def negative(self, a: Node) -> Node:
        """Record ``-a``."""
        if folded := self._fold(operator.neg, a):
            return folded
        a, factor = self._scaled(a)
        return self.multiply(a, self.negative(factor))

    def multiply(self, a: Node, b: Node) -> Node:
        """Record ``a * b``."""
        if a.op == SCALAR:
            a, b = b, a
        if b.op != SCALAR:
            return self.node(ops.MULTIPLY, a, b)
        if b is self.one:
            return a
        return self._fold(np.multiply, a, b) or self.node(
            ops.AFFINE, a, b, self._nothing
        )

    def binary(self, op: int, a: Node, b: Node) -> Node:
        """Record a division or a comparison."""
        return self._fold(_BINARY[op], a, b) or self.node(op, a, b)

    def where(self, test: Node, a: Node, b: Node) -> Node:
        """Record ``a if test else b``."""
        if test.op == SCALAR and isinstance(test.detail, float):
            return a if self.decide(bool, test) else b
        return self._fold(np.where, test, a, b) or self.node(ops.WHERE, test, a, b)

    def within(self, a: Node, low: float, high: float) -> Node:
        """Return `a`. If it is ever out of range, the real code has to run."""
        if a.op != SCALAR:
            return self.node(ops.WITHIN, a, self.scalar(low), self.scalar(high))
        if not self.decide(functools.partial(_is_within, low, high), a):
            self.refuse(f"a value is not between {low:g} and {high:g}")
        return self.add(a, self.zero)

    def call(self, ufunc: Any, *args: Node) -> Node:
        """Record a ufunc of NumPy or SciPy that maps floats to a float."""
        name = ufunc.__name__
        known = any(getattr(home, name, None) is ufunc for home in (np, special))
        if not (known and len(args) <= 3 and float_loop(ufunc)):
            self.refuse(f"{name} is not traced")
        return self._fold(ufunc, *args) or self.node(ops.CALL, *args, detail=ufunc)


def _is_within(low: float, high: float, value: Any) -> bool:
    if type(value) is float:
        return low <= value <= high
    return bool(low <= value.min() <= value.max() <= high)


_BINARY = {
    ops.DIVIDE: np.divide,
    ops.LESS: np.less,
    ops.AT_MOST: np.less_equal,
    ops.EQUAL: np.equal,
}
