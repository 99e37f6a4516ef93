"""Steer any move through its noise.

A sub-step is a function of standard normals z. They are drawn from their law in the
linear model, given the state and all the data, and weighed by the ratio of the two
normal densities. That is exact for any function, whole numbers included.
"""

from typing import Any, NamedTuple

import numpy as np

from ...reading.calls.errors import dated
from ...reading.calls.noises import First, Given, move_by
from ...reading.laws.moves import CannotSteer, rows_of
from ...reading.laws.substeps import (
    count_substeps,
    finish_move,
    is_stepwise,
    substeps_to,
)
from ...tracing import Noise
from .approximation import Approximation
from .dynamics import NoisyMoves
from .twisting import Psi

#: The branch of a key that z comes from. A simulator's own calls count up from zero.
BRANCH = 2**30

# In the linear model the feedback has an sd of at most 1. With heavy tails and no
# limit, each correction of a stray particle would overshoot by more.
_REACH = 6.0


class NoiseTwisting(Psi):
    """A sub-step's noise is its usual value, a feedback on the state, and a spread."""

    #: Those that it insists on, at each `Mixture` or `Categorical` of a move.
    outcomes: tuple[int, ...] = ()

    def __init__(self, moves: NoisyMoves, approximation: Approximation) -> None:
        super().__init__(approximation, moves.nsteps)
        solution, self.nsteps = approximation.solution, moves.nsteps
        r, first = moves.draws, moves.first_draws
        self.gain = solution.gain[:, :r, :-1]
        before = np.roll(approximation.centre, 1, axis=0)[:, :, None]
        self.usual = solution.noise()[:, 0, :r, None]
        self.offset = solution.gain[:, :r, -1:] - self.gain @ before - self.usual
        self.spread = solution.spread[:, :r, :r]
        self.log_det = np.log(np.einsum("tii->ti", self.spread)).sum(axis=1)
        self.first = solution.gain[0, :first, -1:], solution.spread[0, :first, :first]
        self.factor = solution.factor[:, :r, :r].transpose(0, 2, 1)
        self.outcomes = moves.outcomes

    def outline(self) -> tuple[Any, ...]:
        """See `Tables.outline`."""
        return *super().outline(), self.outcomes

    def suits(self, ssm: Any, X: Any) -> bool:
        """Tell whether a model has as many sub-steps. Its draws may be any."""
        return max(count_substeps(ssm), 1) == self.nsteps

    def tilted(self, law: Any, t: int, Xp: Any) -> None:
        """See `Twisting.tilted`. There is no such normal law."""

    def move(self, ssm: Any, t: Any, xp: Any, n: Any) -> "NoiseMove":
        """See `Psi.move`."""
        return NoiseMove(self, ssm, t, xp, n)

    def start(self, ssm: Any, n: int, key: int) -> tuple[Any, Any]:
        """Return initial states, and their log-density over that of the proposal."""
        shift, spread = self.first
        e = Noise(n, key).branch(BRANCH).normal(len(shift) + 1)[1:]
        x, log_ratio = _move(ssm, 0, None, shift + spread @ e, e, n, key)
        return x, log_ratio + np.log(np.diag(spread)).sum()

    def substep(self, ssm: Any, s: Any, x: Any, key: int) -> tuple[Any, Any]:
        """Do the same for sub-step `s`."""
        n = x.shape[0]
        e = Noise(n, key).branch(BRANCH).normal(self.spread.shape[1])
        z = self._mean(s, x) + self.spread[s] @ e
        x, log_ratio = _move(ssm, s, x, z, e, n, key)
        return x, log_ratio + self.log_det[s]

    def law(self, s: Any, x: Any) -> "NoiseLaw":
        """Return that of z in sub-step `s`, or in the initial law if `x` is None."""
        if x is not None:
            mean = self._mean(s, x)
            return NoiseLaw(mean, self.spread[s], self.factor[s], self.log_det[s])
        mean, spread = self.first
        log_det = np.log(np.diag(spread)).sum()
        return NoiseLaw(mean, spread, np.linalg.inv(spread), log_det)

    def _mean(self, s: Any, x: Any) -> Any:
        feedback = self.gain[s] @ np.stack(rows_of(x)) + self.offset[s]
        return self.usual[s] + np.clip(feedback, -_REACH, _REACH)


class NoiseLaw(NamedTuple):
    """A normal law. Its `spread` has the inverse `factor`, and a log-determinant."""

    mean: Any
    spread: Any
    factor: Any
    log_det: Any

    def noise(self, e: Any) -> Any:
        """Return the z that standard normals give."""
        return self.mean + self.spread @ e

    def log_ratio_at(self, z: Any) -> Any:
        """Return the log of the standard normal density over this one."""
        e = self.factor @ (z - self.mean)
        return 0.5 * (e * e - z * z).sum(axis=0) + self.log_det


def _move(
    ssm: Any, s: Any, x: Any, z: Any, e: Any, n: Any, key: int
) -> tuple[Any, Any]:
    noise = (First if x is None else Given)(n, key, z)
    x = move_by(ssm, s, x, noise)
    return x, sum(noise.log_weights, 0.5 * (e * e - z * z).sum(axis=0))


class NoiseMove(NamedTuple):
    """A steered move to time `t`, which can be drawn but has no density."""

    twisting: Any  # it makes the `start` and each `substep`
    ssm: Any
    t: Any
    xp: Any
    n: Any

    def sample(self, key: int) -> tuple[Any, Any]:
        """Return states, and the log-density of their noise over the proposal's."""
        twisting, ssm, t, x, n = self
        if x is None:
            return twisting.start(ssm, n, key)
        if not is_stepwise(ssm, t):
            return twisting.substep(ssm, t, x, key)
        total = 0.0
        with dated(t, "PX"):
            for j, s in enumerate(substeps_to(t, twisting.nsteps)):
                x, log_ratio = twisting.substep(ssm, s, x, key + j)
                total = total + log_ratio
            return finish_move(ssm, t, x), total

    def log_ratio(self, x: Any) -> Any:
        """Refuse, since states do not tell their noise."""
        raise cannot_condition()


def cannot_condition() -> CannotSteer:
    """Return the error for weighing a move that was not drawn."""
    return CannotSteer(
        "This look-ahead filter can weigh only the moves that it has just made, so "
        "it cannot be conditioned on a path. Use pb.Bootstrap or pb.GuidedPF."
    )
