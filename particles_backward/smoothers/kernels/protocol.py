"""The interface between kernels and modes.

A kernel defines a random matrix B at each step: ``B[i, j]`` is the probability that
target i takes ancestor j. Offline smoothing draws from its rows, online smoothing
multiplies by it, and marginal smoothing multiplies by its transpose.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ...base.arrays import Array, take
from .step import StepView

#: A function of pairs ``(xp, x)`` with one row of values a pair.
PairFunction = Callable[[Array, Array], Array]


class Info(NamedTuple):
    """What a step cost and achieved; see `Diagnostics`."""

    evaluations: float = 0.0
    move_rate: float = 0.0
    fallback_rate: float = 0.0
    meeting_rate: float = 0.0


class Matrix(Protocol):
    """A backward matrix. `info` is complete after one of the two products."""

    info: Info

    def forward(self, S: Array, psi: PairFunction | None) -> Array:
        """Return ``sum_j B[i, j] * (S[j] + psi(Xp[j], x[i]))`` for each target i."""

    def backward(self, w: Array) -> Array:
        """Return ``w @ B``."""


class BackwardKernel:
    """What the modes ask of any kernel: a `CompiledKernel`, or a `Kernel` in Python."""

    #: Whether it evaluates the model's density.
    needs_density = True
    #: Whether its draws can be other than the filter's ancestors.
    leaves_genealogy = True
    #: The fields of `Info`, beyond the first two, that mean something here.
    reports: tuple[str, ...] = ()
    #: What to tell a user whose draws almost never move; None if that is expected.
    advice: str | None = (
        "The transition is nearly deterministic, or the state has many dimensions. "
        "Raise N, or call pb.smooth_series."
    )
    #: The number of draws for each target.
    ndraws = 1

    def check(self, scheme: str | None, X: Array) -> None:
        """Raise if the kernel cannot follow a pass with this coupling and particles."""


class Kernel(BackwardKernel, ABC):
    """A backward kernel in Python, as a user writes one. Only `draw` is required."""

    @abstractmethod
    def draw(self, step: StepView, rng: np.random.Generator) -> tuple[Array, Info]:
        """Return ancestors of shape (ndraws, targets).

        Each row must be a valid draw. Offline smoothing uses the last.
        """

    def matrix(self, step: StepView, rng: np.random.Generator) -> Matrix:
        """Return the backward matrix; by default, the average of the draws."""
        return Sparse(step, *self.draw(step, rng))


class Sparse:
    """A matrix that gives a few ancestors to each target, in equal shares."""

    def __init__(self, step: StepView, ancestors: Array, info: Info) -> None:
        self.step, self.ancestors, self.info = step, ancestors, info

    def forward(self, S: Array, psi: PairFunction | None) -> Array:
        """See `Matrix.forward`."""
        step, chosen, k = self.step, self.ancestors.ravel(), len(self.ancestors)
        terms = take(S, chosen)
        if psi is not None:
            terms += psi(take(step.past.X, chosen), np.concatenate([step.x] * k))
        return terms.reshape(k, step.n, -1).mean(axis=0)

    def backward(self, w: Array) -> Array:
        """See `Matrix.backward`."""
        mass = np.broadcast_to(w / len(self.ancestors), self.ancestors.shape)
        return np.bincount(self.ancestors.ravel(), mass.ravel(), self.step.N)


def move_rate(step: StepView, ancestors: Array) -> float:
    """Return the share of draws that left the filter's ancestor."""
    return np.count_nonzero(ancestors != step.ancestors) / ancestors.size
