"""One backward step, as compiled kernels and modes see it.

Ancestors are the N particles at t-1, and targets are some of those at t. A kernel
knows the model only as functions of such pairs. So it is compiled once, whether a
program, a formula or the user's Python gives their values.
"""

from typing import NamedTuple

import numpy as np

from ...base.callbacks import is_interrupted
from ...base.compiling import inline, lean
from ...base.structs import Address, Floats, Ints, after, caller, struct
from .clouds import Cloud

#: What a routine returns. Zero and below are faults, which `engine.faults` explains.
DONE, UNFINISHED = 1, 2
RAISED, INVALID, IMPOSSIBLE, ORPHAN = range(-8, -4)
UNBOUNDED, EXCEEDED, HOPELESS, NOT_FINITE = range(-4, 0)

#: The places in `Step.counts`, which are in the order of `Info`.
EVALUATIONS, MOVES, FALLBACKS, MEETINGS = range(4)

#: The places in `Step.signals`. An exception takes three, and so comes last.
STEPS_MADE, WORK, STOP, ERROR = range(4)

#: In the place of ancestors, it asks for whole rows: see `of_pairs`.
EVERY = -1

# Pairs between two looks for Ctrl-C: some tens of milliseconds.
_PATIENCE = 2**22


@struct
class Function(NamedTuple):
    """A function of pairs: a routine like `of_pairs`, and a struct of its own."""

    routine: Address
    data: Address
    batch: int  # the pairs that it is best given at once


NO_FUNCTION = Function(None, None, 0)


@struct
class Density(NamedTuple):
    """The log backward weights, without the filter's weights, up to a constant."""

    values: Function
    ceilings: Function  # a bound for each target, given it and the filter's ancestor
    prepare: Address  # only a location-scale law has it: see `densities.laws`


@struct
class Step(NamedTuple):
    """What a kernel reads, and where it writes."""

    t: int
    k: int  # its place in the block
    key: int
    past: Cloud
    now: Cloud
    density: Density
    # A thread has `n` of all the targets, from number `first`.
    total: int
    first: int
    n: int
    rows: Ints  # the particle that each is
    x: Floats
    own: Ints  # the ancestor that the filter gave it
    # The kernel's options.
    ndraws: int
    limit: int
    must_finish: int
    # Its results: see `CompiledKernel`.
    ancestors: Ints
    shares: Floats
    pools: Ints
    counts: Floats
    notes: Floats  # two numbers that tell of a fault
    signals: Ints


def of_pairs(
    data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    """Write the values at ancestor ``js[q]`` and ``targets[q]``, for `n` pairs q.

    If ``js[0]`` is `EVERY`, the pairs are each target in turn with all N ancestors.
    If there are several values for a pair, `out` has a row for each. A function that
    has no values at this step returns `UNFINISHED`.
    """
    raise NotImplementedError


call_of_pairs = caller(of_pairs)


@lean
def evaluate(
    func: Function, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    """Call a function: see `of_pairs`."""
    if not func.routine:
        return UNFINISHED
    if must_stop(step, n):
        return RAISED
    return call_of_pairs(func.routine, (func.data, step, js, targets, n, out))


@lean
def log_densities(step: Step, js: Ints, targets: Ints, n: int, out: Floats) -> int:
    """Evaluate the density, which must be neither NaN nor +inf."""
    status = evaluate(step.density.values, step, js, targets, n, out)
    invalid = 0
    for q in range(n):
        invalid += not out[q] < np.inf
    return INVALID if status == DONE and invalid else status


@inline
def must_stop(step: Step, pairs: int) -> bool:
    """Count some work, and now and then look for Ctrl-C."""
    signals = step.signals
    signals[WORK] += pairs
    if signals[WORK] < _PATIENCE:
        return False
    signals[WORK] = 0
    return signals[STOP] != 0 or is_interrupted(after(signals, ERROR))


@inline
def countable(chance: float) -> float:
    """Round a chance, so that a sum of them does not depend on the threads."""
    return np.floor(chance * 2.0**30 + 0.5) * 2.0**-30
