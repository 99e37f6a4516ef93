"""The bounds that a model implies, and a top that lies on one."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.warning import held_warnings
from ...reading.calls.joint import TRIAL_FAULTS
from ...reading.data.series import Series
from ..parameters.likelihood import Died, plain_filters
from ..parameters.space import Space
from .frame import Frame
from .surface import Surface

# The ends that scales, chances and correlations have, each with the way out.
_USUAL = ((-1.0, -1), (0.0, -1), (1.0, 1))

# A bound may be at hand if the standard error on the log scale is above this.
_VAGUE = 0.7

# On that scale, a step this long all but reaches the bound. And these look inward.
_OUT, _IN = 7.0, np.arange(1.5, 20, 1.5)

# Values within this of each other, noise aside, cannot be told apart.
_SLACK = 0.01


def with_implied_bounds(space: Space, u: Array, data: Series) -> tuple[Space, Array]:
    """Bound a parameter by 0, 1 or -1 where the model is valid up to it and not beyond.

    A model is invalid if it raises or gives NaN. A filter that merely dies is no proof.
    """
    filters, theta = plain_filters(space, u, data), space.natural(u)

    def is_invalid(k: int, value: float) -> bool:
        filters.fault = None
        try:
            with held_warnings():
                filters.run(np.where(np.arange(len(u)) == k, value, u), 50)
        except TRIAL_FAULTS:  # as by an assert, where the search need never go
            return True
        return filters.fault is not None and type(filters.fault) is not Died

    ends = {-1: space.low.copy(), 1: space.high.copy()}
    for k in np.flatnonzero(~space.bounded):
        for end, out in _USUAL:
            gap = out * (end - theta[k])
            if gap <= 0 or (end and abs(theta[k]) > 1):
                continue
            beyond = (end + out * share * gap for share in (1e-3, 1.0))
            if all(is_invalid(k, value) for value in beyond) and (
                not end or not is_invalid(k, end - out * 1e-3 * gap)
            ):
                ends[out][k] = end
    pairs = zip(space.named(ends[-1]).values(), space.named(ends[1]).values())
    space = Space(space.Model, space.shapes, dict(zip(space.shapes, pairs)))
    return space, space.free(theta)


class Edges(NamedTuple):
    """The parameters that are `pinned` on a bound, or a `higher` point further in."""

    pinned: Array
    higher: Array | None = None


def look_at_edges(surface: Surface, frame: Frame) -> Edges:
    """Tell a top on a bound from a search that is stranded near one.

    There the likelihood is flat on the log scale, whichever way it slopes.
    """
    vague = (frame.errors > _VAGUE) | ~frame.is_identified()
    space, pinned = surface.space, np.zeros(len(frame.u), bool)
    for k in np.flatnonzero(space.bounded & vague):
        out = space.outward(frame.u)[k] * np.eye(len(frame.u))[k]
        points = frame.u + np.outer([_OUT, *-_IN], out)
        rises, error = surface.rises(frame.u, points, 0.05)
        slack, at_bound, inside = _SLACK + 2 * error, rises[0], rises[1:]
        if inside.max() > max(at_bound, 0) + slack + error:
            return Edges(pinned, points[1 + inside.argmax()])
        pinned[k] = inside.min() < -slack < at_bound
    return Edges(pinned)


def onto_bounds(surface: Surface, u: Array, pinned: Array) -> Array:
    """Move some parameters to their bounds, if the filters live there."""
    moved = u + _OUT * pinned * surface.space.outward(u)
    return moved if surface(moved) > surface(u) - 1 else u
