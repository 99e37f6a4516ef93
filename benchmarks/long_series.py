"""`smooth_series` on long simulators, whose genealogies collapse."""

import gc
import time
import tracemalloc
from collections import namedtuple
from functools import partial
from unittest import mock

import numpy as np
from particles import distributions as dists
from scipy import special, stats

import particles_backward as pb
from particles_backward.analyses.series import choice, rounds

from . import published
from .lag import messages
from .models import problem
from .tools import best_times, outcome, row, run, table

# `cross` holds the covariances of consecutive states, where they are known.
Case = namedtuple("Case", "model y mean sd cross", defaults=[None])


def in_sd(errors, sd):
    """Return each coordinate's root mean square, over the times when it is random."""
    return np.sqrt(np.nanmean((errors / np.where(sd > 0, sd, np.nan)) ** 2, axis=0))


def no_steering():
    refusal = choice.CannotSteer("Steering is withheld.")
    return mock.patch.object(choice, "Search", side_effect=refusal)


class Two(pb.Simulator):
    """Two autoregressions, seen through their sum."""

    nsteps = 1

    def PX0(self):
        return dists.MvNormal(np.zeros(2), cov=np.eye(2))

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0] + x[:, 1], 0.5)

    def advance(self, t, x, h, rng):
        return self.pulls * x + self.steps * rng.normal(size=x.shape)


def fast_and_slow(T=2000, pull=0.98, step=0.15, gaps=False):
    """With `gaps`, a third of the data are missing, 100 at a time."""
    model = Two(pulls=np.array([0.5, pull]), steps=np.array([1.0, step]))
    np.random.seed(T)
    y = np.ravel(model.simulate(T)[1])
    y[gaps & (np.arange(T) // 100 % 3 == 1)] = np.nan
    return Case(model, y, *_kalman(np.diag(model.pulls), np.diag(model.steps**2), y))


def _kalman(F, Q, y):
    """That of particles takes no gaps."""
    m, P, filtered, cross = np.zeros(2), np.eye(2), [], []
    for value in y:
        if not np.isnan(value):
            gain = P.sum(axis=1) / (P.sum() + 0.25)
            m, P = m + gain * (value - m.sum()), P - np.outer(gain, P.sum(axis=0))
        filtered.append((m, P))
        m, P = F @ m, F @ P @ F + Q
    smoothed = [filtered.pop()]
    for m, P in filtered[::-1]:
        (later, spread), ahead = smoothed[-1], F @ P @ F + Q
        J = P @ F @ np.linalg.inv(ahead)
        smoothed.append((m + J @ (later - F @ m), P + J @ (spread - ahead) @ J.T))
        cross.append(np.diag(J @ spread))
    mean, cov = map(np.array, zip(*smoothed[::-1]))
    return mean, np.sqrt(np.einsum("tii->ti", cov)), np.array(cross[::-1])


class Heston(pb.Simulator):
    """The variance of `published.heston` alone, given the `returns`."""

    nsteps = 1
    default_params = published.SPX

    def PX0(self):
        return dists.Dirac(self.start)

    def PY(self, t, xp, x):
        return dists.Normal(self.mu - x / 2, np.sqrt(x))

    def moments(self, t, V):
        shock = self.rho * (self.returns[int(t)] - self.mu + V / 2)
        mean = V + self.kappa * (self.theta - V) + self.xi * shock
        return mean, self.xi * np.sqrt(V * (1 - self.rho**2))

    def advance(self, t, x, h, rng):
        mean, sd = self.moments(t, x)
        return np.maximum(mean + sd * rng.normal(), 1e-32)


def by_grid(model, y, points=400):
    """Smooth `Heston`. A variance that falls to its floor explains no return."""
    V = np.linspace(2e-4, 0.06, points) ** 2

    def moves(t, before):
        mean, sd = (each[:, None] for each in model.moments(t - 1, before))
        K = np.exp(-0.5 * ((V - mean) / sd) ** 2) * np.gradient(V)
        return K / (K.sum(axis=1, keepdims=True) + 1e-300) * special.ndtr(mean / sd)

    G = stats.norm.pdf(y[:, None], model.mu - V / 2, np.sqrt(V))
    W, ahead = np.zeros_like(G), np.ones(points)
    for t in range(1, len(y)):
        prior = (
            W[t - 1] @ moves(t, V) if t > 1 else moves(1, np.array([model.start]))[0]
        )
        W[t] = prior * G[t] / (prior @ G[t])
    for t in range(len(y) - 2, 0, -1):
        ahead = moves(t + 1, V) @ (ahead * G[t + 1])
        ahead /= W[t] @ ahead
        W[t] *= ahead
    mean = W @ V
    sd = np.sqrt((W @ V**2 - mean**2).clip(0))
    mean[0] = model.start
    return Case(model, y, mean, sd)


def heston():
    returns = published.heston()[1]
    return by_grid(Heston(returns=np.nan_to_num(returns)), returns)


def by_long_run(model, y, work=30):
    """Take the truth from a call that has so many times the budget, and uses it."""
    with mock.patch.object(rounds, "BUDGET", work * rounds.BUDGET):
        paths = pb.smooth_series(model, y, tolerance=0.02, rng=0)
    mean = paths.means()
    variance = paths.apply(lambda t, x: (x - mean[t]) ** 2).means()
    return Case(model, y, mean, np.sqrt(variance))


def calls():
    """Yield the name of each series, and the default call on it."""

    def unsteered(*series, **options):
        with no_steering():
            return pb.smooth_series(*series, **options)

    yield "linear", partial(unsteered, *fast_and_slow()[:2])
    returns = published.heston()[1]
    model = Heston(returns=np.nan_to_num(returns))
    yield "Heston", partial(pb.smooth_series, model, returns)
    for Model, y in published.cholera(), published.measles():
        yield Model.__name__, partial(pb.smooth_series, Model(), y)


def long_series():
    """the default call on long simulators; errors by coordinate, in posterior sd"""
    table("series", "method", "lags", "error", "claimed", "warned", "seconds")
    exact = {"linear": fast_and_slow, "Heston": heston}
    for name, call in calls():
        case = exact.get(name, partial(by_long_run, *call.args))()
        for seed in 1, 2:
            start = time.perf_counter()
            paths, said = messages(partial(call, rng=seed))
            seconds, both = (
                time.perf_counter() - start,
                (paths.means(), paths.mc_stderr),
            )
            errors = [in_sd(each, case.sd) for each in (both[0] - case.mean, both[1])]
            cells = paths.lags, *np.round(errors, 3), bool(said)
            row(name, paths.method, *map(str, cells), seconds)


def lag_cost():
    """marginals with a lag, over the same with none: the paper's model, N=1000"""
    lags, fk = (1, 8, 32, 256, 1000), pb.Bootstrap(*problem("linear 2-D", 2000))
    pf = run(fk, 1000, pb.SMC, store_history=True)
    table("method", *(f"lag {lag}" for lag in lags))
    for method in "genealogy", "mcmc", "hybrid", "indexed":
        jobs = [partial(pb.marginals, pf, method, lag=lag) for lag in (None, *lags)]
        whole, *times = best_times(*jobs, budget=1.0)
        row(method, *(each / whole for each in times))


def long_memory():
    """MB of the default call on the linear simulator, not steered"""
    table("T", "peak", "result", "refused", "error")
    for T in 2000, 20_000:
        case = fast_and_slow(T)
        tracemalloc.start()
        with no_steering():
            call = partial(pb.smooth_series, case.model, case.y, rng=1)
            paths, refused, _ = outcome(call)
        gc.collect()
        held, peak = np.divide(tracemalloc.get_traced_memory(), 2**20)
        tracemalloc.stop()
        error = in_sd(paths.means() - case.mean, case.sd).round(3)
        row(T, peak, held, str(refused), str(error))


SECTIONS = (long_series, lag_cost, long_memory)
