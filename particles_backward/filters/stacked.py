"""A history in a few large arrays, for samplers that run very many small filters."""

from types import SimpleNamespace
from typing import Any

from particles import smoothing

from ..base.arrays import as_states, coordinates
from .passes import Block


class Stacked:
    """Takes the place of a filter's ``hist``. Compiled steps write straight into it."""

    whole: Block

    def __init__(self, fk: Any) -> None:
        self.fk = fk

    def save(self, smc: Any) -> None:
        """Store the current time."""
        t, points = smc.t, coordinates(smc.X)
        if t == 0:
            self.whole = Block.empty(self.fk.T, self.fk.T, *points.shape)
        self.like, whole = smc.X[:0], self.whole
        whole.X[t], whole.lw[t], whole.W[t] = points, smc.wgts.lw, smc.wgts.W
        whole.A[t] = smc.A if t else 0

    def room(self, t: int, steps: int) -> Block:
        """Return the part that holds some times from `t`."""
        return Block(*(part[t : t + steps] for part in self.whole))

    def unstacked(self, kind: type) -> smoothing.ParticleHistory:
        """Return the usual history, with weights of a `kind`."""
        hist, whole = smoothing.ParticleHistory(self.fk, False), self.whole
        for X, A, lw in zip(as_states(whole.X, self.like), whole.A, whole.lw):
            hist.save(SimpleNamespace(X=X, A=A, wgts=kind(lw)))
        return hist
