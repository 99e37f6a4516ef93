"""Models of the size that people fit, each with a judge and a yardstick."""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import optimize, special, stats

import particles_backward as pb
from particles_backward.reading.calls.chained import chain, model_for
from particles_backward.reading.data.panel import read_units

from . import long_series, published
from .tools import best_times, timed

POSITIVE, CHANCE, CORRELATION = (0, None), (0, 1), (-1, 1)

# Every start is between so many below the values that are `near` the top.
_BELOW = (50, 500)
SEEDS = range(1, 6)


class Job(NamedTuple):
    """`loglik` judges some parameters, and `allowed` measures the seconds to beat."""

    Model: Callable
    near: dict
    bounds: dict
    data: object
    loglik: Callable
    allowed: Callable


def shaken(job, theta, z):
    """Move bounded values on the log or logit scale, and others by their size."""
    start, z = {}, iter(z)
    for name, value in theta.items():
        step = np.reshape([next(z) for _ in range(np.size(value))], np.shape(value))
        low, high = job.bounds.get(name, (None, None))
        if high is not None:
            logit = special.logit((np.array(value) - low) / (high - low))
            start[name] = low + (high - low) * special.expit(logit + step)
        elif low is not None:
            start[name] = value * np.exp(step)
        else:
            start[name] = value + step * np.minimum(np.abs(job.near[name]), 1)
    return start


def far_start(job, seed, top):
    """Go in a random direction until the log-likelihood is far enough below `top`."""
    z = np.random.default_rng(seed).normal(size=sum(map(np.size, job.near.values())))
    short, long, length = 0.0, np.inf, 0.3
    while True:
        start = shaken(job, job.near, length * z)
        drop = top - job.loglik(start, runs=1)
        if _BELOW[0] < drop < _BELOW[1]:
            return start, drop
        short, long = (length, long) if drop <= _BELOW[0] else (short, length)
        length = min(1.5 * length, (short + long) / 2)


def exact_top(job, start):
    """Return the maximum that SciPy's L-BFGS-B finds, if the judge has no noise."""

    def cost(z):
        return -job.loglik(shaken(job, start, z))

    size = sum(map(np.size, start.values()))
    return -optimize.minimize(cost, np.zeros(size), method="L-BFGS-B").fun


def by_filters(Model, y, N, theta, runs=6, kind=pb.Bootstrap):
    pfs = [pb.SMC(fk=kind(Model(**theta), y), N=N) for _ in range(runs)]
    with np.errstate(all="ignore"):
        for pf in pfs:
            pf.run()
    logliks = np.nan_to_num([pf.logLt for pf in pfs], nan=-np.inf)
    return special.logsumexp(logliks) - np.log(runs)


def _simulator(Model, y, bounds, free, loglik=None):
    def allowed():
        return 600 * best_times(partial(published.filter_anew, Model, y, 1000))[0]

    near = {name: Model.default_params[name] for name in free}
    loglik = loglik or partial(by_filters, Model, y, 5000)
    return Job(Model, near, bounds, y, loglik, allowed)


def cholera():
    bounds = dict.fromkeys(["gamma", "waning", "fatal", "sigma", "tau"], POSITIVE)
    return _simulator(*published.cholera(), bounds, published.DHAKA)


def measles():
    bounds = dict.fromkeys(["R0", "sigma", "gamma", "iota", "psi", "noise"], POSITIVE)
    bounds |= dict.fromkeys(["rho", "amplitude", "cohort"], CHANCE)
    return _simulator(*published.measles(), bounds, bounds)


def heston_on_a_grid(y, theta, runs=None, points=300):
    model = long_series.Heston(returns=np.nan_to_num(y), **theta)
    edges = np.linspace(0, 0.07, points + 1) ** 2
    V = ((edges[1:] ** 0.5 + edges[:-1] ** 0.5) / 2) ** 2
    G = stats.norm.pdf(y[:, None], model.mu - V / 2, np.sqrt(V))
    total, before, W = 0.0, np.array([model.start]), np.ones(1)
    for t in range(1, len(y)):
        mean, sd = (each[:, None] for each in model.moments(t - 1, before))
        K = np.exp(-0.5 * ((V - mean) / sd) ** 2) * np.diff(edges)
        K *= special.ndtr(mean / sd) / (K.sum(axis=1, keepdims=True) + 1e-300)
        W = W @ K * G[t]
        total, kept = total + np.log(W.sum()), 1e-14 * W.max() < W
        before, W = V[kept], W[kept] / W.sum()
    return total


def heston():
    Model, y = published.heston()
    bounds = dict.fromkeys(["kappa", "theta", "xi"], POSITIVE) | {"rho": CORRELATION}
    return _simulator(Model, y, bounds, ["mu", *bounds], partial(heston_on_a_grid, y))


class Volatilities(ssms.StateSpaceModel):
    """Three log-variances, whose shocks have the correlations `r`."""

    def shocks(self):
        a, b, c = self.r
        return np.outer(self.sd, self.sd) * np.array([[1, a, b], [a, 1, c], [b, c, 1]])

    def PX0(self):
        cov = self.shocks() / (1 - np.outer(self.phi, self.phi))
        return dists.MvNormal(loc=self.mu, cov=cov)

    def PX(self, t, xp):
        return dists.MvNormal(self.mu + self.phi * (xp - self.mu), cov=self.shocks())

    def PY(self, t, xp, x):
        sds = np.exp(x / 2)
        return dists.IndepProd(*(dists.Normal(0.0, sds[:, k]) for k in range(3)))


def volatilities():
    near = {"mu": [-1, 0.5, 1], "phi": [0.95, 0.9, 0.93], "sd": [0.3, 0.4, 0.35]}
    near = {k: np.array(v) for k, v in (near | {"r": [0.5, 0.3, 0.4]}).items()}
    np.random.seed(1)
    y = np.concatenate(Volatilities(**near).simulate(1000)[1])

    def loglik(theta, runs=6):
        try:
            return by_filters(Volatilities, y, 2000, theta, runs, pb.Lookahead)
        except ValueError:
            return -np.inf

    def allowed():
        return 100 * best_times(partial(pb.smooth_series, Volatilities(**near), y))[0]

    bounds = {"phi": CORRELATION, "sd": POSITIVE, "r": CORRELATION}
    return Job(Volatilities, near, bounds, y, loglik, allowed)


class VonMises(dists.ProbDist):
    def __init__(self, mean, kappa):
        self.mean, self.kappa = mean, kappa

    def logpdf(self, y):
        scale = 2 * np.pi * special.i0(self.kappa)
        return self.kappa * np.cos(y - self.mean) - np.log(scale)

    def rvs(self, size=None):
        return np.random.vonmises(self.mean, self.kappa, size)


class Animal(ssms.StateSpaceModel):
    """It rests or travels. Each behaviour has its law of steps and of turns."""

    def chain(self):
        a, b = self.stay
        return np.array([[a, 1 - a], [1 - b, b]])

    def PX0(self):
        return dists.Categorical(np.array([0.5, 0.5]))

    def PX(self, t, xp):
        return dists.Categorical(self.chain()[xp])

    def PY(self, t, xp, x):
        steps = dists.Gamma(self.shape[x], self.rate[x])
        return dists.IndepProd(steps, VonMises(self.turn[x], self.kappa[x]))


def animal():
    near = {"stay": [0.9, 0.85], "shape": [1.2, 3.0], "rate": [4.0, 1.5]}
    near |= {"turn": [2.5, 0.2], "kappa": [0.7, 3.0]}
    near = {name: np.array(value) for name, value in near.items()}
    bounds = dict.fromkeys(["shape", "rate", "kappa"], POSITIVE) | {"stay": CHANCE}
    np.random.seed(1)
    tracks = [np.concatenate(Animal(**near).simulate(200)[1]) for _ in range(4)]

    def loglik(theta, runs=None):
        """A plain forward algorithm."""
        model, total = Animal(**theta), 0.0
        P, turns = model.chain(), VonMises(model.turn, model.kappa)
        for y in tracks:
            seen = stats.gamma.pdf(y[:, :1], model.shape, scale=1 / model.rate)
            W = np.array([0.5, 0.5])
            for row in seen * np.exp(turns.logpdf(y[:, 1:])):
                W = W * row
                total += np.log(mass := W.sum())
                W = W / mass @ P
        return total

    panel = pb.Panel(dict(enumerate(tracks)))

    def allowed():
        starts = [far_start(job, seed, loglik(near))[0] for seed in SEEDS]
        return 10 * np.mean([timed(exact_top, job, start)[1] for start in starts])

    job = Job(Animal, near, bounds, panel, loglik, allowed)
    return job


class Clinic(ssms.StateSpaceModel):
    """Four visits, with a level, a trend and an input."""

    def PX0(self):
        return dists.Normal(0.0, self.first)

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(self.a + self.trend * t + self.b * self.u[t] + x))


def panel():
    near = {"rho": 0.6, "sigma": 0.4, "first": 0.7, "a": 1.0, "trend": -0.2, "b": 0.5}
    np.random.seed(1)
    u = np.random.normal(size=(900, 4))
    y = np.array([np.ravel(Clinic(u=row, **near).simulate(4)[1]) for row in u])
    data = pb.Panel(dict(enumerate(y)), inputs={k: {"u": u[k]} for k in range(900)})

    def loglik(theta, runs=None):
        """By a grid, for all units at once."""
        m, x = Clinic(**theta), np.linspace(-6, 6, 241)
        P = stats.norm.pdf(x, m.rho * x[:, None], m.sigma) * (x[1] - x[0])
        W = stats.norm.pdf(x, 0, m.first) * (x[1] - x[0])
        for t in range(4):
            rates = np.exp(m.a + m.trend * t + m.b * u[:, t, None] + x)
            W = (W @ P if t else W) * stats.poisson.pmf(y[:, t, None], rates)
        return np.log(W.sum(axis=1)).sum()

    def allowed():
        """The units are laid end to end, which is our quickest filter of a panel."""
        series = chain(read_units(data))
        fk = pb.Bootstrap(model_for(Clinic(**near), series), series)
        return 600 * best_times(lambda: pb.SMC(fk=fk, N=200).run())[0]

    bounds = {"rho": CORRELATION, "sigma": POSITIVE, "first": POSITIVE}
    return Job(Clinic, near, bounds, data, loglik, allowed)


JOBS = {
    make.__name__: cache(make)
    for make in (cholera, heston, measles, volatilities, animal, panel)
}
