"""Products and inverses of many small matrices, side by side.

Each matrix is a column: d rows if it is diagonal, and else its d * d entries by rows.
All go through the same instructions, which can then be vector ones.
"""

import numpy as np

from ..base.arrays import Array
from ..base.compiling import inline
from ..base.vectormath import log_positive

# A row this close to the span of the others, relative to its length, lies in it.
# The inverse keeps six digits at this limit.
_SINGULAR = 1e-10

# A triangular matrix is safe to invert if no entry is this many times its row's pivot.
_LOPSIDED = 1e6


@inline
def multiply(matrix: Array, vector: Array, out: Array) -> None:
    """Multiply each matrix by the vector in the same column."""
    d, n = vector.shape
    width = len(matrix) // d
    for k in range(d):
        row, at = np.uint64(k * width), np.uint64(0 if width > 1 else k)
        for p in range(n):
            out[k, p] = matrix[row, p] * vector[at, p]
        for c in range(1, width):
            for p in range(n):
                out[k, p] += matrix[k * width + c, p] * vector[c, p]


@inline
def invert(sigma: Array, d: int, inverse: Array, log_det: Array) -> None:
    """Write inverses, and add the log absolute determinants: -inf where singular."""
    n = sigma.shape[1]
    if len(sigma) == d:
        for k in range(d):
            for p in range(n):
                size = abs(sigma[k, p])
                inverse[k, p] = 1.0 / sigma[k, p]
                log_det[p] += -np.inf if size == 0 else log_positive(size)
        return
    inverse.fill(0.0)
    square, out = sigma.reshape(d, d, n), inverse.reshape(d, d, n)
    if _are_lower(square):
        _by_substitution(square, out, log_det)
    else:
        _by_gram_schmidt(square, out, log_det)


@inline
def _are_lower(sigma: Array) -> bool:
    """Tell whether all are Cholesky factors, as is usual, and far from singular."""
    d, _, n = sigma.shape
    faults = 0
    for k in range(d):
        for c in range(d):
            limit = 0.0 if c > k else _LOPSIDED
            for p in range(n):
                pivot = abs(sigma[k, k, p])
                faults += not ((abs(sigma[k, c, p]) <= limit * pivot) & (pivot != 0))
    return faults == 0


@inline
def _by_substitution(L: Array, inverse: Array, log_det: Array) -> None:
    d, _, n = L.shape
    for k in range(d):
        pivot, shrink = L[k, k], inverse[k, k]
        for p in range(n):
            shrink[p] = 1.0 / pivot[p]
            log_det[p] += log_positive(abs(pivot[p]))
        for c in range(k):
            for j in range(c, k):
                out, left, right = inverse[k, c], L[k, j], inverse[j, c]
                for p in range(n):
                    out[p] -= left[p] * right[p] * shrink[p]


@inline
def _by_gram_schmidt(sigma: Array, inverse: Array, log_det: Array) -> None:
    """Invert by a QR factorisation of the rows, which needs no pivoting."""
    d, _, n = sigma.shape
    # Row operations, applied to the identity too, leave lower @ sigma = basis.
    basis, lower = sigma.copy(), np.zeros((d, d, n))
    norms, dots, shrink = np.empty(n), np.empty(n), np.empty((d, n))
    for k in range(d):
        for p in range(n):
            lower[k, k, p] = 1.0
        for earlier in range(k):
            _row_dots(basis, k, earlier, dots)
            for c in range(d):
                for p in range(n):
                    share = dots[p] * shrink[earlier, p]
                    basis[k, c, p] -= share * basis[earlier, c, p]
                    lower[k, c, p] -= share * lower[earlier, c, p]
        _row_dots(basis, k, k, norms)
        _row_dots(sigma, k, k, dots)
        for p in range(n):
            shrink[k, p] = 1.0 / norms[p]
            lost = norms[p] <= _SINGULAR**2 * dots[p] < np.inf
            value = log_det[p] + 0.5 * log_positive(norms[p])
            log_det[p] = -np.inf if lost or log_det[p] == -np.inf else value
    for r in range(d):
        for c in range(d):
            for k in range(c, d):
                for p in range(n):
                    inverse[r, c, p] += basis[k, r, p] * shrink[k, p] * lower[k, c, p]


@inline
def _row_dots(matrix: Array, k: int, m: int, out: Array) -> None:
    for p in range(len(out)):
        out[p] = 0.0
    for c in range(matrix.shape[1]):
        for p in range(len(out)):
            out[p] += matrix[k, c, p] * matrix[m, c, p]
