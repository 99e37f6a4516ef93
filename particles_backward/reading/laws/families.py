"""The densities and samplers of scalar families, as NumPy code that can be traced.

Each rule serves arrays and stand-ins alike, so the routes cannot disagree. A density
is NaN for invalid parameters, as SciPy's are. A sampler leaves them to the law itself.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import special

from ...base.warning import warn
from ...tracing import WHOLE, Noise, is_traced, within

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)
_TINY, _HUGE = float(np.finfo(float).tiny), float(np.finfo(float).max)


class Unusual(Exception):
    """A rule does not cover these parameters, so the law's own method must run."""


def require(value: Any, low: float, high: float = _HUGE) -> Any:
    """Return `value`, which must lie in a range."""
    if is_traced(value):
        return within(value, low, high)
    scalar = isinstance(value, float)
    if not (
        low <= value <= high if scalar else low <= value.min() <= value.max() <= high
    ):
        raise Unusual
    return value


def parameter(
    noise: Noise, value: Any, low: float, high: float = _HUGE, whole: bool = False
) -> Any:
    """`require` a sampler's parameter. For noise that is not exact, clip it instead."""
    if not noise.exact:
        return np.clip(value, low, high)
    return require(
        _valid(np.floor(value) == value, value) if whole else value, low, high
    )


def _valid(test: Any, value: Any) -> Any:
    return np.where(test, value, np.nan)


def _times_log(k: Any, x: Any, log: Any = np.log) -> Any:
    return np.where(k == 0, 0.0, k * log(x))


def _count(k: Any, value: Any, most: Any = np.inf) -> Any:
    """Return `value` where `k` is a possible count, and else -inf or NaN."""
    return np.where((k >= 0) & (k <= most) & (np.floor(k) == k), value, 0 * k - np.inf)


def _standard(x: Any, loc: Any, scale: Any) -> Any:
    return (x - loc) * (1 / scale) if not scale.ndim else (x - loc) / scale


def _log_normal(x: Any, loc: Any, scale: Any) -> Any:
    z = _standard(x, loc, scale)
    return -0.5 * (z * z) - (np.log(scale) + HALF_LOG_2PI)


def _log_laplace(x: Any, loc: Any, scale: Any) -> Any:
    return -abs(_standard(x, loc, scale)) - np.log(2 * scale)


def _log_logistic(x: Any, loc: Any, scale: Any) -> Any:
    z = -abs(_standard(x, loc, scale))
    return z - 2 * np.log1p(np.exp(z)) - np.log(scale)


def _log_student(x: Any, df: Any, loc: Any, scale: Any) -> Any:
    z, df = _standard(x, loc, scale), require(df, _TINY)
    peak = -0.5 * np.log(df) - special.betaln(0.5, df / 2) - np.log(scale)
    return peak - (df + 1) / 2 * np.log1p(z * z * (1 / df))


def _log_gamma(x: Any, a: Any, scale: Any) -> Any:
    z = x / scale
    constant = _valid((a > 0) & (scale > 0), special.gammaln(a) + np.log(scale))
    return np.where(z < 0, -np.inf, _times_log(a - 1, z) - z) - constant


def _log_beta(x: Any, a: Any, b: Any) -> Any:
    inside = _times_log(a - 1, x) + _times_log(b - 1, -x, np.log1p)
    constant = _valid((a > 0) & (b > 0), special.betaln(a, b))
    return np.where((x < 0) | (x > 1), -np.inf, inside) - constant


def _log_uniform(x: Any, low: Any, width: Any) -> Any:
    z = (x - low) / width
    inside = _valid(z == z, 0.0)
    return np.where((z < 0) | (z > 1), -np.inf, inside) - np.log(
        _valid(width > 0, width)
    )


def _log_lognormal(x: Any, mu: Any, sigma: Any) -> Any:
    log = np.log(np.where(x <= 0, 1.0, x))
    return _log_normal(log, mu, sigma) - np.where(x <= 0, np.inf, log)


def _lower_tail(a: Any, b: Any) -> tuple[Any, Any, Any]:
    """Flip a normal interval to its accurate side. Return sign, log cdf, log mass."""
    low = special.log_ndtr(np.where(a > 0, -b, a))
    high = special.log_ndtr(np.where(a > 0, -a, b))
    return np.where(a > 0, -1.0, 1.0), low, high + np.log(-np.expm1(low - high))


def _log_truncated(x: Any, mu: Any, sigma: Any, a: Any, b: Any) -> Any:
    z, mass = (x - mu) / sigma, _valid(a < b, _lower_tail(a, b)[2])
    return _log_normal(x, mu, sigma) - np.where((z < a) | (z > b), np.inf, 0.0) - mass


def _draw_truncated(noise: Noise, mu: Any, sigma: Any, a: Any, b: Any) -> Any:
    sign, low, mass = _lower_tail(a, b)
    level = np.logaddexp(low, np.log(_open(noise)) + require(mass, -_HUGE))
    return mu + require(sigma, _TINY) * np.clip(sign * special.ndtri_exp(level), a, b)


def _log_poisson(k: Any, rate: Any) -> Any:
    value = (
        _times_log(np.maximum(k, 0.0), rate) - rate + _count(k, -special.gammaln(k + 1))
    )
    return _valid(rate >= 0, value)


def _log_binomial(k: Any, n: Any, p: Any) -> Any:
    ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    ways = _valid((n >= 0) & (np.floor(n) == n), _count(k, ways, n))
    hits, misses = np.maximum(k, 0.0), np.maximum(n - k, 0.0)
    value = ways + _times_log(hits, p) + _times_log(misses, -p, np.log1p)
    return _valid((p >= 0) & (p <= 1), value)


def _sampler_order(n: Any, p: Any) -> tuple[Any, Any]:
    """Return the size and the chance of a negative binomial law.

    The logpdf of particles 0.4 swaps the two, so some models swap them back. That shows
    as a chance above 1, and must hold for all particles or for none.
    """
    swapped: Any = (p > 1) & (n <= 1)
    if is_traced(swapped):  # the real code decides, if there is anything to
        return n + within(swapped.astype(float), 0.0, 0.0), p
    if not swapped.any():
        return n, p
    cure = (
        "Write NegativeBinomial(n=size, p=chance), as its sampler has it, although the "
        "logpdf of particles 0.4 swaps the two."
    )
    if np.any((p <= 1) & (n != p)):
        raise ValueError(f"NegativeBinomial has p > 1 for some particles only. {cure}")
    warn(
        "swapped parameters",
        f"NegativeBinomial has p > 1, so n and p are taken to be swapped. {cure}",
    )
    return p, n


def _log_negative_binomial(k: Any, n: Any, p: Any) -> Any:
    n, p = _sampler_order(n, p)
    ways = special.gammaln(n + k) - special.gammaln(k + 1) - special.gammaln(n)
    value = (
        _count(k, ways) + n * np.log(p) + _times_log(np.maximum(k, 0.0), -p, np.log1p)
    )
    return _valid((n > 0) & (p > 0) & (p <= 1), value)


def _draw_negative_binomial(noise: Noise, n: Any, p: Any) -> Any:
    p = parameter(noise, p, _TINY, 1.0)
    return _draw_poisson(noise, noise.gamma(parameter(noise, n, _TINY)) * ((1 - p) / p))


def _draw_poisson(noise: Noise, rate: Any) -> Any:
    return noise.poisson(parameter(noise, rate, 0.0, WHOLE / 2))


def _draw_binomial(noise: Noise, n: Any, p: Any) -> Any:
    size = parameter(noise, n, 0.0, WHOLE, whole=True)
    return noise.binomial(size, parameter(noise, p, 0.0, 1.0))


def _draw_gamma(noise: Noise, a: Any, scale: Any) -> Any:
    return noise.gamma(parameter(noise, a, _TINY)) * parameter(noise, scale, 0.0)


def _draw_beta(noise: Noise, a: Any, b: Any) -> Any:
    """Work in logs, since gamma variables of small shapes underflow."""

    def log_gamma(shape: Any) -> Any:
        shape = parameter(noise, shape, _TINY)
        return np.log(noise.gamma(shape + 1)) + np.log(_open(noise)) / shape

    return 1 / (1 + np.exp(log_gamma(b) - log_gamma(a)))


def _draw_uniform(noise: Noise, low: Any, width: Any) -> Any:
    return low + parameter(noise, width, 0.0) * noise.uniform()


def _open(noise: Noise) -> Any:
    """Draw from (0, 1)."""
    return np.minimum(noise.uniform() + 2.0**-53, 1 - 2.0**-53)


def _draw_laplace(noise: Noise, loc: Any, scale: Any) -> Any:
    sign, log_tail = noise.tail()
    return loc - parameter(noise, scale, 0.0) * sign * log_tail


def _draw_logistic(noise: Noise, loc: Any, scale: Any) -> Any:
    sign, log_tail = noise.tail()
    size = np.log(2 - np.exp(log_tail)) - log_tail
    return loc + parameter(noise, scale, 0.0) * sign * size


def _draw_student(noise: Noise, df: Any, loc: Any, scale: Any) -> Any:
    df = parameter(noise, df, 2 * _TINY)
    return loc + parameter(noise, scale, _TINY) * noise.student(df)


def _draw_normal(noise: Noise, loc: Any, scale: Any) -> Any:
    return loc + parameter(noise, scale, 0.0) * noise.normal()


class Family(NamedTuple):
    """The attributes that a law's density reads, and the two rules that take them."""

    parameters: tuple[str, ...]
    logpdf: Callable[..., Any]
    draw: Callable[..., Any] | None


FAMILIES = {
    dists.Normal: Family(("loc", "scale"), _log_normal, _draw_normal),
    dists.Laplace: Family(("loc", "scale"), _log_laplace, _draw_laplace),
    dists.Logistic: Family(("loc", "scale"), _log_logistic, _draw_logistic),
    dists.Student: Family(("df", "loc", "scale"), _log_student, _draw_student),
    dists.Gamma: Family(("a", "scale"), _log_gamma, _draw_gamma),
    dists.Beta: Family(("a", "b"), _log_beta, _draw_beta),
    dists.Uniform: Family(("a", "scale"), _log_uniform, _draw_uniform),
    dists.LogNormal: Family(
        ("mu", "sigma"), _log_lognormal, lambda *args: np.exp(_draw_normal(*args))
    ),
    dists.TruncNormal: Family(
        ("mu", "sigma", "au", "bu"), _log_truncated, _draw_truncated
    ),
    dists.FlatNormal: Family(("loc",), lambda x, loc: 0.0 * (x + loc), None),
    dists.Poisson: Family(("rate",), _log_poisson, _draw_poisson),
    dists.Binomial: Family(("n", "p"), _log_binomial, _draw_binomial),
    dists.NegativeBinomial: Family(
        ("n", "p"), _log_negative_binomial, _draw_negative_binomial
    ),
}
