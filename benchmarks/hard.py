"""Series that defeat a plain filter, each with its exact posterior."""

from typing import NamedTuple

import numpy as np
from particles import datasets, kalman
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests import exact
from tests.zoo import Linear, LocalLevel


class Case(NamedTuple):
    model: object
    y: np.ndarray
    mean: np.ndarray  # (T, d)
    sd: np.ndarray
    loglik: float

    def error(self, means):
        """Return the root mean square error in posterior sd, where there is any."""
        random = self.sd > 1e-6 * self.sd.max(axis=0)
        gaps = (np.reshape(means, self.mean.shape) - self.mean)[random]
        return np.sqrt(np.mean((gaps / self.sd[random]) ** 2))


def by_kalman(model, y):
    return Case(model, y, *exact.kalman_smoother(y, *model.matrices()))


def by_grid(model, y, low, high, size=1200):
    grid = np.linspace(low, high, size)
    W, loglik = exact.grid_smoother(model, y, grid, varies=hasattr(model, "e"))
    mean = (W @ grid)[:, None]
    return Case(
        model, y, mean, np.sqrt((W * (grid - mean) ** 2).sum(1))[:, None], loglik
    )


def simulate(model, T):
    return np.concatenate(model.simulate(T)[1])


class Counts(LocalLevel):
    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x))


class Outliers(LocalLevel):
    def PY(self, t, xp, x):
        return dists.Student(df=3.0, loc=x, scale=self.noise)


class Square(kalman.LinearGauss):
    def PY(self, t, xp, x):
        return dists.Normal(x**2, self.sigmaY)


def jump():
    y = np.repeat([0.0, 6.0], 100) + np.random.randn(200)
    return by_kalman(LocalLevel(sigma=0.05), y)


def jump_in_counts():
    y = np.random.poisson(np.repeat([2.0, 30.0], 100))
    return by_grid(Counts(sigma=0.02), y, -3, 5, 2000)


def position_and_velocity():
    model = Linear(F=[[1, 1], [0, 1]], sd=[0, 0.1], G=[1, 0], noise=1.0, sd0=[1, 1])
    return by_kalman(model, simulate(model, 200))


def seasons():
    F = np.eye(13, k=-1)
    F[:2], F[2] = 0, [0, 0, *[-1] * 11]
    F[0, :2] = F[1, 1] = 1
    sd, G = np.append([0.1, 0.01, 0.05], np.zeros(10)), np.eye(13)[0] + np.eye(13)[2]
    model = Linear(F=F, sd=sd, G=G, noise=0.3, sd0=np.full(13, 3.0))
    return by_kalman(model, simulate(model, 144))


def twenty_dimensions(d=20, T=100):
    model = pb.models.Guarniero(dim=d, alpha=0.3, obs_var=1.0)
    y = simulate(model, T)
    matrices = (model.F, model.covX, model.G, model.covY, model.cov0)
    return Case(model, y, *exact.kalman_smoother(y, *matrices))


def volatility():
    return by_grid(ssms.StochVol(), datasets.GBP_vs_USD_9798().data, -6, 3, 500)


def outliers():
    model = Outliers(sigma=0.3, noise=0.5)
    y = simulate(model, 200)
    y[20::40] += 10
    return by_grid(model, y, -25, 25, 1500)


def bearings():
    """The reference is a look-ahead filter of 200,000 particles."""
    model = ssms.BearingsOnly()
    y = simulate(model, 50)
    pf = pb.SMC(fk=pb.Lookahead(model, y), N=200_000, store_history=True)
    pf.run()
    paths = np.asarray(pb.smooth(pf))
    return Case(model, y, paths.mean(axis=1), paths.std(axis=1).round(14), pf.logLt)


def ar2_with_gaps():
    model = Linear(F=[[1.5, -0.7], [1, 0]], sd=[1, 0], G=[1, 0], noise=0.5, sd0=[3, 3])
    y = simulate(model, 200)
    y[np.random.rand(200) < 0.2] = y[90:110] = np.nan
    return by_kalman(model, y)


def vague_prior():
    y = simulate(LocalLevel(sigma=0.2), 100)
    return by_kalman(LocalLevel(sigma=0.2, sigma0=1000.0), y)


def gordon():
    model = ssms.Gordon_etal()
    return by_grid(model, simulate(model, 100), -35, 35, 500)


def square():
    model = Square(rho=0.9, sigmaX=0.5, sigmaY=0.5)
    return by_grid(model, simulate(model, 100), -8, 8, 600)


STEERABLE = (
    *(jump, jump_in_counts, position_and_velocity, seasons, twenty_dimensions),
    *(volatility, outliers, bearings, ar2_with_gaps, vague_prior),
)
MULTIMODAL = (gordon, square)


def case(family, seed=1):
    np.random.seed(seed)
    return family()
