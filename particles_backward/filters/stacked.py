"""A history in a few large arrays, for samplers that run very many small filters."""

from itertools import chain, pairwise
from types import SimpleNamespace
from typing import Any

import numpy as np
from particles import smoothing

from ..base.arrays import Array, as_states, common_type, coordinates, joined
from .block import Block


class Stacked:
    """Takes the place of a filter's ``hist``. Compiled steps write straight into it."""

    whole: Block

    def __init__(self, fk: Any) -> None:
        self.fk = fk
        #: No states, of each type that the filter has had, by the time that it began.
        self.types: dict[int, Array] = {}

    def save(self, smc: Any) -> None:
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

    def _by_type(self, points: Array) -> list[Array]:
        """Turn coordinates for every time into states, in one array for each type."""
        parts = [points[a:b] for a, b in pairwise([*self.types, len(points)])]
        return list(map(as_states, parts, self.types.values()))

    def path(self, rows: Array) -> Array:
        """Return the states of one particle for each time."""
        return joined(self._by_type(self.whole.X[np.arange(len(rows)), rows]))

    def unstacked(self, kind: type) -> smoothing.ParticleHistory:
        """Return the usual history, with weights of a `kind`."""
        hist, whole = smoothing.ParticleHistory(self.fk, False), self.whole
        for X, A, lw in zip(chain(*self._by_type(whole.X)), whole.A, whole.lw):
            hist.save(SimpleNamespace(X=X, A=A, wgts=kind(lw)))
        return hist
