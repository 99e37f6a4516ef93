"""A filter and an MCMC smoother that are compiled for one model alone.

They are the floor for the package's job. They have no checks and no diagnostics, keep
only what this smoother reads, and reuse their memory. They also take a shortcut that
the package does not: proposals are a shuffled systematic sample, and so are dependent.
"""

import functools

import numba
import numpy as np

from particles_backward.base.sampling import bits, fill_normal, uniform
from particles_backward.base.vectormath import exp_negative, log_positive

OPTIONS = {"fastmath": {"contract", "reassoc"}, "error_model": "numpy", "_nrt": False}
inline = numba.njit(forceinline=True, **OPTIONS)
exp = exp_negative  # it holds for moderate positive arguments too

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


@inline
def resample(w, u, a):
    """Mark where each particle's offspring begin, and fill in. `a` has one more."""
    N, total, parent = len(w), 0.0, 0
    for i in range(N):
        total, a[i] = total + w[i], 0
    scale = N / total
    for i in range(N - 1):
        u += w[i] * scale
        a[min(np.uint64(np.int64(u)), np.uint64(N))] = i + 1
    for i in range(N):
        a[i] = parent = a[i] | parent & (a[i] - 1) >> 63


def build(name):
    """Return a function of (model, y, N) that gives smoothed paths."""
    d, sd = MODELS[name][:2]
    drift, likelihood = map(inline, MODELS[name][2:])

    @inline
    def fill_means(flat, N, means):
        x = flat.reshape((N, d))  # a width that the compiler knows
        for i in range(N):
            for k in range(d):
                means[d * i + k] = drift(x, i, k)

    @numba.njit(**OPTIONS)
    def forward(y, X, W, A, z, means, key):
        T, N = W.shape
        for t in range(T):
            x, w, a, seen = X[t], W[t], A[t], y[t]
            if t:
                resample(W[t - 1], uniform(key, t), a)
                fill_normal(bits(key, T + t), 0, z, N * d)
                fill_means(X[t - 1], N, means)
                for i in range(N):
                    for k in range(d):
                        x[d * i + k] = (
                            means[np.uint64(d * a[i] + k)] + sd * z[d * i + k]
                        )
            states = x.reshape((N, d))
            for i in range(N):
                w[i] = likelihood(states, i, seen)
            centre = w[0]  # a filter for any data would take off the largest
            for i in range(N):
                w[i] = exp(w[i] - centre)

    @numba.njit(**OPTIONS)
    def backward(X, W, A, paths, rows, pool, order, room, means, key):
        T, N = W.shape
        resample(W[T - 1], uniform(key, 0), rows)
        for t in range(T - 1, -1, -1):
            x, states, a = paths[t], X[t], A[t]
            for i in range(N):
                for k in range(d):
                    x[d * i + k] = states[np.uint64(d * rows[i] + k)]
            if t == 0:
                break
            resample(W[t - 1], uniform(key, t), pool)
            fill_means(X[t - 1], N, means)
            turned, stream = order[int(N * uniform(key, T + t)) :], bits(key, 2 * T + t)
            for i in range(N):
                room[i] = -2 * sd**2 * log_positive(1 - uniform(stream, i))
            for i in range(N):
                old, new, loss = a[np.uint32(rows[i])], pool[turned[i]], 0.0
                for k in range(d):
                    loss += (x[d * i + k] - means[np.uint64(d * new + k)]) ** 2
                    loss -= (x[d * i + k] - means[np.uint64(d * old + k)]) ** 2
                rows[i] = old + (new - old) * (loss < room[i])

    @functools.lru_cache(maxsize=1)
    def memory(T, N):
        history = np.empty((T, N * d)), np.empty((T, N)), np.empty((T, N + 1), np.int32)
        order = np.tile(np.random.permutation(N).astype(np.uint32), 2)
        return history, np.empty((T, N * d)), np.empty((2, N + 1), np.int32), order

    def job(model, y, N):
        (X, W, A), paths, rows, order = memory(len(y), N)
        scratch, keys = np.empty((2, N * d)), np.random.randint(2**62, size=2)
        X[0] = model.PX0().rvs(size=N).ravel()
        forward(np.asarray(y, float).reshape(len(y), -1), X, W, A, *scratch, keys[0])
        backward(X, W, A, paths, *rows, order, *scratch, keys[1])
        return paths.reshape(len(y), N, d)

    return job
