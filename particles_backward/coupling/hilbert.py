"""Order points so that neighbours in the order are neighbours in space."""

from typing import Any

import numpy as np

from ..base.arrays import Array, coordinates, plain
from ..base.compiling import axes_of, jit

# A curve through N points halves the cloud only log2(N) times. In more dimensions
# than this, those cuts are better spent on the leading principal components.
_MAX_DIMENSION = 6

# Quartiles and components come from about this many points.
_SAMPLE_SIZE = 256


def hilbert_order(X: Array) -> Array:
    """Return the order of the states `X` along a Hilbert curve."""
    points = coordinates(X)
    if points.shape[1] == 1:
        return np.argsort(points[:, 0])
    with np.errstate(all="ignore"):
        z = _standardise(points)
    if z.shape[1] > _MAX_DIMENSION:
        z = _leading_components(z)
    n, d = z.shape
    if d < 2:
        return np.argsort(z.sum(axis=1))
    # Five bits beyond one cell a point leave few ties.
    depth = min(62 // d, n.bit_length() // d + 5)
    return np.argsort(_curve_positions(plain(z), depth, axes_of(d)))


def _sample(points: Array) -> Array:
    return points[:: len(points) // _SAMPLE_SIZE + 1]


def _standardise(points: Array) -> Array:
    """Centre and scale robustly, and drop the coordinates that are constant."""
    if not np.isfinite(points).all():
        points = np.where(np.isfinite(points), points, 0.0)
    ranked = np.sort(_sample(points), axis=0)
    low, centre, high = (ranked[len(ranked) * k // 4] for k in (1, 2, 3))
    gaps, spread = points - centre, high - low
    if not spread.all():  # mostly, or wholly, one value
        spread = np.where(spread > 0, spread, np.abs(gaps).max(axis=0))
        gaps, spread = gaps[:, spread > 0], spread[spread > 0]
    return np.fmin(np.fmax(gaps / spread, -20.0), 20.0)  # outliers join the rim


def _leading_components(z: Array) -> Array:
    mean = _sample(z).mean(axis=0)
    _, sizes, directions = np.linalg.svd(_sample(z) - mean, full_matrices=False)
    # The curve cuts every axis alike, so a thin axis would only add noise.
    keep = np.count_nonzero(sizes[:_MAX_DIMENSION] > sizes[0] / 4)
    return (z - mean) @ directions[:keep].T * (len(_sample(z)) ** 0.5 / (sizes[0] or 1))


@jit
def _curve_positions(z: Array, depth: int, axes: Any) -> Array:
    """Apply Skilling's transform (2004) to points squashed into the unit cube."""
    d = len(axes)
    positions, cell = np.empty(len(z), np.int64), np.empty(d, np.int64)
    for i in range(len(z)):
        for k in range(d):
            cell[k] = int((1.0 + z[i, k] / (1.0 + abs(z[i, k]))) * (1 << (depth - 1)))
        gray = 0
        for level in range(depth - 1, -1, -1):
            below = (1 << level) - 1
            for k in range(d):
                bit = (cell[k] >> level) & 1
                gray = gray << 1 | bit
                # Reflect the finer bits if this one is set, else swap two axes.
                swap = (cell[0] ^ cell[k]) & below & (bit - 1)
                cell[k] ^= swap
                cell[0] ^= swap | (below & -bit)
        for shift in (1, 2, 4, 8, 16, 32):
            gray ^= gray >> shift
        positions[i] = gray
    return positions
