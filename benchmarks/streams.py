"""Data that keep arriving: the cost of an update, and recursive maximum likelihood."""

import gc
import tracemalloc
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import signal

import particles_backward as pb

from .tools import best_times, row, table, timed

T = 20_000


class Linear(ssms.StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(x, self.noise)

    def draw(self, x, rng):
        return rng.normal(x, self.noise)


class Volatility(Linear):
    def PY(self, t, xp, x):
        return dists.Normal(0.0, np.exp((self.mu + x) / 2))

    def draw(self, x, rng):
        return rng.normal(0.0, np.exp((self.mu + x) / 2))


class Counts(Linear):
    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(self.mu + x))

    def draw(self, x, rng):
        return rng.poisson(np.exp(self.mu + x))


class Stream(NamedTuple):
    Model: type
    truth: dict
    starts: list

    @property
    def bounds(self):
        usual = {"rho": (-1, 1), "sigma": (0, None), "noise": (0, None)}
        return {name: usual[name] for name in self.truth if name in usual}

    def data(self, seed, T=T):
        rng, model = np.random.default_rng(seed), self.Model(**self.truth)
        x = signal.lfilter([model.sigma], [1, -model.rho], rng.normal(size=T))
        return model.draw(x, rng)

    def start(self, seed):
        return dict(zip(self.truth, self.starts[seed % len(self.starts)]))


STREAMS = {
    "linear": Stream(
        Linear,
        {"rho": 0.9, "sigma": 0.5, "noise": 1.0},
        [(0.0, 3.0, 5.0), (0.3, 0.1, 0.2), (-0.5, 2.0, 0.3)],
    ),
    "volatility": Stream(
        Volatility,
        {"rho": 0.95, "sigma": 0.3, "mu": -1.0},
        [(0.3, 1.5, 2.0), (0.5, 0.1, -4.0), (0.0, 1.0, 0.0)],
    ),
    "counts": Stream(
        Counts,
        {"rho": 0.8, "sigma": 0.4, "mu": 1.0},
        [(0.0, 1.5, -2.0), (0.2, 0.1, 3.0), (-0.5, 1.0, 0.0)],
    ),
}


def exact_terms(model, y):
    """Return each time's log-likelihood: by Kalman's filter, or else on a grid."""
    terms = np.empty(len(y))
    if type(model) is Linear:
        rho, Q, R = float(model.rho), float(model.sigma**2), float(model.noise**2)
        mean, P, errors = 0.0, 1.0, np.empty((2, len(y)))
        for t, value in enumerate(y.tolist()):
            errors[:, t] = (error := value - mean), P + R
            if error == error:
                mean, P = mean + error * P / (P + R), P * R / (P + R)
            mean, P = rho * mean, rho**2 * P + Q
        terms = errors[0] ** 2 / errors[1] + np.log(2 * np.pi * errors[1])
        return -np.nan_to_num(terms) / 2
    x = np.linspace(-6, 6, 81)
    moves = model.PX(1, x[:, None]).pdf(x) * (x[1] - x[0])
    W = model.PX0().pdf(x) * (x[1] - x[0])
    for t, seen in enumerate(model.PY(1, x, x).pdf(y[:, None])):
        terms[t] = W @ seen
        W = (W * seen / terms[t]) @ moves
    return np.log(terms)


def exact_fit(stream, y):
    """Return the maximum and its standard errors, by scoring from the true values."""
    theta, h = np.array(list(stream.truth.values())), 1e-6

    def terms(theta):
        return exact_terms(stream.Model(**dict(zip(stream.truth, theta))), y)

    for _ in range(10):
        here = terms(theta)
        shares = np.array([terms(theta + step) - here for step in h * np.eye(3)]) / h
        cov = np.linalg.inv(shares @ shares.T)
        theta = theta + (step := cov @ shares.sum(axis=1))
        if np.all(np.abs(step) < 0.05 * np.sqrt(np.diag(cov))):
            return theta, np.sqrt(np.diag(cov))
    raise RuntimeError("The exact fit has not converged.")


def errors_of(stream, seed, **options):
    """Return how many standard errors the one-pass fit is from the exact one."""
    theta, stderr = exact_fit(stream, y := stream.data(seed))
    start = stream.start(seed)
    live = pb.fit_online(stream.Model, start, y, stream.bounds, rng=seed, **options)
    return (np.array(list(live.theta.values())) - theta) / stderr


def online_fit():
    """one pass over 20,000 rows from a far start, beside the exact fit and a filter"""
    table("model", "errors of 9 seeds, in se: rms", "worst", "seconds", "over IMHP")
    for name, stream in STREAMS.items():
        errors = np.array([errors_of(stream, seed) for seed in range(100, 109)])
        y, truth = stream.data(0), stream.Model(**stream.truth)

        def with_imhp(y=y, truth=truth):
            collect = [pb.IMHP(add_func=lambda t, xp, x: x if xp is None else xp * x)]
            pb.SMC(fk=pb.Bootstrap(truth, y), N=1000, collect=collect).run()

        fit = partial(pb.fit_online, stream.Model, stream.start(0), y, stream.bounds)
        ours, plain = best_times(fit, with_imhp, rounds=3, budget=20)
        rms = np.sqrt(np.mean(errors**2))
        row(name, rms, np.abs(errors).max(), ours, ours / plain)


class Pulled(pb.DiffusionModel):
    PX0, PY, noise, nsteps = Linear.PX0, Linear.PY, 1.0, 1

    def drift(self, t, x):
        return -0.1 * x

    def diffusion(self, t, x):
        return 0.5


def live_filter(y):
    is_uneven = isinstance(y, pd.Series) and y.index.dtype == float
    truth = STREAMS["linear"].truth
    fk = pb.Bootstrap(Pulled(dt=np.diff(y.index)) if is_uneven else Linear(**truth), y)
    collect = [pb.IMHP(add_func=lambda t, xp, x: x, forget=0.99)]
    pf = pb.SMC(fk=fk, N=100, store_history=50, collect=collect)
    pf.run()
    return pf


def feed(pf, rows):
    for each in rows:
        pf.update(each)


def growth(rows, n=3000):
    """Return the bytes that a row adds. Arrays that it outgrows must be traced too."""
    tracemalloc.start()
    pf, sizes = live_filter(rows[:1000]), []
    for times in range(1000, 1100), range(1100, 1100 + n):
        feed(pf, (rows[t : t + 1] for t in times))
        gc.collect()
        sizes.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    return (sizes[1] - sizes[0]) / n


def updates():
    """100,000 single rows, with a rolling history and IMHP, at N=100"""
    y = STREAMS["linear"].data(0, 100_010)
    minutes = pd.date_range("2020", periods=4 * len(y), freq="min")
    indexes = {
        "dated": minutes,
        "opening hours": minutes[(minutes.hour >= 9) & (minutes.hour < 17)],
        "uneven, each tenth late": np.random.default_rng(0)
        .uniform(0.1, 2, len(y))
        .cumsum(),
    }
    streams = {
        name: pd.Series(y, index[: len(y)]).iloc for name, index in indexes.items()
    }
    table("rows", "ms a row: first 10,000", "last 10,000", "bytes a row", "20 late, ms")
    for name, rows in {"plain": y, **streams}.items():
        pf, times = live_filter(rows[:10]), []
        order = np.arange(10, 100_010).reshape(-1, 10)
        order = order[:, [1, 0, *range(2, 10)]] if "late" in name else order
        for some in order.reshape(10, -1):
            times.append(timed(feed, pf, [rows[t : t + 1] for t in some])[1] / 10)
        late = pd.Series({pf.t - 20: 0.0}).rename_axis("t")
        late = late if name == "plain" else 0 * rows[-20:-19]
        row(name, times[0], times[-1], growth(rows), 1000 * timed(pf.update, late)[1])


SECTIONS = updates, online_fit
