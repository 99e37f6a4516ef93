"""One step of a filter, as a single function that can be traced."""

import inspect
from collections.abc import Callable
from types import MethodType
from typing import Any, TypeVar

import numpy as np
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...tracing import KEY, Noise, Trace, Untraceable, call, trace
from ...tracing.program import Program
from ..data.series import Series
from ..laws.parameters import function_of
from ..laws.substeps import Stages, finish_move, substeps_over, take_substep
from . import methods

_STOCK = dict.fromkeys(
    (ssms.Bootstrap.M, ssms.Bootstrap.logG, ssms.Bootstrap.logpt), "PX"
)
_STOCK |= {ssms.GuidedPF.M: "proposal", ssms.GuidedPF.logG: "proposal"}

F = TypeVar("F", bound=Callable[..., Any])


class ChangesType(Untraceable):
    """A move gives states of another type or shape than it was given."""


def follows(law: str) -> Callable[[F], F]:
    """Mark ``M``, ``logG`` or ``logpt`` as the plain one of a kind of filter.

    `law` is "PX" for a bootstrap filter, and "proposal" for a guided one.
    """

    def mark(func: Any) -> Any:
        func.follows = (func, law)  # functools.wraps would copy a bare mark
        return func

    return mark


def followed(fk: Any, name: str) -> str | None:
    """Return the mark of a method, ours or stock; None for the user's own."""
    func = function_of(fk, name)
    marked, law = getattr(func, "follows", (func, _STOCK.get(func)))
    return law if marked is func else None


def step(
    ssm: Any, data: Series, t: Any, xp: Any, *, key: int = KEY, pin: Any = None
) -> tuple[Any, Any]:
    """Move the states `xp` to time t, and return them with their log-weights.

    A conditional filter passes `pin`, which changes the states before they are weighed.
    """
    x = methods.move(ssm, None, t, xp, xp.shape[0], key)
    x = pin(x) if pin else x
    return x, methods.log_observation(ssm, data, t, xp, x)


def plain_stages(nsteps: int) -> Stages:
    """Return `step` in stages, for a model that has sub-steps."""
    return Stages(nsteps, _substep, _finish)


def _substep(
    ssm: Any, data: Series, s: Any, x: Any, log_ratio: Any, *, key: int = KEY
) -> tuple[Any, Any]:
    return take_substep(ssm, s, x, Noise(x.shape[0], key)), log_ratio


def _finish(
    ssm: Any, data: Series, t: Any, xp: Any, x: Any, log_ratio: Any
) -> tuple[Any, Any]:
    x = finish_move(ssm, t, x)
    return x, methods.log_observation(ssm, data, t, xp, x)


def guided_step(
    ssm: Any, data: Series, t: Any, xp: Any, *, key: int = KEY, pin: Any = None
) -> tuple[Any, Any]:
    """Do the same by the model's proposal."""
    x = methods.move(ssm, data, t, xp, xp.shape[0], key)
    x = pin(x) if pin else x
    return x, methods.log_guided_weight(ssm, data, t, xp, x)


def trace_step(
    func: Callable[..., Any], owners: Any, times: range, X: Array, *more: Array
) -> Trace:
    """Trace a function like `step`, which must give states like `X`."""
    found = trace(func, owners, times, [X, *more])
    if (found.results[0].dtype, found.results[0].shape[1:]) != (X.dtype, X.shape[1:]):
        raise ChangesType("the states change type or shape", ())
    return found


def trace_stages(
    stages: Stages, owners: Any, times: range, X: Array
) -> tuple[Program, Program]:
    """Return the programs of a sub-step and of the finish."""
    substeps, zeros = substeps_over(times, stages.nsteps), np.zeros(len(X))
    inner = trace_step(stages.substep, owners, substeps, X, zeros)
    return inner.program, trace_step(stages.finish, owners, times, X, X, zeros).program


def trace_terms(add_func: Callable[..., Any], times: range, X: Array) -> Trace:
    """Trace an ``add_func(t, xp, x)``, which may write to its arguments."""
    owner = add_func.__self__ if inspect.ismethod(add_func) else None

    def terms(twin: Any, t: Any, xp: Any, x: Any) -> list[Any]:
        func = add_func if owner is None else MethodType(add_func.__func__, twin)  # type: ignore[attr-defined]
        return [call(func, t, xp, x, copies=True)]

    return trace(terms, [owner], times, [X, X])


class Twistable:
    """A Feynman-Kac model whose law at t may be the true one times a function psi."""

    #: It has ``log_psi(t, x)``; see `lookahead.twisting`.
    twisting: Any = None


def twisting_of(fk: Any) -> Any:
    """Return the twisting of any Feynman-Kac model; None if it has none."""
    return fk.twisting if isinstance(fk, Twistable) else None


def is_twisted(fk: Any) -> bool:
    """Tell whether only the last cloud of a filter is a filtering law."""
    return twisting_of(fk) is not None


def collectors_of(smc: Any) -> list[Any]:
    """Return the list of a filter's collectors, for which `particles` has no name."""
    return smc.summaries._collectors if smc.summaries else []
