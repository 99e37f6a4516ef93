"""Scouts: small plain filters whose moves are too wide, so that they follow the data.

Under heavy tails a plain filter takes a shift for a run of outliers. Learning is a
local search, so it needs a start on the other side.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Model
from ...base.sampling import new_key
from ...reading.calls.noises import Given, move_by
from ...reading.data.series import Series
from ...tracing import Noise, Tables
from ..feynman_kac import Bootstrap
from ..move import Draw, Guide, Pin
from .by_noise import NoiseMove

#: So many outliers in a row may be a shift.
RUN = 3


class _WideNoise(Given):
    width: float
    nsteps: int

    def beyond(self) -> Array:
        # Most steps stay small, so that one coordinate can jump and the others stay.
        # About one sub-step in a move is wide, since many would wreck a simulator.
        share = Noise.uniform(self) ** self.nsteps
        return np.exp(np.log(self.width) * share) * super().beyond()


class _Widened(Tables, Guide):
    def __init__(self, width: float, nsteps: int) -> None:
        self.width, self.nsteps = width, nsteps

    def outline(self) -> tuple[Any, ...]:
        return self.width, self.nsteps

    def draw(
        self, ssm: Model, data: Series, t: int, xp: Array, key: int, pin: Pin
    ) -> Draw:
        return NoiseMove(self, ssm, t, xp, xp.shape[0]).sample(key)

    def substep(self, ssm: Model, s: int, x: Array, key: int) -> tuple[Array, Any]:
        noise = _WideNoise(x.shape[0], key)
        noise.width, noise.nsteps = self.width, max(self.nsteps, 1)
        return move_by(ssm, s, x, noise), 0.0


class Scout(Bootstrap):
    """A bootstrap filter whose noise is up to `width` times the model's."""

    guide: Any = None

    def __init__(self, ssm: Model, data: Series, width: float, nsteps: int) -> None:
        super().__init__(ssm, data)
        self.guide = _Widened(width, nsteps)

    def M(self, t: int, xp: Array) -> Array:
        """Move the states `xp` to time `t`."""
        return NoiseMove(self.guide, self.ssm, t, xp, len(xp)).sample(new_key())[0]
