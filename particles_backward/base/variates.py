"""Gamma, binomial and Poisson draws, each from a counter-based stream of its own.

Large counts are split at an order statistic, which leaves a count of about the square
root of their size (Devroye, Non-Uniform Random Variate Generation, chapter X).
"""

import math

import numpy as np

from .compiling import inline, jit
from .sampling import bits, normal, uniform

# A count whose mean is below this is found by adding up its probabilities.
_SMALL = 24.0


@jit
def gamma(key: np.uint64, shape: float) -> float:
    """Draw from the gamma law of scale 1, after Marsaglia and Tsang (2000)."""
    boost = 1.0
    if shape < 1.0:
        boost, shape = math.exp(math.log1p(-uniform(key, 0)) / shape), shape + 1.0
    d, i = shape - 1 / 3, 1
    c = 1.0 / math.sqrt(9.0 * d)
    while True:
        z, u = normal(key, i), uniform(key, i + 1)
        v, square = 1.0 + c * z, z * z
        v *= v * v
        if v > 0 and (
            u < 1.0 - 0.0331 * square * square
            or math.log(u) < 0.5 * square + d * (1.0 - v + math.log(v))
        ):
            return boost * d * v
        i += 2


@inline
def _invert(u: float, mass: float, rate: float, decay: float) -> float:
    """Invert a law in which ``p(k + 1) = p(k) * (rate - decay * k) / (k + 1)``."""
    k = 0.0
    while u > mass:
        u, mass = u - mass, mass * (rate - decay * k) / (k + 1.0)
        if not mass > 0.0:  # only rounding is left of u
            break
        k += 1.0
    return k


@jit
def binomial(key: np.uint64, n: float, p: float) -> float:
    """Count how many of `n` uniform points lie below `p`."""
    below, i = 0.0, 1
    while n * min(p, 1.0 - p) > _SMALL:
        rank = np.floor(n * p)
        left = gamma(bits(key, i), rank)
        point = left / (left + gamma(bits(key, i + 1), n + 1.0 - rank))
        if point < p:
            below, n, p = below + rank, n - rank, (p - point) / (1.0 - point)
        else:
            n, p = rank - 1.0, p / point
        i += 2
    q = min(p, 1.0 - p)
    odds = q / (1.0 - q)
    rare = min(
        _invert(uniform(key, 0), math.exp(n * math.log1p(-q)), n * odds, odds), n
    )
    return below + (rare if q == p else n - rare)


@inline
def poisson(key: np.uint64, rate: float) -> float:
    """Count the arrivals of a unit process before the time `rate`."""
    arrived, i = 0.0, 1
    while rate > _SMALL:
        rank = np.floor(rate)
        time = gamma(bits(key, i), rank)
        if time > rate:
            return arrived + binomial(bits(key, i + 1), rank - 1.0, rate / time)
        arrived, rate, i = arrived + rank, rate - time, i + 1
    return arrived + _invert(uniform(key, 0), math.exp(-rate), rate, 0.0)
