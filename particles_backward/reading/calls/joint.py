"""The joint log-density of states and data, as a function of the model."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array, path_coordinates
from ...base.interfaces import Model
from ...base.sampling import global_stream
from ...tracing import Batch
from ..data.series import Series
from ..laws.atoms import left_an_atom
from ..laws.dispatch import NoDensityError
from . import methods

MakeModel = Callable[[Array], Model]

#: How a model says that its parameters are out of range. `LinAlgError` is one too.
INVALID = (ValueError,)

#: What it may also raise in a trial, at states or times that no filter would reach.
TRIAL_FAULTS = (ValueError, ArithmeticError, AssertionError)


def read_theta(theta: ArrayLike) -> Array:
    """Return parameters as a new vector of floats."""
    vector = np.array(theta, dtype=float, ndmin=1)
    if vector.ndim > 1 or not vector.size or not np.isfinite(vector).all():
        raise ValueError(f"theta must be a vector of finite numbers, not {theta!r}.")
    return vector


def require_density(model: Model, T: int) -> None:
    """Raise now, not after a long filter, if the transition has no density."""
    with global_stream(0):
        x = methods.move(model, None, 0, None, 2)
    try:
        with np.errstate(all="ignore"):
            methods.log_transition(model, int(T > 1), x if T > 1 else None, x)
    except NoDensityError as error:
        raise NoDensityError(
            "The score and EM need the transition density, and this model can only be "
            "simulated. A DiffusionModel has a density only with nsteps=1. Otherwise "
            "use pb.fit or pb.sample_posterior."
        ) from error


def require_same_atoms(k: int, before: Array, after: Array) -> None:
    """Raise if a tiny change of ``theta[k]`` took terms off their atoms."""
    if left_an_atom(before, after):
        raise ValueError(
            f"theta[{k}] moves a Dirac law, so Fisher's identity does not hold, and "
            "neither the score nor EM applies to it. Use pb.fit or pb.sample_posterior"
        )


def log_term(model: Model, data: Series, t: int, xp: Array | None, x: Array) -> Array:
    """Return ``log p(x | xp) + log p(y | xp, x)`` for each pair."""
    move = methods.log_transition(model, t, xp, x)
    return move + methods.log_observation(model, data, t, xp, x)


def _log_terms(*args: Any) -> list[Array]:
    return [log_term(*args)]


class LogJoint:
    """The joint log-density of some paths, of shape (T, M, ...), under any model."""

    def __init__(self, paths: Array, data: Series) -> None:
        self.paths, self.data = paths, data
        points = path_coordinates(paths)
        self._pairs = np.concatenate([points[:-1], points[1:]], axis=2)

    def __call__(self, model: Model) -> Array:
        """Return the terms of each time and path."""
        paths, times = self.paths, range(1, len(self.paths))
        first = log_term(model, self.data, 0, None, paths[0].copy())[None]
        if not times:
            return first
        terms = Batch(_log_terms, (model, self.data), times, list(paths[:2]))
        return np.concatenate([first, terms(1, self._pairs)[..., 0]])
