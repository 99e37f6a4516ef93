"""Filters for any value of the parameters, and their estimates of the likelihood."""

from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...base.warning import held_warnings
from ...filters.collapsed.filter import RaoBlackwell
from ...filters.coupled import CoupledBootstrap
from ...filters.exact import ExactFilter, exact_filter
from ...filters.feynman_kac import Bootstrap
from ...filters.history import private_history
from ...filters.kalman import KalmanFilter, kalman_filter
from ...filters.lookahead.approximation import (
    ROUGH,
    Approximation,
    approximate,
    approximate_nearby,
)
from ...filters.lookahead.dynamics import Outcomes
from ...filters.lookahead.guess import Guess
from ...filters.lookahead.linearisation import Hints, Lineariser
from ...filters.lookahead.search import FOR_LIKELIHOODS
from ...filters.lookahead.twisted import Learnt, TwistedFK
from ...filters.smc import SMC
from ...reading.calls import methods
from ...reading.calls.chained import model_for
from ...reading.calls.joint import INVALID, TRIAL_FAULTS
from ...reading.data.series import Series, series_of
from ...reading.facts.linear_part import LinearPart
from ...reading.facts.support import Support
from ...reading.laws.moves import CannotSteer
from ...tracing import reusing_traces
from ..series import work
from ..series.choice import choose_filter
from .space import Space

# One round of learning would not do: sharp observations that shift with a parameter may
# leave the guess far behind.
_MAX_ROUNDS = 12

#: In the place of `settled`: learn in a way that is smooth in the parameters.
SMOOTHLY = 0.0


class Died(ValueError):
    """A filter has lost all its particles."""


class Undefined(Died):
    """A filter has died because its model gave NaN, and not for want of particles."""


class _Brief(SMC):
    """A filter that gives up as soon as its estimate of the likelihood is zero."""

    def add_weights(self, logG: Array) -> None:
        if np.isnan(logG).all() or np.isnan(coordinates(self.X)).any(axis=1).all():
            raise Undefined(f"At t={self.t}, the model gives NaN.")
        self._failed = True  # the error below takes the place of its warning
        super().add_weights(logG)
        if not self.wgts.ESS > 0:
            raise Died(f"At t={self.t}, no particle fits the observation.")


class Start(NamedTuple):
    """Where a guide's learning begins, under any parameters."""

    guess: Guess
    outcomes: Outcomes = ()
    foresight: Array | float = 1.0


def starts_of(fk: Bootstrap) -> list[Start]:
    """Return those of a filter's guides, if it has any."""
    return [
        Start(found.guess, lineariser.moves.outcomes, foresight)
        for lineariser, found, foresight in getattr(fk, "learnt", ())
    ]


class Filters:
    """Filters of one kind for all parameters: that of `like`.

    A twisted one learns anew for each, from its `starts`. For as long as those stay
    fixed, the estimate is unbiased, and a function of the parameters and seed alone.

    Attributes
    ----------
    fault : Exception or None
        Why the last estimate was zero.
    """

    def __init__(self, space: Space, like: Bootstrap) -> None:
        self.space, self.like = space, like
        self.fault: Exception | None = None
        self.starts = starts_of(like)
        #: Whether a guide goes without the plain move.
        self.alone = not getattr(like, "has_several_guides", False)
        self.hints: Hints | None = None
        if isinstance(like, TwistedFK) and like.learnt:
            self.hints = like.learnt[0].lineariser.hints()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "guess" in state:  # formats 1 to 4
            guess = state.pop("guess")
            state["starts"] = [] if guess is None else [Start(guess)]
            state["alone"] = True
            state["hints"] = getattr(state["like"], "hints", None)
        vars(self).update(state)

    @property
    def twisted(self) -> bool:
        """Whether these are look-ahead filters."""
        return bool(self.starts)

    @property
    def has_linear_model(self) -> bool:
        """Whether a guide's linear model stands for the whole of the true one."""
        return self.twisted and not self.starts[0].outcomes

    @property
    def has_modes(self) -> bool:
        """Whether they have guides to several modes of the states."""
        return self.has_linear_model and len(self.starts) > 1

    @property
    def surcharge(self) -> work.Surcharge:
        """What they cost, beside plain filters."""
        return work.LEARNT if self.twisted else work.PLAIN

    def model(self, u: Array) -> Model:
        """Return the model of some parameters, for all units of the series."""
        return model_for(self.space.model(u), series_of(self.like))

    def at(self, u: Array, settled: float = ROUGH) -> Bootstrap:
        """Return the Feynman-Kac model of some parameters, once it has `settled`."""
        model, series = self.model(u), series_of(self.like)
        if isinstance(self.like, RaoBlackwell):
            return self.like.for_model(model)
        if not self.starts:
            return type(self.like)(model, series)
        fk = TwistedFK(model, series)
        fk.states, fk.has_dirac = self.like.states, self.like.has_dirac
        linearisers = {
            outcomes: Lineariser(model, series, fk.states, self.hints, outcomes)
            for outcomes in {start.outcomes for start in self.starts}
        }
        found = {  # guides that differ only in foresight share a guess
            id(guess): (linearisers[outcomes], guess)
            for guess, outcomes, _ in self.starts
        }
        learnt = {key: _learn(*each, settled) for key, each in found.items()}
        guides = [
            Learnt(linearisers[outcomes], approximation, foresight)
            for guess, outcomes, foresight in self.starts
            if (approximation := learnt[id(guess)])
        ]
        return fk.guided_by(guides, self.alone)

    def run(
        self,
        u: Array,
        N: int,
        settled: float = ROUGH,
        for_paths: bool = False,
        **options: Any,
    ) -> tuple[float, Any]:
        """Return the log-likelihood and the filter; -inf and None if it is zero.

        With N=0, return instead that of the linear approximation, and the filter unrun.
        """
        try:
            with np.errstate(all="ignore"), reusing_traces():
                fk = self.at(u, settled)
                if not N:
                    modes = [each.approximation.solution.loglik for each in fk.learnt]
                    return _if_finite(max(modes, default=-np.inf), fk)
                pf = _Brief(fk=fk, N=N, **{"collect": "off", **options})
                pf.hist = private_history(fk) if for_paths else pf.hist
                pf.run_quietly()
        except INVALID as error:
            self.fault = error
            return -np.inf, None
        except Exception as error:
            self.space.blame(error, u)
            raise
        return _if_finite(pf.logLt, pf)

    def spread(self, u: Array, N: int, runs: int) -> tuple[float, float]:
        """Return the mean and the variance of the log-likelihood over some runs."""
        values = np.array([self.run(u, N)[0] for _ in range(runs)])
        if not np.isfinite(values).all():
            return -np.inf, np.inf
        return values.mean(), values.var(ddof=1)


class ExactFilters(Filters):
    """The exact likelihood, of a model that had few `states` at some parameters."""

    def __init__(self, space: Space, like: Bootstrap, states: Array) -> None:
        super().__init__(space, like)
        self.states = states

    @cached_property
    def _support(self) -> Support:
        return Support.around(self.like.ssm, self.like.T, self.states)

    def _exact(self, fk: Bootstrap) -> ExactFilter | KalmanFilter | None:
        return exact_filter(fk, self._support)

    def exact(self, u: Array) -> ExactFilter | KalmanFilter | None:
        """Return the exact filter of some parameters, if they have one."""
        with suppress(*INVALID), np.errstate(all="ignore"), reusing_traces():
            return self._exact(self.at(u))
        return None

    def run(self, u: Array, N: int, *args: Any, **options: Any) -> tuple[float, Any]:
        """See `Filters.run`, which is used where no filter is exact."""
        if (pf := self.exact(u)) and pf.logLt > -np.inf:
            return pf.logLt, pf
        return super().run(u, N, *args, **options)  # it also finds the fault


class KalmanFilters(ExactFilters):
    """That of a model whose linear `part` was all of it at some parameters."""

    def __init__(self, space: Space, like: Bootstrap, part: LinearPart) -> None:
        super().__init__(space, like, part.states)
        self.part = part

    def _exact(self, fk: Bootstrap) -> KalmanFilter | None:
        return kalman_filter(fk, self.part)


def _learn(
    lineariser: Lineariser, guess: Guess, settled: float
) -> Approximation | None:
    try:
        if settled == SMOOTHLY:
            return approximate_nearby(lineariser, guess)
        return approximate(lineariser, guess, _MAX_ROUNDS, settled)
    except (*TRIAL_FAULTS, IndexError, CannotSteer):  # no fault of a plain filter
        return None


def _if_finite(loglik: float, source: Any) -> tuple[float, Any]:
    return (float(loglik), source) if np.isfinite(loglik) else (-np.inf, None)


def plain_filters(space: Space, u: Array, data: Series) -> Filters:
    """Return bootstrap filters, or coupled ones for a model that has no other move."""
    model = model_for(space.model(u), data)
    kind = Bootstrap if methods.has_transition(model) else CoupledBootstrap
    return Filters(space, kind(model, data))


def quick_filters(space: Space, u: Array, data: Series) -> Filters:
    """Return those, or exact ones if the model has few states."""
    plain = plain_filters(space, u, data)
    with suppress(*TRIAL_FAULTS), held_warnings():
        if exact := exact_filter(plain.like):
            return ExactFilters(space, plain.like, exact.states)
    return plain


def best_filters(
    space: Space, u: Array, data: Series, every_mode: bool = False
) -> Filters:
    """Return the filters that `smooth_series` would choose at `u`, coupling aside.

    With `every_mode`, they keep guides that are not needed at `u` itself.
    """
    if isinstance(plain := quick_filters(space, u, data), ExactFilters):
        return plain
    try:
        with held_warnings(), np.errstate(all="ignore"), reusing_traces():
            if kalman := kalman_filter(plain.like):
                return KalmanFilters(space, plain.like, kalman.part)
            choice = choose_filter(plain.like, FOR_LIKELIHOODS)
    except TRIAL_FAULTS:
        return plain
    filters = plain if choice.name == "coupled" else Filters(space, choice.fk)
    if every_mode and choice.search and (rivals := choice.search.rivals()):
        filters = Filters(space, choice.search.fk)
        filters.starts, filters.alone = filters.starts + list(map(Start, rivals)), False
    return filters
