"""The result of marginal smoothing: weights for the particles of each time."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Axes
from .accuracy import weighted_mean, weighted_quantiles
from .functions import StateFunc, values_of
from .report import Diagnostics
from .smoothed import Smoothed


class Marginals(Smoothed):
    """The filter's particles at each time, reweighted by all the data.

    Attributes
    ----------
    X : list of T arrays
        The particles. Those of weight zero are replaced by living ones.
    W : (T, N) array
        Their smoothing weights.
    diagnostics : Diagnostics
    time_index : pandas.Index or None
    """

    def __init__(
        self,
        X: list[Array],
        W: Array,
        diagnostics: Diagnostics,
        data: Any = None,
        *,
        stem: str = "x",
    ) -> None:
        super().__init__(X, diagnostics, data)
        self.X, self.W, self._stem = X, W, stem

    def __repr__(self) -> str:
        return "Marginals(T={}, N={})".format(*self.W.shape)

    def _mean(self, t: int, points: Array) -> Array:
        return weighted_mean(self.W[t], points)

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        columns = [weighted_quantiles(self.W[t], column, q) for column in points.T]
        return np.stack(columns, axis=-1)

    def apply(self, func: StateFunc) -> "Marginals":
        """Return the marginals of a function of the state, with the same weights.

        Parameters
        ----------
        func : callable
            ``func(t, x)`` gets one state a row, and returns shape (n,) or (n, ...).
            It must treat each row alone.
        """
        self._require_no_slip(func, "func")
        values = values_of(func, self.X, self.diagnostics.start)
        return Marginals(values, self.W, self.diagnostics, self._data, stem="f")

    def plot(
        self,
        ax: Axes = None,
        component: int | str | Sequence[int | str] | None = 0,
        level: float = 0.95,
        *,
        observations: Any = False,
        **style: Any,
    ) -> Axes:
        """Draw the mean and a credible band, as `Trajectories.plot` does."""
        return self._plot(ax, component, level, 0, observations, style)
