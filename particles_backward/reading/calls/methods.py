"""The calls to a state-space model's methods, and the densities made of them.

All of it runs on arrays for one time, and on stand-ins for many.
"""

from collections.abc import Callable
from typing import Any

from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import Law, Model
from ...base.sampling import new_key
from ...tracing import Noise, call, consulted, is_traced, spread
from ..data.series import Series, Unobserved
from ..laws.atoms import spiked_logpdf
from ..laws.dispatch import NoDensityError, logpdf, rvs
from ..laws.own import has_own, with_densities
from ..laws.own_draws import with_draws
from ..laws.parameters import function_of
from .errors import dated
from .observations import log_likelihood, with_likelihoods


@consulted
def transition(ssm: Model, t: int, xp: Array | None) -> Law:
    """Return the law of the state at t; `xp` is None at t=0."""
    return ssm.PX0() if xp is None else call(ssm.PX, t, xp, copies=True)


@consulted
def observation(ssm: Model, t: int, xp: Array | None, x: Array) -> Law:
    """Return the law of the observation at t."""
    return call(ssm.PY, t, xp, x)


@consulted
def _observed(ssm: Model, data: Series, t: int, xp: Array | None, x: Array) -> Law:
    """Return `observation` for a trace, with the user's own factors evaluated."""

    def run(PY: Callable[..., Law], t: int, xp: Array | None, x: Array) -> Law:
        return with_likelihoods(PY(t, xp, x), data, t)

    return call(ssm.PY, t, xp, x, through=run)


def observed(
    ssm: Model, data: Series, t: int, xp: Array | None, x: Array
) -> tuple[Law, Any]:
    """Return that law, and the data as they were given, for `log_likelihood`."""
    if is_traced(t):
        return _observed(ssm, data, t, xp, x), None
    return observation(ssm, t, xp, x), data.row(t)


def has_transition(ssm: Model) -> bool:
    """Tell whether a model has a PX. One with a coupling may do without."""
    return function_of(ssm, "PX") is not ssms.StateSpaceModel.PX


def has_proposal(ssm: Model) -> bool:
    """Tell whether a model has proposals that were written for its own laws.

    One that a subclass inherits, with other laws, may not fit them at all.
    """
    order = [vars(ssm), *map(vars, type(ssm).__mro__)]
    stock = (
        order.index(vars(ssms.StateSpaceModel))
        if isinstance(ssm, ssms.StateSpaceModel)
        else len(order)
    )
    found = {
        name: next((k for k, names in enumerate(order[:stock]) if name in names), stock)
        for name in ("proposal0", "proposal", "PX", "PY")
    }
    return found["proposal0"] < stock and found["proposal"] <= min(
        found["PX"], found["PY"], stock - 1
    )


@consulted
def proposal(ssm: Model, data: Series, t: int, xp: Array | None) -> Law:
    """Return the law by which a guided filter moves: at a gap, the transition."""
    if data.has_gap(t):
        return transition(ssm, t, xp)
    method = ssm.proposal0 if xp is None else ssm.proposal

    def law(data: Any) -> Law:
        if xp is None:
            return method(data)
        return call(method, t, xp, copies=True, through=lambda f, t, xp: f(t, xp, data))

    stock = getattr(method, "__module__", "").startswith("particles.")
    if not stock and data.given is not None:
        try:
            return law(data.given)
        except (TypeError, ValueError, IndexError, AttributeError):
            pass  # it may be written for the data as we tidy them
    return law(data.values)


def move(
    ssm: Model,
    data: Series | None,
    t: int,
    xp: Array | None,
    n: int,
    key: int | None = None,
) -> Array:
    """Draw `n` states at t, by the proposal if there are `data` to guide it."""
    with dated(t, "PX" if data is None else "the proposal"):
        law = _law_of_move(ssm, data, t, xp)
        if xp is None or not has_own(law, "rvs"):
            return rvs(law, n, key)
        noise = Noise(n, new_key() if key is None else key)

        def drawn(t: int, xp: Array) -> Law:
            return with_draws(_law_of_move(ssm, data, t, xp), noise, xp)

        law = call(drawn, t, xp) if is_traced(t) else with_draws(law, noise, xp)
        return rvs(law, n, noise.key)


def _law_of_move(ssm: Model, data: Series | None, t: int, xp: Array | None) -> Law:
    return transition(ssm, t, xp) if data is None else proposal(ssm, data, t, xp)


def _law_at(ssm: Model, data: Series | None, t: int, xp: Array | None, x: Array) -> Law:
    """Return the law of a move. In a trace, its own factors are evaluated at `x`."""

    def evaluated(t: int, xp: Array, x: Array) -> Law:
        return with_densities(_law_of_move(ssm, data, t, xp), x)

    law = _law_of_move(ssm, data, t, xp)
    return call(evaluated, t, xp, x) if is_traced(t) and has_own(law, "logpdf") else law


def log_transition(
    ssm: Model,
    t: int,
    xp: Array | None,
    x: Array,
    density: Callable[..., Array] = spiked_logpdf,
) -> Array:
    """Return ``log p(x | xp)`` for each pair, by default with spikes for atoms."""
    with dated(t, "PX"):
        try:
            law = _law_at(ssm, None, t, xp, x)
            if not hasattr(law, "logpdf"):
                raise NotImplementedError
            return density(law, x, x.shape[0])
        except NotImplementedError as error:
            raise NoDensityError from error


def log_observation(
    ssm: Model, data: Series, t: int, xp: Array | None, x: Array
) -> Array:
    """Return ``log p(y | xp, x)`` for each pair."""
    if type(data) is Unobserved:
        return spread(0.0, x.shape[0])
    with dated(t, "PY"):
        law, given = observed(ssm, data, t, xp, x)
        return log_likelihood(law, data.values[t], x.shape[0], t, given)


def log_proposal(ssm: Model, data: Series, t: int, xp: Array | None, x: Array) -> Array:
    """Return the log-density of a guided filter's moves."""
    with dated(t, "the proposal"):
        return logpdf(_law_at(ssm, data, t, xp, x), x, x.shape[0])


def log_guided_weight(
    ssm: Model, data: Series, t: int, xp: Array | None, x: Array
) -> Array:
    """Return the log importance weights of a guided filter's moves."""
    value = log_observation(ssm, data, t, xp, x)
    if data.has_gap(t):
        return value
    # A proposal has the atoms of the transition, and may be a law of the user's own.
    move = log_transition(ssm, t, xp, x, logpdf)
    return value + move - log_proposal(ssm, data, t, xp, x)
