"""The one check of an estimate and its standard errors, on the likelihood's own values.

At z standard errors along an axis, the log-likelihood must be about z^2 / 2 lower.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .frame import Frame
from .loglik import LogLikelihood
from .smooth import maximise

# The drop that is found, over that which is due, must lie between these. On a skewed
# likelihood the geometric mean of the two sides is still near 1.
_LEAST, _MOST = 0.5, 2.0

# The error of one drop may be this share of it.
_ERROR = 0.3

# Two seeds give half of that if z^2 is so many standard deviations of the noise.
_CLEAR = 10.0

# A parameter passes if the axes that fail add at most this share to its variance.
_DOUBT = 0.1

# A rise of this much, noise aside, shows a point to be higher.
_HIGHER = 0.1

# A ridge is flat if its crest has under this share of the drop that is due. If not,
# its axis is rescaled to that drop, so many times at most.
_FLAT, _TRIES = 0.02, 3

# A step that ends this far below a ridge is made in doublings, to keep to it.
_FAR_OFF, _DOUBLINGS = 20.0, 2.0 ** np.arange(-4, 1)

# A bound may be at hand if the standard error on the log scale is above this.
_VAGUE = 0.7

# On that scale, a step this long all but reaches the bound. And these look inward.
_OUT, _IN = 7.0, np.arange(1.5, 20, 1.5)

# Values within this of each other, noise aside, cannot be told apart.
_SLACK = 0.01


class Verdict(NamedTuple):
    """The parameters that have `passed` in a `frame`, and any `higher` point."""

    frame: Frame
    passed: Array
    higher: Array | None = None


def check(
    loglik: LogLikelihood, frame: Frame, is_smooth: bool, share: float = _ERROR
) -> Verdict:
    """Step both ways along each axis, and look again at the highest point seen.

    Noisy values need longer steps. Those also show a ridge that curves away from an
    axis, which a regression would take for information. Seeds are added until the error
    of a drop is a `share` of it.
    """
    noisy = max(2.0, np.sqrt(_CLEAR * np.sqrt(loglik.variance)))
    q, best = frame.size, loglik.ledger.best
    # One side alone says little if it is skewed. So where the model ends, step less.
    for z in [1.0] if is_smooth else [noisy, noisy / 2]:
        due, axes = z * z / 2, z * frame.axes
        steps = np.hstack([axes, -axes, frame.flat, -frame.flat])
        points = np.vstack([frame.u + steps.T, frame.u if best is None else best])
        rises, error = loglik.rises(frame.u, points, share * due)
        if np.all(rises[: 2 * q] > -np.inf):
            break
    if np.nanmax(rises, initial=0) > _HIGHER + 3 * error:
        return Verdict(frame, np.zeros(len(frame.u), bool), points[np.nanargmax(rises)])
    ratios = -rises[: 2 * q].reshape(2, q) / due

    # A smooth likelihood can be followed along such a ridge, and then it is the profile
    # that gives the error: the Hessian changes fast on the way off the crest.
    found, axes = _both_sides(ratios), frame.axes.copy()
    for k in np.flatnonzero((found > _MOST) & (is_smooth and q > 1)):
        for _ in range(_TRIES):
            crests = [
                _profile(loglik, frame._replace(axes=axes), k, s) for s in (1, -1)
            ]
            if np.min(crests, axis=1).max() < _FLAT:
                return check(loglik, frame.flat_along(int(k)), is_smooth)
            found[k] = _both_sides(np.array(crests)[:, -1])
            axes[:, k] /= np.sqrt(found[k].clip(_FLAT, 1 / _FLAT))
            if _LEAST <= found[k] <= _MOST:
                break
    frame = frame._replace(axes=axes)
    failed = ~((found >= _LEAST) & (found <= _MOST))
    doubts = frame.axes[:, failed] ** 2 @ (1 / np.fmax(found[failed], 1e-6).clip(0, 1))
    is_alive = not np.isnan(rises[-1])
    return Verdict(frame, (doubts <= _DOUBT * frame.errors**2) & is_alive)


def _both_sides(ratios: Array) -> Array:
    """Return their geometric mean, or one of them if the model ends on the other."""
    ratios = np.where(ratios == np.inf, ratios[::-1], ratios).clip(0)
    return np.sqrt(ratios[0] * ratios[1])


def _profile(loglik: LogLikelihood, frame: Frame, k: int, side: int) -> Array:
    """Return the profile's drop along axis `k` over that due: near, and at z = 1."""
    step, level = side * frame.axes[:, k], loglik(frame.u)
    distances = _DOUBLINGS[0 if level - loglik(frame.u + step) > _FAR_OFF else -1 :]
    others = np.delete(frame.axes, k, axis=1)
    across, ratios = frame._replace(u=frame.u + distances[0] * step, axes=others), []
    for z in distances:
        crest = maximise(loglik, across).frame.u
        ratios.append((level - loglik(crest)) / (z * z / 2))
        across = across._replace(u=2 * crest - frame.u)
    return np.array([ratios[len(ratios) // 2], ratios[-1]])


def look_at_bounds(loglik: LogLikelihood, frame: Frame) -> tuple[Array, Array | None]:
    """Return the parameters that are on a bound, and any higher point further in.

    Beside a bound the likelihood is flat on the log scale, whichever way it slopes. So
    a search may be stranded there.
    """
    vague = (frame.errors > _VAGUE) | ~frame.is_identified()
    space, pinned = loglik.space, np.zeros(len(frame.u), bool)
    for k in np.flatnonzero(space.bounded & vague):
        out = space.outward(frame.u)[k] * np.eye(len(frame.u))[k]
        points = frame.u + np.outer([_OUT, *-_IN], out)
        rises, error = loglik.rises(frame.u, points, 0.05)
        slack, at_bound, inside = _SLACK + 2 * error, rises[0], rises[1:]
        if inside.max() > max(at_bound, 0) + slack + error:
            return pinned, points[1 + inside.argmax()]
        pinned[k] = inside.min() < -slack < at_bound
    return pinned, None


def onto_bounds(loglik: LogLikelihood, u: Array, pinned: Array) -> Array:
    """Move some parameters to their bounds, if the filters live there."""
    moved = u + _OUT * pinned * loglik.space.outward(u)
    return moved if loglik(moved) > loglik(u) - 1 else u
