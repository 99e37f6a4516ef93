"""A Gaussian transition as a mean plus noise, in code that can be traced.

Some coordinates may have no noise. The others are ``mean + scale * (L @ z)``, for
standard normals z. Arrays have a row for each coordinate.
"""

from collections import OrderedDict
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import Noise, is_traced, spread, traced_like
from . import gaussian
from .parameters import density_family, fitted, sampler_family
from .ranges import Unusual


class CannotSteer(TypeError):
    """A transition that the look-ahead filter cannot steer."""


class NoisyMean(NamedTuple):
    """A law with a `mean` for each coordinate, and noise on the `noisy` ones."""

    law: Law
    mean: list[Array]
    noisy: list[int]
    scale: Any  # (r, n), or None if no coordinate is noisy
    L: Array | None  # None for the identity, (r, r) or (n, r, r)
    shared: bool  # whether all particles have the same scale and L

    def states(self, z: Array | None, n: int) -> Array:
        """Return the states that noise `z`, of shape (r, n), gives."""
        rows = list(self.mean)
        if self.noisy:
            shifts = self.scale * times(self.L, z)
            for j, k in enumerate(self.noisy):
                rows[k] = rows[k] + shifts[j]
        return _assemble(self.law, iter(rows), n)

    def noise(self, x: Array) -> Array:
        """Undo `states`."""
        rows = rows_of(x)
        gap = np.stack([rows[k] - self.mean[k] for k in self.noisy])
        gap = gap / np.where(self.scale == 0, 1.0, self.scale)  # there, any z will do
        return gap if self.L is None else gaussian.whiten(self.L, gap)[0]

    def root(self) -> Array:
        """Return the (n, r, r) factors of the noise's covariance."""
        return self.scale.T[:, :, None] * (
            np.eye(len(self.noisy)) if self.L is None else self.L
        )


def times(matrix: Array | None, z: Any) -> Array:
    """Multiply rows `z` by None, a matrix, or a matrix for each particle."""
    if matrix is None:
        return z
    return matrix @ z if matrix.ndim == 2 else np.einsum("nij,jn->in", matrix, z)


def rows_of(x: Array) -> list[Array]:
    """Return the coordinates of states of any kind."""
    if x.dtype.names:
        return [row for name in x.dtype.names for row in rows_of(x[name])]
    return [x] if x.ndim == 1 else [x[:, k] for k in range(x.shape[1])]


def read_move(law: Law, n: int, like: Array | None = None) -> NoisyMean:
    """Read a law for `n` particles, or raise `CannotSteer`.

    The fields of a named state are put in the order of those of `like`.
    """
    if like is not None:
        law = in_order(law, like.dtype.names or ())
    L: Array | None
    mean: list[Array] = []
    noisy: list[int] = []
    scales, factors, shared = [], [], True
    for part in _parts(law):
        family = density_family(part)
        try:
            if family in gaussian.NORMALS:
                loc, scale, L = gaussian.read(part, family, n)
                d = L.shape[-1]
                locs, sizes = ([_row(a, k) for k in range(d)] for a in (loc, scale))
            else:
                size: Any = fitted(part.scale, n) if family is dists.Normal else 0.0
                locs, L = [fitted(part.loc, n)], None
                sizes = [] if isinstance(size, float) and size == 0 else [size]
        except Unusual:
            raise refusal(part, " with parameters of this shape") from None
        if L is not None:
            factors.append((len(noisy), L))
        noisy += range(len(mean), len(mean) + len(sizes))
        mean += [spread(loc, n) for loc in locs]
        scales += [spread(_not_negative(size), n) for size in sizes]
        shared &= getattr(L, "ndim", 2) == 2 and all(map(_is_one_number, sizes))
    spreads = np.stack(scales) if scales else None
    return NoisyMean(
        law, mean, noisy, spreads, _diagonal_blocks(factors, spreads), shared
    )


def in_order(law: Law, names: tuple[str, ...]) -> Law:
    """Return a law whose fields, if it has any, are in the order of `names`."""
    if density_family(law) is not dists.StructDist or tuple(law.laws) == names:
        return law
    if sampler_family(law) is not dists.StructDist or set(law.laws) != set(names):
        raise refusal(law, " whose fields are not those of the state before")
    return dists.StructDist(OrderedDict((name, law.laws[name]) for name in names))


def _not_negative(scale: Array) -> Array:
    """Refuse a negative scale, as the law's sampler would. Lose a particle with one."""
    if not isinstance(scale, float):
        return np.where(scale < 0, np.nan, scale)
    if scale < 0:
        raise ValueError("scale < 0")
    return scale


def _is_one_number(value: Array) -> bool:
    return all(type(size) is int and size == 1 for size in value.shape)


def _row(rows: Array, k: int) -> Array:
    return rows[k if len(rows) > 1 else 0] if rows.ndim else rows


def _parts(law: Law) -> list[Law]:
    family = density_family(law)
    if family is not sampler_family(law):
        raise refusal(law)
    if family is dists.IndepProd or family is dists.StructDist:
        inner = law.dists if family is dists.IndepProd else law.laws.values()
        return [part for each in inner for part in _parts(each)]
    if family not in (dists.Normal, dists.Dirac, *gaussian.NORMALS):
        raise refusal(law)
    return [law]


def refusal(law: Law, detail: str = "") -> CannotSteer:
    """Return the error for a law that cannot be steered."""
    return CannotSteer(
        f"The look-ahead filter cannot steer a {type(law).__name__} law{detail}. It "
        "takes a pb.Simulator, and the normal, Student, Laplace, Logistic, Gamma, "
        "Beta, LogNormal, TruncNormal, Uniform, Poisson, Binomial, NegativeBinomial, "
        "Categorical and Dirac families, alone or in a Mixture, an IndepProd or a "
        "StructDist. Use pb.Bootstrap, pb.GuidedPF or pb.smooth_series."
    )


def _diagonal_blocks(factors: list[tuple[int, Array]], scale: Any) -> Array | None:
    """Join Cholesky factors, each with its first row, into one for all the noise."""
    if not factors or factors[0][1].shape[-1] == len(scale):
        return factors[0][1] if factors else None
    whole: Any = np.eye(len(scale))
    if any(L.ndim > 2 for _, L in factors):
        whole = np.zeros_like(scale[0])[:, None, None] + whole
    elif any(is_traced(L) for _, L in factors):
        whole = traced_like(whole, scale)
    for first, L in factors:
        whole[..., first : first + L.shape[-1], first : first + L.shape[-1]] = L
    return whole


def _assemble(law: Law, rows: Iterator[Array], n: int) -> Array:
    family = density_family(law)
    if family is dists.StructDist:
        x = Noise(n, 0).empty(law.dtype)
        for name, part in law.laws.items():
            x[name] = _assemble(part, rows, n)
        return x
    if family is dists.IndepProd or family in gaussian.NORMALS:
        return np.stack([next(rows) for _ in range(law.dim)], axis=1)
    return next(rows).copy()
