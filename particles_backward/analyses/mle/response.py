"""The top of a noisy likelihood, by regression on all that has been seen near it.

This is response surface methodology (Box and Wilson, 1951). Ionides and others (2017)
take the Monte Carlo error of a likelihood's maximum from such a regression.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...base.arrays import Array
from ...filters.lookahead.approximation import ROUGH
from .frame import Frame
from .regression import Regression
from .scores import Scores
from .summit import BEND_PRECISION, PRECISION, Top, no_lower
from .surface import Surface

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

# The search stops after so many rounds, so many points, or so many moves of a particle,
# which take about a minute.
_ROUNDS, _POINTS, _MOVES = 25, 1200, 3e9


class Quadratic(NamedTuple):
    """The slope and the bend at a frame's centre, and their Monte Carlo errors."""

    slope: Array
    bend: Array
    slope_cov: Array
    bend_error: float
    decay: float  # how far from quadratic it is; see `Regression`

    def shortfall(self) -> float:
        """Return by what factor the points should grow."""
        slope = np.diag(self.slope_cov).mean() / PRECISION**2
        return max(slope, (self.bend_error / BEND_PRECISION) ** 2)


class Values:
    """The log-likelihood at some points."""

    def __init__(self, surface: Surface) -> None:
        self.surface = surface
        self.points: list[Array] = []
        self.seen: list[Any] = []
        self.window = 1.5 * _RADIUS  # points beyond it are left out

    def first_round(self, size: int) -> int:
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

    def regress(self, z: Array, values: Array, batch: Array) -> Quadratic:
        """Fit what the frame's own quadratic leaves of them."""
        high, q = values > values.max() - _DEPTH - z.shape[1], z.shape[1]
        z, excess = z[high], values[high] + (z[high] ** 2).sum(axis=1) / 2
        y = (excess - np.median(excess))[:, None]
        fit = Regression(z, y, batch[high], self.surface.variance, [10.0, 3.0, 0.5])
        slope = fit.coefficients(z, 1)
        squares = fit.coefficients((z[:, :, None] * z[:, None]).reshape(len(z), -1), 2)
        bend = np.eye(q) - 2 * squares.value.reshape(q, q)
        doubt = 4 * squares.doubt[:: q + 1]
        return _quadratic(slope.value[:, 0], slope.shares[..., 0], bend, doubt, fit)


class Gradients(Values):
    """The score at some points."""

    def first_round(self, size: int) -> int:
        """See `Values.first_round`."""
        return 8 + 2 * size

    def radius(self, size: int, decay: float) -> float:
        """See `Values.radius`. Only the curvature gains by a larger one."""
        return min(super().radius(size, decay), 1.5 * np.sqrt(size))

    def observe(self, frame: Frame, batch: Array) -> None:
        """See `Values.observe`. They are kept as gradients in `u`."""
        scores = [Scores(self.surface.renewed())(u, frame.axes) for u in batch]
        self.seen += list(scores @ frame.coordinates(frame.u + np.eye(len(frame.u))).T)
        self.points += list(batch)

    def near(self, frame: Frame) -> tuple[Array, Array, Array]:
        """See `Values.near`."""
        z, gradients, _ = super().near(frame)
        return z, gradients @ frame.axes, np.arange(len(z))

    def regress(self, z: Array, values: Array, batch: Array) -> Quadratic:
        """See `Values.regress`."""
        sizes = np.linalg.norm(values + z, axis=1)
        tame = sizes < max(1.0, 5 * np.median(sizes))  # a score may blow up at an edge
        z = z[tame]
        fit = Regression(z, values[tame] + z, batch[tame], 0.0, [3.0, 1.0])
        slope, turn = fit.coefficients(np.ones((len(z), 1)), 0), fit.coefficients(z, 1)
        bend = np.eye(z.shape[1]) - (turn.value + turn.value.T) / 2
        return _quadratic(slope.value[0], slope.shares[:, 0], bend, turn.doubt, fit)


def _quadratic(
    slope: Array, slope_shares: Array, bend: Array, doubt: Array, fit: Regression
) -> Quadratic:
    bend_error = np.sqrt(abs(doubt.mean()))
    # Stopping as soon as a few batches happen to agree would understate the error.
    cov = slope_shares.T @ slope_shares * (1 + 10 / len(slope_shares))
    return Quadratic(slope, bend, cov, bend_error, fit.decay)


def by_regression(
    sample: Values,
    frame: Frame,
    bounded: Array,
    moves: float,
    note: Callable[[Array], None],
) -> Top:
    """Return the top of a noisy surface, whose particles each make so many `moves`."""
    most = np.clip(
        _MOVES / (moves * sample.surface.N), 4 * sample.first_round(frame.size), _POINTS
    )
    first, wanted, radius = frame.u, 0.0, sample.radius(frame.size, 0.15)
    top = Top(frame, np.zeros((len(frame.u),) * 2), False)
    for _ in range(_ROUNDS):
        if not frame.size or len(sample.points) >= most:
            break
        n = min(wanted or sample.first_round(frame.size), most - len(sample.points))
        sample.surface = sample.surface.near(frame.u).but(settled=ROUGH)
        for _ in range(0, int(np.ceil(n)), _BATCH):
            sample.observe(frame, _design(frame, radius, bounded, sample))

        start = frame
        frame, found = _refit(sample, frame)
        moved = np.linalg.norm(start.coordinates(frame.u[None]))
        if moved > 1:  # a polynomial is not to be trusted beyond its points
            end = start.u + (frame.u - start.u) * min(1, radius / moved)
            slack = 0.2 + 4 * np.sqrt(sample.surface.variance)
            frame = frame._replace(u=no_lower(sample.surface, start.u, end, slack))
        note(frame.u)
        if found is None:
            top = top._replace(frame=frame, settled=False)
            continue
        curvatures = np.linalg.eigvalsh(found.bend)
        settled = bool(moved < 1 and np.abs(curvatures - 1).max() < 0.3)
        top = Top(frame, frame.axes @ found.slope_cov @ frame.axes.T, settled)
        if settled and frame.is_far_from(first):  # other filters may suit it better
            return top._replace(settled=False)
        due = sample.radius(frame.size, found.decay)
        if settled and due < 0.8 * radius:  # far points would bend the polynomial
            radius, sample.window, wanted = due, 1.3 * due, 0
            continue
        radius = min(due, sample.window / 1.3)
        if settled and found.shortfall() <= 1:
            break
        known = len(sample.near(frame)[0])
        wanted = known * np.clip(found.shortfall() - 1, 0.15, 1.0) if settled else 0
    return top._replace(frame=frame, settled=top.settled or not frame.size)


def _design(frame: Frame, radius: float, bounded: Array, sample: Values) -> Array:
    """Return a batch of points, of which one in four is on the rim.

    The others lie about half-way, where they tell a slope best from a cubic term.
    """
    rng = sample.surface.rng
    z, lengths = rng.standard_normal((2, frame.size)), radius * rng.uniform(0.3, 0.6, 2)
    if len(sample.points) % (2 * _BATCH) == 0:
        lengths[0] = radius
    steps = (z * (lengths / np.linalg.norm(z, axis=1))[:, None]) @ frame.axes.T
    excess = np.abs(steps[:, bounded]).max(axis=1, initial=0) / _LOG_RADIUS
    steps /= np.maximum(excess, 1.0)[:, None]
    return frame.u + np.vstack([steps, -steps])


def _refit(sample: Values, frame: Frame) -> tuple[Frame, Quadratic | None]:
    """Move to the regression's top, and return its quadratic if that is known there."""
    for turn in range(3):
        z, seen, batch = sample.near(frame)
        if len(z) < sample.first_round(frame.size) / 2:  # the others died, or are far
            return frame._replace(axes=frame.axes / (1 if turn else 2)), None
        with threadpool_limits(1, "blas"):  # the last digits depend on the threads
            found = sample.regress(z, seen, batch)
        stretch = 1.5 if turn else 3.0
        frame, step = frame.fitted(found.slope, found.bend, 2.0 / (1 + turn), stretch)
        if len(step) < len(found.slope):
            return frame, None
        if (
            np.linalg.norm(step) < 0.1
            and np.abs(found.bend - np.eye(len(step))).max() < 0.2
        ):
            break
    return frame, found
