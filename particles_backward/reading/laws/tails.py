"""The chances that an observation is below or above the one that was made.

A share `u` of the chance of that very value counts as below it, which makes the chance
of a count uniform (Dunn and Smyth, 1996). Each column of a vector is taken given those
before it (Rosenblatt, 1952). Stock laws have exact tails, and others are sampled.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import special, stats

from ...base.arrays import Array, coordinates
from ...base.interfaces import Law
from . import gaussian
from .atoms import SPIKE
from .dispatch import count_atoms, is_known, logpdf, parts, rvs
from .families import FAMILIES
from .formulas import HALF_LOG_2PI
from .moves import read_move
from .parameters import density_family, function_of
from .quadrature import as_taken_by, summed_tails

# SciPy's family and then its arguments. Three stock laws need no other rule of ours.
_IN_SCIPY: dict[type | None, Callable[[Law], tuple[Any, ...]]] = {
    **{kind: row.in_scipy for kind, row in FAMILIES.items() if row.in_scipy},
    dists.InvGamma: lambda law: (stats.invgamma, law.a, 0, law.b),
    dists.Geometric: lambda law: (stats.geom, law.p),
    dists.DiscreteUniform: lambda law: (stats.randint, law.lo, law.hi),
}

# These rise. `particles` gives no density to a `LinearD` that falls.
_INVERSES = (dists.LinearD.finv, dists.LogD.finv, dists.LogitD.finv)


class Tails(NamedTuple):
    """What each particle says of one column of an observation."""

    below: Array
    above: Array
    error: Array  # of `below`, with its sign, if it is a numerical sum
    sampled: Array  # the share of the chances that comes from one draw
    log_density: Array | float = 0.0


class Row(NamedTuple):
    """An observation. Each array has an entry for each column."""

    y: Array
    u: Array
    sizes: Array  # of the data
    dtype: np.dtype[Any]  # of the data, for its fields

    def part(self, columns: Array, dtype: np.dtype[Any]) -> "Row":
        """Return some of its columns."""
        return Row(self.y[columns], self.u[columns], self.sizes[columns], dtype)


def sizes_of(values: Array) -> Array:
    """Return the size of each column of the data."""
    sizes = np.nan_to_num(np.abs(coordinates(values))).max(axis=0)
    return np.where(sizes > 0, sizes, 1.0)


def tails_by_column(law: Law, row: Row, n: int) -> Iterator[tuple[int, Tails]]:
    """Yield each column that was seen, and its tails given those yielded before it.

    The columns of a law that cannot be taken apart are each given none of the others.
    """
    family, seen = density_family(law), np.flatnonzero(~np.isnan(row.y))
    if not len(seen):
        return
    if family in gaussian.NORMALS:
        yield from zip(seen, _of_normal(law, row.y, seen, n))
    elif family in (dists.IndepProd, dists.StructDist):
        for factor, columns, dtype in _factors(law, row):
            for k, tails in tails_by_column(factor, row.part(columns, dtype), n):
                yield columns[k], tails
    elif family is dists.Mixture and len(row.y) > 1 and is_known(law):
        yield from _of_mixture(law, row, n)
    elif len(row.y) == 1:
        y = as_taken_by(law, row.y[0])
        tails = _of_scalar(law, y, row.u[0], row.sizes[0], n)
        log_density = logpdf(law, y, n) + SPIKE * count_atoms(law, y, n)
        yield 0, Tails(*tails[:4], np.broadcast_to(np.ravel(log_density), n))
    else:
        draws = coordinates(rvs(law, n))
        for k in seen:
            yield k, _of_values(draws[:, k], row.y[k], row.u[k], n, sampled=1.0)


def _factors(law: Law, row: Row) -> list[tuple[Law, Array, np.dtype[Any]]]:
    """Return each factor of a product, with the columns and the type of its data."""
    if density_family(law) is dists.IndepProd:
        return [(each, np.array([k]), row.dtype) for k, each in enumerate(law.dists)]
    names = row.dtype.names or ()
    widths = [coordinates(np.zeros(1, row.dtype)[name]).size for name in names]
    columns = dict(zip(names, np.split(np.arange(len(row.y)), np.cumsum(widths))))
    return [(each, columns[k], row.dtype[k].base) for k, each in law.laws.items()]


def _of_normal(law: Law, y: Array, seen: Array, n: int) -> list[Tails]:
    move = read_move(law, n)
    root = move.root()[: 1 if move.shared else n, seen]
    L = np.linalg.cholesky(root @ root.transpose(0, 2, 1))
    z, _ = gaussian.whiten(L, y[seen, None] - np.stack(move.mean)[seen])
    logs = -z * z / 2 - HALF_LOG_2PI - np.log(np.einsum("nii->in", L))
    return [
        _for_each(n, special.ndtr(each), special.ndtr(-each))._replace(log_density=log)
        for each, log in zip(z, logs)
    ]


def _of_mixture(law: Law, row: Row, n: int) -> Iterator[tuple[int, Tails]]:
    """Each column tells of the component, and so changes the chances for the next."""
    log_chances = np.log(np.broadcast_to(law.pk, (n, len(law.components))).T)
    for found in zip(*(tails_by_column(each, row, n) for each in law.components)):
        fields = np.array([tails for _, tails in found])  # (component, field, particle)
        W = special.softmax(log_chances, axis=0)[:, None]
        mixed = np.where(W > 0, W * fields[:, :4], 0.0).sum(axis=0)
        log_chances = np.log(W[:, 0]) + fields[:, 4]
        log_density = special.logsumexp(log_chances, axis=0)
        yield found[0][0], Tails(*mixed)._replace(log_density=log_density)


def _of_scalar(law: Law, y: Array, u: float, size: float, n: int) -> Tails:
    """Return the tails at `y`, which may differ between particles for a stock law."""
    family = density_family(law)
    if family in _IN_SCIPY:
        known, *arguments = _IN_SCIPY[family](law)
        chances = _sides(known, y, arguments)
        if isinstance(known, stats.rv_discrete):
            chances = u * chances + (1 - u) * _sides(known, np.ceil(y) - 1, arguments)
        return _for_each(n, *chances)
    if family is dists.Dirac:
        return _of_values(law.loc, y, u, n)
    if family is dists.FlatNormal:  # it is no law, and so it has no residual
        return _for_each(n, np.nan, np.nan)
    if family is dists.Categorical:
        p = np.asarray(law.p, float).T
        each = [_of_values(k, y, u, n)[:2] for k in range(len(p))]
        return _for_each(n, *sum(chance * np.array(a) for chance, a in zip(p, each)))
    if family is dists.Mixture:
        pk = np.asarray(law.pk, float).T
        found = [np.array(_of_scalar(each, y, u, size, n)) for each in law.components]
        return Tails(
            *np.sum([np.where(p > 0, p * a, 0.0) for p, a in zip(pk, found)], 0)
        )
    if _rises_from_stock_laws(law):
        return _of_scalar(law.base_dist, law.finv(y), u, size, n)
    try:
        return _of_values(rvs(law, n), y, u, n, sampled=1.0)
    except NotImplementedError:
        return _for_each(n, *summed_tails(law, float(y), u, size, n))


def _rises_from_stock_laws(law: Law) -> bool:
    is_stock = all(map(density_family, parts(law)))
    return is_stock and function_of(law, "finv") in _INVERSES


def _sides(known: Any, y: Array, arguments: list[Array]) -> Array:
    return np.array([known.cdf(y, *arguments), known.sf(y, *arguments)])


def _of_values(
    values: Array | int, y: Array, u: float, n: int, sampled: float = 0.0
) -> Tails:
    x = np.ravel(values)
    below, above = (x < y) + u * (x == y), (x > y) + (1 - u) * (x == y)
    return _for_each(n, below, above, sampled=sampled)


def _for_each(
    n: int,
    below: Array | float,
    above: Array | float,
    error: Array | float = 0.0,
    sampled: float = 0.0,
) -> Tails:
    fields = (below, above, error, sampled, 0.0)
    return Tails(*(np.broadcast_to(np.ravel(field), n) for field in fields))
