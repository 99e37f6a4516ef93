"""The densities and samplers of scalar families, as NumPy code that can be traced.

Each rule serves arrays and stand-ins alike, so the routes cannot disagree. A density
is NaN for invalid parameters, as SciPy's are. A sampler raises `OutOfRange` for them:
a law's own method then takes over, and a simulator's `rng` reports it.
"""

# ruff: noqa: D103  (the names say it all: `log_` is a density, and `draw_` a sampler)

import math

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...base.checks import MOST_COUNT
from ...tracing import WHOLE, Noise, is_traced, within
from .ranges import (
    CHANCE,
    COUNT,
    HUGE,
    POSITIVE,
    SCALE,
    TINY,
    OutOfRange,
    Range,
    parameter,
    require,
)

HALF_LOG_2PI = 0.5 * math.log(2 * math.pi)

_SOME_CHANCE = Range("above 0 and at most 1", TINY, 1.0)
_RATE = Range("from 0 to 1e15", 0.0, WHOLE / 2)  # so that floats hold the count exactly
_DEGREES = POSITIVE._replace(low=2 * TINY)  # half of it is a gamma law's shape


def _valid(test: Array, value: Array | float) -> Array:
    return np.where(test, value, np.nan)


def _times_log(k: Array, x: Array, log: np.ufunc = np.log) -> Array:
    return np.where(k == 0, 0.0, k * log(x))


def _count(k: Array, value: Array, most: Array | float = np.inf) -> Array:
    """Return `value` where `k` is a possible count, and else -inf or NaN."""
    is_vast = (k > MOST_COUNT) & (k < np.inf)
    if is_traced(is_vast):  # the real code raises, if there is anything to
        value = value + within(is_vast.astype(float), 0.0, 0.0)
    elif np.any(is_vast):
        raise ValueError(
            f"A count is above {MOST_COUNT:,}, where rounding swamps its chance. Count "
            "in a larger unit, under a Normal law."
        )
    return np.where((k >= 0) & (k <= most) & (np.floor(k) == k), value, 0 * k - np.inf)


def _standard(x: Array, loc: Array, scale: Array) -> Array:
    return (x - loc) * (1 / scale) if not scale.ndim else (x - loc) / scale


def log_normal(x: Array, loc: Array, scale: Array) -> Array:
    z = _standard(x, loc, scale)
    return -0.5 * (z * z) - (np.log(scale) + HALF_LOG_2PI)


def log_flat(x: Array, loc: Array) -> Array:
    return 0.0 * (x + loc)


def log_laplace(x: Array, loc: Array, scale: Array) -> Array:
    return -abs(_standard(x, loc, scale)) - np.log(2 * scale)


def log_logistic(x: Array, loc: Array, scale: Array) -> Array:
    z = -abs(_standard(x, loc, scale))
    return z - 2 * np.log1p(np.exp(z)) - np.log(scale)


def log_student(x: Array, df: Array, loc: Array, scale: Array) -> Array:
    z, df = _standard(x, loc, scale), require(df, TINY)
    peak = -0.5 * np.log(df) - special.betaln(0.5, df / 2) - np.log(scale)
    return peak - (df + 1) / 2 * np.log1p(z * z * (1 / df))


def log_gamma(x: Array, a: Array, scale: Array) -> Array:
    z = x / scale
    constant = _valid((a > 0) & (scale > 0), special.gammaln(a) + np.log(scale))
    return np.where(z < 0, -np.inf, _times_log(a - 1, z) - z) - constant


def log_beta(x: Array, a: Array, b: Array) -> Array:
    inside = _times_log(a - 1, x) + _times_log(b - 1, -x, np.log1p)
    constant = _valid((a > 0) & (b > 0), special.betaln(a, b))
    return np.where((x < 0) | (x > 1), -np.inf, inside) - constant


def log_uniform(x: Array, low: Array, width: Array) -> Array:
    z = (x - low) / width
    inside = _valid(z == z, 0.0)
    return np.where((z < 0) | (z > 1), -np.inf, inside) - np.log(
        _valid(width > 0, width)
    )


def log_lognormal(x: Array, mu: Array, sigma: Array) -> Array:
    log = np.log(np.where(x <= 0, 1.0, x))
    return log_normal(log, mu, sigma) - np.where(x <= 0, np.inf, log)


def _lower_tail(a: Array, b: Array) -> tuple[Array, Array, Array]:
    """Flip a normal interval to its accurate side. Return sign, log cdf, log mass."""
    low = special.log_ndtr(np.where(a > 0, -b, a))
    high = special.log_ndtr(np.where(a > 0, -a, b))
    return np.where(a > 0, -1.0, 1.0), low, high + np.log(-np.expm1(low - high))


def log_truncated(x: Array, mu: Array, sigma: Array, a: Array, b: Array) -> Array:
    z, mass = (x - mu) / sigma, _valid(a < b, _lower_tail(a, b)[2])
    return log_normal(x, mu, sigma) - np.where((z < a) | (z > b), np.inf, 0.0) - mass


def draw_truncated(noise: Noise, mu: Array, sigma: Array, a: Array, b: Array) -> Array:
    sign, low, mass = _lower_tail(a, b)
    level = np.logaddexp(low, np.log(_open(noise)) + require(mass, -HUGE))
    return mu + require(sigma, TINY) * np.clip(sign * special.ndtri_exp(level), a, b)


def log_poisson(k: Array, rate: Array) -> Array:
    value = (
        _times_log(np.maximum(k, 0.0), rate) - rate + _count(k, -special.gammaln(k + 1))
    )
    return _valid(rate >= 0, value)


def log_binomial(k: Array, n: Array, p: Array) -> Array:
    ways = special.gammaln(n + 1) - special.gammaln(k + 1) - special.gammaln(n - k + 1)
    ways = _valid((n >= 0) & (np.floor(n) == n), _count(k, ways, n))
    hits, misses = np.maximum(k, 0.0), np.maximum(n - k, 0.0)
    value = ways + _times_log(hits, p) + _times_log(misses, -p, np.log1p)
    return _valid((p >= 0) & (p <= 1), value)


def checked_order(n: Array, p: Array) -> tuple[Array, Array]:
    """Return the size and the chance of a negative binomial law.

    The logpdf of particles 0.4 swaps the two, so some models swap them back. That shows
    as a chance above 1.
    """
    swapped = (p > 1) & (n <= 1)
    if is_traced(swapped):  # the real code raises, if there is anything to
        return n + within(swapped.astype(float), 0.0, 0.0), p
    if swapped.any():
        raise ValueError(
            "NegativeBinomial has p > 1, so n and p may be swapped. Write "
            "NegativeBinomial(n=size, p=chance), as its sampler has it, although the "
            "logpdf of particles 0.4 swaps the two."
        )
    return n, p


def log_negative_binomial(k: Array, n: Array, p: Array) -> Array:
    n, p = checked_order(n, p)
    ways = special.gammaln(n + k) - special.gammaln(k + 1) - special.gammaln(n)
    value = (
        _count(k, ways) + n * np.log(p) + _times_log(np.maximum(k, 0.0), -p, np.log1p)
    )
    return _valid((n > 0) & (p > 0) & (p <= 1), value)


def draw_negative_binomial(noise: Noise, n: Array, p: Array) -> Array:
    n = parameter(noise, "n", n, POSITIVE)
    p = parameter(noise, "the chance p", p, _SOME_CHANCE)
    return draw_poisson(noise, noise.gamma(n) * ((1 - p) / p))


def draw_checking_order(noise: Noise, n: Array, p: Array) -> Array:
    """Draw from a negative binomial law, and blame a swap if that is why it fails."""
    try:
        return draw_negative_binomial(noise, n, p)
    except OutOfRange:
        checked_order(n, p)
        raise


def draw_poisson(noise: Noise, rate: Array) -> Array:
    return noise.poisson(parameter(noise, "the rate lam", rate, _RATE))


def draw_binomial(noise: Noise, n: Array, p: Array) -> Array:
    size = parameter(noise, "the count n", n, COUNT)
    return noise.binomial(size, parameter(noise, "the chance p", p, CHANCE))


def draw_gamma(noise: Noise, a: Array, scale: Array) -> Array:
    a = parameter(noise, "the shape", a, POSITIVE)
    return noise.gamma(a) * parameter(noise, "the scale", scale, SCALE)


def draw_beta(noise: Noise, a: Array, b: Array) -> Array:
    """Work in logs, since gamma variables of small shapes underflow."""

    def log_variable(name: str, shape: Array) -> Array:
        shape = parameter(noise, name, shape, POSITIVE)
        return np.log(noise.gamma(shape + 1)) + np.log(_open(noise)) / shape

    return 1 / (1 + np.exp(log_variable("b", b) - log_variable("a", a)))


def draw_uniform(noise: Noise, low: Array, width: Array) -> Array:
    return low + parameter(noise, "high - low", width, SCALE) * noise.uniform()


def _open(noise: Noise) -> Array:
    """Draw from (0, 1)."""
    return np.minimum(noise.uniform() + 2.0**-53, 1 - 2.0**-53)


def draw_laplace(noise: Noise, loc: Array, scale: Array) -> Array:
    sign, log_tail = noise.tail()
    return loc - parameter(noise, "the scale", scale, SCALE) * sign * log_tail


def draw_logistic(noise: Noise, loc: Array, scale: Array) -> Array:
    sign, log_tail = noise.tail()
    size = np.log(2 - np.exp(log_tail)) - log_tail
    return loc + parameter(noise, "the scale", scale, SCALE) * sign * size


def draw_student(noise: Noise, df: Array, loc: Array, scale: Array) -> Array:
    df = parameter(noise, "df", df, _DEGREES)
    return loc + parameter(noise, "the scale", scale, POSITIVE) * noise.student(df)


def draw_normal(noise: Noise, loc: Array, scale: Array) -> Array:
    return loc + parameter(noise, "the scale", scale, SCALE) * noise.normal()


def draw_lognormal(noise: Noise, mu: Array, sigma: Array) -> Array:
    return np.exp(draw_normal(noise, mu, sigma))
