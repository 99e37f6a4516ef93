"""Series on which learning may go astray: vague priors, and positive states.

The reference is a grid, Kalman's smoother, or importance sampling of whole paths.
"""

import numpy as np
from particles import distributions as dists
from scipy import linalg, stats

from tests.zoo import Linear

from .hard import Case, Counts, by_grid, by_kalman, simulate
from .misses import Scalar

#: The standard deviation of a vague prior.
VAGUE = 1000.0


def _counts(x):
    return dists.Poisson(np.maximum(x, 1e-9))


def positive_walk(start=dists.LogNormal(2.0, 1.0)):  # noqa: B008
    model = Scalar(
        start=start, move=lambda xp: dists.LogNormal(np.log(xp), 0.03), see=_counts
    )
    return by_grid(model, np.random.poisson(np.repeat([12, 2], 60)), 0.5, 20)


def positive_walk_from_anywhere():
    return positive_walk(dists.LogNormal(2.0, 2.3))  # its variance is two million


def gamma_walk_from_anywhere():
    model = Scalar(
        start=dists.Gamma(1.0, 1 / VAGUE),
        move=lambda xp: dists.Gamma(400.0, 400.0 / xp),
        see=_counts,
    )
    return by_grid(model, np.random.poisson(np.repeat([2, 9], 40)), 0.5, 16)


def noise_that_grows_with_the_level():
    model = Scalar(
        start=dists.Uniform(0.0, 3.5 * VAGUE),
        move=lambda xp: dists.Normal(xp, 0.04 * abs(xp)),
        see=_counts,
    )
    return by_grid(model, np.random.poisson(np.repeat([20, 4], 40)), 1, 32)


def log_rate():
    y = np.random.poisson(np.repeat([2.0, 30.0], 40))
    return by_grid(Counts(sigma=0.05, sigma0=VAGUE), y, -2, 5)


def large_counts():
    y = np.random.poisson(1e5 * np.exp(np.cumsum(0.01 * np.random.randn(60))))
    return by_grid(
        Counts(sigma=0.01, sigma0=VAGUE), y, *np.log([0.9 * y.min(), 1.1 * y.max()])
    )


def rare_counts():
    y = np.random.poisson(0.1, 100)
    return by_grid(Counts(sigma=0.05, sigma0=VAGUE), y, -7, 1)


def _walk(sigma, see, start=dists.Normal(0.0, VAGUE)):  # noqa: B008
    return Scalar(start=start, move=lambda xp: dists.Normal(xp, sigma), see=see)


def log_odds():
    model = _walk(0.1, lambda x: dists.Binomial(20, 1 / (1 + np.exp(-x))))
    return by_grid(model, np.random.binomial(20, np.linspace(0.05, 0.8, 60)), -6, 4)


def log_variance():
    model = _walk(0.15, lambda x: dists.Normal(0.0, np.exp(x / 2)))
    y = np.repeat([0.01, 0.05], 50) * np.random.randn(100)
    return by_grid(model, y, -14, -2)


def far_level_with_outliers():
    y = 500 + np.cumsum(0.3 * np.random.randn(80)) + 0.5 * np.random.standard_t(3, 80)
    return by_grid(_walk(0.3, lambda x: dists.Student(3.0, x, 0.5)), y, 485, 515)


def heavy_tailed_prior():
    model = _walk(0.05, lambda x: dists.Poisson(np.exp(x)), dists.Laplace(0.0, VAGUE))
    return by_grid(model, np.random.poisson(np.linspace(5, 40, 60)), 0, 5)


def rate_far_from_its_prior():
    start = dists.Normal(-200.0, VAGUE)
    model = _walk(0.05, lambda x: dists.Poisson(np.exp(x)), start)
    return by_grid(model, np.random.poisson(20.0, 60), 1.5, 4.5)


def level_and_slope():
    model = Linear(F=[[1, 1], [0, 1]], sd=[0, 0.1], G=[1, 0], noise=1.0, sd0=[1, 1])
    y = simulate(model, 80)
    model.sd0 = [VAGUE, VAGUE]
    return by_kalman(model, y)


class LinearCounts(Linear):
    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x @ np.array(self.G)))


def by_importance(model, y, draws=40_000):
    """Weigh whole paths of a `LinearCounts`, drawn from Laplace's approximation."""
    T, d = len(y), len(model.sd)
    steps = np.eye(T * d) - np.kron(np.eye(T, k=-1), model.F)
    scales = np.append(model.sd0, np.tile(model.sd, T - 1))
    to_states = np.linalg.inv(steps)[:, scales > 0] * scales[scales > 0]
    A = np.kron(np.eye(T), model.G) @ to_states  # from normals to log rates
    logs = np.log(y + 0.5)
    for _ in range(20):  # iteratively reweighted least squares
        rate = np.exp(logs)
        precision = np.eye(A.shape[1]) + A.T * rate @ A
        L = np.linalg.cholesky(precision)
        mode = linalg.cho_solve((L, True), A.T @ (rate * logs + y - rate))
        logs = A @ mode
    e = np.random.randn(draws, len(mode))
    z = mode + linalg.solve_triangular(L.T, e.T).T
    lw = stats.poisson.logpmf(y, np.exp(z @ A.T)).sum(1) + (e * e - z * z).sum(1) / 2
    W, x = np.exp(lw - lw.max()), z @ to_states.T
    mean = np.average(x, 0, W)
    sd = np.sqrt(np.average((x - mean) ** 2, 0, W))
    loglik = lw.max() + np.log(W.mean()) - np.log(np.diag(L)).sum()
    return Case(model, y, mean.reshape(T, d), sd.reshape(T, d), loglik)


def trend_in_counts(sd0=VAGUE**0.5):
    model = LinearCounts(F=[[1, 1], [0, 1]], sd=[0.1, 0.001], G=[1, 0], sd0=[sd0] * 2)
    return by_importance(model, np.random.poisson(30 * np.exp(0.03 * np.arange(40))))


def vaguer_trend_in_counts():
    return trend_in_counts(VAGUE)


def seasons_in_counts():
    F = linalg.block_diag([[1, 1], [0, 1]], [[-1, -1, -1], [1, 0, 0], [0, 1, 0]])
    sd, G = [0.05, 0.002, 0.02, 0, 0], [1, 0, 1, 0, 0]
    rate = np.exp(3 + 0.02 * np.arange(48) + np.tile([0.5, 0, -0.8, 0.3], 12))
    model = LinearCounts(F=F, sd=sd, G=G, sd0=[VAGUE] * 5)
    return by_importance(model, np.random.poisson(rate))


FAMILIES = (
    *(positive_walk, positive_walk_from_anywhere, gamma_walk_from_anywhere),
    *(noise_that_grows_with_the_level, log_rate, large_counts, rare_counts, log_odds),
    *(log_variance, far_level_with_outliers, heavy_tailed_prior, level_and_slope),
    *(trend_in_counts, vaguer_trend_in_counts, seasons_in_counts),
    rate_far_from_its_prior,
)
