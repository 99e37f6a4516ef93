"""What a Feynman-Kac model or a filter of `particles` tells of itself."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

from particles import state_space_models as ssms

from ...base.arrays import Array
from ...base.interfaces import FeynmanKac, Filter, Law, Model
from ..laws.locscale import LocScale
from ..laws.parameters import function_of
from . import methods

_STOCK = dict.fromkeys(
    (ssms.Bootstrap.M, ssms.Bootstrap.logG, ssms.Bootstrap.logpt), "PX"
)
_STOCK |= {ssms.GuidedPF.M: "proposal", ssms.GuidedPF.logG: "proposal"}

F = TypeVar("F", bound=Callable[..., Any])


def follows(law: str) -> Callable[[F], F]:
    """Mark ``M``, ``logG`` or ``logpt`` as the plain one of a kind of filter.

    `law` is "PX" for a bootstrap filter, and "proposal" for a guided one.
    """

    def mark(func: Any) -> Any:
        func.follows = (func, law)  # functools.wraps would copy a bare mark
        return func

    return mark


def followed(fk: FeynmanKac, name: str) -> str | None:
    """Return the mark of a method, ours or stock; None for the user's own."""
    func = function_of(fk, name)
    marked, law = getattr(func, "follows", (func, _STOCK.get(func)))
    return law if marked is func else None


class Twist(Protocol):
    """The function psi by which a look-ahead filter's law differs from the true one."""

    #: Whether it can be traced for times that the filter has yet to reach.
    is_known_ahead: bool

    def log_psi(self, t: int, x: Array) -> Array:
        """Return its logarithm."""

    def tilted(self, law: Law, t: int, Xp: Array) -> LocScale | None:
        """Write a move over psi as a normal law times a weight, if it can be."""


class Twistable:
    """A Feynman-Kac model whose law at t may be the true one times a function psi."""

    twisting: Twist | None = None


def twisting_of(fk: FeynmanKac) -> Twist | None:
    """Return the twisting of any Feynman-Kac model; None if it has none."""
    return fk.twisting if isinstance(fk, Twistable) else None


def is_twisted(fk: FeynmanKac) -> bool:
    """Tell whether only the last cloud of a filter is a filtering law."""
    return twisting_of(fk) is not None


def collectors_of(smc: Filter) -> list[Any]:
    """Return the list of a filter's collectors, for which `particles` has no name."""
    return smc.summaries._collectors if smc.summaries else []


def log_move(ssm: Model, twisting: Twist | None, t: int, xp: Array, x: Array) -> Array:
    """Return the transition's log-density, less what `twisting` put in the weights."""
    move = methods.log_transition(ssm, t, xp, x)
    return move if twisting is None else move - twisting.log_psi(t - 1, xp)
