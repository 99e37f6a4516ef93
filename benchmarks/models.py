"""The models that are timed, as a user of `particles` would write them."""

import numpy as np
from particles import datasets, kalman
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from tests import exact


class StudentWalk(ssms.StateSpaceModel):
    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Student(df=5.0, loc=0.8 * xp, scale=0.5)

    def PY(self, t, xp, x):
        return dists.Normal(loc=x)


class Gumbel(dists.LocScaleDist):
    def rvs(self, size=None):
        return np.random.gumbel(self.loc, self.scale, size)

    def logpdf(self, x):
        z = np.asarray(x - self.loc) / self.scale  # a plain array stops the trace
        return -z - np.exp(-z) - np.log(self.scale)


class GumbelWalk(StudentWalk):
    """Its law cannot be traced, which sends this model down the opaque route."""

    def PX(self, t, xp):
        return Gumbel(loc=0.8 * xp, scale=0.5)

    def upper_bound_log_pt(self, t):
        return -1 - np.log(0.5)

    def add_func(self, t, xp, x):
        return x * xp if t else x


class Driven(StudentWalk):
    def PX(self, t, xp):
        return dists.Normal(loc=0.9 * xp + self.u[t], scale=0.5)


MODELS = {
    "linear 2-D": pb.models.Guarniero(),
    # At alpha=0.4 the process is explosive in ten dimensions.
    "linear 10-D": pb.models.Guarniero(dim=10, alpha=0.3),
    "StochVol": ssms.StochVol(),
    "ThetaLogistic": ssms.ThetaLogistic(),
    "DiscreteCox": ssms.DiscreteCox(sigma=0.3),
    "inputs": Driven(u=np.sin(np.arange(1000))),
    "Student": StudentWalk(),
    "opaque": GumbelWalk(),
}


def problem(name, T):
    """Return a model and its data: the GBP/USD returns, or a simulation."""
    if name == "StochVol":
        return MODELS[name], datasets.GBP_vs_USD_9798().data[:T]
    np.random.seed(1)
    return MODELS[name], np.concatenate(MODELS[name].simulate(T)[1])


def exact_means(model, y):
    if isinstance(model, kalman.MVLinearGauss):
        return exact.kalman_means(model, y)
    grid = np.linspace(-15, 15, 1500)
    return (exact.grid_smoother(model, y, grid, hasattr(model, "u"))[0] @ grid)[:, None]
