"""Read a law as a location and a scale, in code that can be traced."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import at_any_time, is_traced
from . import gaussian
from .families import FAMILIES, GAUSSIAN
from .parameters import density_family, fitted
from .ranges import Unusual


class LocScale(NamedTuple):
    """The law of ``loc + root @ z``, where z has independent coordinates, and a weight.

    Each entry is one number, or one for each particle.
    """

    loc: Sequence[Array] | Array  # d entries
    root: Sequence[Array] | Array  # d of a diagonal, or d by d: lower triangular
    shapes: Sequence[Array | float]  # of each coordinate of z: see `Family.shape`
    is_diagonal: bool
    is_shared: bool  # whether all particles have the same root
    log_weight: Array | float = 0.0


def read_locscale(law: Law, n: int) -> LocScale | None:
    """Return the laws of `n` particles; None if their family is not of this kind."""
    family = density_family(law)
    try:
        if family in gaussian.NORMALS:
            return _of_normal(*gaussian.read(law, family, n))
        if family is dists.IndepProd:
            return _of_product(law.dists, map(density_family, law.dists), n)
        return _of_product([law], [family], n)
    except Unusual:
        return None


def _of_product(factors: Sequence[Law], kinds: Iterable[type], n: int) -> LocScale:
    loc, root, shapes, is_shared = [], [], [], True
    for law, family in zip(factors, map(FAMILIES.get, kinds)):
        if not (family and family.shape):
            raise Unusual
        shapes.append(family.shape(law))
        loc.append(fitted(law.loc, n))
        root.append(scale := fitted(law.scale, n))
        is_shared = is_shared and _is_shared(scale)
    return LocScale(loc, root, shapes, True, is_shared)


def _of_normal(loc: Array, scale: Array, L: Array) -> LocScale:
    d = L.shape[-1]
    if is_diagonal := L.ndim == 2 and _is_diagonal(L):
        root = L.diagonal()[:, None] * scale
    else:
        root = L[:, :, None] if L.ndim == 2 else L.transpose(1, 2, 0)
        root = root * (scale[:, None] if scale.ndim else scale)
    loc = loc if loc.ndim and len(loc) == d else loc * np.ones((d, 1))
    return LocScale(loc, root, [GAUSSIAN] * d, is_diagonal, _is_shared(root))


def _is_diagonal(L: Array) -> bool:
    if is_traced(L):
        return not at_any_time(np.any, L * (1 - np.eye(len(L))))
    return np.count_nonzero(L) == np.count_nonzero(L.diagonal())


def _is_shared(rows: Array) -> bool:
    """Tell whether the last axis, if there is one, does not run over the particles."""
    return not rows.ndim or (not is_traced(rows.shape[-1]) and rows.shape[-1] == 1)
