"""Real-time estimates: the law of each state, given the data up to its own time."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array
from ..base.interfaces import DataFrame
from .accuracy import moments, pooled_stderr
from .functions import StateFunc
from .marginals import Marginals
from .report import Diagnostics


class Filtered(Marginals):
    """The filtering laws, with the methods of `Marginals`.

    Attributes
    ----------
    mc_stderr : array
        The Monte Carlo standard errors of ``means()``. They are 0 if it is exact.
    """

    def __init__(
        self,
        X: Sequence[Array] | Array,
        W: Array,
        runs: int,
        diagnostics: Diagnostics,
        data: Any,
        stem: str = "x",
    ) -> None:
        """Take equal groups of draws from some `runs`, or with none all the states."""
        super().__init__(list(X), W, diagnostics, data, stem=stem)
        self._runs = runs

    def __repr__(self) -> str:
        return "Filtered(T={}, N={})".format(*self.W.shape)

    @property
    def mc_stderr(self) -> Array:
        """See the class."""
        return self._components.shaped(self._stderr())

    def _stderr(self) -> Array:
        if not self._runs:
            return np.zeros_like(self._all_means())
        with np.errstate(all="ignore"):
            return stderr_of_groups(np.stack(self.X), self._runs)[0]

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> DataFrame:
        """Return a DataFrame of means, the quantiles `q` and ``mc_stderr``, by time."""
        return self._to_pandas(q, mc_stderr=self._stderr())

    def apply(self, func: StateFunc) -> "Filtered":
        """Return the filtering laws of ``func(t, x)``, as `Marginals.apply` does."""
        values = super().apply(func).X
        return Filtered(values, self.W, self._runs, self.diagnostics, self._data, "f")


def stderr_of_groups(states: Array, runs: int) -> tuple[Array, Array]:
    """Return the errors of the means of some runs' draws, and the sd within a run."""
    groups = list(map(moments, np.split(states, runs, axis=1)))
    within = np.mean([group.variance for group in groups], axis=0)
    return pooled_stderr(groups, 1 / runs, states.shape[1]), np.sqrt(within)
