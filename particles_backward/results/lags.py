"""Choose a lag for each coordinate, from independent runs that each tried a ladder.

A short lag leaves out later data, and a long one leaves few ancestors. The runs'
changes from one lag to the next share the first fault, and not the second. Changes at
different lags come from different data and are uncorrelated, so their squares add up.
"""

from typing import NamedTuple

import numpy as np

from ..base.arrays import Array
from .accuracy import ROUNDING

# A variance is usable if the runs together rest on so many particles.
_USABLE = 30

# A mean over time gets its standard error from so many stretches of the series.
_STRETCHES = 10

# A change is surely real at so many standard errors: over all times, and at one time,
# of which there are thousands.
_SURE, _SURE_AT_ONE_TIME = 2.5, 4.0


class Ladder(NamedTuple):
    """What some runs found by each of K lags, the last of which is the whole series."""

    means: Array  # (runs, T, K, d)
    variances: Array  # (T, K, d): the mean of the runs' own
    shared: Array  # (T, K): the chance that two draws of a run are one particle


class LaggedMeans(NamedTuple):
    """The pooled estimates. Each array but the first has shape (T, d)."""

    usual: Array  # (d,): the rung of the ladder that each coordinate takes
    rungs: Array  # that, or a higher one at times where it makes a clear difference
    means: Array
    variances: Array
    stderr: Array  # with both biases
    errors: Array  # the same over a run's own sd, which is small if the runs are lost
    common: Array  # the bias that all runs have since their particles are few, in sd


def choose_lags(ladder: Ladder) -> LaggedMeans:
    """Return the estimates whose mean square error is least."""
    columns = [
        _choose(ladder.means[..., c], ladder.variances[..., c], ladder.shared)
        for c in range(ladder.means.shape[-1])
    ]
    return LaggedMeans(*(np.stack(parts, axis=-1) for parts in zip(*columns)))


def _choose(means: Array, within: Array, shared: Array) -> LaggedMeans:
    """Do so for one coordinate."""
    runs, T, _ = means.shape
    pooled = means.mean(axis=0)
    # A function may be infinite at some times, which must not decide for the others.
    finite = np.isfinite(pooled + within).all(axis=1, keepdims=True)
    means, within = np.where(finite, means, 0.0), np.where(finite, within, 0.0)
    between = means.var(axis=0, ddof=1)
    variance = _steadied(within + between, runs / shared)
    random = variance > (ROUNDING * pooled) ** 2
    unit = np.where(random, variance, np.inf)
    # A few runs may agree by chance, but do no better than independent draws.
    of_one_run = np.maximum(between / unit, shared * random)
    squared_bias = _squared_biases(means, np.where(random, variance, 0.0))
    counts = np.maximum(random.sum(axis=0), 1)
    risk = of_one_run.sum(axis=0) / counts / runs + squared_bias
    usual = np.argmin(risk)
    rungs = _lengthened(means, unit, shared, usual, risk[usual])
    chosen = np.arange(T), rungs
    # To first order, importance sampling falls short of its shift by the share 1/ESS.
    # And runs that differ by all of the variance do not average out, however many.
    shift = np.abs(pooled[chosen] - pooled[:, 0]) / np.sqrt(unit[chosen])
    common = np.maximum(shared[chosen] * shift, of_one_run[chosen] ** 2)
    squares = of_one_run[chosen] / runs + squared_bias[usual] + common**2
    stderr = np.sqrt(squares * variance[chosen] * random[chosen])
    stderr = np.where(finite[:, 0], stderr, np.nan)
    with np.errstate(all="ignore"):
        errors = stderr / np.sqrt(_steadied(within, runs / shared)[chosen])
    figures = pooled[chosen], variance[chosen], stderr, errors, common
    return LaggedMeans(np.array(usual), rungs, *figures)


def _steadied(variance: Array, particles: Array) -> Array:
    """Let no variance from too few particles be less than the last usable one."""
    usable = np.maximum((particles >= _USABLE).sum(axis=1, keepdims=True) - 1, 0)
    rungs = np.minimum(np.arange(variance.shape[1]), usable)
    return np.maximum(variance, np.take_along_axis(variance, rungs, axis=1))


def _squared_biases(means: Array, variance: Array) -> Array:
    """Return for each lag the sum of the squared changes after it, in posterior sd."""
    changes, unit = (
        np.diff(means, axis=2),
        np.maximum(variance[:, 1:], variance[:, :-1]),
    )
    common = changes.mean(axis=0) ** 2 - changes.var(axis=0, ddof=1) / len(means)
    random = unit > 0
    common = common / np.where(random, unit * random.mean(axis=0), np.inf)
    parts = np.array_split(common, min(_STRETCHES, len(common)))
    errors = np.std([part.mean(axis=0) for part in parts], axis=0) / len(parts) ** 0.5
    squares = _followed(common.mean(axis=0), errors)
    return np.append(np.cumsum(squares[::-1])[::-1], 0.0)


def _followed(measured: Array, errors: Array) -> Array:
    """Follow the squared changes up the ladder, where noise drowns them by degrees.

    Each is expected to be as large as the last, less any decay that has been seen,
    give or take as much again. Its measure corrects that, as in a Kalman filter.
    """
    found, decay = measured.clip(0), 1.0
    for k in range(1, len(found)):
        last, total = found[k - 1], found[k - 1] ** 2 + errors[k] ** 2
        gain = last**2 / total if total else 1.0
        value = decay * last + gain * (measured[k] - decay * last)
        found[k] = max(value, measured[k] - _SURE * errors[k], 0.0)
        decay = min(found[k] / last, 1.0) if last else 1.0
    return found


def _lengthened(
    means: Array, unit: Array, shared: Array, usual: np.intp, risk: float
) -> Array:
    """Climb at each time for as long as a longer lag differs: the method of Lepski."""
    runs, T, K = means.shape
    rungs = np.full(T, usual)
    for k in range(usual, K - 1):
        sd = np.sqrt(np.minimum(unit[:, k : k + 1], unit[:, k + 1 :]))
        changes = (means[..., k + 1 :] - means[..., k : k + 1]) / sd
        noise = changes.var(axis=0, ddof=1) / runs
        # A few runs may agree by chance, so their spread at one time is not enough.
        noise = np.maximum(noise, np.maximum(noise.mean(axis=0), risk))
        noise = np.maximum(noise, (shared[:, k + 1 :] - shared[:, k : k + 1]) / runs)
        differs = changes.mean(axis=0) ** 2 > _SURE_AT_ONE_TIME**2 * noise
        rungs += (rungs == k) & differs.any(axis=1)
        if rungs.max() == k:
            break
    return rungs
