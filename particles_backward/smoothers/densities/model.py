"""Work out the backward weights that a Feynman-Kac model implies.

Ancestor ``xp`` of a state ``x`` has weight ``W * p(x | xp) * p(y | xp, x)``. The last
factor is dropped only where it provably does not depend on ``xp``.
"""

import functools
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

from ...base.arrays import Array, plain, take
from ...base.sampling import stream_mark
from ...base.warning import warn
from ...reading.calls import methods
from ...reading.calls.errors import dated
from ...reading.calls.forward import log_move
from ...reading.data.series import Series, series_of
from ...reading.facts.record import Facts
from ...reading.facts.soundness import draws_at_random, hides_atom, holds_factor
from ...reading.laws.atoms import log_spikes, spiked_logpdf
from ...reading.laws.dispatch import is_discrete, is_known
from ...tracing import (
    Untraceable,
    ignores_xp,
    never_names_xp,
    trace,
    without_xp,
)
from ...tracing.program import Program
from . import locscale
from .backward import CompiledDensity, Density, GenericDensity
from .compiled import LocScale

LogFactor = Callable[[int, Array, Array], Array]


class BackwardModel:
    """The densities of one Feynman-Kac model, for as long as it stays unchanged.

    Attributes
    ----------
    route : {"traced", "called", "opaque"} or None
        The slowest way in which a density has been evaluated.
    obstacle : str or None
        What prevented tracing.
    """

    def __init__(self, facts: Facts, warned: set[str] | None = None) -> None:
        self.facts, self.fk, self.ssm = facts, facts.fk, facts.ssm
        self.route: str | None = None
        self.obstacle: str | None = None
        self._warned = set() if warned is None else warned
        self._stock_logpt = not facts.has_own_logpt
        # The weights of a look-ahead filter hold a factor that must be taken out.
        self._twisting = facts.twisting if self._stock_logpt else None
        self._factor, self._own_factor = self._find_observation_factor()
        self._unknown = False  # the last transition was no location-scale law

    def _find_observation_factor(self) -> tuple[LogFactor | None, bool]:
        """Return what multiplies the transition, and whether it is more than PY."""
        facts = self.facts
        if facts.ssm is not None and facts.moves_by and facts.has_own_logG:
            plain = facts.moves_by == "PX"
            return self._potential if plain else self._guided_potential, True
        return self._likelihood if facts.has_PY else None, False

    def survey(self, times: range, X: Array) -> None:
        """Look once at many `times`, given living particles, to spare their steps."""
        if (
            self._factor
            and not self._own_factor
            and ignores_xp(self.ssm, "PY", times, X)
        ):
            self._factor = None

    def trace(self, times: range, Xp: Array, X: Array) -> Program | None:
        """Return the log backward weight of ``(xp, x)`` as a program, if it can be."""
        if self.obstacle:
            return None
        if not self._stock_logpt or self._own_factor:
            self.obstacle = "the Feynman-Kac class has its own logpt or logG"
            return None
        observed = self._factor is not None and hasattr(self.fk, "data")
        owners = (self.ssm, series_of(self.fk) if observed else None, self._twisting)
        try:
            if self._factor and not observed:
                raise Untraceable("there is no fk.data", ())
            program = trace(_log_weight, owners, times, (Xp, X)).program
        except Untraceable as refusal:
            self.obstacle = str(refusal)
            return None
        self.route = "traced"
        return program

    def density(
        self, t: int, Xp: Array, W: Array, x: Array, A: Array, few: bool
    ) -> Density:
        """Return the fastest valid density for ancestors `Xp` and targets `x`.

        `A` are the targets' own ancestors. With `few` pairs to evaluate, the model is
        not called on all of `Xp`.
        """
        observed = self._factor is not None and self._uses_xp(t, Xp, x)
        if self._stock_logpt and not (observed or x.dtype.names or few):
            law = self._location_scale(t, Xp)
            if law is not None and x.shape[1:] in ((len(law.axes),), ()):
                self.route = "opaque" if self.route == "opaque" else "called"
                return CompiledDensity(
                    t, law, W, plain(x).reshape(len(x), len(law.axes))
                )
        self._note_route(t, x)
        log_weight = functools.partial(self._log_weight, t, observed)
        bound = functools.partial(self._log_bound, t, observed, Xp)
        return GenericDensity(
            t, log_weight, bound, lambda: self.log_spikes(t, take(Xp, A), x), Xp, x
        )

    def _note_route(self, t: int, x: Array) -> None:
        if self.route in (None, "traced"):
            known = self._stock_logpt and is_known(
                self.facts.transition(t, x[:2]), x[:2]
            )
            self.route = "called" if known else "opaque"

    @contextmanager
    def bare_pairs(self, t: int, x: Array) -> Iterator[LogFactor | None]:
        """Yield the backward density of pairs with no checks, if it is that simple.

        It may write to them. After any fault, `density` finds and explains it.
        """

        def weigh(t: int, xp: Array, x: Array) -> Array:
            return spiked_logpdf(self.ssm.PX(t, xp), x, len(x))

        if self._factor:
            yield None
            return
        self._note_route(t, x)
        with np.errstate(all="ignore"), suppress(Exception):
            yield weigh if self._stock_logpt and not self._twisting else self.fk.logpt

    @property
    def prefers_pairs(self) -> bool:
        """Whether calling PX on all ancestors has been in vain."""
        return self._unknown

    def log_spikes(self, t: int, xp: Array, x: Array) -> Any:
        """Return what atoms add to the log backward weights of some pairs."""
        spikes = (
            log_spikes(self.facts.transition(t, xp), x, len(x))
            if self._stock_logpt
            else None
        )
        return 0.0 if spikes is None else spikes

    def check_atoms(self, t: int, xp: Array, x: Array) -> None:
        """Warn if the filter's moves show an atom that the user's density hides."""
        if self.route != "opaque" or "atoms" in self._warned:
            return
        if hides_atom(self.facts.log_move, t, xp, x):
            self._warned.add("atoms")
            warn(
                "hidden atom",
                f"At t={t}, some particles keep their value exactly and others move, "
                "so the transition has an atom. Your own density weighs that mass "
                "against a density, so smoothed paths jump too often. Return "
                "Mixture([stay, 1 - stay], Dirac(xp), jump) from PX, with no logpt.",
            )

    def check_randomness(self, t: int, Xp: Array, x: Array) -> None:
        """Warn if the density at time `t` draws random numbers."""
        if "random" not in self._warned and draws_at_random(
            self.facts.log_move, t, Xp, x
        ):
            self._warned.add("random")
            warn(
                "random density",
                f"At t={t}, PX draws random numbers, so the law that it returns is not "
                "the transition, and smoothing by its density is wrong. Put the "
                "randomness in the law (Mixture), or in the state. Or return a law "
                "that only has rvs, and couple the filter.",
            )

    def _location_scale(self, t: int, Xp: Array) -> LocScale | None:
        stream = stream_mark()
        move, law = self.facts.transition(t, Xp), None
        if not self._twisting:
            law = locscale.read(move, len(Xp))
        elif tilted := self._twisting.tilted(move, t, Xp):
            law = locscale.read(tilted[0], len(Xp))
            law = law and law._replace(log_peak=law.log_peak + tilted[1][:, None])
        if stream_mark() != stream:
            self.check_randomness(t, Xp, Xp)
        self._unknown = law is None
        return law

    def _uses_xp(self, t: int, Xp: Array, x: Array) -> bool:
        """Tell whether the observation's factor must be added to the transition."""
        assert self._factor is not None
        factor = self._factor if self._own_factor else self.ssm.PY
        if never_names_xp(factor) or without_xp(factor, t, x) is not None:
            return False
        if (
            self._stock_logpt
            or (own := getattr(self.fk, "logpt_holds_observation", None)) is False
        ):
            return True
        bare = functools.partial(methods.log_transition, self.ssm)
        held = own or holds_factor(self._logpt, bare, self._factor, t, Xp, x)
        if held is None and "logpt" not in self._warned:
            self._warned.add("logpt")
            name = type(self.fk).__name__
            warn(
                f"unclear logpt of {name}",
                f"At t={t} the observation's density depends on the previous state, "
                f"and it is unclear whether {name}.logpt holds that factor. It is "
                f"taken not to. Set {name}.logpt_holds_observation to True or False.",
            )
        return not held

    def _potential(self, t: int, xp: Array, x: Array) -> Array:
        with dated(t, "logG"):
            return self.fk.logG(t, xp, x)

    def _likelihood(self, t: int, xp: Array, x: Array) -> Array:
        if not hasattr(self.fk, "data"):
            raise TypeError(
                f"At t={t}, PY may depend on the previous state, so smoothing needs "
                "the observations. Keep them in fk.data."
            )
        return methods.log_observation(self.ssm, self._series, t, xp, x)

    @functools.cached_property
    def _series(self) -> Series:
        return series_of(self.fk)

    def _guided_potential(self, t: int, xp: Array, x: Array) -> Array:
        """Return the factor that the user's own logG adds to the transition."""
        proposal = methods.log_proposal(self.ssm, self._series, t, xp, x)
        move = self._logpt(t, xp, x) - self.log_spikes(t, xp, x)
        return self._potential(t, xp, x) + proposal - move

    def _logpt(self, t: int, xp: Array, x: Array) -> Array:
        stream = stream_mark()
        values = self.facts.log_move(t, xp, x)
        if stream_mark() != stream:
            self.check_randomness(t, xp, x)
        return _checked(values, t, len(x), "transition")

    def _log_weight(self, t: int, observed: bool, xp: Array, x: Array) -> Array:
        move = self._logpt(t, xp, x)
        if not observed or self._factor is None:
            return move
        return _both(move, _checked(self._factor(t, xp, x), t, len(x), "observation"))

    def _log_bound(self, t: int, observed: bool, Xp: Array) -> float | str:
        """Return a bound on the backward density, or the reason that there is none."""
        if observed:
            return (
                "the observation's density depends on the previous state (PY or logG "
                "uses xp), and has no known bound"
            )
        if self._twisting:
            return "the look-ahead filter has no bound for a named state"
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
        if self._stock_logpt and is_discrete(self.facts.transition(t, Xp[:2])):
            return 0.0
        return (
            "the transition density has no known bound (give the model a method "
            "upper_bound_log_pt(t), or your Feynman-Kac class upper_bound_trans(t))"
        )


def _log_weight(
    ssm: Any, data: Series | None, twisting: Any, t: Any, xp: Any, x: Any
) -> tuple[Any]:
    move = log_move(ssm, twisting, t, xp, x)
    if data is None:
        return (move,)
    return (_both(move, methods.log_observation(ssm, data, t, xp, x)),)


def _both(move: Any, observation: Any) -> Any:
    # After an impossible move, PY may well be undefined.
    return np.where(move == -np.inf, move, move + observation)


def _checked(values: Any, t: int, n: int, what: str) -> Array:
    if np.shape(values) != (n,):
        raise ValueError(
            f"At t={t}, the {what} log-density has shape {np.shape(values)} for {n} "
            "pairs. It must take arrays xp and x with one pair a row, and return one "
            "number a pair."
        )
    return plain(values)
