"""Quantiles of narrow binomial laws, by adding up their masses side by side.

The sums are in single precision, which is three times as quick. They decide a count
only if they pass its steps by a margin, so what they decide is exact.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import special

from .compiling import inline, jit
from .vectormath import polynomial

#: It marks a count that has to be found in another way.
UNSURE = -1.0

#: Four times the largest error of a sum, for a variance under 10. One draw in a
#: thousand comes this close to a step.
MARGIN = np.float32(3e-5)

_ZERO, _HALF, _ONE, _TWO = map(np.float32, (0, 0.5, 1, 2))

# The normal tail beyond this is well within the margin.
_FAR = np.float32(4.5)

# No sum needs more masses than this, since the mean is under 20.
_MOST = 64


def _singles(coefficients: Any) -> tuple[Any, ...]:
    return tuple(map(np.float32, coefficients))


# Phi(-z) = P(z)**-16 / 2, to 3e-7. That form needs no exponential.
_ROOT = Chebyshev.interpolate(
    lambda z: (2 * special.ndtr(-z)) ** (-1 / 16), 9, [0, float(_FAR)]
)
_TAIL = _singles(_ROOT.convert(kind=Polynomial).coef[::-1])
_ATANH = _singles(1 / k for k in range(15, 0, -2))  # atanh(s) / s, in powers of s**2
_EXP = _singles(1 / math.factorial(k) for k in range(7, -1, -1))
_LN2, _LOG2_E = _singles((math.log(2), 1 / math.log(2)))
_ROUNDER = np.float32(1.5 * 2**23)  # as in `vectormath`


@inline
def _phi(z: Any) -> Any:
    root = polynomial(_TAIL, min(abs(z), _FAR))
    for _ in range(4):
        root *= root
    return _ONE - _HALF / root if z > 0 else _HALF / root


@inline
def _exp(x: Any) -> Any:
    """Return ``exp(x)``, for `x` from -80 to 0."""
    shifted = np.float32(x * _LOG2_E + _ROUNDER)
    series = np.float32(polynomial(_EXP, x - (shifted - _ROUNDER) * _LN2))
    return np.int32(series.view(np.int32) + (shifted.view(np.int32) << 23)).view(
        np.float32
    )


@jit
def fill_narrow(z: Any, mean: Any, q: Any, wide: float, counts: Any) -> None:
    """Write the quantile at `z` of each law with a variance under `wide`, if sure.

    The chances `q` are at most a half, and zero for a Poisson law.
    """
    work = np.empty((6, len(z)), np.float32)
    left, mass, rate, decay = work[0], work[1], work[2], work[3]
    found, gap = work[4], work[5]  # a count, and how near its sums came to the target
    for i in range(len(z)):
        narrow = mean[i] * (1.0 - q[i]) < wide
        left[i], decay[i] = z[i], q[i]
        rate[i], gap[i] = mean[i] if narrow else 0.0, 1.0 if narrow else 0.0
    for i in range(len(z)):
        target = _phi(left[i])
        usual = (gap[i] > 0) & (target < _ONE - MARGIN)
        left[i], gap[i] = target if usual else _ZERO, _ONE if usual else _ZERO
    for i in range(len(z)):
        half, inverse = _ONE / (_TWO - decay[i]), _ONE / (_ONE - decay[i])
        s = decay[i] * half
        mass[i] = _exp(-_TWO * rate[i] * half * polynomial(_ATANH, s * s))
        rate[i], decay[i], found[i] = rate[i] * inverse, decay[i] * inverse, _ZERO
    for start in range(0, _MOST, 4):
        k, going = np.float32(start), False
        ks = (k, k + _ONE, k + _TWO, k + _TWO + _ONE)
        steps = (_ONE / ks[1], _ONE / ks[2], _ONE / ks[3], _ONE / (ks[3] + _ONE))
        for i in range(len(z)):
            rest, p, count, least = left[i], mass[i], found[i], gap[i]
            for j in range(4):
                rest -= p
                count += _ONE if rest > _ZERO else _ZERO
                least = abs(rest) if abs(rest) < least else least
                p *= (rate[i] - decay[i] * ks[j]) * steps[j]
            # Masses that are no longer needed must not become subnormal, which is slow.
            left[i], mass[i] = rest, p if rest > _ZERO else _ZERO
            found[i], gap[i] = count, least
            going |= rest > _ZERO
        if not going:
            break
    for i in range(len(z)):
        counts[i] = found[i] if (gap[i] > MARGIN) & (left[i] < 0) else UNSURE
