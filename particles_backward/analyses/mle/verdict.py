"""Check a top against the likelihood's own values."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from .ascent import ascend
from .climbing import survey_for
from .frame import Frame
from .surface import Surface

# The errors that a comparison may have: at first, and if that leaves any doubt.
_ERRORS = (0.15, 0.06)

# A rise of this much, noise aside, shows a point to be higher.
_HIGHER = 0.1

# One standard error lowers a quadratic by 1/2. On a skewed top the geometric mean of
# the two sides is still near that, and must lie between these.
_LEAST, _MOST = 0.25, 1.25

# A ridge that adds a half to that fall can put the error along it off by a tenth.
_CURVED = 0.75

# A direction is flat if neither side is lower than this.
_FLAT = 0.05

# At two standard errors a quadratic is lower by 2, which is 4 times its fall at one. A
# fourth power makes that 16 times. A ridge curves if both pass these.
_STEEP, _QUARTIC = 3.5, 6.5

# A variance that is inflated so many times is the usual sign of collinearity.
_THIN = 10

# The highest points seen, which are measured again.
_RIVALS = 2

# Rounds in which to climb back onto a ridge, from axes that are already known.
_CREST_ROUNDS = 10

# A step that ends this far below a ridge is made in so many doublings, to keep to it.
_FAR_OFF, _DOUBLINGS = 20.0, 5


class Verdict(NamedTuple):
    """Whether a top has `passed`; any point that is `higher`; any `flat_axis`.

    The axes of one that has passed should each be `longer` by a factor.
    """

    passed: bool
    higher: Array | None = None
    flat_axis: int | None = None
    longer: Array | float = 1.0


def check(
    surface: Surface, frame: Frame, seen: list[tuple[float, Array]], smooth: bool
) -> Verdict:
    """Step one standard error along each axis, and look again at the best `seen`."""
    q, axes, flat = frame.size, frame.axes.T, frame.flat.T
    ends = frame.u + np.vstack([axes, -axes, flat, -flat])
    points = np.vstack([ends, *_rivals(frame, seen)])
    if not len(points):
        return Verdict(surface(frame.u) > -np.inf)
    for within in _ERRORS:
        rises, error = surface.rises(frame.u, points, within)
        if np.nanmax(rises, initial=0) > _HIGHER + 3 * error:
            return Verdict(False, higher=points[np.nanargmax(rises)])
        drops = -rises[: 2 * q].reshape(2, q)
        if _is_as_due(drops, 0.0) or error <= _ERRORS[-1]:
            break

    # A ridge may curve away from an axis. Then it is the profile that must fall, and
    # that gives the error: the curvature changes fast on the way off such a ridge.
    is_curved = (_both_sides(drops) > _CURVED) & (smooth and q > 1)
    for k in np.flatnonzero(is_curved):
        crests = [_crest(surface, frame, k, side) for side in (1, -1)]
        drops[:, k] = [surface(frame.u) - surface(u) for u in crests]
        if drops[:, k].max() < _FLAT:
            return Verdict(False, flat_axis=int(k))
    if not _is_as_due(drops, 2 * error):
        return Verdict(False)
    return Verdict(True, longer=np.where(is_curved, 2 * _both_sides(drops), 1) ** -0.5)


def curving(surface: Surface, frame: Frame) -> int | None:
    """Return a parameter that moves along an axis from which a ridge curves away.

    On such an axis the values fall like a fourth power.
    """
    if frame.size < 2:
        return None
    level = surface(frame.u)
    for axis in frame.axes.T:
        far = frame.u + np.outer([2, -2], axis)
        if _both_sides(level - np.array(list(map(surface, far)))) > _STEEP:
            points = np.vstack([far, frame.u + np.outer([1, -1], axis)])
            drops = -surface.rises(frame.u, points, _ERRORS[0])[0]
            at_two, at_one = _both_sides(drops[:2]), _both_sides(drops[2:])
            if np.inf > at_two > max(_STEEP, _QUARTIC * at_one):
                return _along_the_ridge(surface, frame)
    return None


def _along_the_ridge(surface: Surface, frame: Frame) -> int:
    """Return the parameter that leaves a ridge fastest, as the others follow in line.

    The axes may mix it with one across the ridge, whose profile would fold back.
    """
    errors = frame.errors[:, None].clip(1e-300)
    level, lines = surface(frame.u), frame.axes @ frame.axes.T / errors
    ends = [[surface(frame.u + side * line) for side in (2, -2)] for line in lines]
    return int(np.argmax(_both_sides(level - np.transpose(ends))))


def thinnest(frame: Frame) -> int | None:
    """Return the parameter whose variance the others inflate most, if on a ridge."""
    axes = np.hstack([frame.axes, frame.flat])
    errors = np.linalg.norm(axes, axis=1, keepdims=True).clip(1e-300)
    inflation = np.square(np.linalg.pinv(axes / errors)).sum(axis=0)
    return int(inflation.argmax()) if inflation.max(initial=0) > _THIN else None


def _is_as_due(drops: Array, slack: float) -> bool:
    least, most = _both_sides(drops - slack), _both_sides(drops + slack)
    return bool(np.all((least <= _MOST) & (most >= _LEAST)))


def _rivals(frame: Frame, seen: list[tuple[float, Array]]) -> list[Array]:
    """Return the highest points seen, of those that are not the top itself."""
    points = np.array([u for value, u in sorted(seen, key=lambda pair: -pair[0])])
    others = points - frame.at(frame.coordinates(points))
    apart = np.linalg.norm(frame.coordinates(points), axis=1) > 1
    apart |= (np.abs(others) > 1e-6 * frame.longest).any(axis=1)
    return list(points[apart][:_RIVALS])


def _both_sides(drops: Array) -> Array:
    """Return their geometric mean, or one of them if the model ends on the other."""
    drops = np.where(drops == np.inf, drops[::-1], drops).clip(0)
    return np.sqrt(drops[0] * drops[1])


def _crest(surface: Surface, frame: Frame, k: int, side: int) -> Array:
    """Return the highest point of those that are one step out along axis `k`."""
    step, others = side * frame.axes[:, k], np.delete(frame.axes, k, axis=1)
    doublings = _DOUBLINGS * (surface(frame.u) - surface(frame.u + step) > _FAR_OFF)
    across = frame._replace(u=frame.u + step / 2**doublings, axes=others)
    for _ in range(doublings + 1):
        crest = ascend(survey_for(surface, across, _CREST_ROUNDS), across).frame
        across = crest._replace(u=2 * crest.u - frame.u)
    return crest.u
