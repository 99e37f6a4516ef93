"""Follow the likelihood's crest: hold one parameter, and search over the others."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import Array
from ..parallel.units import map_units, new_seed
from .mcap import FittedCurve, adjusted_profile
from .problem import Problem
from .search import Found, Search
from .start import require_likelihood

# Points should be so many standard errors apart: four on each side of a 95% interval.
# A step is doubled if it comes to under half that, and halved if to over the second.
_APART, _TOO_FAR = 0.6, 0.9

# They go so many standard errors past the interval, and the curve takes them so far.
_PAST, _CURVE = 0.25, 1.25

# On the log scale: the longest step, the way that all but reaches a bound, and the way
# back from a top that is on one.
_LOG_STEP, _OUT, _IN = 3.0, 8.0, 30.0

# With no bounds, a curve that has not fallen within so many first steps is flat.
_FLAT = 1000

# Halving stops at so many points, as it must at a cliff.
_MOST = 30


class Point(NamedTuple):
    """The best point at one value of the parameter, and where to `start` near it."""

    u: Array
    start: Array
    loglik: float
    error: float
    found: Found | None  # in the space of the others; None if the likelihood is zero


class Ridge:
    """The `points` of a profile in parameter `k`, in order, a little past an interval.

    It starts at `u`, with a guess of the estimates' covariance, which may be NaN.
    """

    def __init__(
        self, problem: Problem, u: Array, cov: Array, k: int, level: float
    ) -> None:
        self.problem, self.space, self.k = problem, problem.space, k
        self.z = special.ndtri((1 + level) / 2)
        self.points = [centre := self.crest(u)]
        for side in -1, 1:
            self._follow(centre, cov[k], side)
        self._fill_in()
        self._compare_summits()

    def crest(self, *starts: Array) -> Point:
        """Search from the first start that has a likelihood. They agree on `k`."""
        for start in starts:
            u, held = np.delete(start, self.k), self.problem.holding(self.k, start)
            check = partial(require_likelihood, held.space, u)
            try:
                map_units(check, held.units, new_seed(), held.n_jobs)
            except ValueError:
                continue
            found = Search(held, u).run()
            # Each search moves a parameter that is on a bound further out.
            end = found.estimate.frame.u
            ends = end, np.where(found.pinned, u, end)
            best, again = (np.insert(each, self.k, start[self.k]) for each in ends)
            return Point(best, again, *found.loglik.precise(end), found)
        return Point(start, start, -np.inf, 0.0, None)

    def depth(self, point: Point) -> float:
        """Return how many standard errors out it is, by how much lower it is."""
        return np.sqrt(2 * (max(each.loglik for each in self.points) - point.loglik))

    def is_past(self, point: Point) -> bool:
        """Tell whether it is clearly outside the interval."""
        return not self.depth(point) < self.z + _PAST

    def near(self) -> list[Point]:
        """Return the points that shape the interval."""
        valid = [point for point in self.points if point.found]
        high = np.flatnonzero([self.depth(point) < self.z + _CURVE for point in valid])
        return valid[high[0] : high[-1] + 1]

    def is_converged(self) -> bool:
        """Tell whether the searches at all those points are."""
        return all(point.found and point.found.converged for point in self.near())

    def smoothed(self) -> FittedCurve:
        """Return the curve through those points."""
        rows = [(point.u[self.k], point.loglik, point.error) for point in self.near()]
        x, loglik, errors = np.transpose(rows)
        return adjusted_profile(x, loglik, errors, self.z)

    def _follow(self, centre: Point, cov: Array, side: int) -> None:
        """Step down one side, each time in the direction of the last step."""
        k, last, way = self.k, centre, np.nan_to_num(cov / cov[self.k])
        way[k], (step, longest, reach) = 1.0, self._steps(centre.u, cov[k], side)
        while not self.is_past(last) and abs(last.u[k] - centre.u[k]) < reach:
            new = self._beside(last, last.start + side * min(step, longest) * way)
            self.points.insert(len(self.points) * (side > 0), new)
            if self.depth(new) < self.depth(last) + _APART / 2:
                step *= 2
            way, last = (new.start - last.start) / (new.u[k] - last.u[k]), new

    def _steps(self, u: Array, variance: float, side: int) -> tuple[float, ...]:
        """Return the first step, the longest, and the whole way at most."""
        step = _APART * np.sqrt(variance)
        if self.space.bounded[self.k]:
            reach = _OUT if side == self.space.outward(u)[self.k] else _IN
            return (step if step > 0 else 1.0), _LOG_STEP, reach
        step = step if step > 0 else 0.1 * (abs(u[self.k]) or 1.0)
        return step, np.inf, _FLAT * step

    def _beside(self, known: Point, guess: Array) -> Point:
        return self.crest(guess, self._holding(known.start, guess))

    def _holding(self, u: Array, like: Array) -> Array:
        return np.where(np.arange(len(u)) == self.k, like, u)

    def _fill_in(self) -> None:
        """Halve the steps that came out too long."""
        while len(self.points) < _MOST:
            gaps = [self._gap(a, b) for a, b in pairwise(self.points)]
            if max(gaps, default=0) < _TOO_FAR:
                return
            i = int(np.argmax(gaps))
            a, b = sorted(self.points[i : i + 2], key=self.depth)
            self.points.insert(i + 1, self._beside(a, (a.start + b.start) / 2))

    def _compare_summits(self) -> None:
        """Where neighbours differ in what is on a bound, try each from the other.

        They may be on two summits, and the searches changed from one to the other late.
        """
        order = list(range(len(self.points)))
        for i, j in [*pairwise(order), *pairwise(order[::-1])]:
            a, b = self.points[i], self.points[j]
            if a.found and b.found and np.any(a.found.pinned != b.found.pinned):
                other = self.crest(self._holding(a.start, b.u))
                if other.loglik > b.loglik + 2 * np.hypot(other.error, b.error):
                    self.points[j] = other

    def _gap(self, a: Point, b: Point) -> float:
        is_real = abs(a.loglik - b.loglik) > 3 * np.hypot(a.error, b.error)
        matters = is_real and not (self.is_past(a) and self.is_past(b))
        # Beside a bound, a curve is exponential on the log scale: no cubic spans much.
        span = 2 * abs(a.u - b.u)[self.k] * self.space.bounded[self.k]
        return abs(self.depth(a) - self.depth(b)) * max(span, 1.0) if matters else 0.0
