"""Find where a program may take our own ``exp`` and ``log`` in the place of NumPy's.

Ours are three times as quick, and may differ in the last bit. A log-density or a draw
is continuous in that bit. A comparison or a whole part is not, and neither is a result
that a Dirac law may have to repeat. So all that leads to one of those keeps NumPy's.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from . import interpreter as ops
from .tape import Node

_OURS = {np.exp: ops.EXP, np.log: ops.LOG}

# A range check that fails only has the real code run.
_CONTINUOUS = {ops.AFFINE, ops.AXPY, ops.MULTIPLY, ops.DIVIDE, ops.WITHIN}
_CONTINUOUS_CALLS = {np.exp, np.log, np.expm1, np.log1p, np.maximum, np.minimum, np.abs}
_CONTINUOUS_CALLS |= {np.tanh, special.expit}

#: An operation, and its operands.
Line = tuple[int, Sequence[Node]]


def quick_calls(nodes: Sequence[Node], outputs: Sequence[Node]) -> dict[Node, Line]:
    """Return our own line for each of some `nodes`, in order, that may have one."""
    strict = set(outputs)
    for node in reversed(nodes):
        if node.is_rough or node.op in ops.SAMPLERS:
            strict.discard(node)
        if not _always_holds(node):
            strict.update(node.args if node in strict else _jumps_with(node))
    calls = [node for node in nodes if node.op == ops.CALL and node not in strict]
    quick = {
        node: (_OURS[node.detail], node.args) for node in calls if node.detail in _OURS
    }
    for node, (op, (arg,)) in quick.items():
        if op == ops.LOG and _is_exp(arg):  # as in a log link, or a log-volatility
            quick[node] = ops.UNDO, (arg, *arg.args)
    return quick


def _is_exp(node: Node) -> bool:
    return node.op == ops.CALL and node.detail is np.exp


def _jumps_with(node: Node) -> Sequence[Node]:
    """Return the operands whose last bit could change a node by more than rounding."""
    if node.op in _CONTINUOUS or node.op in ops.SAMPLERS:
        return ()
    if node.op == ops.CALL and node.detail in _CONTINUOUS_CALLS:
        return ()
    return node.args[:1] if node.op == ops.WHERE else node.args


def _always_holds(node: Node) -> bool:
    """Tell whether it is ``0 <= exp(x)``, which a Poisson law asks of its rate."""
    if node.op != ops.AT_MOST:
        return False
    zero, value = node.args
    if not (zero.op == ops.FILL and _is_exp(value)):
        return False
    return not (zero.args[0].free or np.any(zero.args[0].detail))
