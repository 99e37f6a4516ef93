"""``exp``, ``log`` and ``max`` for compiled loops.

numba calls the C library for the first two, one value at a time. As polynomials, they
let the compiler use vector instructions, for a relative error below 1e-15.
"""

import math
from typing import Any

import numpy as np

from .compiling import inline, lean_sums

_LN2_HIGH = 0.6931471803691238  # ends in 21 zero bits, so its multiples are exact
_LN2_LOW = 1.9082149292705877e-10
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_EXP_SERIES = tuple(1 / math.factorial(k) for k in range(13, -1, -1))
_ATANH_SERIES = tuple(2 / k for k in range(19, 0, -2))
_SMALLEST = float(np.finfo(float).tiny)


@inline
def polynomial(coefficients: tuple[float, ...], x: float) -> float:
    """Evaluate a polynomial with an even number of coefficients, highest first."""
    # Horner's rule on even and odd powers apart: two chains that run side by side.
    odd, even, square = coefficients[0], coefficients[1], x * x
    for k in range(2, len(coefficients), 2):
        odd, even = odd * square + coefficients[k], even * square + coefficients[k + 1]
    return odd * x + even


@inline
def exp_negative(x: float) -> Any:
    """Return ``exp(x)`` for `x` up to 707; zero if that underflows or `x` is NaN."""
    shifted = np.float64(x * (1 / math.log(2)) + _ROUNDER)
    k = shifted - _ROUNDER
    series = np.float64(polynomial(_EXP_SERIES, x - k * _LN2_HIGH - k * _LN2_LOW))
    bits = np.int64(series.view(np.int64) + (shifted.view(np.int64) << 52))
    return bits.view(np.float64) if x > -707.0 else 0.0


@inline
def log_positive(x: float) -> float:
    """Return ``log(x)``; NaN if `x` is zero, subnormal, negative or NaN."""
    bits = np.float64(x).view(np.int64)
    exponent = (bits - _SQRT_HALF_BITS) >> 52
    mantissa = np.int64(bits - (exponent << 52)).view(np.float64)
    k = np.int64(exponent + _ROUNDER_BITS).view(np.float64) - _ROUNDER
    s = (mantissa - 1.0) / (mantissa + 1.0)
    value = k * _LN2_HIGH + (s * polynomial(_ATANH_SERIES, s * s) + k * _LN2_LOW)
    value = value if x < np.inf else x
    return value if x >= _SMALLEST else np.nan


@lean_sums
def total_of(values: Any, start: Any, stop: Any) -> float:
    """Return the sum of ``values[start:stop]``."""
    total = 0.0
    for j in range(start, stop):
        total += values[j]
    return total


@lean_sums
def largest(values: Any) -> float:
    """Return the largest of some values, none of them NaN."""
    top = -np.inf
    for j in range(len(values)):
        top = values[j] if values[j] > top else top
    return top
