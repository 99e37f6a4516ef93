"""Order points so that neighbours in the order are neighbours in space.

Within this module, arrays hold one coordinate a row and one point a column, so that
loops over points use vector instructions.
"""

import math

import numpy as np

from ..base.arrays import Array, sort_by_group
from ..base.compiling import inline
from ..base.sampling import uniform

# A curve through N points halves the cloud only log2(N) times. In more dimensions
# than this, those cuts are better spent on the leading principal components.
_MAX_DIMENSION = 6

# Quartiles and components come from at most this many points. The first only set the
# scale of an axis, and take quadratic time.
_FOR_QUARTILES, _FOR_COMPONENTS = 128, 256

# Rounds of the power method. Components that so few cannot tell apart are about
# equally long, so that any mixture of them will do.
_ROUNDS = 12

# Outliers beyond this many interquartile ranges join the rim.
_RIM = 20.0

# The bits of a digit in sorting, at most: its counts must stay in the first cache.
_MAX_DIGIT = 11


@inline
def hilbert_order(points: Array) -> Array:
    """Return the order of some (n, d) `points` along a Hilbert curve."""
    n, d = points.shape
    z = points.reshape(1, n) if d == 1 else _standardised(points)
    if len(z) > _MAX_DIMENSION:
        z = _leading_components(z)
    d = len(z)
    if d == 1:
        positions, width = _in_order_of_floats(z[0]), 64
    else:
        # Five bits beyond one cell a point leave few ties.
        depth = min(62 // d, _bit_length(n) // d + 5) if d else 0
        positions, width = _curve_positions(z, depth), depth * d
    return _radix_order(positions, width)


@inline
def _standardised(points: Array) -> Array:
    """Centre and scale robustly, and drop the coordinates that are constant."""
    n, d = points.shape
    z, kept = np.empty((d, n)), 0
    for k in range(d):
        row = z[kept]
        for i in range(n):
            row[i] = points[i, k] if abs(points[i, k]) < np.inf else 0.0
        low, centre, high = _quartiles(row)
        spread = high - low
        if spread == 0:  # mostly, or wholly, one value
            for i in range(n):
                spread = max(spread, abs(row[i] - centre))
        for i in range(n):
            gap = (row[i] - centre) / spread
            row[i] = gap if abs(gap) < _RIM else math.copysign(_RIM, gap)
        kept += spread > 0
    return z[:kept]


@inline
def _quartiles(values: Array) -> tuple[float, float, float]:
    """Return those of a sample, by counting the values below each."""
    stride = len(values) // _FOR_QUARTILES + 1
    n = len(values) // stride
    sample = np.empty(n)
    for i in range(n):
        sample[i] = values[i * stride]
    low = centre = high = -np.inf
    for i in range(n):
        value, below = sample[i], 0
        for j in range(n):
            below += sample[j] < value
        low = max(low, value if below <= n // 4 else -np.inf)
        centre = max(centre, value if below <= n // 2 else -np.inf)
        high = max(high, value if below <= 3 * n // 4 else -np.inf)
    return low, centre, high


@inline
def _leading_components(z: Array) -> Array:
    """Project on the principal axes of a sample, by the power method with deflation."""
    d, n = z.shape
    stride = n // _FOR_COMPONENTS + 1
    m = n // stride
    sample, mean = np.empty((m, d)), np.zeros(d)
    for k in range(d):
        for i in range(m):
            mean[k] += z[k, i * stride] / m
        for i in range(m):
            sample[i, k] = z[k, i * stride] - mean[k]
    scores, longest = np.zeros((_MAX_DIMENSION, n)), 0.0
    for c in range(_MAX_DIMENSION):
        axis, sd = _remove_longest_axis(sample)
        longest = max(longest, sd)
        # The curve cuts every axis alike, so a thin axis would only add noise.
        if not sd > longest / 4:
            return scores[:c]
        for k in range(d):
            centre, weight = mean[k], axis[k] / longest
            for i in range(n):
                scores[c, i] += (z[k, i] - centre) * weight
    return scores


@inline
def _remove_longest_axis(sample: Array) -> tuple[Array, float]:
    """Take it out of some centred (m, d) points. Return it, and their sd along it."""
    m, d = sample.shape
    scores, axis, squares = np.empty(m), np.empty(d), 0.0
    for i in range(m):  # any start will do that no pattern in the points is blind to
        scores[i] = uniform(0, i)
    for _ in range(_ROUNDS):
        length = 0.0
        for k in range(d):
            axis[k] = 0.0
        for i in range(m):
            for k in range(d):
                axis[k] += scores[i] * sample[i, k]
        for k in range(d):
            length += axis[k] ** 2
        for k in range(d):
            axis[k] /= math.sqrt(length)
        for i in range(m):
            score = 0.0
            for k in range(d):
                score += axis[k] * sample[i, k]
            scores[i] = score
    for i in range(m):
        squares += scores[i] ** 2
        for k in range(d):
            sample[i, k] -= scores[i] * axis[k]
    return axis, math.sqrt(squares / m)


@inline
def _curve_positions(z: Array, depth: int) -> Array:
    """Apply Skilling's transform (2004) to points squashed into the unit cube."""
    d, n = z.shape
    cell, gray = np.empty((d, n), np.int64), np.zeros(n, np.int64)
    for k in range(d):
        for i in range(n):
            cell[k, i] = int((1.0 + z[k, i] / (1.0 + abs(z[k, i]))) * (1 << depth - 1))
    for level in range(depth - 1, -1, -1):
        below = (1 << level) - 1
        # Reflect the first axis's finer bits if a bit is set, else swap two axes'.
        for i in range(n):
            bit = (cell[0, i] >> level) & 1
            gray[i] = gray[i] << 1 | bit
            cell[0, i] ^= below & -bit
        for k in range(1, d):
            for i in range(n):
                bit = (cell[k, i] >> level) & 1
                gray[i] = gray[i] << 1 | bit
                swap = (cell[0, i] ^ cell[k, i]) & below & (bit - 1)
                cell[k, i] ^= swap
                cell[0, i] ^= swap | (below & -bit)
    for shift in (1, 2, 4, 8, 16, 32):
        for i in range(n):
            gray[i] ^= gray[i] >> shift
    return gray


@inline
def _in_order_of_floats(values: Array) -> Array:
    """Return words that rise with `values`, if they are read as unsigned."""
    words = np.empty(len(values), np.int64)
    for i in range(len(values)):
        word = np.float64(values[i]).view(np.int64)
        words[i] = word ^ (word >> 63 | -(2**63))
    return words


@inline
def _radix_order(words: Array, width: int) -> Array:
    """Sort by the low `width` bits, digit by digit. np.argsort is slow to compile."""
    n = len(words)
    size = min(_bit_length(n), _MAX_DIGIT)
    order, digits = np.empty(n, np.int64), np.empty(n, np.int64)
    for i in range(n):
        order[i] = i
    for shift in range(0, width, size):
        for i in range(n):
            digits[i] = words[order[i]] >> shift & (1 << size) - 1
        by_digit, _ = sort_by_group(digits, 1 << size)
        for i in range(n):
            by_digit[i] = order[by_digit[i]]
        order = by_digit
    return order


@inline
def _bit_length(n: int) -> int:
    length = 1
    while n >> length:
        length += 1
    return length
