"""``logpdf`` and ``rvs`` for any distribution, compiled where the family is known."""

import math
from typing import Any

import numpy as np
from particles import distributions as dists

from ..base.arrays import Array, plain
from ..base.compiling import axes_of, jit
from ..base.probing import function_of
from ..base.sampling import new_key, normal
from ..densities.compiled import entry, log_matched
from . import locscale

_ONE = np.ones(1)


class NoDensityError(NotImplementedError):
    """The model's transition density cannot be computed."""

    def __init__(self, message: str | None = None) -> None:
        super().__init__(
            message
            or "This smoother needs the transition density, and the model gives none. "
            "Give the law that PX returns a logpdf, or your Feynman-Kac class a logpt. "
            "If the dynamics can only be simulated, run a coupled filter "
            "(pb.CoupledBootstrap or pb.CoupledSMC) and use pb.ITRC or pb.ffbs_coupled."
        )


def is_stock(dist: Any) -> bool:
    """Tell whether the density of `dist` is one that `particles` defines."""
    return getattr(function_of(dist, "logpdf"), "__module__", "") == dists.__name__


def is_discrete(dist: Any) -> bool:
    """Tell whether `dist` is a stock law of integers, so that its density is <= 1."""
    if function_of(dist, "logpdf") is dists.IndepProd.logpdf:
        return all(map(is_discrete, dist.dists))
    return isinstance(dist, dists.DiscreteDist) and is_stock(dist)


def logpdf(dist: Any, x: Any, n: int) -> Array:
    """Return ``dist.logpdf(x)`` for `n` particles, given one point or one each."""
    family = function_of(dist, "logpdf")
    if family is dists.Poisson.logpdf or family is dists.Binomial.logpdf:
        poisson = family is dists.Poisson.logpdf
        arguments = (x, dist.rate) if poisson else (x, dist.n, dist.p)
        arrays = [plain(a) for a in arguments]
        if all(a.shape in ((1,), (n,)) for a in arrays):
            return (_log_poisson if poisson else _log_binomial)(*arrays, n)
    elif (law := locscale.read(dist, n)) is not None:
        d, points = len(law.axes), plain(x)
        if points.shape in ((d,), (1, d)):
            return log_matched(law, points.reshape(d), n)
        if points.shape == (n, d) or (d == 1 and points.shape == (n,)):
            return log_matched(law, points.reshape(n, d), n)
    return dist.logpdf(x)


def rvs(dist: Any, n: int) -> Array:
    """Return a sample with the law of ``dist.rvs(size=n)``, keyed by ``np.random``."""
    # Only the exact classes: a subclass can change the sampler in many places.
    kind: Any = type(dist)
    if function_of(dist, "rvs") is not kind.rvs:
        return dist.rvs(size=n)
    if kind is dists.IndepProd:
        return np.stack([rvs(factor, n) for factor in dist.dists], axis=1)
    if kind is dists.Student and np.all(np.greater(dist.scale, 0)):
        return dist.loc + dist.scale * np.random.standard_t(dist.df, n)
    if kind is dists.Normal:
        loc, scale = _as_column(dist.loc), _as_column(dist.scale)
        if (x := _gaussian_sample(loc, scale, _ONE, n, 1)) is not None:
            return x.reshape(n)
    elif kind is dists.MvNormal:
        L = plain(dist.L).ravel()
        if (x := _gaussian_sample(dist.loc, dist.scale, L, n, dist.dim)) is not None:
            return x
    return dist.rvs(size=n)


def _as_column(value: Any) -> Any:
    return value if isinstance(value, float) else plain(value)[..., None]


def _gaussian_sample(loc: Any, scale: Any, L: Array, n: int, d: int) -> Array | None:
    loc, scale = locscale.per_particle(loc, n, d), locscale.per_particle(scale, n, d)
    if loc is None or scale is None:
        return None
    x, valid = _draw_gaussian(loc, scale, L, n, axes_of(d), new_key())
    return x if valid else None


@jit
def _draw_gaussian(
    loc: Array, scale: Array, L: Array, n: int, axes: Any, key: int
) -> tuple[Array, bool]:
    d = len(axes)
    x = np.empty((n, d))
    flat = x.reshape(n * d)
    for i in range(n * d):
        flat[i] = normal(key, i)
    valid = True
    for i in range(n):
        for k in range(d - 1, -1, -1):  # last first, so the noise can be overwritten
            noise = 0.0
            for m in range(d):
                if m <= k:
                    noise += L[k * d + m] * x[i, m]
            x[i, k] = entry(loc, i, k) + entry(scale, i, k) * noise
            valid &= not entry(scale, i, k) < 0
    return x, valid


@jit
def _log_poisson(counts: Array, rates: Array, n: int) -> Array:
    out = np.empty(n)
    last, constant = np.nan, np.nan
    for i in range(n):
        k, rate = counts[min(i, len(counts) - 1)], rates[min(i, len(rates) - 1)]
        if k != last:  # lgamma is slow, and the count seldom changes
            last = k
            constant = -np.inf if k < 0 or k % 1 > 0 else -math.lgamma(k + 1)
        value = constant - rate + (k * math.log(rate) if k > 0 else 0.0)
        out[i] = value if rate >= 0 else np.nan
    return out


@jit
def _log_binomial(counts: Array, sizes: Array, chances: Array, n: int) -> Array:
    out = np.empty(n)
    last, constant = (np.nan, np.nan), np.nan
    for i in range(n):
        k, size = counts[min(i, len(counts) - 1)], sizes[min(i, len(sizes) - 1)]
        p = chances[min(i, len(chances) - 1)]
        if (k, size) != last:
            last = (k, size)
            if size < 0 or size % 1 > 0:
                constant = np.nan
            elif k < 0 or k > size or k % 1 > 0:
                constant = -np.inf
            else:
                constant = math.lgamma(size + 1) - math.lgamma(k + 1)
                constant -= math.lgamma(size - k + 1)
        value = constant + (k * math.log(p) if k > 0 else 0.0)
        value += (size - k) * math.log1p(-p) if k < size else 0.0
        out[i] = value if 0 <= p <= 1 else np.nan
    return out
