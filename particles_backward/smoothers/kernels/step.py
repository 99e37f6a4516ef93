"""What a kernel in Python sees: two generations of particles, and some targets."""

from types import SimpleNamespace

import numpy as np

from ...base.arrays import Array, all_pairs, take
from ..blocks.clouds import Clouds, Window
from ..densities.model import BackwardModel


class Generation(SimpleNamespace):
    """The filter's particles at time `t`: their `X`, `lw`, `W` and `A`."""


def _generation(clouds: Clouds, k: int) -> Generation:
    lw, W, A = (rows[k] for rows in clouds.block[1:4])
    return Generation(t=clouds.first + k, X=clouds.states[k], lw=lw, W=W, A=A)


class StepView:
    """One backward step, from the particles `rows` at time t.

    Attributes
    ----------
    past, now : Generation
        At times t-1 and t.
    x, ancestors : arrays
        The states of the targets, and the ancestors that the filter gave them.
    N, n : int
        The numbers of ancestors and of targets.
    """

    def __init__(
        self, model: BackwardModel, window: Window, k: int, rows: Array
    ) -> None:
        self.model, self.rows = model, rows
        self.past = _generation(*window.past(k))
        self.now = _generation(window.clouds, k)
        self.t, self.N, self.n = self.now.t, len(self.past.X), len(rows)
        self.x, self.ancestors = take(self.now.X, rows), self.now.A.take(rows)

    def density(self) -> "Rows":
        """Return the backward density."""
        return Rows(self)


class Rows:
    """Log backward weights, without the filter's weights, up to a constant."""

    def __init__(self, step: StepView) -> None:
        self.step = step
        self._observed = step.model.uses_xp(step.t, step.past.X, step.x)

    def rows(self, targets: Array) -> Array:
        """Evaluate every ancestor against each of `targets`."""
        step = self.step
        pairs = all_pairs(step.past.X, take(step.x, targets))
        values = step.model.log_weight(step.t, self._observed, *pairs)
        if not values.max() < np.inf:
            raise step.model.invalid(step.t)
        return values.reshape(len(targets), -1)
