"""Guides that stop looking ahead, for the filtering laws.

With psi divided out, the weights of a filter with several guides are a filtering law at
every time. They are even only where some guide's view ends, so guides take turns to
stop at the times that need it most.
"""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np

from ...base.arrays import Array, path_coordinates
from ...base.checks import require_memory
from ...results.accuracy import moments
from .guess import Guess
from .pilots import guess_of
from .search import FAULTS, Search
from .sensors import Sensors, steps_earlier
from .twisted import Learnt, TwistedFK

# The times between two stops of one guide. In fewer it could not bring particles far.
_STRETCH = 24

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
        self.best = search.best
        #: The path that follows the data, if there is more than one mode.
        self.scout = search.scouted[-1] if search.scouted and search.found[1:] else None
        if self.scout:
            with suppress(*FAULTS):
                self.scout = search.sensors.follow(self.scout)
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

    def after(self, states: Array, errors: Array) -> TwistedFK:
        """Return a better one, given a round's filtered `states` and its `errors`."""
        self._urgency = np.maximum(self._urgency, errors.clip(0, 1))
        if self.scout is None:
            return self._filter(self._plans(self._most_urgent(_STRETCH)))
        scout = self.scout.observed(self.lineariser.nsteps)
        mean, variance = moments(states)[:2]
        far, T = _are_apart(scout, mean, variance).any(axis=1), len(mean)
        self._urgency = np.maximum(self._urgency, far * np.convolve(far, _LATELY)[:T])
        rows = self._most_urgent(_STRETCH // 3)  # two starts by the scout, and our own
        plans = self._plans(rows)
        with suppress(*FAULTS):
            sensors = self.search.sensors
            plans += product([sensors.start_at(mean @ sensors.loadings)], rows)
            plans += self._crossings(sensors, states)
        return self._filter(plans)

    def _most_urgent(self, rows: int) -> Array:
        return _share_out(self._urgency[:, None], rows)[..., 0]

    def _plans(self, rows: Array) -> list[Plan]:
        """Pair `rows` of stops with the scout's path, as it is and moved earlier."""
        if self.scout is None:
            return [*product([self.best], rows)]
        plans, steps = [], steps_earlier(self.best)
        for stops in rows:
            # What follows a stop is unseen, and a burst may have ended by then.
            ends = _next_of(self._until(stops) == 0)
            ahead = np.clip(ends - np.arange(len(ends)), 0, steps)
            plans += [(self.scout, stops), (self.scout.delayed(-ahead), stops)]
        return plans

    def _crossings(self, sensors: Sensors, states: Array) -> Iterator[Plan]:
        """Yield starts that follow the scout in one sensor up to each stop.

        Where several are apart from it, one may change modes alone.
        """
        assert self.scout
        scout, d = sensors.read(self.scout), len(sensors.moves)
        mean, variance, _ = moments(path_coordinates(states) @ sensors.loadings)
        apart = _are_apart(scout, mean, variance) & sensors.is_seen
        contested = apart & (apart.sum(axis=1, keepdims=True) > 1)
        for row in _share_out(self._urgency[:, None] * contested, _STRETCH):
            stops = row.any(axis=1)
            readings = np.where(row[_next_of(stops)], scout.mean[:, d:], mean)
            yield sensors.start_at(readings), stops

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
                if found := search.sensors.approximate(start, foresight=foresight):
                    guides.append(Learnt(self.lineariser, found, foresight))
        return search.untwisted.guided_by(guides)

    def _until(self, stops: Array | bool) -> Array:
        """Return the foresight at each sub-step of a guide with those `stops`."""
        foresight = np.ones(len(self.best.mean))
        foresight[:: self.lineariser.nsteps] = np.logical_not(stops)
        return foresight


def _are_apart(scout: Guess, mean: Array, variance: Array) -> Array:
    """Tell by time and coordinate where a filter may have yet to follow a scout."""
    usual = np.tile(np.median(variance, axis=0), (len(variance), 1))
    apart = scout.is_apart_from(guess_of(mean, usual, len(mean)))
    apart |= variance > _SPLIT * usual
    apart[1:] |= apart[:-1]  # the change may come a time later than it seemed
    return apart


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
