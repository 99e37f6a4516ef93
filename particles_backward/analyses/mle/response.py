"""The second phase of the noisy route: a quadratic through all values near the maximum.

This is response surface methodology (Box and Wilson, 1951). Ionides and others (2017)
take the Monte Carlo error of a likelihood's maximum from such a regression.
"""

from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from ...base.arrays import Array
from ...filters.lookahead.approximation import ROUGH
from .ascent import TrustRegion
from .frame import INFORMATION_PRECISION, NEAR, PRECISION, Estimate, Frame, Note
from .gradients import TRACKING
from .loglik import LogLikelihood
from .regression import Regression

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
# It may take so many first rounds in any case, and at most so many points and rounds.
_FIRST_ROUNDS, _POINTS, _ROUNDS = 4, 1200, 25
# Once the points have run out, the centre may still move for so many rounds.
_LAST_ROUNDS = 4

# The `Regression.decay` that is usual, until it has been measured.
_USUAL_DECAY = 0.15

# A regression is repeated on its own axes until no curvature changes by this share. It
# is steady from one round to the next within the second figure.
_SAME, _STEADY = 0.2, 0.3

# The estimate's Monte Carlo variance may be so many times what is due in one direction.
_UNEVEN = 2.0

# An estimate whose points have run out stands, unless they are so many times noisier
# than trial runs showed. Then some filters fail, or no polynomial fits.
_WILD = 10.0

# The least and the most by which a round adds to the points, as a share of them.
_GROWTH = (0.15, 1.0)


def _first_round(size: int) -> int:
    """Return how many points give a first idea of a quadratic: twice its terms."""
    return 8 + (size + 1) * (size + 2)


def fewest_points(size: int) -> int:
    """Return the values that a regression on so many axes may take in any case."""
    return min(_FIRST_ROUNDS * _first_round(size), _POINTS)


def _radius_for(decay: float) -> float:
    """Return the radius at which terms of higher degree are about as large."""
    return min(_RADIUS, 0.9 / np.sqrt(decay))


class _Quadratic(NamedTuple):
    """The derivatives at a frame's centre, and their Monte Carlo errors."""

    gradient: Array
    information: Array
    gradient_cov: Array
    information_error: float
    noise: float  # the variance of what it leaves
    decay: float  # how far from quadratic it is; see `Regression`

    def shortfall(self) -> float:
        """Return by what factor the points should grow."""
        worst = np.linalg.eigvalsh(np.nan_to_num(self.gradient_cov)).max(initial=0)
        variance = max(np.diag(self.gradient_cov).mean(), worst / _UNEVEN)
        information = (self.information_error / INFORMATION_PRECISION) ** 2
        return max(variance / PRECISION**2, information)


class _Design:
    """The `points` so far, and their `values`. New ones lie within a `radius`."""

    def __init__(self) -> None:
        self.points: list[Array] = []
        self.values: list[float] = []
        self.radius = _radius_for(_USUAL_DECAY)
        self._window = 1.5 * _RADIUS  # points beyond it are left out

    def add_batch(self, loglik: LogLikelihood, frame: Frame) -> None:
        """Take some values under one seed. One point in four is on the rim.

        The others lie about half-way, where they tell a slope best from a cubic term.
        """
        z = loglik.rng.standard_normal((2, frame.size))
        lengths = self.radius * loglik.rng.uniform(0.3, 0.6, 2)
        if len(self.points) % (2 * _BATCH) == 0:
            lengths[0] = self.radius
        steps = (z * (lengths / np.linalg.norm(z, axis=1))[:, None]) @ frame.axes.T
        excess = np.abs(steps[:, loglik.space.bounded]).max(axis=1, initial=0)
        steps /= np.maximum(excess / _LOG_RADIUS, 1.0)[:, None]
        points = frame.u + np.vstack([steps, -steps])
        self.values += list(loglik.renewed().at(points))
        self.points += list(points)

    def near(self, frame: Frame) -> tuple[Array, Array, Array]:
        """Return the coordinates, values and batches of the points that count."""
        z, values = frame.coordinates(self.points - frame.u), np.array(self.values)
        kept = np.isfinite(values) & (np.linalg.norm(z, axis=1) < self._window)
        kept &= values > values.max(initial=-np.inf, where=kept) - _DEPTH - frame.size
        return z[kept], values[kept], np.flatnonzero(kept) // _BATCH

    def plan(self, frame: Frame, found: _Quadratic) -> int:
        """Choose the radius near a maximum, and return how many points to add."""
        due = _radius_for(found.decay)
        if due < 0.8 * self.radius:  # far points would bend the polynomial
            self.radius, self._window = due, 1.3 * due
            return _first_round(frame.size)
        self.radius, missing = min(due, self._window / 1.3), found.shortfall() - 1
        known = len(self.near(frame)[0])
        return int(known * np.clip(missing, *_GROWTH)) if missing > 0 else 0


def refine(loglik: LogLikelihood, frame: Frame, note: Note) -> Estimate:
    """Return the maximum near a frame, on the axes of the fitted information.

    Filters that have lost track of the data are given no time.
    """
    design, region, wanted = _Design(), TrustRegion(1), _first_round(frame.size)
    affordable = MOVES / (loglik.ledger.moves * loglik.N)
    most = np.clip(affordable, fewest_points(frame.size), _POINTS)
    estimate, slack = Estimate.unsettled(frame), 0.2 + 4 * np.sqrt(loglik.variance)
    spare = _LAST_ROUNDS if loglik.variance < TRACKING**2 * np.sqrt(loglik.units) else 0
    for _ in range(_ROUNDS):
        spare -= len(design.points) >= most
        if estimate.is_stationary or spare <= 0:
            break
        loglik = loglik.near(estimate.frame.u, ROUGH)
        for _ in np.arange(0, min(wanted, most - len(design.points)), _BATCH):
            design.add_batch(loglik, estimate.frame)
        frame, found, is_steady = _regress(design, estimate.frame, loglik.variance)
        estimate, wanted = Estimate.unsettled(frame), _first_round(frame.size)
        if found is None:
            continue
        step, is_last = found.gradient, False
        if is_steady and step @ step < 1:
            wanted = design.plan(frame, found)
            is_sound = found.noise < _WILD * loglik.variance
            is_last = not wanted or (len(design.points) >= most and is_sound)
        else:
            region.radius = min(region.radius, design.radius)
            step = region.step(loglik, frame, step, slack)
        is_near = np.abs(step).max() < NEAR
        estimate = Estimate.of(
            frame.moved(step), found.gradient_cov, is_last and is_near
        )
        note(estimate.frame.u)
    return estimate


def _regress(
    design: _Design, frame: Frame, variance: float
) -> tuple[Frame, _Quadratic | None, bool]:
    """Return the regression's frame, its fit on those axes, and whether it held."""
    for turn, stretch in enumerate((3.0, 1.5, 1.5)):
        z, values, batches = design.near(frame)
        if len(z) < _first_round(frame.size) / 2:  # the others died, or are far
            return frame._replace(axes=frame.axes / (1 if turn else 2)), None, False
        with threadpool_limits(1, "blas"):  # the last digits depend on the threads
            found = _fit(z, values, batches, variance)
        frame, axes = frame.whitened(found.information, stretch, stretch)
        change = np.abs(np.linalg.eigvalsh(found.information) - 1).max()
        if frame.size < len(axes):
            return frame, None, False
        if change < _SAME:
            break
    gradient, cov = found.gradient @ axes, axes.T @ found.gradient_cov @ axes
    return frame, found._replace(gradient=gradient, gradient_cov=cov), change < _STEADY


def _fit(z: Array, values: Array, batches: Array, variance: float) -> _Quadratic:
    """Fit what the frame's own quadratic leaves of some values."""
    (n, q), excess = z.shape, values + (z**2).sum(axis=1) / 2
    fit = Regression(z, excess - np.median(excess), batches, variance)
    linear = fit.coefficients(z, 1)
    squares = fit.coefficients((z[:, :, None] * z[:, None]).reshape(n, -1), 2)
    # Stopping as soon as a few batches happen to agree would understate the error.
    cov = linear.shares.T @ linear.shares * (1 + 10 / len(linear.shares))
    error = 2 * np.sqrt(abs(squares.variance[:: q + 1].mean()))
    information = np.eye(q) - 2 * squares.value.reshape(q, q)
    return _Quadratic(
        linear.value, information, cov, error, np.mean(fit.residuals**2), fit.decay
    )
