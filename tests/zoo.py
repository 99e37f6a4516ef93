"""Models that several test files share."""

import numpy as np
from particles import distributions as dists
from particles import hmm, kalman
from particles import state_space_models as ssms

import particles_backward as pb

from . import exact

Y = np.array([0.4, -1.1, 0.3, 1.5, 0.9, -0.2])


class AR(ssms.StateSpaceModel):
    default_params = {"rho": 0.8, "sigma": 0.7, "noise": 0.8}

    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(loc=self.rho * xp, scale=self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.noise)

    # Far from optimal, so that wrong weights would show.
    def proposal0(self, data):
        return dists.Normal(loc=0.5 * data[0], scale=1.2)

    def proposal(self, t, xp, data):
        pull = np.float64(0.6) * data[t]  # NumPy 2 would keep float32 data in float32
        return dists.Normal(loc=0.4 * xp + pull, scale=0.9)

    def logeta(self, t, x, data):
        return -0.5 * (data[t + 1] - x) ** 2

    def posterior(self, y, **extra):
        F, Q, R = self.rho, self.sigma**2, self.noise**2
        return exact.gaussian_posterior(y, F, Q, 1.0, R, 1.0, **extra)


class OwnNormal(dists.Normal):
    """Its density cannot be traced, which sends a model down the opaque route."""

    def logpdf(self, x):
        z = np.asarray((x - self.loc) / self.scale)
        return -0.5 * z**2 - np.log(self.scale * np.sqrt(2 * np.pi))


class GenericAR(AR):
    def PX(self, t, xp):
        return OwnNormal(loc=self.rho * xp, scale=self.sigma)

    def upper_bound_log_pt(self, t):
        return -np.log(self.sigma * np.sqrt(2 * np.pi))


class Lagged(AR):
    """At odd times, the observation depends on the previous state."""

    def PY(self, t, xp, x):
        return dists.Normal(loc=x - 1.2 * xp if t % 2 else x, scale=self.noise)

    def posterior(self, y):
        return super().posterior(y, lag=-1.2 * (np.arange(len(y)) % 2)[:, None, None])


class Moves(AR):
    """A model whose transition is the function `law` of the previous states."""

    def PX(self, t, xp):
        return self.law(xp)


class OU(pb.DiffusionModel):
    default_params = {"rate": 0.5, "sigma": 0.9, "noise": 0.8}

    def PX0(self):
        return dists.Normal()

    def PY(self, t, xp, x):
        return dists.Normal(loc=x, scale=self.noise)

    def drift(self, t, x):
        return -self.rate * x

    def diffusion(self, t, x):
        return self.sigma

    def posterior(self, y, **extra):
        """The Euler scheme is linear and Gaussian too."""
        h = np.append(1.0, np.broadcast_to(self.dt, len(y) - 1)) / self.nsteps
        a = 1 - self.rate * h[:, None, None]
        Q = (
            self.sigma**2
            * h[:, None, None]
            * sum(a ** (2 * k) for k in range(self.nsteps))
        )
        F, R = a**self.nsteps, self.noise**2
        return exact.gaussian_posterior(y, F, Q, 1.0, R, 1.0, **extra)


class LocalLevel(ssms.StateSpaceModel):
    default_params = {"sigma": 0.2, "noise": 1.0, "sigma0": 1.0}

    def PX0(self):
        return dists.Normal(scale=self.sigma0)

    def PX(self, t, xp):
        return dists.Normal(xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Normal(x, self.noise)

    def matrices(self):
        return 1.0, self.sigma**2, 1.0, self.noise**2, self.sigma0**2


class Linear(ssms.StateSpaceModel):
    """Coordinates with an `sd` of zero are deterministic. The observation is scalar."""

    @staticmethod
    def product(means, sds):
        parts = [
            dists.Normal(m, s) if s else dists.Dirac(m) for m, s in zip(means, sds)
        ]
        return dists.IndepProd(*parts)

    def PX0(self):
        return self.product(np.zeros(len(self.sd)), self.sd0)

    def PX(self, t, xp):
        return self.product((xp @ np.transpose(self.F)).T, self.sd)

    def PY(self, t, xp, x):
        return dists.Normal(x @ np.array(self.G), self.noise)

    def matrices(self):
        Q, P0 = np.diag(self.sd) ** 2, np.diag(self.sd0) ** 2
        return self.F, Q, self.G, self.noise**2, P0


class Offset(AR):
    """A change of `offset` moves the states by many widths of an observation."""

    def PY(self, t, xp, x):
        return dists.Student(3, self.offset + x, 0.1)


def chain(K):
    moves = 0.6 * np.eye(K) + 0.3 * np.roll(np.eye(K), 1, axis=1) + 0.1 / K
    return hmm.GaussianHMM(
        trans_mat=moves, mus=np.arange(K, dtype=float), sigmas=np.ones(K)
    )


def unsteerable(law):
    """Return the same law, in a form that the look-ahead filter does not take."""
    return Wrapped(law)


class Wrapped(dists.ProbDist):
    def __init__(self, law):
        self.law = law

    def rvs(self, size=None):
        return self.law.rvs(size=size)

    def logpdf(self, x):
        return self.law.logpdf(x)


class OnlySimulated(dists.ProbDist):
    def __init__(self, law):
        self.rvs = law.rvs


SLOW = kalman.LinearGauss(rho=0.999, sigmaX=0.05, sigmaY=1.0, sigma0=1.0)


def shifted(size):
    return np.repeat([0.0, size], 100)


class CalledLagged(Lagged):
    def PX(self, t, xp):
        return super().PX(t, np.asarray(xp))
