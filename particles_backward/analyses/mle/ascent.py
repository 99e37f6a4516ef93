"""The first phase of the noisy route: stochastic approximation, scaled by BHHH.

Each round measures the scores of the observations. Their outer product stands for the
information (Berndt, Hall, Hall and Hausman, 1974). That is right only near the maximum
of a true model, so the latest steps correct it, by the formula of BFGS. Once the values
rise by no more than their noise, rounds are pooled. Steps and differences then shorten
as the pool grows (Kiefer and Wolfowitz, 1952), so the search keeps to a curved ridge.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite
from ...filters.lookahead.approximation import ROUGH
from .frame import Estimate, Frame, Note, inflation
from .gradients import ASTRAY, Source
from .loglik import LogLikelihood

# The first radius, in standard errors. A sum over many units is quadratic further out.
_RADIUS = 4.0

# The textbook's shares of the promised rise: a step must earn the first, and the region
# grows if it earns the second. One that fails is cut by the third.
_FAIR, _GOOD, _CUT = 0.1, 0.75, 0.25

# A radius under this many standard errors means that no step will rise.
_STUCK = 1e-3

# A step is doubled while the values keep this share of their slope, at which a parabola
# peaks twice as far out.
_STRAIGHT = 0.75

# A step moves a bounded parameter this far at most on the log scale, so that it cannot
# leap onto the plateau beside a bound.
_LOG_STEP = 2.0

# An axis grows by this factor at most in a round, since a flat look may be chance.
_STRETCH = 4.0

# Steps that correct the information: the usual memory of L-BFGS.
_MEMORY = 10

# A change is taken for real beyond so many sd of the noise in one value.
_SURE = 3.0


class TrustRegion:
    """Tries each Newton step on the values, and allows for their noise.

    See Nocedal and Wright (2006, ch. 4), and Sun and Nocedal (2023).
    """

    def __init__(self, units: int) -> None:
        self.radius = _RADIUS * np.sqrt(units)

    def step(
        self, loglik: LogLikelihood, frame: Frame, gradient: Array, slack: float
    ) -> Array:
        """Return a step in z. Noise alone may lower a value by the `slack`."""
        steepness, level = float(np.linalg.norm(gradient)), loglik(frame.u)
        way = gradient / (steepness or 1.0)
        on_log_scale = np.abs(frame.axes @ way)[loglik.space.bounded]
        furthest = _LOG_STEP / on_log_scale.max(initial=1e-6)

        def gain(length: float) -> float:
            return loglik(frame.at(length * way)) - level

        def earns(found: float, length: float, share: float) -> bool:
            return found + slack >= share * length * (steepness - length / 2)

        self.radius = max(self.radius, np.sqrt(2 * slack))  # noise may have cut it
        length = min(steepness, self.radius, furthest)
        while not earns(found := gain(length), length, _FAIR):
            length = self.radius = _CUT * length
            if length < _STUCK:
                return 0 * way

        # Far from the maximum, the outer product overstates the curvature.
        while found - slack > _STRAIGHT * steepness * length and length < furthest:
            if not (more := gain(longer := min(2 * length, furthest))) > found:
                break
            found, length = more, longer
        self.radius = max(self.radius, 2 * length * earns(found, length, _GOOD))
        return length * way


class _Round(NamedTuple):
    """What was seen at one point, in the coordinates of the first frame."""

    z: Array
    value: float
    variance: float
    scores: Array


class Ascent:
    """Climbs from a frame by the scores of a `source`.

    Attributes
    ----------
    estimate : Estimate
    loglik : LogLikelihood
        With the noise that was last measured.
    """

    def __init__(self, loglik: LogLikelihood, source: Source, frame: Frame) -> None:
        self.loglik, self.source, self._first = loglik, source, frame
        self.estimate = Estimate.unsettled(frame)
        self._region, self._rounds = TrustRegion(loglik.units), list[_Round]()
        self._level = 0  # it counts rounds with no rise, and a rise halves it

    @property
    def noise(self) -> float:
        """The standard deviation of a value."""
        return np.sqrt(self.loglik.variance)

    def usual_variance(self) -> float:
        """Return that of a value, over the latest rounds. One round may be lucky."""
        latest = self._rounds[len(self._rounds) // 2 :]
        return float(np.mean([each.variance for each in latest] or self.noise**2))

    def run(self, rounds: int, note: Note, precision: float = np.inf) -> Estimate:
        """Go on until the values cease to rise, and the estimate has a `precision`."""
        for _ in range(rounds):
            if not self.estimate.frame.size or not self._step(precision):
                break
            note(self.estimate.frame.u)
            if self.estimate.is_stationary:
                break
        return self.estimate

    def _step(self, precision: float) -> bool:
        """Make a round, and tell whether it could be."""
        frame, first = self.estimate.frame, self._first
        self.loglik = self.loglik.near(frame.u, ROUGH).measured(frame.u)
        if (value := self.loglik(frame.u)) == -np.inf:
            return False
        n = self._pool(value)
        scores, least, shrink = self.source(self.loglik, frame, self.noise / n)
        if not all_finite(scores):
            return False
        axes, z = (
            first.coordinates(frame.axes.T).T,
            first.coordinates(frame.u - first.u),
        )
        self._rounds.append(
            _Round(z, value, self.noise**2, scores @ np.linalg.pinv(axes))
        )

        pooled = self._rounds[-n:]
        information = _at_least(axes.T @ self._bhhh(pooled) @ axes, least)
        moves = np.array([z - each.z for each in pooled]) @ np.linalg.pinv(axes).T
        gradients = np.array([each.scores.sum(axis=0) for each in pooled]) @ axes
        gradients = gradients - moves @ information  # as they would be here
        limits = frame.axes / frame.longest[:, None]  # no axis is to pass them
        frame, turn = frame.whitened(
            information + 2 * limits.T @ limits, _STRETCH, shrink
        )

        # The last gradient is one of a pool, whose others have had their steps.
        errors, step = (
            (gradients - gradients.mean(axis=0)) @ turn,
            gradients[-1] @ turn / n,
        )
        cov = errors.T @ errors / (n * max(n - 1, 1))
        is_known = n > 1 and inflation(n) * np.diag(cov).mean() <= precision**2
        if not (is_stationary := bool(is_known and step @ step < 1)):
            step = self._region.step(self.loglik, frame, step, _SURE * self.noise)
        self.estimate = Estimate.of(frame.moved(step), cov, is_stationary)
        return self._region.radius > _STUCK

    def _pool(self, value: float) -> int:
        """Return the number of rounds to pool: the last half of those on its level."""
        level = [each.value for each in self._rounds[-self._level - 1 :]]
        is_level = level and value < np.mean(level) + _SURE * self.noise
        self._level = (
            self._level + 1 if is_level and self.noise < ASTRAY else self._level // 2
        )
        return self._level // 2 + 1

    def _bhhh(self, pooled: list[_Round]) -> Array:
        scores = np.mean([each.scores for each in pooled], axis=0)
        (n, q), centred = scores.shape, scores - scores.mean(axis=0)
        # Fewer rows would leave some direction all but unseen.
        information = centred.T @ centred if n > 2 * q else np.eye(q)
        return information if len(pooled) > 1 else self._bfgs(information)

    def _bfgs(self, B: Array) -> Array:
        """Size it by the last step (Oren and Luenberger), and make it fit each."""
        rounds, slack = self._rounds[-_MEMORY - 1 :], _SURE * self.noise
        steps = np.diff([each.z for each in rounds], axis=0)
        falls = -np.diff([each.scores.sum(axis=0) for each in rounds], axis=0)
        pairs = [
            (s, y)
            for s, y in zip(steps, falls)
            if s @ B @ s > 0 and s @ y > slack * np.sqrt(s @ B @ s)
        ]
        for s, y in pairs[-1:]:
            B = B * (s @ y) / (s @ B @ s)
        for s, y in pairs:
            B = B + np.outer(y, y) / (s @ y) - np.outer(B @ s, B @ s) / (s @ B @ s)
        return B


def _at_least(information: Array, least: Array | float) -> Array:
    """Raise its diagonal, and keep its correlations."""
    sizes = np.diag(information).clip(1e-300)
    factors = np.sqrt(np.maximum(sizes, least) / sizes)
    return information * np.outer(factors, factors)
