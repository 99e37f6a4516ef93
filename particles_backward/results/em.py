"""The result of EM."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import optional
from .display import plotting
from .display.tables import Table


@dataclass(repr=False, eq=False)
class EMResult:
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
        state = "converged" if self.converged else "not converged"
        done = len(self.logliks)
        return f"EMResult(theta={self.theta}, {state} after {done} iterations)"

    def _repr_html_(self) -> str:
        rows = [
            [f"theta[{k}]", *pair]
            for k, pair in enumerate(zip(self.iterates[0], self.theta))
        ]
        state = "converged" if self.converged else "not converged"
        title = f"EM, {state} after {len(self.logliks)} iterations"
        return Table(title, ["", "start", "estimate"], rows).html()

    def _columns(self) -> dict[str, Array]:
        columns = {f"theta[{k}]": values for k, values in enumerate(self.iterates.T)}
        return {**columns, "loglik": np.append(self.logliks, np.nan)}

    def to_pandas(self) -> Any:
        """Return a DataFrame of the iterates and their log-likelihoods."""
        pandas = optional("pandas", "to_pandas")
        return pandas.DataFrame(self._columns()).rename_axis("iteration")

    def plot(self, ax: Any = None, **style: Any) -> Array:
        """Draw each parameter, then the log-likelihood, against the iteration.

        `ax` may give those p + 1 axes, which are returned. Other keywords go to
        ``Axes.plot``.
        """
        panels = plotting.get_panels(ax, len(self.theta) + 1)
        for panel, (name, values) in zip(panels, self._columns().items()):
            panel.plot(values, **style)
            panel.set_ylabel(name)
        for panel, estimate in zip(panels, self.theta):
            panel.axhline(estimate, color="grey", linestyle=":")
        panels[-1].set_xlabel("iteration")
        return panels
