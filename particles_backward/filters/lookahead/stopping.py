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
from .approximation import approximate_stopped, follow_data, through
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
            yield self._filter([*product(self._starts(), stops[run::runs])])

    def after(self, mean: Array, variance: Array, errors: Array) -> TwistedFK:
        """Return a better one, given a round's filtering moments and its `errors`."""
        starts, crossed, T = self._starts(), [], len(mean)
        self._urgency = np.maximum(self._urgency, errors.clip(0, 1))
        if self.scout:
            scout = self.scout.observed(self.lineariser.nsteps)
            apart = scout.is_apart_from(guess_of(mean, variance, T))
            far = apart.any(axis=1)
            lately = far * np.convolve(far, _LATELY)[:T]
            self._urgency = np.maximum(self._urgency, lately)
            usual = np.tile(np.median(variance, axis=0), (T, 1))
            with suppress(*FAULTS):
                starts.append(through(self.lineariser, guess_of(mean, usual, T)))
                for chosen, stops in self._crossings(apart):
                    path = np.where(chosen, scout.mean[:, mean.shape[1] :], mean)
                    start = through(self.lineariser, guess_of(path, usual, T))
                    crossed.append((start, stops))
        rows = _share_out(self._urgency[:, None], _STRETCH // len(starts))[..., 0]
        return self._filter([*product(starts, rows), *crossed])

    def _starts(self) -> list[Guess]:
        if self.scout is None:
            return [self.best]
        steps = math.ceil(_EARLIER * self.best.memory())
        return [self.scout, self.scout.delayed(-steps)]

    def _crossings(self, apart: Array) -> Iterator[tuple[Array, Array]]:
        """Yield which coordinate is to follow the scout at each time, and the stops.

        Where several seen coordinates are `apart` from it, one may change modes alone.
        """
        (T, d), used = apart.shape, self.lineariser.used
        assert used is not None
        apart = apart & np.isin(range(d), used % d)
        apart[1:] |= apart[:-1]  # the change may come a time later than it seemed to
        contested = apart & (apart.sum(axis=1, keepdims=True) > 1)
        for row in _share_out(self._urgency[:, None] * contested, _STRETCH):
            stops = row.any(axis=1)
            times = np.flatnonzero(stops)
            yield row[times[np.searchsorted(times[:-1], range(T))]], stops

    def _filter(self, plans: list[tuple[Guess, Array]]) -> TwistedFK:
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
                if found := approximate_stopped(self.lineariser, start, foresight):
                    guides.append(Learnt(self.lineariser, found, foresight))
        return search.untwisted.guided_by(guides)

    def _until(self, stops: Array | bool) -> Array:
        """Return the foresight at each sub-step of a guide with those `stops`."""
        foresight = np.ones(len(self.best.mean))
        foresight[:: self.lineariser.nsteps] = np.logical_not(stops)
        return foresight


def _share_out(urgency: Array, rows: int) -> Array:
    """Mark in some `rows` as many of the most urgent (time, choice) pairs as fit."""
    stops = np.zeros((rows, *urgency.shape), bool)
    order = np.argsort(-urgency, axis=None)[: np.count_nonzero(urgency)]
    for t, choice in zip(*np.unravel_index(order, urgency.shape)):
        near = stops[:, max(t - _STRETCH + 1, 0) : t + _STRETCH].any(axis=(1, 2))
        if not near.all():
            stops[near.argmin(), t, choice] = True
    return stops[stops.any(axis=(1, 2))]
