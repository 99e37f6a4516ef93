"""Pilot runs: small filters that show whether twisting helps, or loses modes."""

import numpy as np

from ...base.arrays import Array, coordinates, joined
from ...base.interfaces import FeynmanKac
from ...base.warning import held_warnings
from ..smc import SMC
from .guess import Guess, unit_of
from .linearisation import Lineariser

#: Particles in a pilot run.
N_PILOT = 200

# Paths of the plain pilot that are set against the steered law.
_PATHS = 16

# A path has left the steered law at this many standard deviations. It matters if paths
# do so, or lie across a valley of the likelihood this deep, at this share of the times.
_FAR, _DEEP, _OFTEN = 5.0, 2.0, 0.02


# A filter that misses this much log-likelihood has missed nearly all of the posterior.
_LOST = 10.0


class Pilot:
    """One small run of a Feynman-Kac model.

    Attributes
    ----------
    loglik : float
        Its estimate; -inf if all particles were lost.
    variance : float
        That estimate's variance, as far as the weights show it.
    excess : (T,) array
        What each time adds to that.
    """

    def __init__(self, fk: FeynmanKac, store_history: bool = True) -> None:
        self.pf = pf = SMC(fk=fk, N=N_PILOT, store_history=store_history)
        with held_warnings(), np.errstate(all="ignore"):
            pf.run_quietly()
        ESS, resets = np.array(pf.summaries.ESSs), [*pf.summaries.rs_flags[1:], True]
        self.alive = int(np.argmin(ESS > 0)) if not ESS.min() > 0 else len(ESS)
        sound = self.alive == len(ESS)
        self.loglik = float(pf.logLt) if sound else -np.inf
        with np.errstate(all="ignore"):
            self.excess = np.where(resets, 1 / ESS - 1 / N_PILOT, 0.0)
        self.variance = max(float(self.excess[resets].sum()), 0.0) if sound else np.inf

    def repeat(self) -> None:
        """Run it again, and keep the lower of the two estimates."""
        self.loglik = min(self.loglik, Pilot(self.pf.fk).loglik)

    def is_far_below(self, other: "Pilot") -> bool:
        """Tell whether this filter is lost, beside one with far more likelihood."""
        return self.loglik < other.loglik - _LOST - 3 * np.sqrt(other.variance)

    def beats(self, other: "Pilot") -> bool:
        """Tell whether this filter found more likelihood, or as much more steadily."""
        if not (self.loglik > -np.inf and other.loglik > -np.inf):
            return self.loglik > -np.inf
        gain = self.loglik - other.loglik
        clear = abs(gain) > 1 + 3 * np.sqrt(self.variance + other.variance)
        return gain > 0 if clear else self.variance < other.variance

    def clouds(self) -> tuple[Array, Array]:
        """Return the (T, N, d) particles and their weights, up to any total loss."""
        hist, T = self.pf.hist, self.alive
        X = coordinates(joined(hist.X[:T])).reshape(T, N_PILOT, -1)
        W = np.concatenate([wgts.W for wgts in hist.wgts[:T]]).reshape(T, N_PILOT)
        return np.where(W[..., None] > 0, X, 0.0), W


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


def _draw(W: Array) -> Array:
    """Return `_PATHS` evenly spaced draws from each row of weights."""
    levels = (np.arange(_PATHS) + 0.5) / _PATHS + np.arange(len(W))[:, None]
    return np.searchsorted(W.cumsum(), levels) % W.shape[1]


def misses_mass(plain: Pilot, X: Array, W: Array, guess: Guess, gain: float) -> bool:
    """Tell whether the plain pilot's paths hold posterior mass far from the guess.

    Their weight counts for less by what steering `gain`s in log-likelihood.
    """
    if plain.alive < plain.pf.fk.T:  # it has no paths
        return False
    rows, d = np.empty((len(X), _PATHS), int), X.shape[2]
    rows[-1] = _draw(W[-1:])
    for t, A in zip(range(len(X) - 1, 0, -1), plain.pf.hist.A[::-1]):
        rows[t - 1] = A[rows[t]]
    sd = guess.sd() + 1e-6 * guess.unit
    gaps = np.take_along_axis(X, rows[..., None], 1) - guess.mean[:, None, d:]
    far = (np.abs(gaps) > _FAR * sd[:, None]).any(axis=2)
    return bool(far.mean() * np.exp(-max(gain, 0.0)) > _OFTEN)


def is_multimodal(lineariser: Lineariser, X: Array, W: Array) -> bool:
    """Tell whether the likelihood often dips between two of the plain particles."""
    x = np.take_along_axis(X, _draw(W)[..., None], 1)
    ends, half = np.dstack([np.concatenate([x[:1], x[:-1]]), x]), _PATHS // 2
    points = np.hstack([ends, (ends[:, :half] + ends[:, half:]) / 2])
    with np.errstate(all="ignore"):
        a, b, between = np.split(lineariser.likelihood(0, points), 3, axis=1)
    return bool(np.mean(between < np.minimum(a, b) - _DEEP) > _OFTEN)
