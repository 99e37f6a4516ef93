"""Posteriors with a region that a sampler may miss, each with its exact answer."""

from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from particles import distributions as dists
from scipy import stats

from tests import exact
from tests.zoo import LocalLevel, unsteerable


class Problem(NamedTuple):
    Model: Callable
    prior: dict
    y: np.ndarray
    name: str  # of the scale whose posterior is known
    sd: float  # of its logarithm

    def width(self, post):
        """Return the sd of the draws' logarithms, over the true one."""
        return np.log(post.theta[self.name]).std() / self.sd


def _log_sd(prior, loglik, low, high):
    logs = np.linspace(low, high, 200)
    values = prior.logpdf(np.exp(logs)) + logs + list(map(loglik, np.exp(logs)))
    W = np.exp(values - values.max())
    return np.sqrt(np.cov(logs, aweights=W, ddof=0))


class Unsteerable(LocalLevel):
    def PX(self, t, xp):
        return unsteerable(super().PX(t, xp))


class Mixed(LocalLevel):
    def PX(self, t, xp):
        return dists.Mixture([0.5, 0.5], *[super().PX(t, xp)] * 2)


def _level(kind, name, prior, y, **fixed):
    def loglik(value):
        return exact.kalman_smoother(y, *kind(**fixed, **{name: value}).matrices())[2]

    laws = {name: prior} | {k: dists.Dirac(v) for k, v in fixed.items()}
    return Problem(kind, laws, y, name, _log_sd(prior, loglik, -20, 4))


def _walk(T, noise):
    return np.cumsum(np.random.randn(T)) + noise * np.random.randn(T)


def no_noise(kind=LocalLevel, T=60):
    """The data allow an observation noise of zero, and so the prior shapes that end."""
    return _level(kind, "noise", dists.LogNormal(-4.0, 3.0), _walk(T, 0.0), sigma=1.0)


def no_noise_mixed():
    """The same, written as a `Mixture`."""
    return no_noise(Mixed, 15)


def some_noise(kind=LocalLevel):
    """The posterior has a peak that a plain filter sees, and a shelf that it cannot."""
    prior = dists.LogNormal(-2.0, 2.0)
    return _level(kind, "noise", prior, _walk(30, 0.7), sigma=1.0)


def some_noise_mixed():
    return some_noise(Mixed)


def some_noise_unsteered():
    return some_noise(Unsteerable)


def clear_noise_unsteered():
    """The data rule out small noise, so there is nothing to warn of."""
    prior = dists.LogNormal(-2.0, 2.0)
    return _level(Unsteerable, "noise", prior, _walk(40, 2.0), sigma=1.0)


def still_level():
    """A level that may not move at all."""
    y = 0.1 * _walk(60, 10.0)
    return _level(LocalLevel, "sigma", dists.LogNormal(-3.0, 2.0), y, noise=1.0)


class Groups(LocalLevel):
    def PY(self, t, xp, x):
        return dists.Normal(self.effects[t] + 0 * x, self.noise)


def funnel(k=3, noise=1.0):
    """Neal's funnel: `k` effects, whose prior sd is a parameter too."""
    y, prior = np.resize([1.0, -1.5, 0.5], k), dists.LogNormal(0.0, 1.5)

    def effects(theta):
        return dists.IndepProd(*[dists.Normal(0.0, theta["tau"])] * k)

    def loglik(tau):
        return stats.norm.logpdf(y, 0.0, np.hypot(tau, noise)).sum()

    laws = OrderedDict(tau=prior, effects=dists.Cond(effects, dim=k))
    Model = lambda tau, effects: Groups(effects=effects, noise=noise)  # noqa: E731
    return Problem(
        Model, dists.StructDist(laws), y, "tau", _log_sd(prior, loglik, -9, 7)
    )


def funnel_in_the_likelihood():
    """A mean that is known only as well as the noise is small, from two values."""
    y, prior = np.array([0.0, 0.01]), dists.LogNormal(-1.0, 2.0)

    def Model(noise, mean):
        return Groups(effects=[mean, mean], noise=noise)

    def loglik(noise):
        return stats.multivariate_normal.logpdf(y, cov=1 + noise**2 * np.eye(2))

    laws = {"noise": prior, "mean": dists.Normal()}
    return Problem(Model, laws, y, "noise", _log_sd(prior, loglik, -8, 6))


def funnel_of_six():
    return funnel(6)


FAMILIES = (
    no_noise,
    no_noise_mixed,
    some_noise,
    some_noise_mixed,
    some_noise_unsteered,
    clear_noise_unsteered,
    still_level,
    funnel,
    funnel_in_the_likelihood,
    funnel_of_six,
)
