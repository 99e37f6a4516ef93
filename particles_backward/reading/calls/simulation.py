"""Draw from a model: its next states, and what would be seen of them."""

import numpy as np

from ...base.arrays import Array, as_states, common_type, coordinates, path_coordinates
from ...base.interfaces import Model
from ...base.sampling import new_key
from ...tracing import KEY, Batch
from ..laws.dispatch import rvs
from . import methods
from .errors import dated
from .observations import without_gaps


def move(ssm: Model, t: int, xp: Array, key: int | None = None) -> Array:
    """Return states at time `t`, even of a model that has only a coupling."""
    if methods.has_transition(ssm):
        return methods.move(ssm, None, t, xp, len(xp), key)
    return ssm.coupled_transition(t, xp.copy(), xp.copy())[0]


def observe(
    ssm: Model, t: int, xp: Array | None, x: Array, key: int | None = None
) -> Array:
    """Return an observation of each state, as if nothing went missing."""
    with dated(t, "PY"):
        law = methods.observation(ssm, t, None if xp is None else xp.copy(), x.copy())
        try:
            return rvs(without_gaps(law), x.shape[0], key)
        except NotImplementedError:
            raise NotImplementedError(
                f"this takes draws from {type(law).__name__}. Give it rvs(size)."
            ) from None


def _observe(
    ssm: Model, t: int, xp: Array | None, x: Array, key: int = KEY
) -> list[Array]:
    return [observe(ssm, t, xp, x, key)]


def observe_paths(ssm: Model, paths: Array) -> Array:
    """Return observations of states of shape (T, M, ...), in the same form."""
    T, first = len(paths), observe(ssm, 0, None, paths[0])
    if T == 1:
        return first[None]
    second = observe(ssm, 1, paths[0], paths[1])
    like = np.empty((0, *first.shape[1:]), common_type([first.dtype, second.dtype]))
    points = path_coordinates(paths)
    batch = Batch(_observe, (ssm,), range(1, T), list(paths[:2]))
    later = batch(1, np.concatenate([points[:-1], points[1:]], axis=2), new_key())
    seen = np.concatenate([coordinates(first)[None], later])
    if like.dtype.kind in "iub" and np.any(seen != seen.round()):
        like = like.astype(float)  # PY changes its family later on
    return as_states(seen, like)
