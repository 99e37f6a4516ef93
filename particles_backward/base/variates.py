"""Gamma, binomial and Poisson draws, each as a function of one standard normal z.

Equal z give close draws, which couples two particles, and a shift of z steers one.

A count is the exact quantile at z. A Poisson law is taken as the binomial one of its
mean whose chance is zero. A narrow law is inverted by adding up its masses. For a wide
one, the expansion of Giles and Beentjes (2024) is rounded down, unless that is too near
a whole number to be sure of.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .compiling import inline, jit
from .narrow import UNSURE, fill_narrow
from .sampling import bits, normal, uniform
from .vectormath import exp_negative, log_positive, polynomial

# From this variance on, the expansion is cheaper than the sum.
_WIDE = 10.0

# While |z| is within `_REACH` sd, the expansion errs by less than `_ERROR` times
# (4 + |z|**5) / sd**3. That is twice the most that it does at the steps of exact laws.
_REACH, _ERROR = 1.25, 0.01

# Beyond this variance the expansion errs by less than its own rounding.
_VAST = 1e10

# The fit below holds tails to this |z|, and a float holds them to the second.
_NEAR, _FARTHEST = 5.0, 35.0

# Phi(-z) = exp(-z**2 / 2) t P(t), to 14 digits up to `_NEAR`, for t = 4 / (4 + z).
_SPAN = [4 / (4 + _NEAR), 1.0]
_FIT = Chebyshev.interpolate(
    lambda t: special.erfcx((4 / t - 4) / 2**0.5) / (2 * t), 15, _SPAN
).convert(kind=Polynomial, domain=_SPAN)
_TAIL, (_OFFSET, _SCALE) = tuple(_FIT.coef[::-1].tolist()), _FIT.mapparms()


@jit
def fill_gamma(
    stream: np.uint64, first: int, normals: Any, shapes: Any, out: Any, n: int
) -> None:
    """Draw `n` gamma variables of scale 1, for particles numbered from `first`.

    The first trial uses the normal. Below shape 1, a uniform factor uses it instead.
    """
    small = 0
    for i in range(n):
        small += shapes[i] < 1.0
    if small:
        for i in range(n):
            out[i] = _phi(normals[i])
        for i in range(n):
            out[i] = log_positive(out[i]) / shapes[i]
        for i in range(n):
            out[i] = exp_negative(out[i])
    for i in range(n):
        key, z, shape, factor = bits(stream, first + i), normals[i], shapes[i], 1.0
        if shape < 1.0:
            factor = out[i]
            if not abs(z) <= _NEAR:
                factor = (0.5 * math.erfc(-z / math.sqrt(2.0))) ** (1.0 / shape)
            shape, z = shape + 1.0, normal(key, 0)
        out[i] = factor * _gamma(key, z, shape)


@inline
def _phi(z: float) -> float:
    t = 4.0 / (4.0 + abs(z))
    tail = exp_negative(-0.5 * z * z) * t * polynomial(_TAIL, _OFFSET + _SCALE * t)
    return 1.0 - tail if z > 0 else tail


@inline
def _gamma(key: np.uint64, z: float, shape: float) -> float:
    """Draw after Marsaglia and Tsang (2000), for a shape of 1 or more."""
    d, i = shape - 1 / 3, 1
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        u, v, square = uniform(key, i), (1.0 + c * z) ** 3, z * z
        if v > 0 and (
            u < 1.0 - 0.0331 * square * square
            or math.log(u) < 0.5 * square + d * (1.0 - v + math.log(v))
        ):
            return d * v
        z, i = normal(key, i + 1), i + 2


@jit
def fill_counts(
    normals: Any, sizes: Any, chances: Any, out: Any, n: int, poisson: bool
) -> None:
    """Write `n` binomial quantiles. For Poisson ones, the `sizes` are the rates."""
    work = np.empty((4, n))
    z, mean, q, counts = work[0], work[1], work[2], work[3]
    for i in range(n):  # count the rarer outcome
        common = not poisson and chances[i] > 0.5
        q[i] = 0.0 if poisson else min(chances[i], 1.0 - chances[i])
        mean[i] = sizes[i] if poisson else sizes[i] * q[i]
        z[i] = -normals[i] if common else normals[i]
    narrow = 0
    for i in range(n):
        narrow += mean[i] * (1.0 - q[i]) < _WIDE
        counts[i] = UNSURE
    if narrow:
        fill_narrow(z, mean, q, _WIDE, counts)
    if narrow < n:
        for i in range(n):
            wide, found = (
                mean[i] * (1.0 - q[i]) >= _WIDE,
                _by_expansion(z[i], mean[i], q[i]),
            )
            counts[i] = found if wide else counts[i]
    for i in range(n):
        if counts[i] == UNSURE:
            counts[i] = _from_the_mode(z[i], mean[i], q[i])
    for i in range(n):
        rare = counts[i] if poisson else min(counts[i], sizes[i])
        out[i] = sizes[i] - rare if not poisson and chances[i] > 0.5 else rare


@inline
def expansion(z: float, mean: float, p: float) -> tuple[float, float]:
    """Return a number whose whole part is the quantile, and a bound on its error."""
    pq, skew, square = p * (1.0 - p), 1.0 - 2.0 * p, z * z
    sd = math.sqrt(mean * (1.0 - p))
    small = 1.0 / sd
    second = (2.0 + 2.0 * p + skew * square) * (1 / 6)
    third = z * (14.0 * pq - 2.0 - (1.0 + 2.0 * pq) * square) * (1 / 72)
    fourth = skew * (2.0 + pq) * ((3.0 * square + 7.0) * square - 16.0) * (1 / 1620)
    value = mean + sd * z + second + small * (third + small * fourth)
    error = _ERROR * (4.0 + square * square * abs(z)) * small * small * small
    return value, error if abs(z) < _REACH * sd else np.inf


@inline
def _by_expansion(z: float, mean: float, q: float) -> float:
    value, error = expansion(z, mean, q)
    count = np.floor(value)
    clear = min(value - count, count + 1.0 - value) > error
    return count if clear | (mean > _VAST) else UNSURE


@inline
def _ratio(k: float, rate: float, decay: float) -> float:
    """Return the mass of k + 1 over that of k."""
    return (rate - decay * k) / (k + 1.0)


@jit
def _from_the_mode(z: float, mean: float, q: float) -> float:
    """Add up the masses in both directions, and then walk in from z's tail."""
    rate, decay = mean / (1.0 - q), q / (1.0 - q)
    tail = 0.5 * math.erfc(min(abs(z), _FARTHEST) / math.sqrt(2.0))
    negligible = 1e-17 * tail
    top = bottom = np.floor(mean + q)
    high = low = total = 1.0  # masses, as multiples of the mode's
    while high * _ratio(top, rate, decay) > negligible:
        high *= _ratio(top, rate, decay)
        top, total = top + 1.0, total + high
    while bottom > 0 and low > negligible * _ratio(bottom - 1.0, rate, decay):
        low /= _ratio(bottom - 1.0, rate, decay)
        bottom, total = bottom - 1.0, total + low
    left = tail * total
    if z > 0:
        while top > bottom and left >= high:
            left, top = left - high, top - 1.0
            high /= _ratio(top, rate, decay)
        return top
    while bottom < top and left > low:
        left, low = left - low, low * _ratio(bottom, rate, decay)
        bottom += 1.0
    return bottom
