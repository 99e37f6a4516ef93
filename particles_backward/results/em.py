"""The result of EM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame
from .display import plotting
from .display.tables import Table, data_frame
from .result import Result


@dataclass(repr=False, eq=False)
class EMResult(Result):
    """The outcome of `em`.

    Attributes
    ----------
    theta : (p,) array
        The estimate: the mean of the later half of the iterates if they converged,
        and else the last one.
    converged : bool
    iterates : (n + 1, p) array
        The parameters, from ``theta0`` on.
    logliks : (n,) array
        The filter's log-likelihood estimate at each iterate but the last.
    """

    theta: Array
    converged: bool
    iterates: Array
    logliks: Array

    def __repr__(self) -> str:
        return f"EMResult(theta={self.theta}, {self._outcome()})"

    def _outcome(self) -> str:
        state = "converged" if self.converged else "not converged"
        return f"{state} after {len(self.logliks)} iterations"

    def _table(self) -> Table:
        rows = [
            [f"theta[{k}]", *pair]
            for k, pair in enumerate(zip(self.iterates[0], self.theta))
        ]
        return Table(f"EM, {self._outcome()}", ["", "start", "estimate"], rows)

    def _columns(self) -> dict[str, Array]:
        columns = {f"theta[{k}]": values for k, values in enumerate(self.iterates.T)}
        return {**columns, "loglik": np.append(self.logliks, np.nan)}

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame of the iterates and their log-likelihoods."""
        return data_frame(self._columns()).rename_axis("iteration")

    def plot(self, ax: Axes = None, **style: Any) -> Array:
        """Draw each parameter, then the log-likelihood, against the iteration.

        `ax` may give those p + 1 axes, which are returned. Other keywords go to
        ``Axes.plot``.
        """
        return plotting.plot_iterations(ax, self._columns(), self.theta, style)
