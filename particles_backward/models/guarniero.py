"""The paper's linear Gaussian model."""

from typing import Any

import numpy as np
from particles import distributions as dists
from particles import kalman

from ..base.arrays import Array
from ..base.checks import MOST_COORDINATES, count


class Guarniero(kalman.MVLinearGauss):
    """The linear Gaussian model of Guarniero, Johansen and Lee (2017).

    ``X_t = F X_{t-1} + N(0, I)`` with ``F[i, j] = alpha ** (1 + |i - j|)``,
    ``Y_t = X_t + N(0, obs_var I)``, and ``X_0`` is standard normal. It has the optimal
    proposal for guided filters, and works in `particles.kalman.Kalman`.

    Parameters
    ----------
    dim : int
        The dimension of states and observations.
    alpha : float
    obs_var : float
    """

    def __init__(self, dim: int = 2, alpha: float = 0.4, obs_var: float = 0.5) -> None:
        if not obs_var > 0:
            raise ValueError(f"obs_var must be positive, not {obs_var!r}.")
        self.dim = count("dim", dim, most=MOST_COORDINATES)
        self.alpha, self.obs_var = alpha, obs_var
        axis, identity = np.arange(self.dim), np.eye(self.dim)
        F = alpha ** (1.0 + np.abs(axis[:, None] - axis))
        super().__init__(F=F, G=identity, covX=identity, covY=obs_var * identity)

    def proposal(self, t: int, xp: Array, data: Any) -> Any:
        """Return the optimal proposal, as the parent does, in code that is traced."""
        spread = self.G @ self.covX @ self.G.T + self.covY
        gain, mean = np.linalg.solve(spread, self.G @ self.covX).T, xp @ self.F.T
        loc = mean + (data[t] - mean @ self.G.T) @ gain.T
        return dists.MvNormal(loc=loc, cov=self.covX - gain @ self.G @ self.covX)

    def upper_bound_log_pt(self, t: int) -> float:
        """Return the peak of the log transition density."""
        return -0.5 * float(np.linalg.slogdet(2 * np.pi * self.covX)[1])

    def add_func(self, t: int, xp: Array | None, x: Array) -> Array:
        """Return the paper's additive function, the first coordinate."""
        return x[..., 0]
