"""A filter and an MCMC smoother that are compiled for one model alone.

They do the package's job, with its random numbers, resampling and alias tables, and
keep the same history. They have no checks and no diagnostics.
"""

import numba
import numpy as np

from particles_backward.base.sampling import (
    bits,
    fill_alias,
    from_alias,
    normal,
    uniform,
)
from particles_backward.base.vectormath import exp_negative
from particles_backward.filters.weights import fill_ancestors, fill_weights, source_of

OPTIONS = {"fastmath": {"contract"}, "error_model": "numpy"}
inline = numba.njit(forceinline=True, **OPTIONS)
TILE = 256


@inline
def exp(x):
    return exp_negative(x)  # it holds for moderate positive arguments too


# Each model is (dimension, noise sd, drift of coordinate k, log-likelihood).
MODELS = {
    "linear 2-D": (
        *(2, 1.0),
        lambda x, i, k: 0.4 * x[i, k] + 0.16 * x[i, 1 - k],
        lambda x, i, y: -((y[0] - x[i, 0]) ** 2) - (y[1] - x[i, 1]) ** 2,
    ),
    "StochVol": (
        *(1, 0.178),
        lambda x, i, k: -1.02 + 0.9702 * (x[i, 0] + 1.02),
        lambda x, i, y: -0.5 * (y[0] * y[0] * exp(-x[i, 0]) + x[i, 0]),
    ),
    "ThetaLogistic": (
        *(1, 0.47),
        lambda x, i, k: x[i, 0] + 0.15 - 0.12 * exp(0.1 * x[i, 0]),
        lambda x, i, y: -0.5 / 0.39**2 * (y[0] - x[i, 0]) ** 2,
    ),
    "DiscreteCox": (
        *(1, 0.3),
        lambda x, i, k: 0.95 * x[i, 0],
        lambda x, i, y: y[0] * x[i, 0] - exp(x[i, 0]),
    ),
}


def build(name):
    """Return a function of (model, y, N) that gives smoothed paths."""
    d, sd = MODELS[name][:2]
    drift, likelihood = map(inline, MODELS[name][2:])

    @numba.njit(**OPTIONS)
    def forward(y, X, lw, W, A, source, key):
        for t in range(len(X)):
            x, a, logs, stream = X[t], A[t], lw[t], bits(key, t)
            if t:
                past = X[t - 1]
                fill_ancestors(0, W[t - 1], source, a, logs)
                for i in range(len(x)):
                    for k in range(d):
                        noise = sd * normal(stream, d * i + k)
                        x[i, k] = drift(past, np.uint64(a[i]), k) + noise
            seen = y[t]
            for i in range(len(x)):
                logs[i] = likelihood(x, i, seen)
            fill_weights(logs, W[t])

    @numba.njit(**OPTIONS)
    def backward(X, W, A, key, paths, indices):
        T, N, _ = X.shape
        table, work = np.empty(N, np.int64), np.empty(N, np.uint32)
        old, new = np.empty(TILE, np.int64), np.empty(TILE, np.int64)
        a, b = np.empty((TILE, d)), np.empty((TILE, d))
        fill_alias(W[-1], table, work, 0, N)
        for i in range(N):
            indices[-1, i] = from_alias(table, 0, N, bits(key, T + i))
            paths[-1, i] = X[-1, indices[-1, i]]
        for t in range(T - 1, 0, -1):
            past, parents, stream = X[t - 1], A[t], bits(key, t)
            fill_alias(W[t - 1], table, work, 0, N)
            for first in range(0, N, TILE):
                n = min(TILE, N - first)
                x, out = paths[t, first:], paths[t - 1, first:]
                rows, found = indices[t, first:], indices[t - 1, first:]
                for i in range(n):
                    old[i] = parents[np.uint64(rows[i])]
                    new[i] = from_alias(table, 0, N, bits(stream, first + i))
                for i in range(n):
                    for k in range(d):
                        a[i, k] = past[np.uint64(old[i]), k]
                        b[i, k] = past[np.uint64(new[i]), k]
                for i in range(n):
                    gain = 0.0
                    for k in range(d):
                        gain += (x[i, k] - drift(a, i, k)) ** 2
                        gain -= (x[i, k] - drift(b, i, k)) ** 2
                    gain = min(gain * (0.5 / sd**2), 0.0)
                    accept = uniform(stream, N + first + i) < exp_negative(gain)
                    found[i] = new[i] if accept else old[i]
                    for k in range(d):
                        out[i, k] = b[i, k] if accept else a[i, k]

    def job(model, y, N):
        T = len(y)
        X, paths = np.empty((T, N, d)), np.empty((T, N, d))
        lw, W, A = np.empty((T, N)), np.empty((T, N)), np.empty((T, N), np.int64)
        X[0] = model.PX0().rvs(size=N).reshape(N, d)
        source = source_of(np.random.get_bit_generator())
        keys = np.random.randint(2**62, size=2)
        forward(np.asarray(y, float).reshape(T, -1), X, lw, W, A, source, keys[0])
        backward(X, W, A, keys[1], paths, np.empty((T, N), np.int32))
        return paths

    return job
