"""Quadratics of a noisy likelihood, by regression on all that has been seen near.

This is response surface methodology (Box and Wilson, 1951). Ionides and others (2017)
take the Monte Carlo error of a likelihood's maximum from such a regression.
"""

from itertools import count
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...base.arrays import Array
from ...filters.lookahead.approximation import ROUGH
from .ascent import BEND_PRECISION, PRECISION, Quadratic
from .frame import Frame
from .regression import Regression
from .scores import Scores
from .surface import Surface
from .verdict import curving

# Points that share a seed, in opposite pairs.
_BATCH = 4

# Points lie up to so many standard errors out. That is the best for precision, and less
# is taken where the likelihood is far from quadratic.
_RADIUS = 4.0

# A bounded parameter goes no further than this on the log scale, where it soon leaves
# any polynomial behind.
_LOG_RADIUS = 1.5

# A value that is this far below the highest is left out.
_DEPTH = 20.0

#: A regression takes so many moves of a particle at most: about a minute.
MOVES = 3e9
# It takes at least so many first rounds, and at most so many points.
_FIRST_ROUNDS, _POINTS = 4, 1200

# The `Regression.decay` that is usual, until it has been measured.
_USUAL_DECAY = 0.15

# A regression is repeated on its own axes until no curvature changes by this share. It
# is steady from one round to the next within the second figure.
_SAME, _STEADY = 0.2, 0.3

# The curvature is that of the top within so many standard errors of it.
_NEAR = 0.3

# The top's Monte Carlo variance may be so many times what is due in one direction.
_UNEVEN = 2.0

# No number of points would follow a curved ridge, so it is looked for this often.
_PATIENCE = 5

# The least and the most by which a round adds to the points, as a share of them.
_GROWTH = (0.15, 1.0)


def fewest_points(size: int) -> int:
    """Return the values that a regression on so many axes may take in any case."""
    return _FIRST_ROUNDS * Values.first_round(size)


class _Fitted(NamedTuple):
    """The slope and the bend at a frame's centre, and their Monte Carlo errors."""

    slope: Array
    bend: Array
    slope_cov: Array
    bend_error: float
    decay: float  # how far from quadratic it is; see `Regression`

    def shortfall(self) -> float:
        """Return by what factor the points should grow."""
        worst = np.linalg.eigvalsh(np.nan_to_num(self.slope_cov)).max(initial=0)
        slope = max(np.diag(self.slope_cov).mean(), worst / _UNEVEN) / PRECISION**2
        return max(slope, (self.bend_error / BEND_PRECISION) ** 2)


class Values:
    """The log-likelihood at some points."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.points: list[Array] = []
        self.seen: list[Any] = []
        self.window = 1.5 * _RADIUS  # points beyond it are left out

    @staticmethod
    def first_round(size: int) -> int:
        """Return how many points give a first idea of a quadratic."""
        return 8 + (size + 1) * (size + 2)

    def radius(self, size: int, decay: float) -> float:
        """Return how far out points should lie, given a `Regression.decay`."""
        return min(_RADIUS, 0.9 / np.sqrt(decay))  # there the higher terms are alike

    def observe(self, frame: Frame, batch: Array) -> None:
        """Add some points, under one seed."""
        self.seen += map(self.surface.renewed(), batch)
        self.points += list(batch)

    def near(self, frame: Frame) -> tuple[Array, Array, Array]:
        """Return the coordinates, observations and batches of the points that count."""
        z, seen = frame.coordinates(np.array(self.points)), np.array(self.seen)
        kept = np.isfinite(seen.reshape(len(z), -1)).all(axis=1)
        kept &= np.linalg.norm(z, axis=1) < self.window
        return z[kept], seen[kept], np.flatnonzero(kept) // _BATCH

    def regress(self, z: Array, values: Array, batch: Array) -> _Fitted:
        """Fit what the frame's own quadratic leaves of them."""
        high, q = values > values.max() - _DEPTH - z.shape[1], z.shape[1]
        z, excess = z[high], values[high] + (z[high] ** 2).sum(axis=1) / 2
        y = (excess - np.median(excess))[:, None]
        fit = Regression(z, y, batch[high], self.surface.variance, [10.0, 3.0, 0.5])
        slope = fit.coefficients(z, 1)
        squares = fit.coefficients((z[:, :, None] * z[:, None]).reshape(len(z), -1), 2)
        bend = np.eye(q) - 2 * squares.value.reshape(q, q)
        bend_variance = 4 * squares.variance[:: q + 1]
        return _fitted(
            slope.value[:, 0], slope.shares[..., 0], bend, bend_variance, fit
        )


class Gradients(Values):
    """The score at some points."""

    @staticmethod
    def first_round(size: int) -> int:
        """See `Values.first_round`."""
        return 8 + 2 * size

    def radius(self, size: int, decay: float) -> float:
        """See `Values.radius`. Only the curvature gains by a larger one."""
        return min(super().radius(size, decay), 1.5 * np.sqrt(size))

    def observe(self, frame: Frame, batch: Array) -> None:
        """See `Values.observe`. They are kept as gradients in `u`."""
        scores = [Scores(self.surface.renewed())(u, frame.axes) for u in batch]
        self.seen += list(scores @ frame.steps(np.eye(len(frame.u))).T)
        self.points += list(batch)

    def near(self, frame: Frame) -> tuple[Array, Array, Array]:
        """See `Values.near`."""
        z, gradients, _ = super().near(frame)
        return z, gradients @ frame.axes, np.arange(len(z))

    def regress(self, z: Array, values: Array, batch: Array) -> _Fitted:
        """See `Values.regress`."""
        sizes = np.linalg.norm(values + z, axis=1)
        tame = sizes < max(1.0, 5 * np.median(sizes))  # a score may blow up at an edge
        z = z[tame]
        fit = Regression(z, values[tame] + z, batch[tame], 0.0, [3.0, 1.0])
        slope, turn = fit.coefficients(np.ones((len(z), 1)), 0), fit.coefficients(z, 1)
        bend = np.eye(z.shape[1]) - (turn.value + turn.value.T) / 2
        return _fitted(slope.value[0], slope.shares[:, 0], bend, turn.variance, fit)


def _fitted(
    slope: Array,
    slope_shares: Array,
    bend: Array,
    bend_variance: Array,
    fit: Regression,
) -> _Fitted:
    bend_error = np.sqrt(abs(bend_variance.mean()))
    # Stopping as soon as a few batches happen to agree would understate the error.
    cov = slope_shares.T @ slope_shares * (1 + 10 / len(slope_shares))
    return _Fitted(slope, bend, cov, bend_error, fit.decay)


class Response:
    """A `Survey` by a growing `sample`, whose particles each make so many `moves`."""

    rounds = 25

    def __init__(self, sample: Values, frame: Frame, moves: float) -> None:
        self.sample, self.surface, self.start = sample, sample.surface, frame.u
        self.slack = 0.2 + 4 * np.sqrt(self.surface.variance)
        self._wanted, self._looks = sample.first_round(frame.size), count(1)
        self._most = np.clip(
            MOVES / (moves * self.surface.N), _FIRST_ROUNDS * self._wanted, _POINTS
        )
        self._radius = sample.radius(frame.size, _USUAL_DECAY)

    def value(self, u: Array) -> float:
        """See `Survey`."""
        return self.surface(u)

    def look(self, frame: Frame) -> Quadratic | None:
        """See `Survey`."""
        sample, room = self.sample, self._most - len(self.sample.points)
        self.surface = sample.surface = self.surface.near(frame.u).but(settled=ROUGH)
        for _ in range(0, int(np.ceil(min(self._wanted, room))), _BATCH):
            sample.observe(frame, _design(frame, self._radius, sample))
        self._wanted = sample.first_round(frame.size)
        frame, found, is_steady = _regress(sample, frame)
        if (
            next(self._looks) % _PATIENCE == 0
            and curving(self.surface, frame) is not None
        ):
            return None
        if found is None:
            return Quadratic(frame, np.zeros(frame.size), np.eye(frame.size), False)
        local = Quadratic(frame, found.slope, found.slope_cov, False, self._radius)
        if not (is_steady and np.linalg.norm(found.slope) < 1):
            return local
        if frame.is_far_from(self.start):  # other filters may suit it better
            return None
        is_enough = self._plan(frame, found) or len(sample.points) >= self._most
        return local._replace(is_final=is_enough and np.abs(found.slope).max() < _NEAR)

    def _plan(self, frame: Frame, found: _Fitted) -> bool:
        """Choose the next points near a top, and tell whether none are needed."""
        sample, due = self.sample, self.sample.radius(frame.size, found.decay)
        if due < 0.8 * self._radius:  # far points would bend the polynomial
            self._radius, sample.window = due, 1.3 * due
            return False
        self._radius, missing = min(due, sample.window / 1.3), found.shortfall() - 1
        known = len(sample.near(frame)[0])
        self._wanted = int(known * np.clip(missing, *_GROWTH)) if missing > 0 else 0
        return missing <= 0


def _design(frame: Frame, radius: float, sample: Values) -> Array:
    """Return a batch of points, of which one in four is on the rim.

    The others lie about half-way, where they tell a slope best from a cubic term.
    """
    rng, bounded = sample.surface.rng, sample.surface.space.bounded
    z, lengths = rng.standard_normal((2, frame.size)), radius * rng.uniform(0.3, 0.6, 2)
    if len(sample.points) % (2 * _BATCH) == 0:
        lengths[0] = radius
    steps = (z * (lengths / np.linalg.norm(z, axis=1))[:, None]) @ frame.axes.T
    excess = np.abs(steps[:, bounded]).max(axis=1, initial=0) / _LOG_RADIUS
    steps /= np.maximum(excess, 1.0)[:, None]
    return frame.u + np.vstack([steps, -steps])


def _regress(sample: Values, frame: Frame) -> tuple[Frame, _Fitted | None, bool]:
    """Return the regression's frame, its fit on those axes, and whether it held."""
    for turn, stretch in enumerate((3.0, 1.5, 1.5)):
        z, seen, batch = sample.near(frame)
        if len(z) < sample.first_round(frame.size) / 2:  # the others died, or are far
            return frame._replace(axes=frame.axes / (1 if turn else 2)), None, False
        with threadpool_limits(1, "blas"):  # the last digits depend on the threads
            found = sample.regress(z, seen, batch)
        frame, axes = frame.rescaled(found.bend, stretch, stretch)
        change = np.abs(np.linalg.eigvalsh(found.bend) - 1).max()
        if frame.size < len(axes):
            return frame, None, False
        if change < _SAME:
            break
    slope, cov = found.slope @ axes, axes.T @ found.slope_cov @ axes
    return frame, found._replace(slope=slope, slope_cov=cov), bool(change < _STEADY)
