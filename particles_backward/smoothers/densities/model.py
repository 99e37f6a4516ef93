"""Work out the backward weights that a Feynman-Kac model implies.

Ancestor ``xp`` of a state ``x`` has weight ``W * p(x | xp) * p(y | xp, x)``. The last
factor is dropped only where it provably does not depend on ``xp``.
"""

import functools
from collections.abc import Callable

import numpy as np

from ...base.arrays import Array, plain, quiet
from ...base.interfaces import Law
from ...base.sampling import stream_mark
from ...reading.calls import methods
from ...reading.calls.errors import dated
from ...reading.calls.forward import Twist
from ...reading.data.series import series_of
from ...reading.facts.record import Facts
from ...reading.facts.soundness import draws_at_random, hides_atom, holds_factor
from ...reading.laws.atoms import log_spikes
from ...reading.laws.dispatch import is_discrete, is_known
from ...reading.laws.locscale import LocScale, read_locscale
from ...tracing import ignores_xp, never_names_xp, without_xp
from ..blocks.step import Density

LogFactor = Callable[[int, Array, Array], Array]


class BackwardModel:
    """The backward weights of a model with some `facts`, by calls to its own code.

    Attributes
    ----------
    twisting : Twist or None
        What a look-ahead filter put in its weights, which must be taken out.
    factor : function or None
        What multiplies the transition, unless it is known not to depend on `xp`.
    route : {"traced", "called", "opaque"} or None
        The slowest way in which a density has been evaluated.
    obstacle : str or None
        What prevented tracing, or a line that the trace ran once for each time.
    given : function or None
        If it is set, it builds the density, and the model is not asked.
    unbounded_because : str
        Why `log_ceilings` last gave None.
    """

    def __init__(self, facts: Facts) -> None:
        self.facts, self.fk, self.ssm = facts, facts.fk, facts.ssm
        self.route: str | None = None
        self.obstacle: str | None = None
        self.nanoseconds = 0.0  # for a pair, if that is more than a kernel expects
        self.given: Callable[[], Density] | None = None
        self.unbounded_because, self.traced_from = "", 0
        self.twisting = None if facts.has_own_logpt else facts.twisting
        #: Whether the factor is more than PY.
        self.has_own_factor = bool(
            facts.ssm is not None and facts.moves_by and facts.has_own_logG
        )
        self.factor: LogFactor | None = None
        if self.has_own_factor:
            is_plain = facts.moves_by == "PX"
            self.factor = self._potential if is_plain else self._guided_potential
        elif facts.has_PY and not never_names_xp(self.ssm.PY):
            self.factor = self._likelihood

    def survey(self, times: range, X: Array) -> None:
        """Look once at many `times`, given living particles, to spare their steps."""
        is_PY = self.factor and not self.has_own_factor
        if is_PY and ignores_xp(self.ssm, "PY", times, X):
            self.factor = None

    def note_route(self, t: int, route: str) -> None:
        """Note how a step went. One before a change of type is no fault of a trace."""
        if self.route != "opaque" and t >= self.traced_from:
            self.route = route

    def log_weight(self, t: int, observed: bool, xp: Array, x: Array) -> Array:
        """Return the values of some pairs. Say if the observation `uses_xp`."""
        if self.route in (None, "traced"):
            stock = not self.facts.has_own_logpt
            known = stock and is_known(self.facts.transition(t, xp[:2]), x[:2])
            self.note_route(t, "called" if known else "opaque")
        with quiet():  # most pairs never occurred in the filter
            move = self._logpt(t, xp, x)
            if not (observed and self.factor):
                return move
            return both(move, _checked(self.factor(t, xp, x), t, len(x), "observation"))

    def locscale(self, t: int, Xp: Array, X: Array) -> LocScale | None:
        """Return the weights as a law for states like `X`, if the transition is all."""
        if self.facts.has_own_logpt or X.dtype.names:
            return None
        stream = stream_mark()
        law = backward_law(self.facts.transition(t, Xp), self.twisting, t, Xp)
        if stream_mark() != stream:
            self.check_randomness(t, Xp, Xp)
        fits = law and (X.shape[1:] or (1,)) == (len(law.shapes),)
        return law if fits else None

    def log_ceilings(self, t: int, observed: bool, xp: Array, x: Array) -> Array | None:
        """Return a bound for each of the filter's moves, with the atoms it is on."""
        bound = self._log_bound(t, observed, xp)
        if isinstance(bound, str):
            self.unbounded_because = bound
            return None
        return bound + self.log_spikes(t, xp, x) + np.zeros(len(x))

    def invalid(self, t: int) -> ValueError:
        """Return the error for a value that is NaN or +inf."""
        return ValueError(
            f"At t={t}, the model's log-density is NaN or +inf for a pair of "
            "particles with positive weights. Check that the parameters of PX and PY "
            "are finite and their scales positive for every state, and return -inf for "
            "an impossible move. For a scale of zero, as when no time passes, write "
            "Dirac(mean) in place of Normal(mean, 0)."
        )

    def log_spikes(self, t: int, xp: Array, x: Array) -> Array | float:
        """Return what atoms add to the log backward weights of some pairs."""
        if self.facts.has_own_logpt:
            return 0.0
        spikes = log_spikes(self.facts.transition(t, xp), x, len(x))
        return 0.0 if spikes is None else spikes

    def check_atoms(self, t: int, xp: Array, x: Array) -> None:
        """Raise if the filter's moves show an atom that the user's density hides."""
        if self.route == "opaque" and hides_atom(self.facts.log_move, t, xp, x):
            raise ValueError(
                f"At t={t}, some particles keep their value exactly and others move, "
                "so the transition has an atom. Your own density weighs that mass "
                "against a density, so paths would jump too often. Return "
                "Mixture([stay, 1 - stay], Dirac(xp), jump) from PX, with no logpt."
            )

    def check_randomness(self, t: int, Xp: Array, x: Array) -> None:
        """Raise if the density at time `t` draws random numbers."""
        if draws_at_random(self.facts.log_move, t, Xp, x):
            raise ValueError(
                f"At t={t}, PX draws random numbers, so the law that it returns is not "
                "the transition, and smoothing by its density would be wrong. Put the "
                "randomness in the law (Mixture), or in the state. Or return a law "
                "that only has rvs, and couple the filter."
            )

    def uses_xp(self, t: int, Xp: Array, x: Array) -> bool:
        """Tell whether the observation's factor must be added to the transition."""
        if self.factor is None:
            return False
        factor = self.factor if self.has_own_factor else self.ssm.PY
        if never_names_xp(factor) or without_xp(factor, t, x) is not None:
            return False
        if (
            not self.facts.has_own_logpt
            or (own := getattr(self.fk, "logpt_holds_observation", None)) is False
        ):
            return True
        bare = functools.partial(methods.log_transition, self.ssm)
        held = own or holds_factor(self._logpt, bare, self.factor, t, Xp, x)
        if held is None:
            name = type(self.fk).__name__
            raise ValueError(
                f"At t={t} the observation's density depends on the previous state, "
                f"and it is unclear whether {name}.logpt holds that factor. Set "
                f"{name}.logpt_holds_observation to True or False."
            )
        return not held

    def _potential(self, t: int, xp: Array, x: Array) -> Array:
        with dated(t, "logG"):
            return self.fk.logG(t, xp, x)

    def _likelihood(self, t: int, xp: Array, x: Array) -> Array:
        if self.facts.data is None:
            raise TypeError(
                f"At t={t}, PY may depend on the previous state, so smoothing needs "
                "the observations. Keep them in fk.data."
            )
        return methods.log_observation(self.ssm, self.facts.data, t, xp, x)

    def _guided_potential(self, t: int, xp: Array, x: Array) -> Array:
        """Return the factor that the user's own logG adds to the transition."""
        proposal = methods.log_proposal(self.ssm, series_of(self.fk), t, xp, x)
        move = self._logpt(t, xp, x) - self.log_spikes(t, xp, x)
        return self._potential(t, xp, x) + proposal - move

    def _logpt(self, t: int, xp: Array, x: Array) -> Array:
        stream = stream_mark()
        values = self.facts.log_move(t, xp, x)
        if stream_mark() != stream:
            self.check_randomness(t, xp, x)
        return _checked(values, t, len(x), "transition")

    def _log_bound(self, t: int, observed: bool, Xp: Array) -> float | str:
        """Return a bound on the backward density, or the reason that there is none."""
        if observed:
            return (
                "the observation's density depends on the previous state (PY or logG "
                "uses xp), and has no known bound"
            )
        if self.twisting:
            return "the look-ahead filter has a bound only for plain Gaussian states"
        for owner, name in (
            (self.fk, "upper_bound_trans"),
            (self.ssm, "upper_bound_log_pt"),
        ):
            try:
                with dated(t, name):
                    bound = getattr(owner, name)(t) if hasattr(owner, name) else None
            except NotImplementedError:
                continue
            if bound is not None:
                if np.size(bound) != 1 or not np.isfinite(bound):
                    raise ValueError(
                        f"At t={t}, {name} must return one finite number, not {bound}."
                    )
                return np.asarray(bound, dtype=float).item()
        if not self.facts.has_own_logpt and is_discrete(
            self.facts.transition(t, Xp[:2])
        ):
            return 0.0
        return (
            "the transition density has no known bound (give the model a method "
            "upper_bound_log_pt(t), or your Feynman-Kac class upper_bound_trans(t))"
        )


def backward_law(
    move: Law, twisting: Twist | None, t: int, Xp: Array
) -> LocScale | None:
    """Return a transition, less any twisting, as a law and a weight; else None."""
    if twisting is None:
        return read_locscale(move, Xp.shape[0])
    return twisting.tilted(move, t, Xp)


def both(move: Array, observation: Array) -> Array:
    """Return the sum of the two log-densities."""
    # After an impossible move, PY may well be undefined.
    return np.where(move == -np.inf, move, move + observation)


def _checked(values: Array, t: int, n: int, what: str) -> Array:
    if np.shape(values) != (n,):
        raise ValueError(
            f"At t={t}, the {what} log-density has shape {np.shape(values)} for {n} "
            "pairs. It must take arrays xp and x with one pair a row, and return one "
            "number a pair."
        )
    return plain(values)
