"""Trace the backward weights: as a law, or else as a function of pairs."""

import functools
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import Model
from ...reading.calls import methods
from ...reading.calls.forward import Twist, log_move
from ...reading.data.series import Series
from ...reading.laws.atoms import log_spikes
from ...reading.laws.dispatch import is_discrete
from ...reading.laws.parameters import function_of
from ...tracing import Untraceable, call, consulted, refuse_to_trace, spread, trace
from ...tracing.program import Program
from .laws import Form, as_columns, form_of
from .model import BackwardModel, backward_law, both

# Times at which a bound is looked for, at the end and throughout. To miss one leaves a
# draw to the direct method, which has the same law.
_SOME = 3


def trace_weights(model: BackwardModel, times: range, Xp: Array, X: Array) -> Program:
    """Return the log backward weight of ``(xp, x)``, or raise `Untraceable`."""
    facts = model.facts
    if facts.has_own_logpt or model.has_own_factor:
        raise Untraceable("the Feynman-Kac class has its own logpt or logG", ())
    if model.factor and facts.data is None:
        raise Untraceable("there is no fk.data", ())
    owners = (facts.ssm, facts.data if model.factor else None, model.twisting)
    return trace(_log_weight, owners, times, (Xp, X)).program


def _log_weight(
    ssm: Model, data: Series | None, twisting: Twist | None, t: int, xp: Array, x: Array
) -> list[Array]:
    move = log_move(ssm, twisting, t, xp, x)
    if data is None:
        return [move]
    return [both(move, methods.log_observation(ssm, data, t, xp, x))]


def trace_law(
    model: BackwardModel, times: range, X: Array
) -> tuple[Program, Form] | None:
    """Return the law `as_columns` for each ancestor, if it keeps one form."""
    if model.factor:
        return None
    # If the model fails, calls will explain why.
    with suppress(Exception, Untraceable), np.errstate(all="ignore"):
        two = X[[0, -1]]  # since one particle would share all with itself
        if law := model.locscale(times[-1], two, two):
            form, owners = form_of(law), (model.ssm, model.twisting)
            return trace(_reader(form), owners, times, [X]).program, form
    return None


@functools.cache  # a trace is known by its function
def _reader(form: Form) -> Callable[..., list[Array]]:
    def read(ssm: Model, twisting: Twist | None, t: int, xp: Array) -> list[Array]:
        law = backward_law(methods.transition(ssm, t, xp), twisting, t, xp)
        if not law or form_of(law) != form:
            raise Untraceable("the transition changes its form", ())
        return as_columns(law, xp.shape[0])

    return read


def trace_ceilings(
    model: BackwardModel, times: range, Xp: Array, X: Array
) -> Program | None:
    """Return `BackwardModel.log_ceilings`; None if there seems to be no bound.

    Raises `Untraceable` if there is one that cannot be traced.
    """
    some = [*times[-_SOME:], *times[:: len(times) // _SOME + 1]]
    if model.factor and not all(model.uses_xp(t, Xp, X) for t in some):
        raise Untraceable("PY uses xp at some times, so others have a bound", ())
    if model.log_ceilings(times[-1], model.factor is not None, Xp, X) is None:
        return None
    own = function_of(model.fk, "upper_bound_trans")
    if own not in (None, ssms.Bootstrap.upper_bound_trans):
        raise Untraceable("the Feynman-Kac class has its own upper_bound_trans", ())
    return trace(_log_ceiling, [model.ssm], times, (Xp, X)).program


def _log_ceiling(ssm: Model, t: int, xp: Array, x: Array) -> list[Array]:
    law, bound, n = methods.transition(ssm, t, xp), _stated_bound(ssm, t), x.shape[0]
    if bound is None and not is_discrete(law):
        refuse_to_trace(x, "the transition has a bound at some times only")
    spikes, bound = log_spikes(law, x, n), 0.0 if bound is None else bound
    return [spread(bound, n) + (0.0 if spikes is None else spikes)]


@consulted
def _stated_bound(ssm: Model, t: int) -> float | None:
    stock = ssms.StateSpaceModel.upper_bound_log_pt
    has_none = function_of(ssm, "upper_bound_log_pt") is stock
    if has_none or not hasattr(ssm, "upper_bound_log_pt"):
        return None
    return call(ssm.upper_bound_log_pt, t)
