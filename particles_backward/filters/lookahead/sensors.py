"""Learning under heavy tails, one sensor at a time.

A mode trusts some sensors and takes the rest for outliers. A sensor may read any
combination of the coordinates, so those combinations are found first.
"""

import math

import numpy as np
from scipy import ndimage

from ...base.arrays import Array
from ...base.differences import differences, stencil
from .approximation import SETTLED, Approximation, distance, solved, through
from .guess import Guess, chunks, pairs_of
from .linear import Linear
from .linearisation import Lineariser
from .scouts import RUN

# Differences over this share of a standard deviation are as good as derivatives.
_STEP = 0.03

# A direction is not seen if all the data give under this share of its precision.
_UNSEEN = 1e-3

# A likelihood's heavy tail has a slope and no curvature, so a full step overshoots the
# observation. Iteratively reweighted least squares gives a far Student tail a curvature
# of slope² / (df + 1). This is that of 4 degrees of freedom, and so many such rounds
# bring a guess to the nearest mode.
_TAIL, _ROUNDS = 5.0, 8

# With so many times the model's noise, a path follows a shift within a time or two.
_LOOSE = 16.0

# A scout jumps when the data do, and the states may have set out before. So its path is
# also moved earlier, by this share of the times that a shift takes.
_EARLIER = 0.4


class Sensors:
    """The combinations of the state that the observations measure, about some `mode`.

    The log-likelihood's curvature is a sum of w h h' over their loadings h, with
    weights w that vary in time. So two sums of it over time have generalised
    eigenvectors that separate the sensors. A mistake would only steer worse.

    Attributes
    ----------
    loadings : (d, d) array
        The readings of a state are ``x @ loadings``.
    moves : (d, d) array
        Each row changes one reading by 1, and no other.
    is_seen : (d,) bool array
        False for the readings that only complete the basis.
    """

    def __init__(self, lineariser: Lineariser, mode: Guess) -> None:
        self.lineariser, self._mode = lineariser, mode.observed(lineariser.nsteps)
        # Along a typical time's factor, steps suit any units and any correlation.
        factors = self._mode.factor(slice(lineariser.d, None))
        volumes = np.log(np.einsum("tii->ti", factors)).sum(axis=1)
        factor = factors[np.argsort(volumes)[len(volumes) // 2]]
        bends = _curvatures(lineariser, self._mode.mean, factor)
        sizes, axes = np.linalg.eigh(bends.sum(axis=0))
        white = axes / np.sqrt(np.maximum(abs(sizes), _UNSEEN))
        uneven = np.tensordot(np.linspace(1, 2, len(bends)), bends, 1)
        ratios, turn = np.linalg.eigh(white.T @ uneven @ white)
        self.moves, self.is_seen = (factor @ white @ turn).T, abs(ratios) > 0.5
        self.loadings = np.linalg.inv(self.moves)

    def approximate(
        self, guess: Guess, rounds: int = _ROUNDS, foresight: Array | float = 1.0
    ) -> Approximation | None:
        """Go towards the nearest mode, by steps that their curvature keeps short.

        It needs no `Cost`, so it also serves a guide with less than full `foresight`.
        """
        with np.errstate(all="ignore"):
            for number in range(1, rounds + 1):
                model = self._reweighted(guess)
                found = solved(self.lineariser, guess, model, number, foresight)
                if found is None or distance(guess, found.guess) <= SETTLED:
                    break
                guess = found.guess
        return found

    def follow(self, scout: Guess, shift: Array | float = 0.0) -> Guess:
        """Draw a scout's path to the data, which in many coordinates it loses."""
        lineariser = self.lineariser
        scout = self.start_at(self.path_of(scout) + shift)
        for number in range(1, _ROUNDS + 1):
            with np.errstate(all="ignore"):
                model = self._reweighted(scout)
                loose = model._replace(root=_LOOSE * model.root)
                found = solved(lineariser, scout, loose, number)
            if found is None:
                break
            scout = through(lineariser, found.guess.observed(lineariser.nsteps))
        return scout

    def followers(self, mode: Guess, follower: Guess) -> list[Guess]:
        """Return a `follower`, and paths that follow other data where sensors conflict.

        They start on all sides of a `mode`, as far from it as the follower goes.
        """
        gaps = (self.path_of(follower) - self.path_of(mode))[:, self.is_seen]
        reach, paths = np.linalg.norm(gaps, axis=1).max(), [follower]
        for axis in np.eye(len(self.moves))[self.is_seen]:
            for shift in reach * axis, -reach * axis:
                path = self.follow(mode, shift)
                if self.runs_apart(path, paths).any(axis=1).all():
                    paths.append(path)
        return paths

    def read(self, guess: Guess) -> Guess:
        """Return a guess at the readings, at the times of the observations."""
        mean, cov, *_ = guess.observed(self.lineariser.nsteps)
        twice = np.kron(np.eye(2), self.loadings)
        return Guess(mean @ twice, twice.T @ cov @ twice, np.ones(len(self.moves)))

    def path_of(self, guess: Guess) -> Array:
        """Return its (T, d) mean readings."""
        return guess.mean[:: self.lineariser.nsteps, len(self.moves) :] @ self.loadings

    def start_at(self, readings: Array) -> Guess:
        """Return a start with some (T, d) readings, and the mode's spread."""
        mean, mode = pairs_of(readings @ self.moves), self._mode
        return through(self.lineariser, Guess(mean, mode.cov, mode.unit))

    def crossings(self, mode: Guess, others: list[Guess]) -> list[Guess]:
        """Return starts that leave a `mode` in one sensor, as some other path does.

        A scout follows all the shifts, and the posterior may take only some of them.
        """
        runs, starts = self.runs_apart(mode, others), []
        for k in np.flatnonzero(runs.any(axis=0)):
            other = others[runs[:, k].argmax()]
            for path in other, other.delayed(-steps_earlier(mode)):
                readings = self.path_of(mode)
                readings[:, k] = self.path_of(path)[:, k]
                starts.append(self.start_at(readings))
        return starts

    def runs_apart(self, guess: Guess, others: list[Guess]) -> Array:
        """Count, by other path and sensor, the times within a run far from a guess."""
        own, *paths = map(self.read, [guess, *others])
        apart = np.array([each.is_apart_from(own) for each in paths]) & self.is_seen
        return ndimage.minimum_filter1d(apart, RUN, axis=1, mode="constant").sum(axis=1)

    def _reweighted(self, guess: Guess) -> Linear:
        """Fit the linear model, with the curvature that `_TAIL` asks of each sensor."""
        model, x = self.lineariser.fit(guess), slice(len(self.moves), -1)
        H, slopes = model.potential[:, x, x], model.potential[:, x, -1] @ self.moves.T
        bends = np.einsum("tkj,kj->tk", self.moves @ H, self.moves)
        lacking = np.maximum(slopes**2 / _TAIL - bends, 0.0)
        H += self.loadings * lacking[:, None] @ self.loadings.T
        return model


def steps_earlier(mode: Guess) -> int:
    """Return by how many sub-steps a scout's path is moved, for a second start."""
    return math.ceil(_EARLIER * mode.memory())


def _curvatures(lineariser: Lineariser, pairs: Array, factor: Array) -> Array:
    """Return minus the log-likelihood's Hessians at `pairs`, in units of a `factor`."""
    d, bends = len(factor), []
    offsets = np.pad(_STEP * stencil(d) @ factor.T, [(0, 0), (d, 0)])
    for rows in chunks(len(pairs), offsets.size):
        with np.errstate(all="ignore"):
            values = lineariser.likelihood(rows.start, pairs[rows, None] + offsets)
        values[~np.isfinite(values).all(axis=1)] = 0.0
        bends.append(differences(values, d)[1])
    return np.concatenate(bends) / _STEP**2
