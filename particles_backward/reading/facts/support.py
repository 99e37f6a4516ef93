"""Find out whether a model has few states, and which they are.

Draws and neighbours propose the states. They are accepted only if the model's own
masses on them add up to 1, from each of them and at every time.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, as_states, coordinates, group_states, is_whole, joined
from ...base.interfaces import Model
from ...base.sampling import borrowed_stream, new_key, stream_mark
from ..calls import methods
from ..laws.dispatch import is_known, logpdf
from .pairs import all_pairs, log_moves

#: With more states than this, a step costs more than that of a filter of 10,000.
MOST_STATES = 100

# Masses add up to 1 within this, but for rounding.
_TOLERANCE = 1e-12

# Draws at a first try, and at the last. Between them they find a chance of 1e-4.
_FEW_DRAWS, _MANY_DRAWS = 256, 2**16

#: What a model may raise at a state that it was not written for.
MODEL_FAULTS = (
    ArithmeticError,
    LookupError,
    ValueError,
    TypeError,
    NotImplementedError,
)


def find_states(ssm: Model, T: int, known: Array | None = None) -> Array | None:
    """Return all the states that a model can take, or None if they may be many.

    The search starts from any that are `known`. It leaves ``np.random`` as it was.
    """
    with borrowed_stream(), np.errstate(all="ignore"):
        try:
            return _search(ssm, T, known)
        except MODEL_FAULTS:
            return None  # a filter will meet the fault, if it is one


def _search(ssm: Model, T: int, states: Array | None) -> Array | None:
    t, draws = 0, _FEW_DRAWS
    states = _with(states, _draw(ssm, 0, states, draws))
    if T > 1 and len(states) <= MOST_STATES:
        t, states = 1, _with(states, _draw(ssm, 1, states, draws))
    while len(states) <= MOST_STATES and draws <= _MANY_DRAWS:
        near, far = _neighbours(ssm, t, states)
        if len(far):
            return None
        grown = _with(states, _draw(ssm, t, states, draws), near)
        if len(grown) == len(states):
            leak = _first_leak(ssm, T, states)
            if leak is None:
                return states
            draws, t = draws * 16 if leak <= t else draws, leak
        states = grown
    return None


def _with(*parts: Array | None) -> Array:
    """Return the distinct states in some arrays."""
    X = joined([part for part in parts if part is not None and len(part)])
    return X[group_states(X)[1]]


def _draw(ssm: Model, t: int, states: Any, n: int) -> Array:
    xp = states[np.arange(n) % len(states)] if t else None
    return methods.move(ssm, None, t, xp, n, new_key())


def _beside(ssm: Model, t: int, states: Array, *gaps: int) -> Array:
    """Return other states, at some `gaps` along each axis.

    There are none for a law of the user's own: its masses may be right only for draws.
    """
    law = methods.transition(ssm, t, states if t else None)
    if not (is_whole(states) and is_known(law, states)):
        return states[:0]
    points = coordinates(states)
    shifts = np.concatenate([gap * np.eye(points.shape[1]) for gap in gaps])
    others = as_states((points[:, None] + shifts).reshape(-1, points.shape[1]), states)
    return _with(states, others)[len(states) :]


def _neighbours(ssm: Model, t: int, states: Array) -> tuple[Array, Array]:
    """Return the other states that can be reached at t: next to these, and far off."""

    def reached(others: Array) -> Array:
        if not len(others):
            return others
        return others[(_log_masses(ssm, t, states, others) > -np.inf).any(axis=0)]

    near, far = (_beside(ssm, t, states, -k, k) for k in (1, 2 * MOST_STATES))
    return reached(near), reached(far)


def _log_masses(ssm: Model, t: int, Xp: Array, X: Array) -> Array:
    if not t:
        return logpdf(methods.transition(ssm, 0, None), X, len(X))[None]
    logs = methods.log_transition(ssm, t, *all_pairs(Xp, X), logpdf)
    return logs.reshape(len(Xp), len(X))


class Support(NamedTuple):
    """Some `states`; and those with their neighbours after, at first and later."""

    states: Array
    first: Array
    later: Array

    @classmethod
    def around(cls, ssm: Model, T: int, states: Array) -> "Support":
        """Return that of some states."""
        beside = (_beside(ssm, t, states, -1, 1) for t in (0, min(T - 1, 1)))
        return cls(states, *(_with(states, others) for others in beside))

    def leaks(self, logs: Array) -> Array:
        """Tell for each matrix of log-masses whether a row has any off the states."""
        inside, outside = logs[..., : len(self.states)], logs[..., len(self.states) :]
        closed = np.abs(np.exp(inside).sum(axis=-1) - 1) < _TOLERANCE
        return ~(closed & (outside == -np.inf).all(axis=-1)).all(axis=-1)


def _first_leak(ssm: Model, T: int, states: Array) -> int | None:
    """Return the first time at which the model may leave some states, if it may."""
    stream, support = stream_mark(), Support.around(ssm, T, states)
    if support.leaks(_log_masses(ssm, 0, states, support.first)):
        return 0
    for first, logs in log_moves(ssm, T, states, support.later):
        if (found := support.leaks(logs)).any():
            return first + int(found.argmax())
    if stream_mark() != stream:
        raise ValueError("PX draws random numbers, so its masses are not the model's.")
    return None
