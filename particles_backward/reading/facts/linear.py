"""The matrices of a model that its trace proves to be linear and Gaussian."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, converted, coordinates, floating
from ...base.interfaces import Law, Model
from ...base.sampling import global_stream
from ...tracing import Untraceable, is_affine, trace
from ...tracing.program import evaluate
from ..calls import methods
from ..laws.moves import CannotSteer, read_move


class Affine(NamedTuple):
    """The law of ``slope[t] @ inputs + level[t] + root[t] @ z``, at each time t."""

    slope: Array
    level: Array
    root: Array


def read_linear(ssm: Model, T: int) -> tuple[Affine, Affine] | None:
    """Return the law of x given xp, and of y given both; None if they are not so.

    At t=0, the slopes on xp are zero.
    """
    with global_stream(0):
        X = methods.move(ssm, None, 0, None, 2)
    X = converted(X, floating(X.dtype))
    d = coordinates(X).shape[1]
    try:
        level, root = _normal(methods.transition(ssm, 0, None), 1)
        moves = [Affine(np.zeros((1, d, d)), level, root)]
        first = _read(_first_observation, ssm, range(1), [X])
        sights = [first._replace(slope=np.dstack([0 * first.slope, first.slope]))]
        if T > 1:
            moves.append(_read(_move, ssm, range(1, T), [X]))
            sights.append(_read(_observation, ssm, range(1, T), [X, X]))
    except (Untraceable, CannotSteer):
        return None
    move, sight = (Affine(*map(np.concatenate, zip(*laws))) for laws in (moves, sights))
    return move, sight


def _read(
    func: Callable[..., list[Array]], ssm: Model, times: range, samples: list[Array]
) -> Affine:
    program, (mean, _) = trace(func, [ssm], times, samples)
    inputs, d = len(samples) * coordinates(samples[0]).shape[1], mean.shape[1]

    def at(points: Array) -> Array:
        out = np.empty((len(times), len(points), d + d * d))
        evaluate(program, times.start, 0, np.tile(points, (len(times), 1, 1)), out)
        return out

    if not is_affine(program):
        raise CannotSteer("The model is not linear.")
    origin = at(np.zeros((1, inputs)))
    step = 2.0 ** np.ceil(np.log2(1 + np.abs(origin).max()))  # or levels would swamp it
    slopes = (at(step * np.eye(inputs)) - origin).transpose(0, 2, 1) / step
    if slopes[:, d:].any() or not np.isfinite(slopes).all():
        raise CannotSteer("Its noise depends on the state.")
    return Affine(slopes[:, :d], origin[:, 0, :d], origin[:, 0, d:].reshape(-1, d, d))


def _normal(law: Law, n: int, like: Array | None = None) -> list[Array]:
    """Return a normal law's mean, and a square root of its covariance."""
    move = read_move(law, n, like)
    mean, r = np.stack(move.mean, axis=1), len(move.noisy)
    root = np.zeros_like(mean)[:, :, None] + np.zeros(len(move.mean))
    if r:
        root[:, move.noisy, :r] = move.root()
    return [mean, root]


def _move(ssm: Model, t: int, xp: Array) -> list[Array]:
    return _normal(methods.transition(ssm, t, xp), xp.shape[0], xp)


def _observation(ssm: Model, t: int, xp: Array | None, x: Array) -> list[Array]:
    return _normal(methods.observation(ssm, t, xp, x), x.shape[0])


def _first_observation(ssm: Model, t: int, x: Array) -> list[Array]:
    return _observation(ssm, t, None, x)
