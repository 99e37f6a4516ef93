"""The interface of our own kernels, which are compiled routines."""

from typing import ClassVar

from ...base.structs import Routine, caller
from ..blocks.step import Step
from .protocol import BackwardKernel

#: What a draw is until a stage has made it; and once rejection has given it up.
OPEN, GIVEN_UP = -1, -2

#: How a kernel gives its matrix B.
#: DRAWS: by ``ndraws`` rows of `Step.ancestors`, whose `Step.shares` are equal.
#: SHARES: by rows that count as `Step.shares`. Then the targets with one entry in
#: `Step.pools`, which is the first of them, all get the sum of their rows of B.
#: DENSE: by whole rows of B in `Step.shares`, for a few targets at a time.
DRAWS, SHARES, DENSE = range(3)


def stage(step: Step, start: int, stop: int) -> int:
    """Make draws that are still open. Return `DONE`, `UNFINISHED` or a fault.

    Only dense rows are asked for some of the targets, from `start` to `stop`.
    """
    raise NotImplementedError


call_stage = caller(stage)


class CompiledKernel(BackwardKernel):
    """A kernel that draws in some stages. Each does what those before it left."""

    stages: ClassVar[tuple[Routine, ...]]
    #: If it can average over ancestors exactly: the form, the rows and the routine.
    average: ClassVar[tuple[int, int, Routine] | None] = None
    #: Whether it needs a bound on the density, or whole rows of it.
    needs_bound = needs_rows = False
    #: Whether it proposes ancestors by their weights, from an `alias_table`.
    proposes_by_weight = False
    #: Whether a draw that rejection gives up is an error.
    must_finish = False
    #: The rows of a draw that start from the filter's ancestor, and cannot move.
    idle_rows = 0

    def limit(self, N: int) -> int:
        """Return `Step.limit`."""
        return 0

    def nanoseconds(self, N: int) -> float:
        """Return about what a target costs, as far as threads can share it."""
        return 0.0
