"""The move of a filter: draw new states by a guide, and weigh them.

It is written once, in code that can be traced, for all filters and both routes.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Model
from ..reading.calls import methods
from ..reading.data.series import Series, Unobserved
from ..reading.laws.substeps import (
    count_substeps,
    finish_move,
    substeps_over,
    take_substep,
)
from ..tracing import KEY, Noise, Untraceable, trace
from ..tracing.program import Program

#: It changes new states before they are weighed.
Pin = Callable[[Array], Array]
#: New states, and the log of the model's density over the guide's, if it is at hand.
Draw = tuple[Array, Array | None]


class Guide:
    """How a filter draws and weighs. This one follows the model: the bootstrap."""

    __slots__ = ()

    #: Whether `substep` can make a simulator's move piece by piece.
    takes_substeps = True
    #: The kind of `Pass` that makes its compiled steps, if the usual one cannot.
    pass_class: Any = None

    def draw(
        self, ssm: Model, data: Series, t: int, xp: Array, key: int, pin: Pin
    ) -> Draw:
        """Move the states `xp` to time `t`."""
        return pin(methods.move(ssm, None, t, xp, xp.shape[0], key)), None

    def substep(self, ssm: Model, s: int, x: Array, key: int) -> Draw:
        """Make sub-step number `s`."""
        return take_substep(ssm, s, x, Noise(x.shape[0], key)), None

    def log_weight(
        self, ssm: Model, data: Series, t: int, xp: Array | None, drawn: Draw
    ) -> Array:
        """Return the log-weights of the states that were `drawn` from `xp`."""
        return methods.log_observation(ssm, data, t, xp, drawn[0])


class OwnProposal(Guide):
    """The model's own ``proposal``."""

    __slots__ = ()
    takes_substeps = False

    def draw(
        self, ssm: Model, data: Series, t: int, xp: Array, key: int, pin: Pin
    ) -> Draw:
        """See `Guide.draw`."""
        return pin(methods.move(ssm, data, t, xp, xp.shape[0], key)), None

    def log_weight(
        self, ssm: Model, data: Series, t: int, xp: Array | None, drawn: Draw
    ) -> Array:
        """See `Guide.log_weight`."""
        return methods.log_guided_weight(ssm, data, t, xp, drawn[0])


class Programs(NamedTuple):
    """A traced move. With no sub-steps, `last` is all of it."""

    last: Program
    substep: Program
    nsteps: int


class ChangesType(Untraceable):
    """A move gives states of another type or shape than it was given."""


class Move(NamedTuple):
    """One filter's move. In a conditional filter, the first particle keeps a `path`."""

    ssm: Model
    data: Series
    guide: Guide
    path: Series | None

    @property
    def nsteps(self) -> int:
        """The sub-steps, of which a trace holds only one; zero if it is made whole."""
        in_parts = self.guide.takes_substeps and self.path is None
        return count_substeps(self.ssm) if in_parts else 0

    def unobserved(self) -> "Move":
        """Return the same move, with weights that leave out the observation."""
        return self._replace(data=Unobserved(self.data.values, self.data.given))

    def by_calls(self, t: int, xp: Array, key: int) -> tuple[Array, Array]:
        """Return the states at `t` and their log-weights, by the model's own code."""
        return _step(*self, t, xp, key=key)

    def traced(self, times: range, X: Array) -> Programs:
        """Return it for some `times`, given a few states, or raise `Untraceable`."""
        if not (nsteps := self.nsteps):
            whole = traced_states(_step, self, times, X)
            return Programs(whole, whole, 0)
        zeros = np.zeros(len(X))
        substep = traced_states(_substep, self, substeps_over(times, nsteps), X, zeros)
        return Programs(self.traced_finish(times, X), substep, nsteps)

    def traced_finish(self, times: range, X: Array) -> Program:
        """Return what follows the sub-steps of a move."""
        return traced_states(_finish, self, times, X, X, np.zeros(len(X)))


def traced_states(
    func: Callable[..., Draw],
    owners: Sequence[Any],
    times: range,
    X: Array,
    *more: Array,
) -> Program:
    """Trace a function that returns states like `X`, and their weights."""
    program, (new, _) = trace(func, owners, times, [X, *more])
    if (new.dtype, new.shape[1:]) != (X.dtype, X.shape[1:]):
        raise ChangesType("the states change type or shape", ())
    return program


def _step(
    ssm: Model,
    data: Series,
    guide: Guide,
    path: Series | None,
    t: int,
    xp: Array,
    *,
    key: int = KEY,
) -> tuple[Array, Array]:
    pin = unpinned if path is None else partial(pinned, path.values[t])
    drawn = guide.draw(ssm, data, t, xp, key, pin)
    return drawn[0], guide.log_weight(ssm, data, t, xp, drawn)


def _substep(
    ssm: Model, data: Series, guide: Guide, path: None, s: int, x: Array, total: Array
) -> tuple[Array, Array]:
    x, log_ratio = guide.substep(ssm, s, x, KEY)
    return x, total if log_ratio is None else total + log_ratio


def _finish(
    ssm: Model,
    data: Series,
    guide: Guide,
    path: None,
    t: int,
    xp: Array,
    x: Array,
    total: Array,
) -> tuple[Array, Array]:
    x = finish_move(ssm, t, x)
    return x, guide.log_weight(ssm, data, t, xp, (x, total))


def unpinned(x: Array) -> Array:
    """Return particles as they are."""
    return x


def pinned(state: Array, x: Array) -> Array:
    """Return particles `x` with the first at `state`, in code that can be traced."""
    if names := x.dtype.names:
        x = x.copy()
        for name in names:
            x[name] = pinned(state[name], x[name])
        return x
    first = Noise(x.shape[0], 0).numbers() == 0
    return np.where(first[(..., *[None] * (x.ndim - 1))], state, x).astype(x.dtype)
