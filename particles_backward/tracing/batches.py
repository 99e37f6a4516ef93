"""Evaluate a function of the states at many times: traced if it can be, else called."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..base.arrays import Array, all_finite, as_states, coordinates, plain
from .program import Program, evaluate
from .recording import trace
from .tape import Untraceable

# So few times are quicker to call than to trace, and no slower than to prove alike.
_SHORT = 3


class Batch:
    """``func(*owners, t, *states)``, which returns arrays with a row a particle.

    `samples` are finite states of the right types, one array for each argument.
    """

    def __init__(
        self,
        func: Callable[..., Sequence[Any]],
        owners: Sequence[Any],
        times: range,
        samples: Sequence[Array],
    ) -> None:
        self.func, self.owners, self.samples = func, owners, samples
        self.program: Program | None = None
        self._width = 0
        self._ends = np.cumsum([coordinates(X[:1]).size for X in samples])
        if len(times) > _SHORT:
            with suppress(Untraceable):
                self.program, results = trace(func, owners, times, samples)
                self._width = sum(math.prod(result.shape[1:]) for result in results)
        #: Whether a trace was worth trying, and failed.
        self.is_refused = len(times) > _SHORT and not self.program

    def __call__(self, first: int, points: Array, key: int | None = None) -> Array:
        """Map (k, n, inputs) `coordinates`, for k times from `first`, to results.

        A function that draws takes a `key`, which goes up by one at each time.
        """
        if self.program and all_finite(points):
            out = np.empty((*points.shape[:2], self._width))
            if evaluate(self.program, first, key or 0, plain(points), out):
                return out
        keys = [{} if key is None else {"key": key + k} for k in range(len(points))]
        calls = zip(range(first, first + len(points)), points, keys)
        return np.array([self._call(t, rows, **own) for t, rows, own in calls])

    def _call(self, t: int, points: Array, **key: int) -> Array:
        parts = np.split(points, self._ends[:-1], axis=1)
        states = [
            as_states(part.copy(), like) for part, like in zip(parts, self.samples)
        ]
        results = self.func(*self.owners, t, *states, **key)
        return np.concatenate([coordinates(result) for result in results], axis=1)
