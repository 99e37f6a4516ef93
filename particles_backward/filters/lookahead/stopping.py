"""Guides that stop looking ahead, for the filtering laws.

With psi divided out, the weights of a filter with several guides are a filtering law at
every time. They are even only where some guide's view ends, so guides take turns to
stop at the times that need it most.
"""

import math
from contextlib import suppress
from itertools import product

import numpy as np

from ...base.arrays import Array
from ...base.checks import require_memory
from .approximation import approximate_nearby, through
from .guess import Guess
from .pilots import guess_of
from .search import FAULTS, Search
from .twisted import Learnt, TwistedFK

# The times between two stops of one guide. In fewer it could not bring particles far.
_STRETCH = 24

# A first filter has so many rows of stops. A later one has as many as a stretch has
# times, or fewer if each row needs a guide from several starts.
_FIRST_ROWS = 6

# One start is a scout's path moved earlier, by this share of the times a shift takes.
_EARLIER = 0.4

# Where a scout has been far from the filter for a while, the filter may be about
# to change modes. Those times are as urgent as ones with an error of up to 0.25.
_LATELY = 0.05 * 0.8 ** np.arange(12)

# A guide takes about so many times the memory of its covariances.
_COPIES = 6


class Stoppers:
    """The filters of successive rounds, after a `search` that has found guides."""

    def __init__(self, search: Search) -> None:
        self.search, self.lineariser = search, search.linearisers[0]
        self.best = (search.fk.learnt or search.found)[0].approximation.guess
        #: The path that follows the data, if there is more than one mode.
        self.scout = search.scouted[-1] if search.scouted and search.found[1:] else None
        self._urgency = np.zeros(search.fk.T)

    def first(self) -> TwistedFK:
        """Return a filter whose guides stop at random times."""
        urgency = np.random.random(len(self._urgency))
        return self._filter(_share_out(urgency, _FIRST_ROWS), self._starts())

    def after(self, mean: Array, variance: Array, errors: Array) -> TwistedFK:
        """Return a better one, given a round's filtering moments and its `errors`."""
        starts, T = self._starts(), len(mean)
        self._urgency = np.maximum(self._urgency, errors.clip(0, 1))
        if self.scout:
            scout = self.scout.observed(self.lineariser.nsteps)
            far = scout.is_far_from(guess_of(mean, variance, T))
            lately = far * np.convolve(far, _LATELY)[:T]
            self._urgency = np.maximum(self._urgency, lately)
            usual = np.tile(np.median(variance, axis=0), (T, 1))
            with suppress(*FAULTS):
                starts.append(through(self.lineariser, guess_of(mean, usual, T)))
        return self._filter(_share_out(self._urgency, _STRETCH // len(starts)), starts)

    def _starts(self) -> list[Guess]:
        if self.scout is None:
            return [self.best]
        steps = math.ceil(_EARLIER * self.best.memory())
        return [self.scout, self.scout.delayed(-steps)]

    def _filter(self, stops: Array, starts: list[Guess]) -> TwistedFK:
        """Add to the modes a guide for the present row, and ones with those `stops`."""
        search, nsteps = self.search, self.lineariser.nsteps
        guides, count = [*search.fk.learnt], len(stops) * len(starts)
        size = _COPIES * self.best.cov.nbytes
        require_memory(count * size, f"{count} guides", "Cut the series into parts.")
        foresights = np.ones((len(stops) + 1, len(self.best.mean)))
        foresights[0, ::nsteps], foresights[1:, ::nsteps] = 0.0, ~stops
        for lineariser in search.linearisers:  # one for each set of outcomes
            own = [
                each for each in guides + search.found if each.lineariser is lineariser
            ]
            guides += [each._replace(foresight=foresights[0]) for each in own[:1]]
        for start, foresight in product(starts, search.foresight * foresights[1:]):
            with suppress(*FAULTS):
                if found := approximate_nearby(self.lineariser, start, foresight):
                    guides.append(Learnt(self.lineariser, found, foresight))
        return search.untwisted.guided_by(guides)


def _share_out(urgency: Array, rows: int) -> Array:
    """Mark in some `rows` as many of the most urgent times as fit."""
    stops = np.zeros((rows, len(urgency)), bool)
    for t in np.argsort(-urgency):
        near = stops[:, max(t - _STRETCH + 1, 0) : t + _STRETCH].any(axis=1)
        if not near.all():
            stops[near.argmin(), t] = True
    return stops[stops.any(axis=1)]
