"""Maximum likelihood: its accuracy, its speed beside peers, and panels."""

from functools import partial

import numpy as np
from hmmlearn.hmm import GaussianHMM
from particles import distributions as dists
from particles import hmm
from particles import state_space_models as ssms
from statsmodels.tsa.api import MarkovRegression

import particles_backward as pb
from tests.analyses.mle import cases

from . import epidemics
from .simulators import pypomp
from .tools import best_times, row, table, timed


class Neurons(ssms.StateSpaceModel):
    """Counts of ten neurons, each with a rate and a loading on one of two states."""

    rho = np.array([0.9, 0.6])

    def PX0(self):
        return dists.MvNormal(loc=np.zeros(2))

    def PX(self, t, xp):
        return dists.MvNormal(loc=self.rho * xp, scale=np.sqrt(1 - self.rho**2))

    def PY(self, t, xp, x):
        rates = (np.exp(self.a[k] + self.b[k] * x[:, k % 2]) for k in range(10))
        return dists.IndepProd(*map(dists.Poisson, rates))


class Visits(ssms.StateSpaceModel):
    """Counts with an input `u`, and a hidden autoregression."""

    def PX0(self):
        return dists.Normal()

    def PX(self, t, xp):
        return dists.Normal(self.rho * xp, self.sigma)

    def PY(self, t, xp, x):
        return dists.Poisson(np.exp(x + self.b * self.u[t]))


def fit_accuracy():
    """worst of three fits from starts 5 times off, in exact standard errors"""
    table("model", "converged", "error", "stderr off by, %", "median seconds", "method")
    for family in cases.FAMILIES:
        case = family()
        theta, stderr, _ = cases.maximum(case)
        starts = enumerate(cases.far_start(case, seed) for seed in (11, 12, 13))
        fits, seconds = zip(
            *(timed(pb.fit, case.Model, start, case.y, rng=k) for k, start in starts)
        )
        found = np.array(list(map(cases.estimates, fits)))
        row(
            family.__name__,
            sum(f.converged for f in fits),
            np.abs((found[..., 0] - theta) / stderr).max(),
            100 * np.abs(found[..., 1] / stderr - 1).max(),
            np.median(seconds),
            fits[0].method,
        )


def median_fit(Model, start, y, seeds=3):
    return np.median([timed(pb.fit, Model, start, y, rng=k)[1] for k in range(seeds)])


def three_regimes():
    """Return our seconds, hmmlearn's from one start, and how much higher we end."""
    A = np.array([[0.9, 0.07, 0.03], [0.1, 0.8, 0.1], [0.05, 0.15, 0.8]])
    truth = {"mus": np.array([-2, 0.5, 3]), "sigmas": np.array([0.7, 1, 1.3])}
    y = cases.simulated(hmm.GaussianHMM(trans_mat=A, **truth), 300)
    start = {
        "trans_mat": 0.1 + 0.7 * np.eye(3),
        "mus": np.quantile(y, [0.15, 0.5, 0.85]),
        "sigmas": np.full(3, y.std()),
    }

    def peer():
        model = GaussianHMM(
            3, n_iter=1000, params="tmc", init_params="", covars_prior=0
        )
        model.startprob_, model.transmat_ = np.full(3, 1 / 3), start["trans_mat"]
        model.means_, model.covars_ = (
            start["mus"][:, None],
            start["sigmas"][:, None] ** 2,
        )
        return model.fit(y[:, None]).score(y[:, None])

    job = partial(pb.fit, hmm.GaussianHMM, start, y)
    return *best_times(job, peer), job().loglik - peer()


def fit_speed():
    """seconds of a fit, the median over seeds, beside a peer or a smoothing"""
    table("job", "ours", "beside", "its seconds", "ours over that")
    y = cases.regimes().y
    start = {"p": 0.7, "q": 0.7, "low": y.min() / 2, "high": y.max() / 2, "sd": y.std()}
    ours = median_fit(cases.Regimes, start, y, 5)
    (other,) = best_times(lambda: MarkovRegression(y, 2).fit().bse)
    row("two regimes, T=300", ours, "statsmodels", other, ours / other)

    ours, other, gap = three_regimes()
    row(f"three regimes, {gap:+.3f} higher", ours, "hmmlearn", other, ours / other)

    y = 100 * (-1.0) ** np.arange(40)  # the level does not move
    job = partial(pb.fit, cases.level().Model, {"sigma": 30.0, "noise": 100.0}, y)
    ours, other = best_times(partial(job().profile, "sigma"), job)
    row("a profile at a bound", ours, "its fit", other, ours / other)

    start, y = {"beta": 2.0, "to_bed": 0.7, "recovery": 0.3}, epidemics.IN_BED
    ours = median_fit(epidemics.Influenza, start, y, 5)
    if answer := pypomp(epidemics.Influenza(**start), y, free=list(start)):
        other = answer["seconds"]
        row("influenza, 3 parameters", ours, "pypomp's mif", other, ours / other)

    model = Neurons(a=np.linspace(0.1, 1.5, 10), b=np.linspace(0.3, 0.8, 10))
    y = cases.simulated(model, 200)
    ours = median_fit(Neurons, {"a": np.zeros(10), "b": np.full(10, 0.5)}, y)
    (other,) = best_times(partial(pb.smooth_series, model, y))
    row("neurons, 20 parameters", ours, "smooth_series", other, ours / other)


def panels():
    """a panel of counts with 5 to 19 rows a unit, on one worker: ms a unit"""
    table("units", "fit", "smooth_series", "converged")
    rng, truth = np.random.default_rng(1), {"rho": 0.6, "sigma": 0.5, "b": 1.0}
    for n in 10, 100, 1000:
        u = [rng.normal(size=rng.integers(5, 20)) for _ in range(n)]
        panel = pb.Panel(
            {
                k: cases.simulated(Visits(u=u[k], **truth), len(u[k]), k)
                for k in range(n)
            },
            inputs={k: {"u": u[k]} for k in range(n)},
        )
        start = {"rho": 0.1, "sigma": 1.0, "b": 0.0}
        fit, fitting = timed(pb.fit, Visits, start, panel, n_jobs=1, rng=1)
        _, smoothing = timed(pb.smooth_series, fit.model, panel, n_jobs=1, rng=1)
        row(n, 1e3 * fitting / n, 1e3 * smoothing / n, str(fit.converged))


SECTIONS = (fit_accuracy, fit_speed, panels)
