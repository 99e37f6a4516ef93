"""Models to fit, each with its exact or nearly exact log-likelihood."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from particles import datasets
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import optimize, stats
from statsmodels.datasets import nile

import particles_backward as pb
from tests import exact
from tests.simulators import Herd
from tests.zoo import AR, OU, Linear, LocalLevel, Offset


class Case(NamedTuple):
    """A model, values near its maximum, data, and the log-likelihood of a model."""

    Model: Callable
    near: dict
    y: np.ndarray
    loglik: Callable


def simulated(model, T, seed=1):
    np.random.seed(seed)
    return np.concatenate(model.simulate(T)[1])


def maximum(case):
    """Return the exact estimates, their standard errors and the log-likelihood."""
    near = np.array(list(case.near.values()))

    def loglik(theta):
        value = case.loglik(case.Model(**dict(zip(case.near, theta))), case.y)
        return value if np.isfinite(value) else -np.inf

    with np.errstate(all="ignore"):
        top = optimize.minimize(
            lambda v: -loglik(v * near),
            np.ones(len(near)),
            method="Nelder-Mead",
            options={"xatol": 1e-3, "fatol": 1e-4, "maxfev": 3000},
        )
    theta, steps = top.x * near, np.diag(2e-3 * np.abs(near))
    corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
    H = [
        [sum(i * j * loglik(theta + i * a + j * b) for i, j in corners) for a in steps]
        for b in steps
    ]
    stderr = 2 * np.diag(steps) * np.sqrt(np.diag(np.linalg.inv(-np.array(H))))
    return theta, stderr, -top.fun


def kalman(model, y):
    return exact.kalman_smoother(y, *model.matrices())[2]


def on_grid(*ends):
    return lambda model, y: exact.grid_smoother(model, y, np.linspace(*ends))[1]


def forward(first, P, likelihoods):
    """Return the log-likelihood of a finite chain."""
    W, total = first, 0.0
    for row in likelihoods:
        total += np.log((W := W * row).sum())
        W = W / W.sum() @ P
    return total


def level():
    def model(sigma, noise):
        return LocalLevel(sigma=sigma, noise=noise, sigma0=1000.0)

    y = nile.load_pandas().data.volume.to_numpy() - 1100
    return Case(model, {"sigma": 38.0, "noise": 120.0}, y, kalman)


def seasons():
    def model(slope, season, noise):
        F = [[1, 1, 0, 0, 0], [0, 1, 0, 0, 0], [0, 0, -1, -1, -1], *np.eye(5)[2:4]]
        sds = [0, slope, season, 0, 0]
        return Linear(F=F, sd=sds, G=[1, 0, 1, 0, 0], noise=noise, sd0=[3] * 5)

    near = {"slope": 0.05, "season": 0.2, "noise": 0.3}
    return Case(model, near, simulated(model(**near), 60), kalman)


def volatility():
    y, near = datasets.GBP_vs_USD_9798().data, {"mu": -1.74, "rho": 0.24, "sigma": 0.65}
    return Case(ssms.StochVol, near, y, on_grid(-6, 3, 40))


def counts():
    def model(mu, sigma):
        return ssms.DiscreteCox(mu=mu, sigma=sigma, phi=0.7)

    near = {"mu": 1.0, "sigma": 0.4}
    return Case(model, near, simulated(model(**near), 150), on_grid(-3, 5, 60))


class Heavy(AR):
    def PX(self, t, xp):
        return dists.Student(5, self.rho * xp, self.sigma)


def heavy_steps():
    near = {"rho": 0.8, "sigma": 0.7}
    return Case(Heavy, near, simulated(Heavy(), 80), on_grid(-12, 12, 120))


def sharp_outliers():
    y = simulated(Offset(offset=2.0), 60)
    return Case(Offset, {"offset": 2.0}, y, on_grid(-5, 5, 250))


def diffusion():
    def model(rate, sigma):
        return OU(rate=rate, sigma=sigma, noise=0.3, nsteps=5)

    near = {"rate": 0.5, "sigma": 0.9}
    y = simulated(model(**near), 80)
    return Case(model, near, y, lambda model, y: model.posterior(y)[2])


def herd():
    y = simulated(Herd(), 40)
    near = {"death": 0.4, "arrival": 12.0}
    return Case(Herd, near, y, lambda model, y: model.posterior(y)[2])


class SIS(pb.Simulator):
    """An epidemic with no immunity, so that the ill are all of its state."""

    default_params = {"beta": 1.2, "gamma": 0.6, "people": 150, "nsteps": 4}

    def PX0(self):
        return dists.Dirac(4)

    def PY(self, t, xp, x):
        return dists.Poisson(0.8 * x + 0.1)

    def chances(self, x, h):
        force = self.beta / self.people * (x + 0.5)
        return -np.expm1(-force * h), -np.expm1(-self.gamma * h)

    def advance(self, t, x, h, rng):
        catch, recover = self.chances(x, h)
        return x + rng.binomial(self.people - x, catch) - rng.binomial(x, recover)

    def loglik(self, y):
        x = np.arange(self.people + 1)
        catch, recover = self.chances(x[:, None], 1 / self.nsteps)
        new = stats.binom.pmf(x, self.people - x[:, None], catch)
        still = stats.binom.pmf(x, x[:, None], 1 - recover)
        P = np.array([np.convolve(a, b)[: len(x)] for a, b in zip(new, still)])
        seen = stats.poisson.pmf(y[:, None], 0.8 * x + 0.1)
        return forward(1.0 * (x == 4), np.linalg.matrix_power(P, self.nsteps), seen)


def epidemic():
    return Case(SIS, {"beta": 1.2, "gamma": 0.6}, simulated(SIS(), 30), SIS.loglik)


class Regimes(ssms.StateSpaceModel):
    """It indexes arrays that its methods make, so it is not traced."""

    def chain(self):
        return np.array([[self.p, 1 - self.p], [1 - self.q, self.q]])

    def PX0(self):
        chances = np.array([1 - self.q, 1 - self.p])
        return dists.Categorical(chances / chances.sum())

    def PX(self, t, xp):
        return dists.Categorical(self.chain()[xp])

    def PY(self, t, xp, x):
        return dists.Normal(np.array([self.low, self.high])[x], self.sd)

    def loglik(self, y):
        seen = stats.norm.pdf(y[:, None], [self.low, self.high], self.sd)
        return forward(self.PX0().p, self.chain(), seen)


def regimes():
    near = {"p": 0.9, "q": 0.8, "low": -1.0, "high": 1.5, "sd": 0.9}
    return Case(Regimes, near, simulated(Regimes(**near), 300), Regimes.loglik)


class Changes(ssms.StateSpaceModel):
    """A level that stays, or else is drawn anew."""

    def PX0(self):
        return dists.Normal(0.0, 2.0)

    def PX(self, t, xp):
        return dists.Mixture([1 - self.rate, self.rate], dists.Dirac(xp), self.PX0())

    def PY(self, t, xp, x):
        return dists.Normal(x, self.noise)

    def loglik(self, y):
        x = np.linspace(-10, 10, 301)
        new = stats.norm.pdf(x, 0, 2) * (x[1] - x[0])
        P = (1 - self.rate) * np.eye(len(x)) + self.rate * new
        return forward(new, P, stats.norm.pdf(y[:, None], x, self.noise))


def change_points():
    near = {"rate": 0.08, "noise": 0.7}
    return Case(Changes, near, simulated(Changes(**near), 100), Changes.loglik)


FAMILIES = (
    *(level, seasons, volatility, counts, heavy_steps, sharp_outliers),
    *(diffusion, herd, epidemic, regimes, change_points),
)


def estimates(fit):
    """Return them with their errors. The order of regimes is arbitrary."""
    rows = fit.to_pandas()[["estimate", "stderr", "mc_stderr"]]
    if fit.theta.get("low", 0) > fit.theta.get("high", 0):
        return rows.loc[["q", "p", "high", "low", "sd"]]
    return rows


def far_start(case, seed):
    """Return values that are 5 times too large or too small; chances stay below 1."""
    factors = np.random.default_rng(seed).choice([0.2, 5.0], len(case.near))
    start = {k: v * f for (k, v), f in zip(case.near.items(), factors)}
    chances = {"rho", "p", "q"} & set(start)
    return start | {name: min(start[name], 0.97) for name in chances}
