"""The tails of a law of the user's own that has only a `logpdf`.

The law says whether that gives masses: by its dtype, or else by adding up to 1 as
masses and not as a density. The look of the data plays no part.
"""

from typing import NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import special

from ...base.arrays import Array
from ...base.interfaces import Law
from .dispatch import is_all_atoms

# The law is read at these distances from the observation, in sizes of the data. They
# grow by a tenth each, so a peak that is ten of its widths away is still resolved.
_GROWTH = 0.1
_DISTANCES = np.exp(np.arange(np.log(1e-9), np.log(1e3), _GROWTH))

# A total that is this near 1, beyond its own error, is 1. Cauchy's law has up to about
# this much outside the range above.
_SLACK = 1e-3


class Sums(NamedTuple):
    """For each particle: the two chances, and the error of the first, with its sign."""

    below: Array
    above: Array
    error: Array


class _Reading(NamedTuple):
    sums: Sums
    total: float  # for the particle that fits the observation best
    margin: float  # the error that it may have


def summed_tails(law: Law, y: float, u: float, size: float, n: int) -> Sums:
    """Return the chances on each side of `y`. A share `u` of its mass is below."""
    readings = []
    for is_count, least in _ways(law, y):
        readings.append(_read(law, y, u, size, n, is_count, least))
        if abs(readings[-1].total - 1) <= _SLACK:
            return readings[-1].sums
    for reading in readings:  # a sum across an edge of the support is rough
        if abs(reading.total - 1) <= _SLACK + reading.margin:
            return reading.sums
    name = type(law).__name__
    raise ValueError(
        f"{name}.logpdf adds up to {readings[0].total:.3g}, not 1, so its tails are "
        "not known. Put in its constant, and have it return -inf for all that it "
        "cannot take. Or give the law an rvs(size)."
    )


def _ways(law: Law, y: float) -> list[tuple[bool, float]]:
    """List whether the law may be of counts, and its least value, the likeliest first.

    A formula for positive values often gives nonsense below zero.
    """
    is_declared = "dtype" in vars(law) or getattr(law, "dtype", float) is not float
    if is_all_atoms(law):
        kinds = [True]
    elif is_declared or y % 1:
        kinds = [False]
    else:
        has_halves = np.any(law.logpdf(as_taken_by(law, y + 0.5)) > -np.inf)
        kinds = [False, True] if has_halves else [True, False]
    bounds = [-np.inf, 0.0] if y >= 0 else [-np.inf]
    return [(is_count, least) for is_count in kinds for least in bounds]


def _read(
    law: Law, y: float, u: float, size: float, n: int, is_count: bool, least: float
) -> _Reading:
    """Sum by the trapezoid rule. Leaving out every other point shows its error."""

    def log_density(point: float) -> Array:
        logs = law.logpdf(as_taken_by(law, point)) if point >= least else -np.inf
        return np.broadcast_to(np.where(np.isnan(logs), -np.inf, logs), n)

    steps = np.append(0, size * _DISTANCES)
    if is_count:
        steps = np.unique(steps.round())
        widths = np.gradient(steps)
    else:  # the rule is on the log of the distance
        widths = np.append(2 * steps[1], _GROWTH * steps[1:])
    # Counts near the observation are all summed, and the others alternate in weight.
    swing = np.where(is_count & (widths == 1), 0.0, (-1.0) ** np.arange(len(steps)))

    at_y = log_density(y) + np.log(widths[0])
    sides = []
    for sign, share in (-1, u), (1, 1 - u):
        logs = np.array([log_density(y + sign * step) for step in steps[1:]])
        sides.append(np.vstack([at_y + np.log(share), logs + np.log(widths[1:, None])]))
    log_total = special.logsumexp(sides, axis=(0, 1))
    terms = np.exp(sides - log_total)
    (below, above), (more_below, more_above) = terms.sum(axis=1), swing @ terms

    best = at_y.argmax()
    total, swings = np.exp(log_total[best]), abs(swing @ terms[..., best].T).sum()
    error = more_below * above - more_above * below
    # Twice the difference of the two rules bounds the error at an edge.
    return _Reading(Sums(below, above, error), total, 2 * total * swings)


def as_taken_by(law: Law, y: float) -> Array:
    """Return a whole number as an integer for a discrete law, which may index by it."""
    is_index = isinstance(law, dists.DiscreteDist) and y % 1 == 0
    return np.array(y, np.int64 if is_index else float)[()]
