"""The one search for a maximum: come near, find the top, and check it."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ..parameters.likelihood import ExactFilters
from ..parameters.space import Space
from .ascent import Survey, Top, ascend
from .bounds import look_at_edges, onto_bounds
from .climbing import approach
from .frame import Frame
from .large import LargeSearch, can_start_plain, is_long_simulator, must_stay_plain
from .ledger import WORTH_A_RUN
from .likelihood import FINELY, ROUGHLY, Likelihood
from .response import Gradients, Response, Values
from .scales import find_scales, is_smooth
from .scores import Scores
from .summit import Stencil
from .surface import Surface
from .verdict import check, curving, thinnest

# Times that the search may start over, from a higher point or by a surer method.
_ATTEMPTS = 6

# A direction is flat if its standard error is over so many times that of a parameter
# with the others held, or over so much on the log scale. Noise hides more.
_LONGEST_IF_SMOOTH, _LONGEST_IF_NOISY = (1000.0, 8.0), (100.0, 3.0)

# With this variance, the fewest points of a regression are enough.
_STEADY = 0.015

# New starts from a plateau: more if values are exact, and so quick. One must end this
# much higher to count.
_RESTARTS_IF_EXACT, _RESTARTS, _BETTER = 8, 2, 0.5

EXACT, SMOOTH = "the exact likelihood", "a smooth estimate of the likelihood"
SCORES, VALUES = "smoothed scores", "regression on the filter's likelihood"


class Found(NamedTuple):
    """The end of a search."""

    top: Top
    pinned: Array  # the parameters that are on a bound
    converged: bool
    method: str
    surface: Surface
    is_spent: bool = False  # whether the budget ended it
    curving: int | None = None  # a parameter along a ridge that defeats a quadratic


class Search:
    """It keeps the `trail` of points that it has passed."""

    def __init__(self, likelihood: Likelihood, u: Array) -> None:
        self.likelihood, self.space, self.trail = likelihood, likelihood.space, [u]
        self.moves = likelihood.ledger.moves

    def _note(self, top: Top) -> None:
        self.trail.append(top.frame.u)

    def run(self) -> Found:
        """Return the top, or the last point if the budget runs out."""
        with self.likelihood.ledger.limited():
            return self._by_size()
        u = self.trail[-1]
        top, none = Top.unknown(u), np.zeros(len(u), bool)
        surface = self.likelihood.surface_at(u, ROUGHLY)
        return Found(top, none, False, "an unfinished search", surface, True)

    def _by_size(self) -> Found:
        """Return the top that the model's size allows us to find."""
        likelihood, u, note = self.likelihood, self.trail[0], self._note
        if is_long_simulator(likelihood, u) and can_start_plain(likelihood, u):
            large = LargeSearch(likelihood, u)
            u = large.climb(note)
            if must_stay_plain(likelihood, u, large.surface()):
                top, none = large.finish(note), np.zeros(len(u), bool)
                return Found(top, none, False, large.method, large.surface(), True)
        return self._checked(approach(likelihood, u, note))

    def _checked(self, u: Array) -> Found:
        """Return the first top near `u` that passes its check, or else the last."""
        likelihood, note = self.likelihood, self._note
        pinned, by_values = np.zeros(len(u), bool), False
        for _ in range(_ATTEMPTS):
            surface = likelihood.surface_at(u, FINELY)
            found, higher = self._checked_top(surface, u, pinned, by_values)
            if found.curving is not None:
                return found
            u, has_travelled = found.top.frame.u, found.top.frame.is_far_from(u)
            if higher is None:
                edges = look_at_edges(surface, found.top.frame)
                higher = edges.higher
            if higher is not None:
                u, pinned = approach(likelihood, higher, note), np.zeros(len(u), bool)
                by_values |= found.method == SCORES
            elif (edges.pinned & ~pinned).any():
                u = onto_bounds(surface, u, edges.pinned & ~pinned)
                pinned = pinned | edges.pinned
            elif found.converged:
                if (higher := self._off_the_plateau(found)) is None:
                    return found
                u, pinned = higher, np.zeros(len(u), bool)
            elif has_travelled:
                continue
            elif found.method == SCORES:
                by_values = True
            elif (k := thinnest(found.top.frame)) is not None:
                return found._replace(curving=k)
            elif found.method == SMOOTH:
                by_values = True
            else:
                return found
        frame = found.top.frame._replace(u=u)
        return found._replace(top=found.top._replace(frame=frame), converged=False)

    def _off_the_plateau(self, found: Found) -> Array | None:
        """Return a higher point, if new starts for the loose parameters lead to one.

        A regime that is unused, or has merged with another, leaves such a plateau.
        """
        frame, likelihood = found.top.frame, self.likelihood
        if (frame.is_identified() | found.pinned).all():
            return None
        for _ in range(_RESTARTS_IF_EXACT if found.method == EXACT else _RESTARTS):
            start = _shaken(frame, self.trail[0], self.space, likelihood.rng)
            if found.surface(start) == -np.inf:
                continue
            end = approach(likelihood, start, lambda top: None)
            (rise,), error = found.surface.rises(frame.u, end[None], _BETTER / 3)
            if rise > _BETTER + 3 * error:
                self.trail.append(end)
                return end
        return None

    def _checked_top(
        self, surface: Surface, u: Array, pinned: Array, by_values: bool
    ) -> tuple[Found, Array | None]:
        """Return the top near `u`, and any point that is higher."""
        bounded = self.space.bounded
        scales = find_scales(surface, u, np.sqrt(self._roughness(surface)))
        axes = np.diag(scales)[:, (scales > 0) & ~pinned]
        method = VALUES if by_values else _method(surface, u, axes)
        smooth = method in (EXACT, SMOOTH)

        times, on_log_scale = _LONGEST_IF_SMOOTH if smooth else _LONGEST_IF_NOISY
        longest = np.where(bounded, on_log_scale, times * np.where(scales, scales, 1.0))
        frame = Frame(u, axes, axes[:, :0], longest)
        while True:
            top = self._summit(surface, frame, method)
            surface = surface.near(top.frame.u).but(settled=surface.settled)
            if not smooth and (k := curving(surface, top.frame)) is not None:
                return Found(top, pinned, False, method, surface, curving=k), None
            verdict = check(surface, top.frame, self.likelihood.ledger.seen, smooth)
            if verdict.flat_axis is None:
                converged = top.settled and verdict.passed
                axes = top.frame.axes * verdict.longer
                top = top._replace(frame=top.frame._replace(axes=axes))
                found = Found(top, pinned, converged, method, self._long(surface))
                return found, verdict.higher
            frame = top.frame.flat_along(verdict.flat_axis)

    def _long(self, surface: Surface) -> Surface:
        """Return it for a few long runs, which spend less on setting up than many."""
        N = min(WORTH_A_RUN / self.moves, surface.N * surface.variance / _STEADY)
        return surface.but(N=max(surface.N, int(N)))

    def _roughness(self, surface: Surface) -> float:
        """Return the variance that one seed leaves in the difference of two values."""
        return min(surface.variance, 10.0) * surface.resamples

    def _summit(self, surface: Surface, frame: Frame, method: str) -> Top:
        survey: Survey
        if method in (EXACT, SMOOTH):
            survey = Stencil(surface, frame.size)
        elif method == SCORES:
            survey = Response(Gradients(surface), frame, self.moves)
        else:
            survey = Response(Values(self._long(surface)), frame, self.moves)
        return ascend(survey, frame, self._note)


def _shaken(
    frame: Frame, first: Array, space: Space, rng: np.random.Generator
) -> Array:
    """Return a new start. Loose parameters drift, so they go by the `first` one."""
    z, shares = rng.standard_normal(len(first)), rng.uniform(-1, 1, len(first))
    nearby = frame.u + 3 * frame.errors * z
    has_two_bounds = np.isfinite(space.high - space.low)
    anew = np.where(space.bounded, z + first * ~has_two_bounds, shares * first)
    return np.where(frame.is_identified(), nearby, anew)


def _method(surface: Surface, u: Array, axes: Array) -> str:
    if not axes.size or is_smooth(surface.near(u), u, axes):
        exact = all(isinstance(part.filters, ExactFilters) for part in surface.parts)
        return EXACT if exact else SMOOTH
    scores = Scores(surface)
    wanted = scores.are_needed(axes) or scores.are_steadier(u, axes)
    return SCORES if wanted and scores.are_valid(u, axes) else VALUES
