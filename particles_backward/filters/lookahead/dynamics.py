"""The linear fit of a model's moves, ``u[t] = drift[t] @ [u[t-1], 1] + root[t] @ z``.

Any move is a function of the state and of normal noise z, and is fitted in both. A
Gaussian one is linear in z already, so its mean and its root are read off its law.
"""

import collections
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import state_space_models as ssms

from ...base.arrays import Array, converted, coordinates, floating, is_whole
from ...base.differences import stencil
from ...reading.calls import methods
from ...reading.calls.chained import first_restart
from ...reading.calls.errors import dated
from ...reading.calls.noises import (
    Given,
    Smooth,
    is_steerable,
    move_by,
    require_steerable,
)
from ...reading.facts.record import Facts
from ...reading.laws.moves import CannotSteer, NoisyMean, read_move, rows_of
from ...reading.laws.substeps import count_substeps, substeps_over
from ...tracing import Batch
from .guess import SIGMA_POINT, Guess, around, chunks
from .linear import inverse_transposed

# Sub-steps whose draws are counted. Learning takes too long with more draws than this.
_PROBES, _MOST_DRAWS = 5, 100

# Draws that give the mean and the covariance of an initial law that is not steered.
_FIRST_DRAWS = 500


# A move's choices are steered to so many sets of outcomes at most: the likeliest.
_MOST_OUTCOMES = 8

#: An outcome for each `Mixture` or `Categorical` of a move, in the order of drawing.
Outcomes = tuple[int, ...]


def likely_outcomes(ssm: Any, T: int, X: Array) -> list[Outcomes]:
    """Return those of the moves from some states; only () if they make no choice."""
    best: dict[Outcomes, float] = {(): 1.0}
    for p, _ in _probe(ssm, 1, X).choices if T > 1 else []:
        chances = np.atleast_2d(p).mean(axis=0).tolist()
        more = {(*k, j): a * b for k, a in best.items() for j, b in enumerate(chances)}
        best = dict(collections.Counter(more).most_common(_MOST_OUTCOMES))
    return list(best)


def read_dynamics(
    ssm: Any, T: int, X: Array, draws: int | None = None, outcomes: Outcomes = ()
) -> "GaussianMoves | NoisyMoves":
    """Return a model's moves, given a few finite states, or raise `CannotSteer`.

    If they are known to be noisy ones with so many `draws`, that is not tried again.
    """
    if draws or outcomes:
        return NoisyMoves(ssm, T, X, draws, outcomes)
    if T > 1:
        require_steerable(ssm, X)
    try:
        return GaussianMoves(ssm, T, X)
    except CannotSteer:
        return NoisyMoves(ssm, T, X)


def _move(ssm: Any, noisy: list[int], t: Any, xp: Any) -> list[Any]:
    with dated(t, "PX"):
        move = read_move(methods.transition(ssm, t, xp), xp.shape[0], xp)
    if move.noisy != noisy:
        raise CannotSteer(
            f"At t={t} other coordinates have noise than at t=1, and the look-ahead "
            "filter cannot follow that. Use pb.Bootstrap, or pb.smooth_series."
        )
    return [np.stack(move.mean, axis=1), *([move.root()] if noisy else [])]


@functools.cache
def _mover(*noisy: int) -> Callable[..., list[Any]]:
    """Return `_move` for some noisy coordinates, as one function that can be reused."""
    return lambda ssm, t, xp: _move(ssm, list(noisy), t, xp)


def first_moves(ssm: Any, T: int, X: Array) -> tuple[NoisyMean, list[int]]:
    """Return the initial law, and the coordinates that have normal noise after it."""
    first = read_move(methods.transition(ssm, 0, None), 1)
    if T == 1:
        return first, []
    return first, read_move(methods.transition(ssm, 1, X), len(X), X).noisy


class GaussianMoves:
    """The moves of a model whose `PX0` and `PX` are normal, but for `Dirac` parts.

    Attributes
    ----------
    first : Move
        The initial law.
    noisy : list of int
        The coordinates that have noise after that.
    width : int
        The normals of a step: as many as any step takes.
    batch : Batch
        From a state to the mean and the root of its move.
    """

    nsteps = 1
    outcomes: Outcomes = ()

    def __init__(self, ssm: Any, T: int, X: Array) -> None:
        self.first, self.noisy = first_moves(ssm, T, X)
        if first_restart(ssm) and self.first.noisy != self.noisy:
            raise CannotSteer("PX0 and PX have noise in different coordinates.")
        self.batch = Batch(_mover(*self.noisy), (ssm,), range(1, T), [X])
        self.width = max(len(self.noisy), len(self.first.noisy))

    def is_rigid(self) -> bool:
        """Tell whether a state can have only one ancestor."""
        return len(self.noisy) < len(self.first.mean)

    def start(self, guess: Guess) -> Guess:
        """Return a guess at the observations as the one that `fit` takes."""
        return guess

    def begin(self, z: Array) -> Array:
        """Return the initial states that some rows of noise give."""
        first, x = self.first, np.tile(np.concatenate(self.first.mean), (len(z), 1))
        if first.noisy:
            x[:, first.noisy] += z[:, : len(first.noisy)] @ first.root()[0].T
        return x

    def step(self, t: int, xp: Array, z: Array) -> Array:
        """Do the same for the move from `xp` to time `t`."""
        (n, d), r = xp.shape, len(self.noisy)
        x, root = np.split(self.batch(t, xp[None])[0], [d], axis=1)
        x[:, self.noisy] += np.einsum("nij,nj->ni", root.reshape(n, r, r), z[:, :r])
        return x

    def fit(self, guess: Guess) -> tuple[Array, Array]:
        """Return the drift and the root, for offsets from the guess's mean."""
        T, d, start, r = len(guess.mean), len(guess.unit), self.first, len(self.noisy)
        drift = np.zeros((T, d, d + 1))
        root = np.zeros((T, d, self.width))
        drift[0, :, d] = np.concatenate(start.mean)
        if start.noisy:
            root[0, start.noisy, : len(start.noisy)] = start.root()[0]
        steps = SIGMA_POINT * guess.factor(slice(d))
        for rows in chunks(T - 1, (2 * d + 1) * (2 * d + r * r)):
            times = slice(rows.start + 1, rows.stop + 1)
            moves = functools.partial(self.batch, times.start)
            mean, L, axes = guess.mean[times, :d], steps[times], stencil(d)[: 2 * d + 1]
            values = around(moves, mean, L, axes, slice(d))
            drift[times] = _affine(values[..., :d], L)
            root[times, self.noisy, :r] = values[:, 0, d:].reshape(len(L), r, r)
        drift[:, :, d] -= guess.mean[:, d:]
        return drift, root


@functools.cache
def _smooth_mover(*outcomes: int) -> Callable[..., list[Any]]:
    """Return a sub-step as a function of its normals, one that can be reused."""

    def move(ssm: Any, s: Any, x: Any, z: Any) -> list[Any]:
        noise = Smooth(z.shape[0], 0, rows_of(z), outcomes)
        return [row.astype(float) for row in rows_of(move_by(ssm, s, x, noise))]

    return move


class NoisyMoves:
    """The moves of any model that draws from our noise. Each sub-step is a time.

    Its choices always have the same `outcomes`.

    Attributes
    ----------
    draws, first_draws : int
        The normals that a sub-step takes, and those of the initial law; none if that
        is a law of the user's own.
    width : int
        See `GaussianMoves`.
    labels : (d,) bool array
        The coordinates that may be outcomes, and so have no values in between.
    batch : Batch
        From a state and the normals of a sub-step to the next state.
    """

    def __init__(
        self,
        ssm: Any,
        T: int,
        X: Array,
        draws: int | None = None,
        outcomes: Outcomes = (),
    ) -> None:
        self.ssm, self.nsteps = ssm, max(count_substeps(ssm), 1)
        self.outcomes = outcomes
        self.states, times = X, substeps_over(range(1, T), self.nsteps)
        probes = list(times[:: max(1, len(times) // _PROBES)])
        if restart := first_restart(ssm):
            probes.append(restart * self.nsteps)
        self.draws = draws or max([1, *(_count_draws(ssm, s, X) for s in probes)])
        if self.draws > _MOST_DRAWS:
            raise CannotSteer(f"A step of the model makes over {_MOST_DRAWS} draws.")
        steerable = is_steerable(methods.transition(ssm, 0, None), bool(outcomes))
        self.first_draws = _count_draws(ssm, 0, None) if steerable else 0
        self._starts_known = steerable and not self.first_draws
        states = X if outcomes else converted(X, floating(X.dtype))
        samples = [states, np.zeros((len(X), self.draws))]
        self.batch = Batch(_smooth_mover(*outcomes), (ssm,), times, samples)
        self.labels = whole_coordinates(X) & bool(outcomes)
        self.width = max(self.draws, self.first_draws or coordinates(X).shape[1])

    def is_rigid(self) -> bool:
        """See `GaussianMoves.is_rigid`. Whole numbers may coincide."""
        X = self.states
        if is_whole(X):
            return False
        facts = Facts(ssms.Bootstrap(self.ssm, []))
        return not facts.has_density(1, X, X) or facts.is_deterministic(1, X)

    def start(self, guess: Guess) -> Guess:
        """See `GaussianMoves.start`."""
        return guess.refined(self.nsteps, self.width)

    def begin(self, z: Array) -> Array:
        """See `GaussianMoves.begin`."""
        if not (self.first_draws or self._starts_known):
            mean, root = self._first_moments
            return mean + z[:, : root.shape[1]] @ root.T
        noise = Smooth(len(z), 0, z[:, : self.first_draws].T, self.outcomes)
        return self._coordinates(move_by(self.ssm, 0, None, noise))

    def step(self, t: int, xp: Array, z: Array) -> Array:
        """See `GaussianMoves.step`."""
        return self._moved(t, np.hstack([xp, z[:, : self.draws]])[None])[0]

    def _moved(self, first: int, points: Array) -> Array:
        labels = np.flatnonzero(self.labels)
        points[..., labels] = points[..., labels].round()
        return self.batch(first, points)

    def fit(self, guess: Guess) -> tuple[Array, Array]:
        """See `GaussianMoves.fit`."""
        assert guess.noise is not None
        T, d, r = len(guess.mean), len(guess.unit), self.draws
        drift, root = np.zeros((T, d, d + 1)), np.zeros((T, d, guess.noise.shape[2]))
        drift[0, :, d], first_root = self._fit_first(
            *guess.noise[0, :, : self.first_draws]
        )
        root[0, :, : first_root.shape[1]] = first_root

        z, spread = guess.noise[:, 0, :r], guess.noise[:, 1, :r]
        factor, axes = guess.factor(slice(d)), stencil(d + r)[: 2 * (d + r) + 1]
        for rows in chunks(T - 1, len(axes) * (2 * d + r)):
            times = slice(rows.start + 1, rows.stop + 1)
            steps = np.zeros((rows.stop - rows.start, d + r, d + r))
            steps[:, :d, :d] = SIGMA_POINT * factor[times]
            steps[:, range(d, d + r), range(d, d + r)] = SIGMA_POINT * spread[times]
            moves = functools.partial(self._moved, times.start)
            centre = np.hstack([guess.mean[times, :d], z[times]])
            fitted = _affine(around(moves, centre, steps, axes, slice(None)), steps)
            drift[times, :, :d], root[times, :, :r] = fitted[..., :d], fitted[..., d:-1]
            drift[times, :, d] = fitted[..., -1]
        # The root acts on z itself, and not on its offset from the guess.
        at_guess = np.einsum("tkr,tr->tk", root, guess.noise[:, 0])
        at_guess[0] *= self.first_draws > 0
        drift[:, :, d] -= at_guess
        drift[:, :, d] -= guess.mean[:, d:]
        return drift, root

    def _fit_first(self, z: Array, spread: Array) -> tuple[Array, Array]:
        """Return the initial states' mean when their noise is at z, and the root."""
        if self._starts_known:
            return self.begin(np.empty((1, 0)))[0], np.zeros((len(self.labels), 0))
        if not len(z):
            return self._first_moments
        steps = np.diag(SIGMA_POINT * spread)
        points = z + stencil(len(z))[: 2 * len(z) + 1] @ steps
        x = self.begin(points)
        centre, up, down = np.split(x, [1, len(z) + 1])
        # The flatter side gives the slope. By a steeper one, z would be steered too
        # sharply, and that side left to rare particles of huge weight.
        rise = np.where(
            abs(up - centre) < abs(centre - down), up - centre, centre - down
        )
        return _affine(x[None], steps[None])[0, :, -1], rise.T / np.diag(steps)

    @functools.cached_property
    def _first_moments(self) -> tuple[Array, Array]:
        x = self._coordinates(methods.move(self.ssm, None, 0, None, _FIRST_DRAWS))
        variances, axes = np.linalg.eigh(np.atleast_2d(np.cov(x.T)))
        return x.mean(axis=0), axes * np.sqrt(variances.clip(0))

    def _coordinates(self, x: Array) -> Array:
        return coordinates(converted(x, floating(self.states.dtype)))


def whole_coordinates(X: Array) -> Array:
    """Tell which coordinates are whole numbers in all of some states."""
    points = coordinates(X)
    return (points == points.round()).all(axis=0)


def _probe(ssm: Any, s: int, X: Array | None) -> Given:
    noise = Given(1 if X is None else len(X), 0)
    move_by(ssm, s, X, noise)
    return noise


def _count_draws(ssm: Any, s: int, X: Array | None) -> int:
    return len(_probe(ssm, s, X).places)


def _affine(values: Array, steps: Array) -> Array:
    """Fit slopes and a mean to values at the centre and both ends of each axis."""
    d = steps.shape[1]
    centre, up, down = np.split(values, [1, d + 1], axis=1)
    slopes = inverse_transposed(steps) @ (up - down) / 2
    mean = centre[:, 0] + (up + down - 2 * centre).sum(axis=1) / (2 * SIGMA_POINT**2)
    return np.dstack([slopes.transpose(0, 2, 1), mean])
