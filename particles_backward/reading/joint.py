"""The joint log-density of states and data, as a function of the model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from particles import distributions as dists

from ..base.arrays import Array
from ..base.probing import never_reads
from .laws import NoDensityError, is_stock, logpdf
from .observations import log_likelihood

MakeModel = Callable[[Array], Any]

#: What a model raises when its parameters are out of range.
INVALID = (ValueError, ArithmeticError, AssertionError, np.linalg.LinAlgError)

# Pairs in one call to the model: many, but few enough to stay in the cache.
_BATCH = 2**14


def read_theta(theta: ArrayLike) -> Array:
    """Return parameters as a new vector of floats."""
    vector = np.array(theta, dtype=float, ndmin=1)
    if vector.ndim > 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"theta must be a vector of finite numbers, not {theta!r}.")
    return vector


def require_density(model: Any, T: int) -> None:
    """Raise now, not after a long filter, if the transition has no density."""
    state = np.random.get_state()
    x = model.PX0().rvs(size=2)
    np.random.set_state(state)
    with np.errstate(all="ignore"):
        _log_move(model, min(T - 1, 1), x, x)


def log_term(model: Any, t: int, xp: Array | None, x: Array, y: Any) -> Array:
    """Return ``log p(x | xp) + log p(y | xp, x)`` for each pair."""
    return _log_move(model, t, xp, x) + log_likelihood(model.PY(t, xp, x), y, len(x), t)


def _log_move(model: Any, t: int, xp: Array | None, x: Array) -> Array:
    try:
        return logpdf(model.PX(t, xp) if t else model.PX0(), x, len(x))
    except NotImplementedError as error:
        raise NoDensityError(
            "The score and EM need the transition density, and this model can only be "
            "simulated. A DiffusionModel has a density only with nsteps=1. Otherwise "
            "maximise the filter's logLt, or use particles.mcmc.PMMH."
        ) from error


def mean_log_joint(model: Any, paths: Array, data: Array) -> float:
    """Average the joint log-density over `paths`, of shape (T, M, ...)."""
    M = paths.shape[1]
    total = log_term(model, 0, None, paths[0], data[0]).sum()
    together = _can_mix_times(model, paths, data)
    for t in np.flatnonzero(~together)[1:].tolist():
        total += log_term(model, t, paths[t - 1], paths[t], data[t]).sum()
    times, size = np.flatnonzero(together), max(1, _BATCH // M)
    for first in range(0, len(times), size):
        batch = times[first : first + size]
        xp, x = (paths[s].reshape(-1, *paths.shape[2:]) for s in (batch - 1, batch))
        total += _log_move(model, 1, xp, x).sum()
        total += logpdf(model.PY(1, xp, x), data[batch].repeat(M, axis=0), len(x)).sum()
    return float(total) / M


def _can_mix_times(model: Any, paths: Array, data: Array) -> Array:
    """Tell which times can share a call to the model, which is many times quicker."""
    together = np.zeros(len(data), bool)
    if len(data) > 1 and never_reads(model.PX, 0) and never_reads(model.PY, 0):
        law = model.PY(1, paths[0], paths[1])
        if _takes_many_points(law) and not data.dtype.names:
            together[1:] = ~np.isnan(data[1:]).reshape(len(data) - 1, -1).any(axis=1)
    return together


def _takes_many_points(law: Any) -> bool:
    """Tell whether `law` surely takes one observation a particle, as floats."""
    if not is_stock(law) or isinstance(law, dists.Categorical | dists.Mixture):
        return False
    parts = getattr(law, "dists", ())
    return not hasattr(law, "base_dist") and all(map(_takes_many_points, parts))
