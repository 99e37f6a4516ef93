"""Pilot runs: small filters that show roughly where the states are."""

import numpy as np

from ...base.arrays import Array, path_coordinates
from ...base.interfaces import FeynmanKac
from ...base.sampling import make_rng
from ...base.warning import held_warnings
from ...smoothers.diagnostics.monitor import Monitor
from ...smoothers.modes.history import History
from ...smoothers.modes.offline import draw_paths
from ..history import private_history
from ..smc import SMC
from ..weights import weights_of
from .guess import Guess, unit_of

#: Particles in a pilot run.
N_PILOT = 200


class Pilot:
    """One small run of a Feynman-Kac model.

    Attributes
    ----------
    alive : int
        The times before all particles were lost, if they were.
    loglik : float
        Its estimate; -inf if they were.
    variance : float
        That estimate's variance, as far as the weights show it.
    move_rate : float or None
        Once it is smoothed, the share of backward draws that left their own ancestor.
    """

    move_rate: float | None = None

    def __init__(self, fk: FeynmanKac, N: int = N_PILOT) -> None:
        self.pf = pf = SMC(fk=fk, N=N)
        pf.hist = private_history(fk)
        with held_warnings(), np.errstate(all="ignore"):
            pf.run_quietly(if_dead=False)
        ESS = np.array(pf.summaries.ESSs)
        self.alive = int(np.argmin(ESS > 0)) if not ESS.min() > 0 else len(ESS)
        self.loglik, self.variance = -np.inf, np.inf
        if self.alive == len(ESS):
            self.loglik = float(pf.logLt)
            self.variance = loglik_variance(pf)

    def beats(self, other: "Pilot", clearly: bool = False) -> bool:
        """Tell whether this filter found more likelihood, or as much more steadily.

        To win `clearly`, it must do the first.
        """
        if not (self.loglik > -np.inf and other.loglik > -np.inf):
            return self.loglik > -np.inf
        gain = self.loglik - other.loglik
        clear = abs(gain) > 1 + 3 * np.sqrt(self.variance + other.variance)
        is_steadier = self.variance * self.pf.N < other.variance * other.pf.N
        return gain > 0 if clear else is_steadier and not clearly

    def paths(self, method: str, M: int) -> Array:
        """Return the (T, M, d) coordinates of some paths."""
        return self.smooth(method, M)[0]

    def smooth(self, method: str, M: int) -> tuple[Array, Array]:
        """Return those and the (T, M) particles that they are; note the `move_rate`."""
        history = History(self.pf)
        with held_warnings():
            kernel = history.kernel(method, method, {})
            monitor = Monitor(kernel)
            monitor.keep_quiet()
            X, rows = draw_paths(history, kernel, M, make_rng(None), monitor)
        if history.T > 1:
            self.move_rate = history.diagnostics(monitor).move_rate[1:].mean()
        return path_coordinates(X), rows

    def clouds(self) -> tuple[Array, Array]:
        """Return the (T, N, d) particles and their weights, up to any total loss."""
        X, lw = (each[: self.alive] for each in self.pf.hist.stacked())
        W = weights_of(lw)
        return np.where(W[..., None] > 0, X, 0.0), W


def loglik_variance(pf: SMC) -> float:
    """Return that of a run's estimate, as far as its weights show it."""
    ESS, resets = np.array(pf.summaries.ESSs), [*pf.summaries.rs_flags[1:], True]
    return max(float(np.sum(1 / ESS[resets] - 1 / pf.N)), 0.0)


def first_guess(X: Array, W: Array, T: int) -> Guess:
    """Take each cloud's mean and variances. The last stands in for any lost."""
    mean = np.einsum("tn,tnk->tk", W, X)
    variance = np.einsum("tn,tnk->tk", W, (X - mean[:, None]) ** 2)
    return guess_of(mean, variance, T)


def guess_of(mean: Array, variance: Array, T: int) -> Guess:
    """Do the same, given those moments."""
    unit = unit_of(mean, variance)
    variance = variance + (1e-3 * unit) ** 2  # a cloud may have collapsed
    times = np.clip(np.arange(T)[:, None] + [-1, 0], 0, len(mean) - 1)
    mean, variance = mean[times].reshape(T, -1), variance[times].reshape(T, -1)
    return Guess(mean, variance[:, :, None] * np.eye(mean.shape[1]), unit)
