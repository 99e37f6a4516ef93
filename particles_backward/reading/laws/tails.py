"""The chances that an observation is below or above the one that was made.

A share `u` of the chance of that very value counts as below it, which makes the chance
of a count uniform (Dunn and Smyth, 1996). Each column of a vector is taken given those
before it (Rosenblatt, 1952).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import special, stats

from ...base.arrays import Array, coordinates
from ...base.interfaces import Law
from . import gaussian
from .dispatch import logpdf, rvs
from .families import FAMILIES
from .formulas import HALF_LOG_2PI
from .moves import read_move
from .parameters import density_family

# A law with only a density is summed at these distances from the observation, in sizes
# of the data. They grow by a tenth each.
_DISTANCES = np.geomspace(1e-5, 1e3, 200)


class Tails(NamedTuple):
    """For each particle: the two chances, and the log-density of the observation."""

    below: Array
    above: Array
    log_density: Array | float


class Scale(NamedTuple):
    """The size of a column of the data, and whether it holds only counts."""

    size: float
    is_count: bool


def scales_of(values: Array) -> list[Scale]:
    """Return that of each column of the data."""
    columns = [column[~np.isnan(column)] for column in coordinates(values).T]
    return [Scale(np.abs(y).max(initial=0) or 1.0, not np.any(y % 1)) for y in columns]


def tails_by_column(
    law: Law, y: Array, u: Array, sizes: list[Scale], n: int
) -> Iterator[tuple[int, Tails]]:
    """Yield each column of `y` that was seen, and its tails given those before it.

    The columns of a law that cannot be taken apart are each given none of the others.
    """
    family, seen = density_family(law), np.flatnonzero(~np.isnan(y))
    if not len(seen):
        return
    if family in gaussian.NORMALS:
        yield from zip(seen, _of_normal(law, y, seen, n))
    elif family is dists.IndepProd or len(y) == 1:
        laws = law.dists if family is dists.IndepProd else [law]
        for k in seen:
            value = _as_taken_by(laws[k], y[k])
            below, above = _of_scalar(laws[k], value, u[k], sizes[k], n)
            is_last = k == seen[-1]
            yield k, Tails(below, above, 0.0 if is_last else logpdf(laws[k], value, n))
    else:
        draws = coordinates(rvs(law, n))
        for k in seen:
            below, above = _of_values(draws[:, k], y[k], u[k])
            yield k, Tails(below, above, 0.0)


def _as_taken_by(law: Law, y: float) -> Any:
    return np.int64(y) if isinstance(law, dists.DiscreteDist) and y % 1 == 0 else y


def _of_normal(law: Law, y: Array, seen: Array, n: int) -> list[Tails]:
    move = read_move(law, n)
    root = move.root()[: 1 if move.shared else n, seen]
    L = np.linalg.cholesky(root @ root.transpose(0, 2, 1))
    z, _ = gaussian.whiten(L, y[seen, None] - np.stack(move.mean)[seen])
    logs = -z * z / 2 - HALF_LOG_2PI - np.log(np.einsum("nii->in", L))
    return list(map(Tails, special.ndtr(z), special.ndtr(-z), logs))


def _of_scalar(law: Law, y: Any, u: float, size: Scale, n: int) -> Array:
    """Return the chances below and above, as a (2, n) array."""
    family = density_family(law)
    if family is dists.Mixture:
        each = [_of_scalar(part, y, u, size, n) for part in law.components]
        return sum(law.pk[..., k] * part for k, part in enumerate(each))
    if family in FAMILIES and (in_scipy := FAMILIES[family].in_scipy):
        known, *arguments = in_scipy(law)
        chances = np.reshape(
            [known.cdf(y, *arguments), known.sf(y, *arguments)], (2, -1)
        )
        if isinstance(known, stats.rv_discrete):
            less = [known.cdf(y - 1, *arguments), known.sf(y - 1, *arguments)]
            chances = u * chances + (1 - u) * np.reshape(less, (2, -1))
        return np.broadcast_to(chances, (2, n))
    try:
        return _of_values(rvs(law, n).ravel(), y, u)
    except NotImplementedError:
        return _of_density(law, y, u, *size, n)


def _of_values(values: Array, y: float, u: float) -> Array:
    equal = values == y
    return np.array([(values < y) + u * equal, (values > y) + (1 - u) * equal])


def _of_density(
    law: Law, y: Any, u: float, size: float, is_count: bool, n: int
) -> Array:
    """Sum the density on each side, by the trapezoid rule, or a count's masses."""

    def density(point: float) -> Array:
        values = np.exp(law.logpdf(_as_taken_by(law, point)))
        is_possible = point >= 0 or not is_count
        return np.broadcast_to(np.nan_to_num(values) * is_possible, n)

    steps = np.append(0, size * _DISTANCES)
    steps = np.unique(steps.round()) if is_count else steps
    widths = np.gradient(steps)
    at_y = density(y) * (1.0 if is_count else widths[0])
    below, above = (
        sum(
            width * density(y + side * step)
            for step, width in zip(steps[1:], widths[1:])
        )
        for side in (-1, 1)
    )
    chances = np.array([below + u * at_y, above + (1 - u) * at_y])
    return chances / chances.sum(axis=0)
