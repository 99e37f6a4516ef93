"""A history in a few large arrays, for samplers that run very many small filters."""

from collections.abc import Sequence
from itertools import chain, pairwise

from particles.smoothing import ParticleHistory

from ..base.arrays import Array, as_states, common_type, coordinates
from ..base.interfaces import FeynmanKac, Filter
from .block import Block


def small_history(fk: FeynmanKac) -> "Stacked | ParticleHistory":
    """Return the quickest history for `fk`. Kalman filters need that of `particles`."""
    return ParticleHistory(fk, qmc=False) if hasattr(fk, "take_step") else Stacked(fk)


class Stacked:
    """Takes the place of a filter's ``hist``. Compiled steps write straight into it."""

    whole: Block

    def __init__(self, fk: FeynmanKac) -> None:
        self.fk = fk
        #: No states, of each type that the filter has had, by the time that it began.
        self.types: dict[int, Array] = {}

    def save(self, smc: Filter) -> None:
        """Store the current time. Compiled steps keep the type of the one before."""
        t, points = smc.t, coordinates(smc.X)
        if t == 0:
            self.whole = Block.empty(self.fk.T, smc.N, points.shape[1])
        if t == 0 or smc.X.dtype != self.types[max(self.types)].dtype:
            self.types[t] = smc.X[:0]
            common_type(like.dtype for like in self.types.values())  # or it raises
        whole = self.whole
        whole.X[t], whole.lw[t], whole.W[t] = points, smc.wgts.lw, smc.wgts.W
        whole.A[t] = smc.A if t else 0

    def room(self, t: int, steps: int) -> Block:
        """Return the part that holds some times from `t`."""
        return self.whole.part(t, t + steps)

    def states(self) -> Sequence[Array] | Array:
        """Return those of each time: in one array, if they keep their type."""
        X = self.whole.X
        parts = [X[start:stop] for start, stop in pairwise([*self.types, len(X)])]
        parts = list(map(as_states, parts, self.types.values()))
        return parts[0] if len(parts) == 1 else list(chain(*parts))
