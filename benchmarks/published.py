"""Three published simulators, written as a user would, and their speed beside pypomp.

`measles`, `cholera` and `heston` each return (Model, data), and ``Model()`` has the
published estimates. The data are read from the pypomp of PYPOMP_PYTHON.

- Measles in London, 1950 to 1963: He, Ionides and King, J. R. Soc. Interface 7 (2010).
- Cholera in Dhaka, 1891 to 1940: King, Ionides, Pascual and Bouma, Nature 454 (2008).
- Heston's volatility, on the daily returns of the S&P 500 from 2010: pypomp's `spx`.
"""

import functools
import os

import numpy as np
from particles import distributions as dists
from scipy import special

import particles_backward as pb

from .tools import ask_pypomp, best_times, row, table

LONDON = {
    "R0": 56.8,
    "sigma": 28.9,
    "gamma": 30.4,
    "rho": 0.488,
    "amplitude": 0.554,
    "alpha": 0.976,
    "iota": 2.9,
    "cohort": 0.557,
    "psi": 0.116,
    "noise": 0.0878,
    "start": (0.0297, 5.17e-5, 5.14e-5),
}
DHAKA = {
    "gamma": 20.8,
    "waning": 19.1,
    "fatal": 0.06,
    "sigma": 3.13,
    "tau": 0.23,
    "trend": -0.00498,
    "contact": np.array([0.747, 6.38, -3.44, 4.23, 3.33, 4.55]),
    "water": np.log([0.184, 0.0786, 0.0584, 0.00917, 0.000208, 0.0124]),
}
SPX = {
    "mu": 3.68e-4,
    "kappa": 3.14e-2,
    "theta": 1.12e-4,
    "xi": 2.27e-3,
    "rho": -0.738,
    "start": 7.66e-3**2,
}


@functools.cache
def _table(name):
    """Return the columns of a data set. Its first observation is missing."""
    columns = ask_pypomp({"data": name})
    if columns is None:
        raise RuntimeError(
            "Set PYPOMP_PYTHON to a Python that has pypomp, for its data."
        )
    return {key: np.array(column, float) for key, column in columns.items()}


class Rounded(dists.ProbDist):
    """A normal variable, rounded to a count."""

    def __init__(self, mean, sd):
        self.mean, self.sd = mean, sd

    def logpdf(self, y):
        below = special.ndtr((y - 0.5 - self.mean) / self.sd) if y > 0 else 0.0
        return np.log(special.ndtr((y + 0.5 - self.mean) / self.sd) - below + 1e-18)

    def rvs(self, size=None):
        return np.maximum(0, np.round(np.random.normal(self.mean, self.sd, size)))


def measles():
    data = _table("measles")
    years, population, births = data["year"], data["population"], data["births"]

    class Measles(pb.Simulator):  # susceptible, exposed, infectious, new cases
        default_params, counters, nsteps, dt = LONDON, (3,), 7, 7 / 365.25

        def PX0(self):
            counts = [round(population[0] * v) for v in (*self.start, 0)]
            return dists.IndepProd(*map(dists.Dirac, counts))

        def PY(self, t, xp, x):
            mean = self.rho * x[:, 3]
            variance = mean * (1 - self.rho + self.psi**2 * mean)
            return Rounded(mean, np.sqrt(variance) + 1e-18)

        def advance(self, t, x, h, rng):
            year = years[0] + t
            day, death = year % 1 * 365.25, 0.02
            starts_school = abs(year % 1 - 251 / 365) < h / 2
            born = np.interp(year, years, births) * (
                (1 - self.cohort) * h + (self.cohort if starts_school else 0)
            )
            in_term = (
                7 <= day <= 100
                or 115 <= day <= 199
                or 252 <= day <= 300
                or 308 <= day <= 356
            )
            season = (
                1 + self.amplitude * 0.2411 / 0.7589 if in_term else 1 - self.amplitude
            )
            beta = self.R0 * season * -np.expm1(-(self.gamma + death) * h) / h
            people = np.interp(year, years, population)
            force = beta * (x[:, 2] + self.iota) ** self.alpha / people
            noise = rng.gamma(h / self.noise**2, self.noise**2)
            rates = force * noise / h, self.sigma, self.gamma
            out = [
                rng.binomial(x[:, k], -np.expm1(-(rate + death) * h))
                for k, rate in enumerate(rates)
            ]
            on = [rng.binomial(n, rate / (rate + death)) for n, rate in zip(out, rates)]
            steps = [rng.poisson(born) - out[0], on[0] - out[1], on[1] - out[2], on[2]]
            return x + np.stack(steps, axis=1)

    return Measles, data["cases"].copy()


def splines(years):
    """Six periodic cubic B-splines, which peak in February, April and so on."""
    gap = np.abs((6 * years[:, None] - 0.5 - np.arange(6) + 3) % 6 - 3)
    return (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3) / 6


def cholera():
    data, years = _table("cholera"), 1891 + np.arange(12001) / 240
    population = np.interp(years, data["year"], data["population"])
    growth, seasons = np.interp(years, data["year"], data["growth"]), splines(years)

    class Cholera(pb.Simulator):  # susceptible, infected, three of immunity, deaths
        default_params, counters, nsteps, dt = DHAKA, (5,), 20, 1 / 12

        def PX0(self):
            shares = np.array([0.621, 0.378, 0.000843, 0.000972, 1.16e-7, 0])
            counts = population[0] * shares / shares.sum()
            return dists.IndepProd(*map(dists.Dirac, counts))

        def PY(self, t, xp, x):
            return dists.Normal(x[:, 5], self.tau * x[:, 5] + 1e-18)

        def advance(self, t, x, h, rng):
            k, e = round(240 * t), 3 * self.waning
            beta = np.exp(self.trend * (t - 25.08) + seasons[k] @ self.contact)
            beta = beta + self.sigma * rng.normal() / np.sqrt(h)
            S, I, a, b, c, _ = x.T  # noqa: E741
            new = (np.exp(seasons[k] @ self.water) + beta * I / population[k]) * S
            slopes = [
                growth[k] + 0.02 * (population[k] - S) - new + e * c,
                new - (self.fatal + 0.02 + self.gamma) * I,
                self.gamma * I - (e + 0.02) * a,
                e * a - (e + 0.02) * b,
                e * b - (e + 0.02) * c,
                self.fatal * I,
            ]
            return np.maximum(x + h * np.stack(slopes, axis=1), 0)

    return Cholera, data["deaths"].copy()


def heston():
    returns = _table("heston")["returns"]
    previous = np.nan_to_num(returns)

    class Heston(pb.Simulator):  # variance, price; time is in trading days
        default_params, nsteps = SPX, 1

        def PX0(self):
            return dists.IndepProd(dists.Dirac(self.start), dists.Dirac(1105.0))

        def PY(self, t, xp, x):
            return dists.Normal(self.mu - 0.5 * x[:, 0], np.sqrt(x[:, 0]))

        def advance(self, t, x, h, rng):
            V, S = x.T
            dWs = (previous[int(t)] - self.mu + 0.5 * V) / np.sqrt(V)
            dWv = self.rho * dWs + np.sqrt(1 - self.rho**2) * rng.normal()
            S = S + S * (self.mu + np.sqrt(np.maximum(V, 1e-32)) * dWs)
            V = V + self.kappa * (self.theta - V) + self.xi * np.sqrt(V) * dWv
            return np.stack([np.maximum(V, 1e-32), S], axis=1)

    return Heston, returns.copy()


def filter_anew(Model, y, N):
    """Run a filter at parameters that no earlier one had, and return its estimate."""
    theta = {
        name: np.multiply(value, 1 + 1e-6 * np.random.randn())
        for name, value in Model.default_params.items()
    }
    pf = pb.SMC(fk=pb.Bootstrap(Model(**theta), y), N=N)
    pf.run()
    return pf.logLt


def _models():
    """Return none if there is no pypomp, and so no data."""
    return (measles, cholera, heston) if os.environ.get("PYPOMP_PYTHON") else ()


def published_overhead():
    """a filter's run at new parameters in ms, with few particles and with many"""
    table("model", "N=20", "N=1000", "ratio")
    for make in _models():
        jobs = [functools.partial(filter_anew, *make(), N) for N in (20, 1000)]
        few, many = best_times(*jobs)
        row(make.__name__, 1e3 * few, 1e3 * many, few / many)


def published_speed():
    """a filter's run at new parameters in ms, and its log-likelihood, beside pypomp"""
    table("model", "N", "ours", "pypomp", "ratio", "our estimate", "pypomp's")
    for make in _models():
        for N, runs in (1000, 5), (10_000, 2):
            (peer,) = ask_pypomp({"published": make.__name__, "sizes": [(N, runs)]})
            case, logliks = make(), []

            def job(case=case, N=N, logliks=logliks):
                logliks.append(filter_anew(*case, N))

            (ours,) = best_times(job, rounds=runs, budget=np.inf)
            theirs = peer["seconds"]
            means = [f"{np.mean(each):.1f}" for each in (logliks, peer["logliks"])]
            row(make.__name__, N, 1e3 * ours, 1e3 * theirs, theirs / ours, *means)


SECTIONS = (published_overhead, published_speed)
