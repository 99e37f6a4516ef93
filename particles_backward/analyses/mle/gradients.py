"""Noisy scores: the gradient of the log-likelihood, split among the observations.

Each source returns a row for each term, and a column for each axis of a frame. The rows
add up to the gradient, and are nearly uncorrelated.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ...base.arrays import Array, all_finite
from ...base.compiling import jit
from ...filters.replay import PastRun, record, replay
from ...reading.calls.joint import INVALID
from .frame import Frame
from .loglik import LogLikelihood, Part
from .scales import find_scales


class Scores(NamedTuple):
    """The `rows`, and the `least` information that the values show along each axis.

    Their outer product may `shrink` an axis so many times at most.
    """

    rows: Array
    least: Array | float = 0.0
    shrink: float = np.inf


#: Of a log-likelihood at a frame, given the sd of its values.
Source = Callable[[LogLikelihood, Frame, float], Scores]

#: The `limits` of a frame for climbing. Beyond them, a ridge is as good as flat.
FAR = 1000.0, 2.0

# The step of a replay, in standard errors. It is short, since particles may part
# company at a rate that grows with time.
_REPLAY_STEP = 1e-4

# Replays are sound if steps of these shares of each parameter give like scores.
_PROBES, _ALIKE = (1e-5, 1e-3), 0.5

# A difference spans a step whose second difference is so many sd of the noise.
_CLEAR = 6

#: The sd of the log-likelihood while filters keep track of the data, at most. Beyond
#: the second figure many of them have lost it, and beyond the third only a few runs.
TRACKING, ASTRAY, MOST_NOISE = 5.0, 10.0, 30.0

# One has, where its terms are this far below the others' on average over so many times.
_LOST, _STRETCH = 1.0, 9

# Ratios of weights fade as the genealogy comes down to so many ancestors. Fewer gave
# more noise on the published models, and more a bias in a slow volatility.
_ANCESTORS = 50

# All but this share of the times are taken to be free of spikes.
_RARE = 0.01

# The log-weights of the replays that are made side by side stay within this many bytes.
_BYTES = 2**28


def noisy_scales(
    loglik: LogLikelihood, u: Array, noise: float, guess: Array | float = 0.0
) -> Array:
    """Return what `find_scales` does, by steps that are clear of some `noise`."""
    span = np.sqrt(1 + _CLEAR * noise)
    return find_scales(loglik, u, span**2, span * np.full(len(u), guess)) / span


def by_differences(loglik: LogLikelihood, frame: Frame, noise: float) -> Scores:
    """Take long steps both ways. Where the model ends on one side, mirror the other.

    A filter that loses track for a while tells nothing of that stretch of a long
    series, so the others' median stands in for it.
    """
    centre, h = loglik.terms(frame.u), np.sqrt(1 + _CLEAR * min(noise, TRACKING))
    points = frame.u + h * np.vstack([frame.axes.T, -frame.axes.T])
    terms = np.array(np.broadcast_arrays(centre, *map(loglik.terms, points)))
    is_valid = np.isfinite(terms[1:, :1]).reshape(2, -1, 1)
    gaps = np.nan_to_num(
        terms - np.median(terms[np.isfinite(terms[:, 0])], axis=0), neginf=0
    )
    if len(centre) > 10 * _STRETCH:
        is_low = ndimage.uniform_filter1d(gaps, _STRETCH) < -_LOST
        gaps[ndimage.maximum_filter1d(is_low, _STRETCH)] = 0.0
    sides = (gaps[1:] - gaps[0]).reshape(2, frame.size, -1) * is_valid
    up, down = gaps[0] + np.where(is_valid, sides, -sides[::-1])
    if noise > ASTRAY:  # then so may the median: trust only what both sides show
        both = np.minimum(abs(up), abs(down)) * np.sign(up) * (up * down < 0)
        # Noise passes for curvature, and shorter axes would make it count for more.
        return Scores(both.T / h, shrink=1.0)
    second = (2 * gaps[0] - up - down) / h**2
    least = second.sum(axis=1) - 2 * np.linalg.norm(second, axis=1)
    return Scores((up - down).T / (2 * h), least)


def by_replay(loglik: LogLikelihood, frame: Frame, noise: float) -> Scores:
    """Replay a simulator's noise, or take differences where its dynamics are unstable.

    A replay has parted from its filter if the ratios of their weights are not near 1.
    """
    rises = _all_replayed(loglik, frame.u, _REPLAY_STEP * frame.axes)
    if np.linalg.norm(rises, axis=0).max() > 1:
        return by_differences(loglik, frame, noise)
    return Scores(rises / _REPLAY_STEP)


def scales_by_replay(loglik: LogLikelihood, u: Array) -> Array | None:
    """Return each parameter's scale; None if replays miss jumps, as in counts."""
    sizes = loglik.space.sizes(u)
    near, far = (_all_replayed(loglik, u, h * np.diag(sizes)) / h for h in _PROBES)
    gaps, lengths = (np.linalg.norm(a, axis=0) for a in (far - near, far))
    return sizes / np.maximum(lengths, 1.0) if all(gaps < _ALIKE * lengths) else None


def _all_replayed(loglik: LogLikelihood, u: Array, steps: Array) -> Array:
    loglik.charge(1 + steps.shape[1])
    return _without_spikes(np.vstack(loglik.map(_replayed, u, steps, loglik.N)))


def _without_spikes(rows: Array) -> Array:
    """Drop any time that outweighs all usual ones. A replay has met a jump there."""
    sizes = np.square(rows).sum(axis=1)
    usual = sizes[sizes <= np.quantile(sizes, 1 - _RARE)].sum()
    return np.where(sizes[:, None] > (usual or np.inf), 0.0, rows)


def _replayed(u: Array, steps: Array, N: int, part: Part) -> Array:
    """Return the rise of each time's term; NaN where the model is not valid."""
    filters, data = part.filters, part.data
    rises = np.full((len(data), steps.shape[1]), np.nan)
    size = max(1, _BYTES // (8 * N * len(data)))
    restarts = np.zeros(len(data), bool) if data.restarts is None else data.restarts
    try:
        if all_finite((first := record(filters.at(u), N)).loglts):
            keep = np.where(restarts, 0.0, _fading(first.A))
            for start in range(0, steps.shape[1], size):
                fks = [filters.at(u + step) for step in steps.T[start : start + size]]
                for k, logG in enumerate(replay(fks, first), start):
                    rises[:, k] = _rises(first, logG, keep)
    except INVALID:
        pass
    return rises


def _fading(A: Array) -> Array:
    """Return what each step keeps of the past, by the chance that two lines merge."""
    N = A.shape[1]
    siblings = np.array([np.square(np.bincount(row)).sum() - N for row in A])
    return np.exp(-_ANCESTORS * siblings / N**2)


@jit
def _rises(first: PastRun, logG: Array, keep: Array) -> Array:
    """Carry the log-ratios of weights along the genealogy, and average them."""
    T, N = logG.shape
    ratios, rises = np.zeros((2, N)), np.zeros(T)
    for t in range(T):
        old, new = ratios[t % 2], ratios[1 - t % 2]
        for i in range(N):
            before, W = keep[t] * old[first.A[t, i]], first.W[t, i]
            new[i] = before + logG[t, i] - first.logG[t, i] if W > 0 else 0.0
            rises[t] += W * new[i] - before / N
    return rises
