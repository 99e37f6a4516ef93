"""Models that are linear given a regime or a volatility, as users write them."""

import itertools

import numpy as np
from particles import distributions as dists
from particles import state_space_models as ssms
from scipy import special

from tests.exact import gaussian_posterior

from .shifts import outliers

GLIDE = np.kron([[1, 1.0], [0, 1]], np.eye(2))
SHAPE = np.kron([[1 / 3, 0.5], [0.5, 1]], np.eye(2))


class Tracker(ssms.StateSpaceModel):
    """Two positions and two velocities, pushed gently or hard by a regime."""

    first, chances = np.array([0.9, 0.1]), np.array([[0.97, 0.03], [0.1, 0.9]])
    push = np.array([0.1, 3.0])

    def PX0(self):
        z = dists.MvNormal(np.zeros(4), cov=400 * np.eye(4))
        return dists.StructDist({"a": dists.Categorical(self.first), "z": z})

    def PX(self, t, xp):
        def pushed(x):
            scale = self.push[x["a"]][:, None]
            return dists.MvNormal(xp["z"] @ GLIDE.T, scale=scale, cov=SHAPE)

        regime = dists.Categorical(self.chances[xp["a"]])
        return dists.StructDist({"a": regime, "z": dists.Cond(pushed, dim=4)})

    def PY(self, t, xp, x):
        return dists.MvNormal(x["z"][:, :2], cov=np.eye(2))

    def given(self, y, regimes):
        Q = self.push[regimes, None, None] ** 2 * SHAPE
        return gaussian_posterior(
            y, GLIDE, Q, np.eye(4)[:2], np.eye(2), 400 * np.eye(4)
        )

    def log_chance(self, a):
        return np.log(self.first[a[0]]) + np.log(self.chances[a[:-1], a[1:]]).sum()


def over_all_paths(model, y, K=2):
    """Return the means and mean squares of (regime, linear part), and the loglik."""
    logs, means, squares = [], [], []
    for regimes in map(np.array, itertools.product(range(K), repeat=len(y))):
        mean, cov, loglik = model.given(y, regimes)
        logs.append(loglik + model.log_chance(regimes))
        means.append(np.c_[regimes, mean])
        squares.append(means[-1] ** 2 + np.c_[0 * regimes, np.einsum("titi->ti", cov)])
    W = special.softmax(logs)
    return (
        np.tensordot(W, means, 1),
        np.tensordot(W, squares, 1),
        special.logsumexp(logs),
    )


class Inflation(ssms.StateSpaceModel):
    """A trend, and the log-variances of its steps and of the noise."""

    default_params = {"trend": 0.35, "noise": 0.45}

    def PX0(self):
        return dists.IndepProd(dists.Normal(2, 3), dists.Normal(-1), dists.Normal())

    def PX(self, t, xp):
        return dists.IndepProd(
            dists.Normal(xp[:, 0], np.exp(xp[:, 1] / 2)),
            dists.Normal(xp[:, 1], self.trend),
            dists.Normal(xp[:, 2], self.noise),
        )

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0], np.exp(x[:, 2] / 2))


class Drifting(ssms.StateSpaceModel):
    """A regression on the `inputs` with five drifting coefficients and a volatility."""

    def PX0(self):
        b = dists.MvNormal(np.zeros(5), cov=4 * np.eye(5))
        return dists.StructDist({"b": b, "h": dists.Normal(-1.0, 0.5)})

    def PX(self, t, xp):
        b = dists.MvNormal(xp["b"], cov=0.05**2 * np.eye(5))
        return dists.StructDist(
            {"b": b, "h": dists.Normal(0.95 * xp["h"] - 0.05, 0.15)}
        )

    def PY(self, t, xp, x):
        return dists.Normal(x["b"] @ self.inputs[t], np.exp(x["h"] / 2))


class TwoSensors(Tracker):
    """One sensor has outliers. The other is coarse, and reports at every third time."""

    def PY(self, t, xp, x):
        at = x["z"][:, :2]
        return dists.IndepProd(
            *(outliers(1.0)(at[:, k]) for k in (0, 1)),
            *(dists.Normal(at[:, k], 3.0) for k in (0, 1)),
        )
