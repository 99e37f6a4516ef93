"""Statistical linearisation of the user's model, around a guess at the posterior."""

import functools
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_finite, as_states, coordinates
from ...base.differences import differences, stencil
from ...base.interfaces import Model
from ...reading.calls import methods
from ...reading.data.series import Series
from ...tracing import Batch
from .dynamics import NoisyMoves, Outcomes, read_dynamics, whole_coordinates
from .guess import SIGMA_POINT, Guess, around, chunks
from .linear import Linear, inverse_transposed

# The linear model does not round, and so misses a count by about this variance.
# Steering more sharply than that gives rare particles huge weights.
_BLUR = 0.5


def _likelihood(ssm: Model, data: Series, t: int, xp: Array, x: Array) -> list[Array]:
    return [methods.log_observation(ssm, data, t, xp, x)]


# A second difference under this share of a log-likelihood may be rounding.
_ROUNDING = 1e-9

# Points along a line: enough to show a heavy tail that begins halfway.
_ALONG = 7


class Hints(NamedTuple):
    """What was found of a model under other parameters. Wrong ones only steer worse."""

    used: Array | None = None
    draws: int | None = None


class Lineariser:
    """Evaluates one model at all its times. `X` holds a few states, all finite.

    Attributes
    ----------
    moves : GaussianMoves or NoisyMoves
    whole : (2d,) bool array
        The coordinates of ``(xp, x)`` that are counts or outcomes. PY gets them whole.
    complete : bool
        Whether the last fit found the likelihood defined at every time.
    """

    def __init__(
        self,
        ssm: Model,
        data: Series,
        X: Array,
        hints: Hints | None = None,
        outcomes: Outcomes = (),
    ) -> None:
        self.ssm, self.data, self.states = ssm, data, X
        self.complete = True
        self.T, self.d = len(data), coordinates(X).shape[1]
        used, draws = hints or Hints()
        self.moves = read_dynamics(ssm, self.T, X, draws, outcomes)
        self.nsteps = self.moves.nsteps
        whole = whole_coordinates(X) & isinstance(self.moves, NoisyMoves)
        self.whole = np.tile(whole, 2)
        self._counts = self.whole & (not outcomes)
        self._likelihoods = Batch(_likelihood, (ssm, data), range(1, self.T), [X, X])
        #: The coordinates of ``(xp, x)`` on which the observations depend.
        #: Those `used` under other parameters are kept if they are all of x.
        all_of_x = used is not None and np.count_nonzero(used >= self.d) == self.d
        self.used = used if all_of_x else None

    def hints(self) -> Hints:
        """Return what saves time under other parameters."""
        return Hints(self.used, getattr(self.moves, "draws", None))

    def rounded(self, points: Array) -> Array:
        """Return the nearest pairs of states that the model could have."""
        return (
            np.where(self.whole, points.round(), points) if self.whole.any() else points
        )

    def likelihood(self, first: int, points: Array) -> Array:
        """Return (k, n) log-likelihoods at (k, n, 2d) pairs, for times from `first`."""
        points = self.rounded(points)
        if first:
            return self._likelihoods(first, points)[..., 0]
        x = as_states(points[0, :, self.d :].copy(), self.states)
        start = methods.log_observation(self.ssm, self.data, 0, None, x)[None]
        return (
            np.concatenate([start, self.likelihood(1, points[1:])])
            if len(points) > 1
            else start
        )

    def is_concave(self, a: Guess, b: Guess, times: Array) -> bool:
        """Tell whether the log-likelihood is so between two guesses, at `times`."""
        start, end = (each.observed(self.nsteps).mean[:, None] for each in (a, b))
        points = start + np.linspace(0, 1, _ALONG)[:, None] * (end - start)
        with np.errstate(all="ignore"):
            values = self.likelihood(0, points)[times]
            bends = np.diff(values, 2)
            return bool((bends <= _ROUNDING * (1 + np.abs(values[:, 1:-1]))).all())

    def fit(self, guess: Guess) -> Linear:
        """Return the linear model, for offsets from the guess's mean."""
        size = 2 * self.d + 1
        potential = np.zeros((len(guess.mean), size, size))
        potential[:: self.nsteps] = self._potentials(guess.observed(self.nsteps))
        return Linear(*self.moves.fit(guess), potential)

    def _potentials(self, guess: Guess) -> Array:
        T, size = self.T, 2 * self.d
        if self.used is None:
            self.used = self._find_used(guess)
        potential, used = np.zeros((T, size + 1, size + 1)), self.used
        steps, places = SIGMA_POINT * guess.factor(used), np.append(used, size)
        k, self.complete = len(used), True
        offsets = np.vstack([stencil(k), 2 * stencil(k)[1 : 2 * k + 1]])
        whole = np.flatnonzero(self._counts[used]) if self._counts.any() else None
        # A stencil about a count of zero would reach below it.
        centre = np.where(
            self._counts & (abs(guess.mean) < 1), 1.0, self.rounded(guess.mean)
        )
        for rows in chunks(T, len(offsets) * size):
            at = functools.partial(self.likelihood, rows.start)
            values = around(at, centre[rows], steps[rows], offsets, used, 2 * k, whole)
            self.complete &= all_finite(values[:, : -2 * k])
            potential[rows, places[:, None], places] = _quadratic(values, steps[rows])
        if whole is None:
            return potential
        return _blurred(_shifted(potential, guess.mean - centre), used[whole])

    def _find_used(self, guess: Guess) -> Array:
        """Tell which coordinates matter. A mistake would only steer worse."""
        size = 2 * self.d
        steps = np.sqrt(np.einsum("tii->ti", guess.cov)) + 1e-3 * np.tile(guess.unit, 2)
        steps = np.maximum(steps, self.whole) * (self._counts | ~self.whole)
        matters = np.zeros(size, bool)
        for rows in chunks(self.T, (size + 1) * size):
            # Not the mean itself, where a product of coordinates may vanish.
            shifts = (np.eye(size + 1, size, -1) + 0.25) * steps[rows, None]
            values = self.likelihood(rows.start, guess.mean[rows, None] + shifts)
            same = (values[:, 1:] == values[:, :1]) | np.isnan(values[:, :1])
            matters |= ~same.all(axis=0)
        if self.nsteps > 1:  # the linear model has forgotten xp by then
            matters[: self.d] = False
        return np.flatnonzero(matters) if matters.any() else np.array([self.d])


def _shifted(potential: Array, shift: Array) -> Array:
    """Return the same quadratics, for offsets from points `shift` further on."""
    move = np.tile(np.eye(potential.shape[1]), (len(potential), 1, 1))
    move[:, :-1, -1] = shift
    return move.transpose(0, 2, 1) @ potential @ move


def _blurred(potential: Array, whole: Array) -> Array:
    """Return the quadratics as if `whole` coordinates were seen with more noise."""
    rows = potential[:, whole]
    inner = rows[:, :, whole] + np.eye(len(whole)) / _BLUR
    lost = rows.transpose(0, 2, 1) @ np.linalg.solve(inner, rows)
    lost[:, -1, -1] = 0.0  # the value at the guess stays true
    return potential - lost


def _quadratic(values: Array, steps: Array) -> Array:
    """Fit concave quadratics to a stencil, and then to its axes twice as far out."""
    T, k, _ = steps.shape
    values, up, down = np.split(values, [-2 * k, -k], axis=1)
    values = np.where(np.isfinite(values).all(axis=1, keepdims=True), values, 0.0)
    slope, H = differences(values, k)
    # Under heavy tails it bends less farther out. Twisting by the sharper bend would
    # leave the tails to rare particles of huge weight.
    bends = np.einsum("tii->ti", H)
    share = (2 * values[:, :1] - up - down) / (4 * bends)
    is_bent = np.abs(bends) > _ROUNDING * (1 + np.abs(values[:, :1]))
    share = np.where(is_bent & (share > 0) & (share < 1), np.maximum(share, 0.25), 1.0)
    slope, H = slope * share, H * np.sqrt(share[:, :, None] * share[:, None])
    # A convex part could make the steered noise improper, so it is dropped.
    if k == 1:
        H = np.maximum(H, 0.0)
    else:
        curvatures, axes = np.linalg.eigh(H)
        H = axes * np.maximum(curvatures, 0.0)[:, None] @ axes.transpose(0, 2, 1)
    to_offsets, Q = inverse_transposed(steps), np.empty((T, k + 1, k + 1))
    Q[:, :k, :k] = to_offsets @ H @ to_offsets.transpose(0, 2, 1)
    Q[:, :k, k] = Q[:, k, :k] = (to_offsets @ -slope[..., None])[..., 0]
    Q[:, k, k] = -2 * values[:, 0]
    return Q
