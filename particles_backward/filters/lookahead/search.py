"""The search for guides: learn from several starts, and keep those that are needed."""

import math
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np

from ...base.arrays import Array, as_states, common_type, converted, coordinates
from ...base.checks import require_memory
from ...base.interfaces import Model
from ...base.warning import warn
from ...reading.calls.joint import TRIAL_FAULTS
from ...reading.calls.noises import require_steerable
from ...reading.data.series import Series, series_of
from ...reading.facts.record import Facts
from ...reading.laws.substeps import count_substeps
from ..feynman_kac import Bootstrap
from .approximation import ROUGH, Approximation, approximate, distance, through
from .audition import Audition, audition
from .dynamics import likely_outcomes
from .guess import Guess
from .linearisation import Lineariser
from .pilots import N_PILOT, Pilot, first_guess, guess_of
from .rollout import calmest
from .scouts import RUN, Scout
from .sensors import Sensors
from .twisted import Learnt, TwistedFK

#: Beyond this many coordinates learning takes too long, so the filter is plain.
MAX_DIMENSION = 50

#: What a further guide adds to the cost of a lone one. For paths it is set low, since a
#: pilot sees too little of rare modes. A likelihood learns each guide again and again.
FOR_PATHS, FOR_LIKELIHOODS = 0.1, 0.5

# The plain move does fairly well if it needs under so many times the particles. Several
# guides would make each of them some three times as dear.
_FAIR_LOSS = 5.0

# Where two paths of a pilot share a particle this often, their extremes tell nothing.
_COALESCED = 0.5

# A further start is near a mode, or else of little use, so it gets fewer rounds.
_FEW_ROUNDS = 15

# Learning has gone astray if it loses this much log-likelihood at each time.
_ABSURD = 1000.0

# States that show a model's types, and that a trace is checked on.
_FEW_STATES = 8

# The widths of the scouts. The wider one follows a shift of some hundreds of steps at
# once, and the other is not drawn away by single outliers.
_WIDTHS, _SCOUTS = (16.0, 256.0), 100

# Further starts lie so many standard deviations beyond the paths that have been drawn.
# That is repeated for as long as it finds guides, so many times at most.
_BEYOND, _WIDENINGS = 2.0, 3
# Others are a mode moved in time, by this share of the times that a shift would take.
_DELAY = 0.7

# A guide that insists on an outcome expects it to last. So it looks only about 1, 4 and
# 20 times ahead.
_FORESIGHTS = (0.0, 0.75, 0.95)

#: Learning asks about states that no particle would visit.
FAULTS = (*TRIAL_FAULTS, IndexError, TypeError)


class Search:
    """The guides of a model and its data, or `CannotSteer` if there can be none.

    Attributes
    ----------
    fk : TwistedFK
        The filter with those that are needed, if any are.
    reason : str
    pilot : Pilot or None
        A run of it, or of all the guides together.
    found : list of Learnt
        All that have been learnt.
    linearisers : list of Lineariser
        One for each set of outcomes that is steered to, the likeliest first.
    scouted : list of Guess
        Where the scouts went, the widest last.
    """

    def __init__(self, ssm: Model, data: Series, price: float = FOR_PATHS) -> None:
        self._price, self._may_be_alone = price, True
        self.fk = self.untwisted = _read_model(ssm, data)
        self.found: list[Learnt] = []
        self._modes: list[Learnt] = []
        self.pilot: Pilot | None = None
        self.linearisers: list[Lineariser] = []
        self._heard: Audition | None = None
        self.scouted: list[Guess] = []
        if reason := _why_too_large(self.fk):
            self.reason = reason
            return
        self.pilot = self._plain = Pilot(Bootstrap(ssm, data))
        self.reason = "learning failed, since the model is undefined near its particles"
        try:
            self._begin()
        except FAULTS as error:
            self.reason = f"learning failed ({error})"
        self._modes = self.found[:1]
        self._choose(self.found)
        heard = self._heard
        if not (heard and heard.has_many_modes()):
            self._explore()
        elif heard.loss([0]) < _FAIR_LOSS:
            self.fk, self.pilot = self.untwisted, self._plain
            self.reason = "it finds modes at many times, which a guide would miss"

    def try_harder(self) -> None:
        """Search again after a filter has done badly, and trust no lone guide."""
        self._may_be_alone = False
        self._explore()

    def rivals(self) -> list[Guess]:
        """Return starts for modes that may be needed only at other parameters."""
        if not self._modes or self.linearisers[0].moves.outcomes:
            return []
        unused = [a for a in self._modes if not any(a is b for b in self.fk.learnt)]
        if len(self._modes) > 1:
            return [each.approximation.guess for each in unused]
        # A run of outliers may become a shift, though learning found no such mode here.
        # A likelihood that is concave knows no outliers.
        (lineariser, mode, _), runs = self._modes[0], []
        for scout in self.scouted[-1:]:
            far = scout.is_apart_from(mode.guess)[:: lineariser.nsteps].any(axis=1)
            is_run = np.convolve(far, np.ones(RUN)).max() == RUN
            if is_run and not lineariser.is_concave(mode.guess, scout, far):
                runs.append(scout)
        return runs

    def _explore(self) -> None:
        """Look for more modes: where scouts go, and then beside those found."""
        if not self.linearisers or self.fk.T == 1:
            return
        with np.errstate(all="ignore"), suppress(*FAULTS):
            self._choose(self._scout())
            with suppress(*FAULTS):
                self._cross()
            for _ in range(_WIDENINGS):
                if not (self._may_be_ridge() and self._choose(self._look_beside())):
                    break

    def _may_be_ridge(self) -> bool:
        """Tell whether to look beside the paths that the latest pilot drew."""
        if not (self._heard and self.fk.learnt):
            return False
        if not self._may_be_alone:
            return True
        # A linear model is learnt in one round, and the second confirms it.
        is_bent = self.found[0].approximation.rounds > 2 or len(self.found) > 1
        has_shift = self._heard.loss([0]) > _FAIR_LOSS
        return is_bent and has_shift and self._heard.shared.mean() < _COALESCED

    @property
    def foresight(self) -> float:
        """That of a guide to a further mode."""
        return _FORESIGHTS[-1] if self.linearisers[0].moves.outcomes else 1.0

    @property
    def best(self) -> Guess:
        """The guess of the most used guide, or else of the first that was learnt."""
        return (self.fk.learnt or self.found)[0].approximation.guess

    @cached_property
    def sensors(self) -> Sensors:
        """Those of the likeliest outcomes, once a guide has been learnt."""
        return Sensors(self.linearisers[0], self.best)

    def _scout(self) -> list[Learnt]:
        fk, lineariser = self.untwisted, self.linearisers[0]
        scouts = [Scout(fk.ssm, series_of(fk), w, lineariser.nsteps) for w in _WIDTHS]
        runs = [Pilot(scout, _SCOUTS) for scout in scouts]
        self.scouted = [
            through(lineariser, first_guess(*run.clouds(), fk.T))
            for run in runs
            if run.alive >= max(self._plain.alive, 1)
        ]
        return self._add_modes(self.scouted)

    def _cross(self) -> None:
        """Let each sensor change modes alone, from each guide that is kept."""
        lineariser, y = self.linearisers[0], series_of(self.fk).values[:1]
        is_scalar = isinstance(y, np.ndarray) and coordinates(y).size == 1
        if (is_scalar and lineariser.d == 1) or not (self._modes and self.scouted):
            return
        mode, scout = self._modes[0].approximation.guess, self.scouted[-1]
        if lineariser.is_concave(mode, scout, np.arange(self.fk.T)):
            return
        follower = self.sensors.follow(scout)
        if self._modes[1:] or self.sensors.runs_apart(mode, [follower]).any():
            self._choose(self._add_modes(self.sensors.followers(mode, follower)))
        tried: list[Approximation] = []
        for _ in range(_WIDENINGS):
            others = [follower, *(each.approximation.guess for each in self._modes)]
            starts = []
            for own, found, _ in self.fk.learnt or self._modes[:1]:
                if own is lineariser and not any(found is each for each in tried):
                    starts += self.sensors.crossings(found.guess, others)
                    tried.append(found)
            if not self._choose(self._add_modes(starts)):
                break

    def _add_modes(self, starts: list[Guess]) -> list[Learnt]:
        learn = partial(
            approximate, self.linearisers[0], rounds=_FEW_ROUNDS, until=self._is_known
        )
        self._modes += (new := self._add(learn, starts))
        return new

    def _look_beside(self) -> list[Learnt]:
        """Learn on either side of the drawn paths: a shift may be early or late.

        The posterior is then a ridge, so learning stops before it slides back.
        """
        assert self._heard
        states, lineariser = self._heard.states, self.linearisers[0]
        variance = np.min([each.variance() for each in self.fk.learnt], axis=0)
        low, high = states.min(axis=1), states.max(axis=1)
        reach = (high - low) / 2 + _BEYOND * np.sqrt(variance)
        reach *= np.random.choice([-1, 1], reach.shape[1])
        paths = [(low + high) / 2 + side * reach for side in (-1, 1)]
        if self.fk.has_several_guides:  # this joins the best stretches of each
            paths.append(np.median(states, axis=1))
        starts = [through(lineariser, guess_of(x, variance, len(x))) for x in paths]

        best = self.best
        # Heavy tails may put all of a shift into one step.
        delays = [] if best.noise is None else [lineariser.nsteps]
        delays.append(math.ceil(_DELAY * best.memory()))
        starts += [best.delayed(side * steps) for steps in delays for side in (-1, 1)]
        return self._add(partial(self.sensors.approximate, rounds=2), starts)

    def _begin(self) -> None:
        """Learn from where the plain filter goes."""
        fk, plain = self.untwisted, self._plain
        X, W = plain.clouds() if plain.alive else _prior_cloud(fk.states)
        states = _varied(fk.states, X, W)
        self.linearisers = [
            Lineariser(fk.ssm, series_of(fk), states, outcomes=outcomes)
            for outcomes in likely_outcomes(fk.ssm, fk.T, states)
        ]
        fk.states = states
        fk.has_dirac = fk.T > 1 and self.linearisers[0].moves.is_rigid()
        self._has_density = fk.T == 1 or Facts(plain.pf.fk).has_density(
            1, states, states
        )
        for lineariser in self.linearisers:
            guess = lineariser.moves.start(first_guess(X, W, fk.T))
            calm = calmest(lineariser, guess.mean[:, lineariser.d :])
            if found := approximate(lineariser, guess, rival=calm):
                foresights = _FORESIGHTS if lineariser.moves.outcomes else [1.0]
                self.found += [Learnt(lineariser, found, each) for each in foresights]

    def _add(
        self, learn: Callable[[Guess], Approximation | None], starts: list[Guess]
    ) -> list[Learnt]:
        """Return the new guides that some starts lead to."""
        lineariser, known = self.linearisers[0], len(self.found)
        for start in starts:
            with suppress(*FAULTS):
                found = learn(start)
                if found and self._is_sane(found) and not self._is_known(found.guess):
                    self.found.append(Learnt(lineariser, found, self.foresight))
        return self.found[known:]

    def _is_sane(self, found: Approximation) -> bool:
        known = self.pilot.loglik if self.pilot else -np.inf
        gap = found.solution.loglik - known
        return (
            not (np.isfinite(gap) and gap < -_ABSURD * self.fk.T) or self.foresight < 1
        )

    def _is_known(self, guess: Guess) -> bool:
        return any(
            distance(found.guess, guess) < ROUGH
            for lineariser, found, _ in self.found
            if lineariser is self.linearisers[0]
        )

    def _choose(self, new: list[Learnt]) -> bool:
        """Choose among the present guides and `new` ones, and tell if one is kept."""
        if not new:
            return False
        old = len(self.fk.learnt)
        guides = [*self.fk.learnt, *new]
        try:
            heard = audition(self.untwisted.guided_by(guides), self._has_density)
        except FAULTS as error:
            self.reason = f"learning failed ({error})"
            return False
        if heard is None:
            self.reason = "no particle of its guides fitted the data"
            return False
        self._heard = heard
        # A guide that insists on an outcome would leave out the others.
        may_be_alone = self._may_be_alone and not self.linearisers[0].moves.outcomes
        chosen = heard.cheapest(self._price, may_be_alone)
        learnt = [guides[k - 1] for k in chosen if k]
        self.fk = self.untwisted.guided_by(learnt, alone=len(chosen) == 1)
        self.pilot = heard.pilot if learnt else self._plain
        self.reason = _describe(learnt, len(chosen), len(self.found))
        return max(chosen) > old


def _describe(learnt: list[Learnt], K: int, found: int) -> str:
    if not learnt:
        return "steering did not help in a pilot run"
    if K == 1:
        rounds = learnt[0].approximation.rounds
        return (
            f"it learnt in {rounds} rounds, and one guide covered a pilot's posterior"
        )
    return f"a pilot's posterior needed the plain move and {K - 1} of {found} guides"


def _read_model(ssm: Model, data: Series) -> TwistedFK:
    """Return the filter with no twisting, or raise `CannotSteer`."""
    fk = TwistedFK(ssm, data)
    fk.states = first = fk.M0(_FEW_STATES)
    if fk.T > 1:
        require_steerable(ssm, first)
        later = fk.M(1, first)
        fk.states = converted(later, common_type([first.dtype, later.dtype]))
    return fk


def _why_too_large(fk: TwistedFK) -> str | None:
    d, nsteps = coordinates(fk.states).shape[1], max(count_substeps(fk.ssm), 1)
    if d > MAX_DIMENSION:
        warn(
            "too many coordinates",
            f"With over {MAX_DIMENSION} coordinates, the filter is not steered.",
        )
        return f"the state has {d} coordinates, and steering stops at {MAX_DIMENSION}"
    require_memory(
        64.0 * fk.T * (nsteps * (2 * d + 1) ** 2 + N_PILOT * (d + 3) / 4),
        f"Steering {d} coordinates over {fk.T} times",
        "Cut the series into parts, or use pb.Bootstrap.",
    )
    return None


def _varied(states: Array, X: Array, W: Array) -> Array:
    """Return as many states, from a pilot's clouds at times all along the series."""
    times = np.linspace(0, len(X) - 1, len(states) + 1)[1:].round().astype(int)
    return (
        as_states(X[times, W[times].argmax(axis=1)], states) if len(X) > 1 else states
    )


def _prior_cloud(states: Array) -> tuple[Array, Array]:
    """Stand in for the clouds of a pilot that lost all at the first observation."""
    return coordinates(states)[None], np.full((1, len(states)), 1 / len(states))
