"""Split R-hat and the effective sample size, on normal scores of the ranks.

They follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import numpy as np
from scipy import fft, special, stats

from ..base.arrays import Array

_SHORTEST = 8


def _scores(draws: Array) -> Array:
    """Cut (chains, n) draws into half chains, and replace ranks by normal quantiles."""
    half = draws.shape[1] // 2
    halves = np.vstack([draws[:, :half], draws[:, -half:]])
    ranks = stats.rankdata(halves).reshape(halves.shape)
    return special.ndtri((ranks - 3 / 8) / (ranks.size + 1 / 4))


def _variances(z: Array) -> tuple[float, float]:
    """Return the variance within chains, and an estimate of the whole."""
    within, n = z.var(axis=1, ddof=1).mean(), z.shape[1]
    return within, within * (n - 1) / n + z.mean(axis=1).var(ddof=1)


def rhat(draws: Array) -> float:
    """Return how much wider all chains are than one, in location or in spread."""
    if draws.shape[1] < _SHORTEST:
        return np.nan
    pairs = [_variances(_scores(a)) for a in (draws, np.abs(draws - np.median(draws)))]
    return max(np.sqrt(whole / within) if within else np.inf for within, whole in pairs)


def effective_size(draws: Array) -> float:
    """Return how many independent draws would tell as much about the centre."""
    if draws.shape[1] < _SHORTEST:
        return np.nan
    z = _scores(draws)
    n, (within, whole) = z.shape[1], _variances(z)
    if not whole:
        return 1.0
    power = np.abs(fft.rfft(z - z.mean(axis=1, keepdims=True), 2 * n)) ** 2
    correlations = 1 - (within - fft.irfft(power)[:, :n].mean(axis=0) / n) / whole
    correlations[0] = 1.0
    # Sums of pairs are positive and fall, so the noise after them is cut off (Geyer).
    pairs = np.minimum.accumulate(correlations[: n // 2 * 2].reshape(-1, 2).sum(axis=1))
    return z.size / max(2 * pairs[pairs > 0].sum() - 1, 1 / np.log10(z.size))
