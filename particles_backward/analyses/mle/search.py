"""The search for a maximum: climb, choose one of two routes, and check its estimate.

Its one retry is to start again from any point that proves to be higher.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..parameters.space import Space
from . import response, smooth
from .ascent import Ascent
from .check import check, look_at_bounds, onto_bounds
from .frame import PRECISION, Estimate, Frame, Note
from .gradients import FAR, MOST_NOISE, by_differences, noisy_scales
from .loglik import LogLikelihood
from .problem import FINELY, ROUGHLY, Problem
from .scales import find_scales, is_smooth
from .simulators import Budgeted, budgeted

EXACT, SMOOTH = "the exact likelihood", "a smooth estimate of the likelihood"
REGRESSION = "regression on the filter's likelihood"
APPROXIMATION = "stochastic approximation"

# Times that the search may start, and the passes of a climb. Each pass has filters and
# scales of its own, and as many rounds: by then they may be stale.
_STARTS, _PASSES = 6, 20

# A direction is flat if its standard error is over so many times that of a parameter
# with the others held, or over so much on the log scale. Noise hides more.
_LONGEST_IF_SMOOTH, _LONGEST_IF_NOISY = (1000.0, 8.0), (100.0, 3.0)

# A climb by values that are not exact ends at so many standard errors of one unit.
_ROUGH = 0.1

# A second difference must be this share of the log-likelihood, to be clear of rounding.
_CLEAR = 1e-6

# With this variance, the fewest points of a regression are enough.
_STEADY = 0.015

# New starts from a plateau: more if values are exact, and so quick. One must end this
# much higher to count.
_RESTARTS_IF_EXACT, _RESTARTS, _BETTER = 8, 2, 0.5

# A parameter has run away if it has gone this far on the log scale: 20,000 times.
_RUNAWAY = 10.0


class Found(NamedTuple):
    """The end of a search."""

    estimate: Estimate
    pinned: Array  # the parameters that are on a bound
    passed: Array  # those whose errors the check has borne out
    method: str
    loglik: LogLikelihood

    @property
    def converged(self) -> bool:
        """Whether all have passed."""
        return bool(self.passed.all())


class Search:
    """It keeps the `trail` of points that it has passed."""

    def __init__(self, problem: Problem, u: Array) -> None:
        self.problem, self.space, self.trail = problem, problem.space, [u]
        self._scales, self._none = 0 * u, np.zeros(len(u), bool)

    def run(self) -> Found:
        """Return the maximum, or the last point if the budget runs out."""
        u, note = self.trail[0], self.trail.append
        with self.problem.ledger.limited():
            if not (simulator := budgeted(self.problem, u)):
                return self._from(self._climb(u, note))
            u = simulator.climb(note).frame.u
            if simulator.must_go_on(self.problem):
                return self._on_a_budget(simulator)
            return self._from(self._climb(u, note))
        u = self.trail[-1]
        nowhere = Frame.diagonal(u, 0 * u, self.space.bounded, FAR)
        estimate, loglik = Estimate.unsettled(nowhere), self.problem.at(u, ROUGHLY)
        return Found(estimate, self._none, self._none, "an unfinished search", loglik)

    def _on_a_budget(self, simulator: Budgeted) -> Found:
        estimate = simulator.climb(self.trail.append, PRECISION)
        loglik = simulator.for_check()
        passed = check(loglik, estimate.frame, is_smooth=False, share=np.inf).passed
        return Found(estimate, self._none, passed, APPROXIMATION, loglik)

    def _from(self, u: Array) -> Found:
        """Estimate near `u`, and again from any bound or higher point that is found."""
        pinned = self._none
        for _ in range(_STARTS):
            found, higher = self._estimate(u, pinned)
            frame, on_bounds = found.estimate.frame, pinned
            if not found.converged:
                _require_maximum(found.loglik, self.trail[0], frame.u)
            if higher is None:
                on_bounds, higher = look_at_bounds(found.loglik, frame)
            if higher is None and (on_bounds & ~pinned).any():
                u = onto_bounds(found.loglik, frame.u, on_bounds & ~pinned)
                pinned = pinned | on_bounds
                continue
            if higher is None and (higher := self._off_the_plateau(found)) is None:
                return found
            u, pinned = self._climb(higher, self.trail.append), self._none
        return found._replace(passed=self._none)

    def _estimate(self, u: Array, pinned: Array) -> tuple[Found, Array | None]:
        """Return the maximum near `u`, and any point that its check found higher."""
        loglik, note = self.problem.at(u, FINELY), self.trail.append
        scales = self._scales_at(loglik, u)[0] * ~pinned
        frame = Frame.diagonal(u, scales, self.space.bounded, _LONGEST_IF_SMOOTH)
        if smoothly := is_smooth(loglik, u, frame.axes):
            method = EXACT if loglik.is_exact else SMOOTH
            estimate = smooth.refine(loglik, frame, note)
        else:
            frame = Frame.diagonal(u, scales, self.space.bounded, _LONGEST_IF_NOISY)
            loglik = self.problem.or_plain(loglik, frame).in_long_runs(_STEADY)
            method = REGRESSION
            estimate = response.refine(loglik, frame, note)
        loglik = loglik.near(estimate.frame.u, loglik.settled)
        frame, passed, higher = check(loglik, estimate.frame, smoothly)
        estimate = estimate._replace(frame=frame)
        passed = passed & estimate.is_stationary
        return Found(estimate, pinned, passed, method, loglik), higher

    def _scales_at(self, loglik: LogLikelihood, u: Array) -> tuple[Array, float]:
        """Return the parameters' scales, and the `unit` of `smooth.maximise`."""
        if loglik.resamples:
            noise = min(np.sqrt(loglik.variance), MOST_NOISE)
            self._scales, unit = noisy_scales(loglik, u, noise, self._scales), 1.0
        else:
            unit = max(1.0, _CLEAR * abs(loglik(u)))
            self._scales = find_scales(loglik, u, unit, self._scales)
        return self._scales, unit

    def _climb(self, u: Array, note: Note) -> Array:
        """Return a point within a few standard errors of a maximum."""
        for _ in range(_PASSES):
            loglik = self.problem.at(u, ROUGHLY)
            start, noise = loglik(u), min(np.sqrt(loglik.variance), MOST_NOISE)
            is_steered = any(part.filters.has_linear_model for part in loglik.parts)
            for guide in [loglik.but(linear=True)] * is_steered + [loglik]:
                end, is_sure = self._pass(guide, u, note)
                gain = loglik.near(end, loglik.settled)(end) - start
                if gain > -1 - 3 * noise:  # or else the linear model has misled
                    break
            else:
                break
            u = _with_signs_of(u, end, loglik, noise)
            if is_sure or not gain > 1 + loglik.units + 3 * noise:
                break
        return u

    def _pass(self, loglik: LogLikelihood, u: Array, note: Note) -> tuple[Array, bool]:
        """Return a higher point, and whether it is surely near a maximum."""
        scales, unit = self._scales_at(loglik, u)
        frame = Frame.diagonal(u, scales, self.space.bounded, FAR)
        if not is_smooth(loglik, u, frame.axes):
            ascent = Ascent(loglik, by_differences, frame)
            return ascent.run(_PASSES, note).frame.u, False
        rough = smooth.TOLERANCE if loglik.is_exact else _ROUGH * np.sqrt(loglik.units)
        found = smooth.maximise(loglik, frame, note, rough, unit)
        return found.frame.u, found.is_stationary and unit == 1 and not loglik.variance

    def _off_the_plateau(self, found: Found) -> Array | None:
        """Return a higher point, if new starts for the loose parameters lead to one.

        A regime that is unused, or has merged with another, leaves such a plateau.
        """
        frame, loglik = found.estimate.frame, found.loglik
        if (frame.is_identified() | found.pinned).all():
            return None
        for _ in range(_RESTARTS_IF_EXACT if loglik.is_exact else _RESTARTS):
            start = _shaken(frame, self.trail[0], self.space, loglik.rng)
            if loglik(start) > -np.inf:
                end = self._climb(start, lambda u: None)
                (rise,), error = loglik.rises(frame.u, end[None], _BETTER / 3)
                if rise > _BETTER + 3 * error:
                    return end
        return None


def _shaken(
    frame: Frame, first: Array, space: Space, rng: np.random.Generator
) -> Array:
    """Return a new start. Loose parameters drift, so they go by the `first` one."""
    z, shares = rng.standard_normal(len(first)), rng.uniform(-1, 1, len(first))
    has_two_bounds = np.isfinite(space.high - space.low)
    anew = np.where(space.bounded, z + first * ~has_two_bounds, shares * first)
    return np.where(frame.is_identified(), frame.u + 3 * frame.errors * z, anew)


def _with_signs_of(
    start: Array, u: Array, loglik: LogLikelihood, noise: float
) -> Array:
    """Give back the sign to a parameter that acts by its size, such as a diffusion."""
    for k in np.flatnonzero((start * u < 0) & ~loglik.space.bounded):
        mirrored = np.where(np.arange(len(u)) == k, -u, u)
        if abs(loglik(mirrored) - loglik(u)) < 0.01 + 3 * noise:
            u = mirrored
    return u


def _require_maximum(loglik: LogLikelihood, start: Array, u: Array) -> None:
    """Raise if the values rose steadily as some parameters ran away from the `start`.

    That is the mark of a scale s that shrinks on data with no noise: they go as -log s.
    """
    way = np.where(np.abs(u - start) > _RUNAWAY, u - start, 0.0)
    if not way.any():
        return
    early, late = np.diff(loglik.at(u - np.outer([0.6, 0.4, 0.2], way)))
    if early > 1 and abs(late / early - 1) < 0.25:
        space = loglik.space
        names = dict.fromkeys(np.array(space.labels)[way != 0])
        raise ValueError(
            f"The likelihood has no maximum: it rises without limit in "
            f"{', '.join(names)}, which came to {space.words(u)}. The model then fits "
            "some data exactly, as it does a constant series. Check the data, or keep "
            "those parameters off that limit by bounds."
        )
