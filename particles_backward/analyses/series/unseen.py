"""Look for a shift that a filter with no guides has taken for a run of outliers.

Runs that all miss a mode agree with each other. So around each run of outliers, the
posterior is found again on a random grid (Neal, Beal and Roweis, 2004), which needs
only the model's densities.
"""

from contextlib import suppress

import numpy as np
from scipy import ndimage, special
from scipy.stats import qmc

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...base.naming import name_span
from ...base.sampling import make_rng
from ...filters.feynman_kac import Bootstrap
from ...filters.lookahead.scouts import RUN
from ...filters.lookahead.search import FAULTS
from ...reading.calls import methods
from ...reading.data.series import Series, series_of
from ...results.accuracy import moments
from ...results.viterbi import log_step
from ...tracing import Batch

# The grid's points, by the number of coordinates. Three would be too dear.
_POINTS = {1: 256, 2: 1024}

# States that ask where an observation fits best, up to so many sd from the mean.
_PROBES, _WIDTH = 64, 256.0

# An observation is an outlier if one of them fits it better by this: two normal sd.
_SURPRISE = 2.0

# A window has so many times on each side of a run, for a slow level to get there.
_MARGIN = 20

# The pairs of points that are weighed in all, in the longest runs first: some seconds.
_PAIRS = 1e8

# A state is unseen at so many sd from the mean. The grid spans a little more.
_FAR = 5.0

# Unseen states may move a mean by so many sd: less than one time's tolerance.
_PULL = 0.25


def missed_shift(plain: Bootstrap, states: Array) -> str | None:
    """Return why some (T, M, ...) smoothed `states` are wrong, if a grid shows it."""
    ssm, data, like = plain.ssm, series_of(plain), states[0, :8]
    mean, variance, _ = moments(states)
    sd, (T, d) = np.sqrt(variance), mean.shape
    if d not in _POINTS or T <= RUN or not _is_continuous(like) or not sd.all():
        return None
    with np.errstate(all="ignore"), suppress(*FAULTS):  # probes may leave the support
        wanted, is_outlier = _best_fits(ssm, data, like, mean, sd)
        steps = Batch(log_step, (ssm, data), range(1, T), [like, like])
        left = _PAIRS // _POINTS[d] ** 2
        for run in _runs(is_outlier):
            first = max(run.start - _MARGIN, 1)
            times = slice(first, min(run.stop + _MARGIN, T, first + int(left)))
            if times.stop < run.start + RUN:
                break
            left -= times.stop - first
            spans = np.vstack([mean[times], wanted[run]])
            reach = 1.5 * _FAR * sd[times].max(axis=0)
            box = spans.min(axis=0) - reach, spans.max(axis=0) + reach
            X, W = _on_grid(steps, coordinates(states[first - 1]), times, *box)
            gaps = np.linalg.norm((X - mean[times, None]) / sd[times, None], axis=2)
            pulls = np.sum(W * gaps * (gaps > _FAR), axis=1)
            if pulls[run.start - first : run.stop - first].max() > _PULL:
                return _reason(plain, run)
    return None


def _is_continuous(like: Array) -> bool:
    fields = [like[name] for name in like.dtype.names or ()] or [like]
    return all(field.dtype.kind == "f" for field in fields)


def _log_fit(ssm: Model, data: Series, t: int, x: Array) -> list[Array]:
    return [methods.log_observation(ssm, data, t, x, x)]


def _best_fits(
    ssm: Model, data: Series, like: Array, mean: Array, sd: Array
) -> tuple[Array, Array]:
    """Return where each observation fits best, and whether it is an outlier."""
    T, d = mean.shape
    rng, shape = make_rng(None), (T - 1, _PROBES, d)
    z = rng.normal(size=shape) * _WIDTH ** rng.random(shape)
    z[:, 0] = 0.0
    points = mean[1:, None] + sd[1:, None] * z
    logs = Batch(_log_fit, (ssm, data), range(1, T), [like])(1, points)[..., 0]
    logs = np.where(logs == logs, logs, -np.inf)
    best = points[np.arange(T - 1), logs.argmax(axis=1)]
    is_outlier = logs.max(axis=1) - logs[:, 0] > _SURPRISE
    return np.vstack([mean[:1], best]), np.append(False, is_outlier)


def _runs(is_outlier: Array) -> list[slice]:
    """Return the runs of outliers, longest first. Short breaks do not end one."""
    joined = ndimage.binary_closing(is_outlier, np.ones(RUN)) | is_outlier
    runs = [run for (run,) in ndimage.find_objects(ndimage.label(joined)[0])]
    runs = [run for run in runs if is_outlier[run].sum() >= RUN]
    return sorted(runs, key=lambda run: run.start - run.stop)


def _on_grid(
    steps: Batch, before: Array, times: slice, low: Array, high: Array
) -> tuple[Array, Array]:
    """Return points in a box and their smoothing weights, from some states `before`."""
    d = len(low)
    grid = qmc.scale(qmc.Sobol(d, seed=make_rng(None)).random(_POINTS[d]), low, high)
    last, law = np.resize(before, grid.shape), np.zeros(len(grid))
    kernels = []
    for t in range(times.start, times.stop):
        pairs = np.dstack(np.broadcast_arrays(last[None], grid[:, None]))
        logs = law + steps(t, pairs.reshape(1, -1, 2 * d)).reshape(len(grid), -1)
        logs[np.isnan(logs)] = -np.inf
        last, law = grid, special.logsumexp(logs, axis=1)
        kernels.append(np.nan_to_num(np.exp(logs - law[:, None]).astype(np.float32)))
    W = [special.softmax(law)]
    for kernel in kernels[:0:-1]:
        W.append(W[-1] @ kernel)
    return grid, np.array(W[::-1])


def _reason(plain: Bootstrap, run: slice) -> str:
    where = name_span(plain.time_index, run.start, run.stop - 1)
    return (
        f"The filter took the data of {where} for outliers, but the state may well "
        "have moved there. Only a steered filter can follow it, so write PX with the "
        "stock laws, or the model as a Simulator."
    )
