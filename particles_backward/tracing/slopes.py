"""In which inputs some code is affine, and its slopes in those: both from its nodes."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from . import interpreter as ops
from .program import needed
from .symbols import arguments
from .tape import INPUT, Line, Node, Tape
from .times import over_times

# The operands that an operation only scales or adds, if the others are held.
_AFFINE_IN = {
    ops.AFFINE: (0,),
    ops.AXPY: (0, 2),
    ops.MULTIPLY: (0, 1),
    ops.DIVIDE: (0,),
    ops.WHERE: (1, 2),
}

Inputs = frozenset[int]


class Bend(NamedTuple):
    """An operation that is affine only if the inputs on one of its `sides` are held.

    A product has two sides, and any other has one.
    """

    sides: tuple[frozenset[Any], ...]
    line: Line | None


class Flow(NamedTuple):
    """The inputs that each output `needs`, and all that `bends` them, at any time."""

    needs: list[Inputs]
    bends: list[Bend]


def flow_of(
    func: Callable[..., Sequence[Any]],
    owners: Sequence[Any],
    times: range,
    samples: Sequence[Array],
) -> Flow:
    """Return that of a function as `trace` takes it, or raise `Untraceable`."""
    with np.errstate(all="ignore"):
        groups = over_times(partial(_record_flow, func, samples), owners, times)
        needs, bends = zip(*[flow for _, flow in groups])
    return Flow(
        [Inputs().union(*each) for each in zip(*needs)],
        list(dict.fromkeys(bend for each in bends for bend in each)),
    )


def _record_flow(
    func: Callable[..., Sequence[Any]],
    samples: Sequence[Array],
    tape: Tape,
    t: Any,
    *twins: Any,
) -> Flow:
    tape.lines = lines = dict[Node, Line | None]()
    results = func(*twins, t, *arguments(tape, samples))
    outputs = [node for result in results for node in result.nodes()]
    needs: dict[Node, Inputs] = {}
    bends = []
    for node in needed(outputs):
        each = [needs[arg] for arg in node.args]
        needs[node] = Inputs([node.detail] * (node.op == INPUT)).union(*each)
        bent = [v for k, v in enumerate(each) if k not in _AFFINE_IN.get(node.op, ())]
        sides = each if node.op == ops.MULTIPLY else [Inputs().union(*bent)]
        if all(sides):
            bends.append(Bend(tuple(sides), lines.get(node)))
    return Flow([needs[node] for node in outputs], bends)


class Slopes(NamedTuple):
    """Asks a trace for the slopes of some `outputs` in some `inputs`, by their numbers.

    They follow its results, row by row. The trace fails unless those outputs are affine
    in those inputs, and no other output reads them.
    """

    outputs: tuple[int, ...]
    inputs: tuple[int, ...]

    def nodes(self, tape: Tape, results: list[Node]) -> list[Node]:
        """Record them, by differentiating forward."""
        slopes: dict[Node, dict[int, Node]] = {}
        wanted = set(self.inputs)
        for node in needed(results):
            is_seed = node.op == INPUT and node.detail in wanted
            each = [slopes[arg] for arg in node.args]
            slopes[node] = (
                {node.detail: tape.one} if is_seed else _chain(tape, node, each)
            )
        if any(slopes[v] for k, v in enumerate(results) if k not in self.outputs):
            tape.refuse(_NOT_AFFINE)
        rows = [slopes[results[k]] for k in self.outputs]
        return [row.get(k, tape.zero) for row in rows for k in self.inputs]


_NOT_AFFINE = "the model is no longer linear in the same coordinates"


def _chain(tape: Tape, node: Node, each: list[dict[int, Node]]) -> dict[int, Node]:
    """Return a node's slopes, given those of its operands."""
    moving = [k for k, slopes in enumerate(each) if slopes]
    if not moving:
        return {}
    op, args = node.op, node.args
    is_product = op == ops.MULTIPLY and len(moving) > 1
    if is_product or not set(moving) <= set(_AFFINE_IN.get(op, ())):
        tape.refuse(_NOT_AFFINE)
    if op == ops.WHERE:
        _, a, b = each
        return {
            k: tape.where(args[0], a.get(k, tape.zero), b.get(k, tape.zero))
            for k in a | b
        }
    if op == ops.DIVIDE:
        return {k: tape.binary(op, v, args[1]) for k, v in each[0].items()}
    side = moving[0] if op == ops.MULTIPLY else 0
    factor, found = args[1 - side], dict(each[2]) if op == ops.AXPY else {}
    for k, slope in each[side].items():
        term = factor if slope is tape.one else tape.multiply(slope, factor)
        found[k] = tape.add(term, found[k]) if k in found else term
    return found
