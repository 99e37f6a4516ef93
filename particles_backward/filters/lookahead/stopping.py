"""Guides that stop looking ahead, for the filtering laws.

With psi divided out, the weights of a filter with several guides are a filtering law at
every time. They are even only where some guide's view ends, so guides take turns to
stop at the times that need it most.
"""

import math
from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from ...base.arrays import Array
from ...base.checks import require_memory
from .approximation import approximate_nearby, follow_data, through
from .guess import Guess
from .pilots import guess_of
from .search import FAULTS, Search
from .twisted import Learnt, TwistedFK

# The times between two stops of one guide. In fewer it could not bring particles far.
_STRETCH = 24

# One start is a scout's path moved earlier, by this share of the times a shift takes.
_EARLIER = 0.4

# Where a scout has been far from the filter for a while, the filter may be about
# to change modes. Those times are as urgent as ones with an error of up to 0.25.
_LATELY = 0.05 * 0.8 ** np.arange(2 * _STRETCH)

# With so many times its usual variance, a filtering law may be split between two modes.
_SPLIT = 9.0

# A guide takes about so many times the memory of its covariances.
_COPIES = 6

#: Where a guide's learning starts, and whether it stops at each time.
Plan = tuple[Guess, Array]


class Stoppers:
    """The filters of successive rounds, after a `search` that has found guides."""

    def __init__(self, search: Search) -> None:
        self.search, self.lineariser = search, search.linearisers[0]
        self.best = (search.fk.learnt or search.found)[0].approximation.guess
        #: The path that follows the data, if there is more than one mode.
        self.scout = search.scouted[-1] if search.scouted and search.found[1:] else None
        if self.scout:
            with suppress(*FAULTS):
                self.scout = follow_data(self.lineariser, self.scout)
        self._urgency = np.zeros(search.fk.T)

    def first(self, runs: int) -> Iterator[TwistedFK]:
        """Yield a filter for each run, such that one of them stops at each time.

        Where a stop matters, the runs then disagree. With the same stops they could all
        miss a mode alike.
        """
        T = len(self._urgency)
        stops = np.arange(T) % _STRETCH == np.arange(min(_STRETCH, T))[:, None]
        for run in range(runs):
            yield self._filter(self._plans(stops[run::runs]))

    def after(self, mean: Array, variance: Array, errors: Array) -> TwistedFK:
        """Return a better one, given a round's filtering moments and its `errors`."""
        T, d = mean.shape
        self._urgency = np.maximum(self._urgency, errors.clip(0, 1))
        if self.scout is None:
            return self._filter(self._plans(self._most_urgent(_STRETCH)))
        scout = self.scout.observed(self.lineariser.nsteps)
        usual = np.tile(np.median(variance, axis=0), (T, 1))
        apart = scout.is_apart_from(guess_of(mean, usual, T))
        apart |= variance > _SPLIT * usual
        apart[1:] |= apart[:-1]  # the change may come a time later than it seemed
        far = apart.any(axis=1)
        self._urgency = np.maximum(self._urgency, far * np.convolve(far, _LATELY)[:T])

        def start_at(path: Array) -> Guess:
            return through(self.lineariser, guess_of(path, usual, T))

        rows = self._most_urgent(_STRETCH // 3)  # two starts by the scout, and our own
        plans = self._plans(rows)
        with suppress(*FAULTS):
            plans += product([start_at(mean)], rows)
            for chosen, stops in self._crossings(apart):
                plans += [(start_at(np.where(chosen, scout.mean[:, d:], mean)), stops)]
        return self._filter(plans)

    def _most_urgent(self, rows: int) -> Array:
        return _share_out(self._urgency[:, None], rows)[..., 0]

    def _plans(self, rows: Array) -> list[Plan]:
        """Pair `rows` of stops with the scout's path, as it is and moved earlier."""
        if self.scout is None:
            return [*product([self.best], rows)]
        plans, steps = [], math.ceil(_EARLIER * self.best.memory())
        for stops in rows:
            # What follows a stop is unseen, and a burst may have ended by then.
            ends = _next_of(self._until(stops) == 0)
            ahead = np.clip(ends - np.arange(len(ends)), 0, steps)
            plans += [(self.scout, stops), (self.scout.delayed(-ahead), stops)]
        return plans

    def _crossings(self, apart: Array) -> Iterator[tuple[Array, Array]]:
        """Yield which coordinate is to follow the scout at each time, and the stops.

        Where several seen coordinates are `apart` from it, one may change modes alone.
        """
        apart = apart & self.lineariser.seen
        contested = apart & (apart.sum(axis=1, keepdims=True) > 1)
        for row in _share_out(self._urgency[:, None] * contested, _STRETCH):
            stops = row.any(axis=1)
            yield row[_next_of(stops)], stops

    def _filter(self, plans: list[Plan]) -> TwistedFK:
        """Add to the modes a guide for the present row, and one for each plan."""
        search, count = self.search, len(plans)
        size = _COPIES * self.best.cov.nbytes
        require_memory(count * size, f"{count} guides", "Cut the series into parts.")
        guides = [*search.fk.learnt]
        for lineariser in search.linearisers:  # one for each set of outcomes
            own = [
                each for each in guides + search.found if each.lineariser is lineariser
            ]
            guides += [each._replace(foresight=self._until(True)) for each in own[:1]]
        for start, stops in plans:
            foresight = search.foresight * self._until(stops)
            with suppress(*FAULTS):
                found = approximate_nearby(self.lineariser, start, foresight=foresight)
                if found:
                    guides.append(Learnt(self.lineariser, found, foresight))
        return search.untwisted.guided_by(guides)

    def _until(self, stops: Array | bool) -> Array:
        """Return the foresight at each sub-step of a guide with those `stops`."""
        foresight = np.ones(len(self.best.mean))
        foresight[:: self.lineariser.nsteps] = np.logical_not(stops)
        return foresight


def _next_of(stops: Array) -> Array:
    """Return the first of the `stops` from each time on, or else the last time."""
    times = np.where(stops, np.arange(len(stops)), len(stops) - 1)
    return np.minimum.accumulate(times[::-1])[::-1]


def _share_out(urgency: Array, rows: int) -> Array:
    """Mark in some `rows` as many of the most urgent (time, choice) pairs as fit."""
    stops = np.zeros((rows, *urgency.shape), bool)
    order = np.argsort(-urgency, axis=None)[: np.count_nonzero(urgency)]
    for t, choice in zip(*np.unravel_index(order, urgency.shape)):
        near = stops[:, max(t - _STRETCH + 1, 0) : t + _STRETCH].any(axis=(1, 2))
        if not near.all():
            stops[near.argmin(), t, choice] = True
    return stops[stops.any(axis=(1, 2))]
