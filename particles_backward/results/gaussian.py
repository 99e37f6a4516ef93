"""Results whose law at each time is normal, so that means and quantiles are exact."""

from typing import Any

import numpy as np
from scipy import special

from ..base.arrays import Array, as_states
from .accuracy import IndependentDraws
from .filtered import Filtered
from .report import Diagnostics
from .trajectories import Trajectories


def _normal_quantiles(mean: Array, sd: Array, q: Array) -> Array:
    with np.errstate(invalid="ignore"):  # a known state has no infinite quantile
        return mean + np.where(sd > 0, np.multiply.outer(special.ndtri(q), sd), 0.0)


class GaussianPaths(Trajectories):
    """Independent paths. The first `N` are shown, and `apply` uses them all."""

    def __init__(
        self,
        states: Array,
        N: int,
        mean: Array,
        sd: Array,
        diagnostics: Diagnostics,
        data: Any = None,
        stem: str = "x",
    ) -> None:
        shown = states if states.shape[1] == N else states[:, :N].copy()
        super().__init__(shown, None, diagnostics, data, stem=stem)
        self._mu, self._sd = mean, sd
        self.note_accuracy(mean, np.zeros_like(mean), 0.0, IndependentDraws([states]))

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        return _normal_quantiles(self._mu[t], self._sd[t], q)

    def _best_path(self) -> tuple[Array, str]:
        return as_states(self._mu, self._states[0]), "Kalman's smoother"


class GaussianFiltered(Filtered):
    """Filtering laws, with independent draws for `apply`."""

    def __init__(
        self,
        X: Array,
        runs: int,
        mean: Array,
        sd: Array,
        diagnostics: Diagnostics,
        data: Any,
    ) -> None:
        super().__init__(
            X, np.full(X.shape[:2], 1 / X.shape[1]), runs, diagnostics, data
        )
        self._mu, self._sd = mean, sd

    def _mean(self, t: int, points: Array) -> Array:
        return self._mu[t]

    def _quantiles(self, t: int, points: Array, q: Array) -> Array:
        return _normal_quantiles(self._mu[t], self._sd[t], q)

    def _stderr(self) -> Array:
        return np.zeros_like(self._mu)
