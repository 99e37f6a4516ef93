"""After a backward pass: check its density, and that the filter kept up."""

from functools import partial
from typing import Any

from ...base.arrays import Array
from ...reading.facts.changes import compare_moves
from ..diagnostics.coalescence import COALESCED, MIN_PATHS, check_coalescence
from ..diagnostics.drift import Drift
from ..kernels import KERNELS, Kernel
from .history import History

# Rare jumps are looked for at about this many times, among this many moves of each.
_TIMES, _MOVES = 4, 2000


def review(history: History, kernel: Kernel, shared: Array, M: float) -> None:
    """Warn of any poor sign, given the `coalescence` of the kernel's `M` paths."""
    if kernel.needs_density and history.steps:
        check_density(history)
        if history.is_unrecorded:  # at no more cost than a few steps of the pass
            pairs, size = partial(history.pairs, weighted=False), 2 * min(M, history.N)
            compare_moves(history.fk, history.steps, pairs, int(size))
    labels: Any = history.labels
    figures = (shared, history.ESS, history.N, M, labels, history.start)
    if history.facts.twisting:  # it cannot lag, but its paths may coalesce
        if M >= MIN_PATHS:
            check_coalescence(*figures, COALESCED)
    elif M >= MIN_PATHS and not isinstance(kernel, KERNELS["genealogy"]):
        check_coalescence(*figures)
    else:
        drift, size = Drift(), history.block_size()
        for first in range(0, history.T - 1, size):
            stop = min(first + size + 1, history.T)
            _, X, W, _ = history.stack(first, stop, history.like.dtype)
            t, A = history.start + first + 1, history.ancestors(first + 1, stop)
            drift.look(t, (X[:-1], W[:-1]), (X[1:], W[1:]), A, labels)


def check_density(history: History) -> None:
    """Warn if PX draws random numbers, or hides an atom. A trace has ruled both out."""
    model, steps = history.model, history.steps
    if model.route not in (None, "traced"):
        model.check_randomness(steps[-1], *history.pairs(steps[-1], 8))
    if model.route == "opaque":
        for t in steps[:: -max(1, len(steps) // _TIMES)]:
            model.check_atoms(t, *history.pairs(t, _MOVES))
