"""After a backward pass: check its density, and that the filter kept up."""

from functools import partial

from ...base.arrays import Array
from ...reading.facts.changes import compare_moves
from ..diagnostics.coalescence import COALESCED, MIN_PATHS, check_coalescence
from ..diagnostics.drift import Drift
from ..kernels import BackwardKernel
from .history import History

# Rare jumps are looked for at about this many times, among this many moves of each.
_TIMES, _MOVES = 4, 2000


def review(history: History, kernel: BackwardKernel, shared: Array, M: float) -> None:
    """Warn of any poor sign, given the `coalescence` of the kernel's `M` paths."""
    check_density(history)
    if history.model.route and history.is_unrecorded:
        # This costs no more than a few steps of the pass.
        pairs, size = partial(history.pairs, weighted=False), 2 * min(M, history.N)
        compare_moves(history.facts.fk, history.steps, pairs, int(size))
    labels = history.facts.labels
    figures = (shared, history.stored.ESS, history.N, M, labels, history.start)
    if history.facts.twisting:  # it cannot lag, but its paths may coalesce
        if M >= MIN_PATHS:
            check_coalescence(*figures, COALESCED)
    elif M >= MIN_PATHS and kernel.leaves_genealogy:
        check_coalescence(*figures)
    elif not history.stored.rows:  # whose states do not come from their ancestors'
        drift = Drift()
        for first, stop in history.spans(1)[::-1]:
            before = history.clouds(first - 1, first, as_like=True)
            drift.look(before, history.clouds(first, stop, as_like=True), labels)


def check_density(history: History) -> None:
    """Warn if PX draws random numbers, or hides an atom. A trace has ruled both out."""
    model, steps = history.model, history.steps
    if model.route not in (None, "traced"):
        model.check_randomness(steps[-1], *history.pairs(steps[-1], 8))
    if model.route == "opaque":
        for t in steps[:: -max(1, len(steps) // _TIMES)]:
            model.check_atoms(t, *history.pairs(t, _MOVES))
