"""A model's densities on all pairs of a few states, at all times from t=1.

They come in blocks ``(first, logs)``, where `logs` has the axes (time, before, after).
Along an axis that makes no difference, it may have length 1.
A method that makes no use of `t` is called once for each series, if that is quicker
than a trace: if its code shows as much, or it cannot be traced.
"""

from collections.abc import Iterator

import numpy as np

from ...base import arrays
from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...tracing import Batch, ignores_t, never_names_t, never_names_xp
from ..calls import methods
from ..calls.chained import stretches
from ..data.series import Series
from ..laws.dispatch import is_known, logpdf

_PAIRS = 2**16  # in one call to the model

# So few times are quicker to call than to prove alike.
_FEW = 3

Blocks = Iterator[tuple[int, Array]]


def all_pairs(Xp: Array, X: Array) -> tuple[Array, Array]:
    """Return each state of `Xp` beside each of `X`, with `X` changing fastest."""
    return arrays.all_pairs(X, Xp)[::-1]


def log_moves(ssm: Model, T: int, Xp: Array, X: Array) -> Blocks:
    """Yield ``log p(x | xp)``."""
    xp, x = all_pairs(Xp, X)
    if T > 1 and never_names_t(ssm.PX):
        (logs,) = _log_move(ssm, 1, xp, x)
        for times in _blocks(T, len(Xp)):
            yield times.start, logs.reshape(1, len(Xp), -1)
        return
    batch = Batch(_log_move, (ssm,), range(1, T), [Xp, Xp])
    twins = _twins(ssm, T, xp, x) if batch.is_refused else None
    for times in _blocks(T, len(Xp)):
        if twins is None:
            logs = _by(batch, times, xp, x)
        else:
            distinct, rows = np.unique(twins[times], return_inverse=True)
            logs = np.array(
                [_log_move(ssm, t, xp.copy(), x.copy()) for t in distinct.tolist()]
            )[rows]
        yield times.start, logs.reshape(-1, len(Xp), len(X))


def _twins(ssm: Model, T: int, xp: Array, x: Array) -> Array:
    """Return for each time the first one that is known to have the same transition."""
    twins = np.arange(T)
    for model, times, rows in stretches(ssm, T):
        if len(times) > _FEW and ignores_t(model, "PX", times, xp):
            first, last = (_log_move(ssm, t, xp, x)[0] for t in (rows[0], rows[-1]))
            if np.array_equal(first, last, equal_nan=True):
                twins[rows] = rows[0]
    return twins


def log_observations(ssm: Model, data: Series, X: Array) -> Blocks:
    """Yield ``log p(y | xp, x)``."""
    (xp, x), T = all_pairs(X, X), len(data)
    if never_names_xp(ssm.PY):
        xp, x = xp[: len(X)], x[: len(X)]
    at_once = never_names_t(ssm.PY) and _can_go_at_once(ssm, data, xp, x)
    batch = Batch(_log_observation, (ssm, data), range(1, 0 if at_once else T), [X, X])
    if batch.is_refused and ignores_t(ssm, "PY", range(1, T), xp, x):
        at_once = _can_go_at_once(ssm, data, xp, x)
    for times in _blocks(T, len(X)):
        logs = (
            _at_once(ssm, data, times, xp, x) if at_once else _by(batch, times, xp, x)
        )
        yield times.start, logs.reshape(len(times), -1, len(X))


def _blocks(T: int, states: int) -> list[range]:
    size = max(1, _PAIRS // states**2)
    return [range(first, min(first + size, T)) for first in range(1, T, size)]


def _by(batch: Batch, times: range, xp: Array, x: Array) -> Array:
    pairs = np.hstack([coordinates(xp), coordinates(x)])
    return batch(times.start, np.tile(pairs, (len(times), 1, 1)))


def _log_move(ssm: Model, t: int, xp: Array, x: Array) -> list[Array]:
    return [methods.log_transition(ssm, t, xp, x, logpdf)]


def _log_observation(
    ssm: Model, data: Series, t: int, xp: Array, x: Array
) -> list[Array]:
    return [methods.log_observation(ssm, data, t, xp, x)]


def _can_go_at_once(ssm: Model, data: Series, xp: Array, x: Array) -> bool:
    """Tell whether PY is one known law, and no observation is partly missing."""
    gaps = np.isnan(coordinates(data.values))
    if (gaps.any(axis=1) != gaps.all(axis=1)).any() or data.values.dtype.names:
        return False
    return is_known(methods.observation(ssm, 1, xp.copy(), x.copy()))


def _at_once(ssm: Model, data: Series, times: range, xp: Array, x: Array) -> Array:
    rows = np.tile(np.arange(len(x)), len(times))
    y = data.values[times.start : times.stop].repeat(len(x), axis=0)
    logs = logpdf(methods.observation(ssm, 1, xp[rows], x[rows]), y, len(y))
    return np.where(np.isnan(coordinates(y)[:, 0]), 0.0, logs)
