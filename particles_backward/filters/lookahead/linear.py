"""Solve a linear Gaussian model, whose noise may be singular, backward and forward.

The backward pass is the backward information filter. States are offsets u from a
centre. A quadratic log-density is a symmetric matrix Q, with
``log f(w) = -[w, 1] @ Q @ [w, 1] / 2``.
"""

import math
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, plain
from ...base.compiling import jit


class Linear(NamedTuple):
    """``u[t] = drift[t] @ [u[t-1], 1] + root[t] @ z``, and a potential each time."""

    drift: Array  # (T, d, d + 1)
    root: Array  # (T, d, r)
    potential: Array  # (T, 2d + 1, 2d + 1), on u[t-1] and u[t]


class Solution(NamedTuple):
    """The posterior of a `Linear` model."""

    ahead: Array  # (T, d + 1, d + 1): the likelihood of later potentials, given u[t]
    factor: Array  # (T, r, r): the Cholesky factor of the precision of z, given u[t-1]
    mean: Array  # (T, 2d), of u[t-1] and u[t]
    cov: Array  # (T, 2d, 2d)
    loglik: float
    gain: Array  # (T, r, d + 1): the mean of z, as a matrix that takes [u[t-1], 1]
    spread: Array  # (T, r, r): a root of the covariance of z, given u[t-1]

    def noise(self) -> Array:
        """Return the mean and the standard deviation of each z, as (T, 2, r)."""
        d = self.gain.shape[2] - 1
        slope, constant = self.gain[..., :d], self.gain[..., d]
        mean = np.einsum("trk,tk->tr", slope, self.mean[:, :d]) + constant
        variance = np.einsum("trk,trk->tr", slope @ self.cov[:, :d, :d], slope)
        variance += np.einsum("trk,trk->tr", self.spread, self.spread)
        return np.stack([mean, np.sqrt(variance)], axis=1)


def solve(model: Linear, foresight: Array | float = 1.0) -> Solution:
    """Return the posterior. It holds NaN if a precision is not positive.

    At each time, the likelihood of later potentials is raised to the power `foresight`.
    """
    T, d, r = model.root.shape
    ahead, rows = np.zeros((T + 1, d + 1, d + 1)), np.zeros((T, r, r + d + 1))
    _backward(*map(plain, model), np.full(T, foresight, float), ahead, rows)
    factor = rows[:, :, :r].transpose(0, 2, 1)
    spread = inverse_transposed(factor)
    noise = model.root @ spread
    steered = model.drift - noise @ rows[:, :, r:]
    mean, cov = np.zeros((T, 2 * d)), np.zeros((T, 2 * d, 2 * d))
    _forward(steered, noise @ noise.transpose(0, 2, 1), mean, cov)
    log_det = np.log(np.einsum("tii->ti", factor)).sum()
    loglik, gain = -0.5 * ahead[0, d, d] - log_det, -spread @ rows[:, :, r:]
    return Solution(ahead[1:], factor, mean, cov, loglik, gain, spread)


def inverse_transposed(factor: Array) -> Array:
    """Return ``inv(L).T`` for each of some lower triangular matrices."""
    out = np.zeros(factor.shape)
    _invert(plain(factor), out)
    return out


@jit
def _invert(L: Array, out: Array) -> None:
    for t in range(len(L)):
        for k in range(L.shape[1]):
            for m in range(k + 1):
                value = 1.0 if m == k else 0.0
                for c in range(m, k):
                    value -= L[t, k, c] * out[t, m, c]
                out[t, m, k] = value / L[t, k, k]


@jit
def _backward(
    drift: Array,
    root: Array,
    potential: Array,
    foresight: Array,
    ahead: Array,
    rows: Array,
) -> None:
    """Write each step as a quadratic in ``[z, u[t-1], 1]``, and integrate z out."""
    T, d, r = root.shape
    size, width = 2 * d + 1, r + d + 1
    J = np.zeros((size, width))
    QJ = np.zeros((size, width))
    M = np.zeros((width, width))
    J[size - 1, width - 1] = 1.0
    for t in range(T - 1, -1, -1):
        for i in range(d + 1):
            for j in range(d + 1):
                ahead[t + 1, i, j] *= foresight[t]
        for i in range(d):
            J[i, r + i] = 1.0
            for j in range(width):
                J[d + i, j] = root[t, i, j] if j < r else drift[t, i, j - r]
        for i in range(size):
            for j in range(width):
                QJ[i, j] = 0.0
            for k in range(size):
                q = potential[t, i, k] + (
                    ahead[t + 1, i - d, k - d] if min(i, k) >= d else 0.0
                )
                for j in range(width if q != 0.0 else 0):
                    QJ[i, j] += q * J[k, j]
        for i in range(width):
            for j in range(width):
                M[i, j] = 1.0 if i == j < r else 0.0
            for k in range(size):
                for j in range(width if J[k, i] != 0.0 else 0):
                    M[i, j] += J[k, i] * QJ[k, j]
        for k in range(r):  # the first columns of a Cholesky factorisation
            pivot = math.sqrt(M[k, k])
            for j in range(k, width):
                rows[t, k, j] = M[k, j] / pivot
            for i in range(k + 1, width):
                for j in range(i, width):
                    M[i, j] -= rows[t, k, i] * rows[t, k, j]
        for i in range(d + 1):
            for j in range(d + 1):
                ahead[t, i, j] = M[r + min(i, j), r + max(i, j)]


@jit
def _forward(drift: Array, noise: Array, mean: Array, cov: Array) -> None:
    T, d, _ = noise.shape
    for t in range(T):
        for i in range(d if t else 0):
            mean[t, i] = mean[t - 1, d + i]
            for j in range(d):
                cov[t, i, j] = cov[t - 1, d + i, d + j]
        for i in range(d):
            mean[t, d + i] = drift[t, i, d]
            for k in range(d):
                mean[t, d + i] += drift[t, i, k] * mean[t, k]
                for j in range(d):
                    cov[t, d + i, j] += drift[t, i, k] * cov[t, k, j]
            for j in range(d):
                cov[t, j, d + i] = cov[t, d + i, j]
            for j in range(i + 1):
                value = noise[t, i, j]
                for k in range(d):
                    value += cov[t, d + i, k] * drift[t, j, k]
                cov[t, d + i, d + j] = cov[t, d + j, d + i] = value
