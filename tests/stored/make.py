"""Write the pickles of a release: call its function in a checkout of that release.

Format 1 is what `write_format1` writes, and each later function adds to the last. The
pickles refer to the functions and classes in this module, so their names must stay.
"""

import gzip
import pickle
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import particles
from particles import collectors, kalman
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb
from benchmarks import long_series

Y = np.array([0.4, -1.1, 0.3, 1.5, 0.9, -0.2])
THETA, N = [0.8], 400


def state(t, xp, x):
    return x


def make_model(theta):
    return kalman.LinearGauss(rho=theta[0], sigmaX=0.7, sigmaY=0.8, sigma0=1.0)


def filters():
    model = make_model(THETA)
    kinds = (pb.IMHP, pb.ForwardAdditive, pb.Genealogy)
    kinds += (pb.ParisReject, pb.ParisHybrid, pb.ParisIndexed)
    every = [kind(add_func=state) for kind in kinds]
    score = pb.IMHP(add_func=pb.score_function(make_model, THETA, Y), name="score")
    itrc, itr = [pb.ITRC(add_func=state)], [pb.ITR(add_func=state)]
    plans = {
        "stock": (particles.SMC, ssms.Bootstrap, {"collect": every}),
        "ours": (pb.SMC, pb.Bootstrap, {"collect": every[:1]}),
        "score": (pb.SMC, pb.Bootstrap, {"collect": [score]}),
        "guided": (pb.SMC, pb.GuidedPF, {"collect": every}),
        "pairs": (particles.SMC, pb.CoupledBootstrap, {"collect": itrc}),
        "itrc": (pb.CoupledSMC, pb.Bootstrap, {"collect": itrc}),
        "itr": (pb.CoupledSMC, pb.Bootstrap, {"collect": itr, "scheme": "itr"}),
        "rolling": (pb.SMC, pb.Bootstrap, {"store_history": 4}),
    }
    for name, (smc, fk, options) in plans.items():
        options = {"store_history": True, **options}
        yield name, smc(fk=fk(ssm=model, data=Y), N=N, **options)


def results(data):
    fk = pb.Bootstrap(ssm=make_model(THETA), data=data)
    pf = pb.SMC(fk=fk, N=N, store_history=True, collect=[pb.IMHP(add_func=state)])
    pf.run()
    found = {"paths": pb.ffbs_hybrid(pf), "marginals": pb.marginals(pf)}
    return {**found, "summary": pf.summaries.imhp, "filter": pf}


def others():
    y = make_model(THETA).simulate(30)[1]
    predators = pb.models.LotkaVolterra(nsteps=5)
    return {
        "em": pb.em(make_model, THETA, y, N=100),
        "replicates": pb.replicate(np.random.rand, 5),
        "rates": pb.coupling.meeting_rates(make_model(THETA), 1, [0.0], [0.5]),
        "collector": pb.IMHP(add_func=state, nsteps=2),
        "diffusion": pb.CoupledBootstrap(ssm=predators, data=predators.simulate(4)[1]),
    }


def save(folder, name, value):
    data = gzip.compress(pickle.dumps(value, protocol=4), mtime=0)
    (folder / f"{name}.pickle.gz").write_bytes(data)


def load(folder, name):
    path = Path(__file__).with_name(folder) / f"{name}.pickle.gz"
    return pickle.loads(gzip.decompress(path.read_bytes()))


def reload(folder, name):
    """Open a pickle, and store it again as a user who carries on would."""
    return pickle.loads(pickle.dumps(load(folder, name)))


def save_half_and_whole(folder, name, pf):
    for _ in range(3):
        next(pf)
    save(folder, f"{name}_half", pf)
    pf.run()
    save(folder, f"{name}_whole", pf)


def write_format1(folder):
    folder.mkdir(exist_ok=True)
    np.random.seed(1)
    for name, pf in filters():
        save_half_and_whole(folder, name, pf)
    save(folder, "results", results(Y))
    save(folder, "indexed", results(pd.Series(Y, index=pd.RangeIndex(2001, 2007))))
    save(folder, "others", others())


YEARS = pd.Series(np.tile(Y, 4), index=pd.RangeIndex(2001, 2025))
PRIOR = dists.StructDist({"rho": dists.Normal(0.0, 0.5)})
JUMP, STEP_PRIOR = np.repeat([0.0, 6.0], 3), {"sigma": dists.Uniform(0.02, 0.1)}


def by_rho(rho):
    return make_model([rho])


def by_sigma(sigma):
    return kalman.LinearGauss(rho=1.0, sigmaX=sigma, sigmaY=0.3, sigma0=1.0)


class Track(ssms.StateSpaceModel):
    """A position with no noise of its own, and its velocity."""

    def PX0(self):
        return dists.IndepProd(dists.Normal(), dists.Normal())

    def PX(self, t, xp):
        position, velocity = xp[:, 0], xp[:, 1]
        return dists.IndepProd(
            dists.Dirac(position + velocity), dists.Normal(velocity, 0.3)
        )

    def PY(self, t, xp, x):
        return dists.Normal(x[:, 0])


class Squared(kalman.LinearGauss):
    """Its two modes keep a look-ahead filter from being steered."""

    def PY(self, t, xp, x):
        return dists.Normal(x**2, 0.5)


class Gibbs(pb.ParticleGibbs):
    def update_theta(self, theta, x):
        x = np.array(x)
        precision = 4 + x[:-1] @ x[:-1] / 0.49
        mean = x[:-1] @ x[1:] / 0.49 / precision
        return mean + np.random.randn() / precision**0.5


def later_filters():
    model, plain = make_model(THETA), {"N": N, "store_history": True}
    collect = [pb.IMHP(add_func=state), collectors.Moments()]
    squared = Squared(rho=0.8, sigmaX=0.7, sigma0=1.0)
    yield "ahead", pb.SMC(pb.Lookahead(model, Y), collect=collect, **plain)
    yield "ahead_stock", particles.SMC(pb.Lookahead(model, Y), ESSrmin=2, **plain)
    yield "ahead_dirac", pb.SMC(pb.Lookahead(Track(), Y), **plain)
    yield "ahead_plain", pb.SMC(pb.Lookahead(squared, Y**2 + 2), **plain)
    yield "conditional", pb.CSMC(pb.Bootstrap(model, Y), N, xstar=Y)
    yield "conditional_ahead", pb.CSMC(pb.Lookahead(model, Y), N, xstar=Y)


def inference():
    gibbs = Gibbs(
        niter=300, ssm_cls=by_rho, prior=PRIOR, data=list(Y), Nx=20, backward_step=True
    )
    gibbs.run()
    found = {
        "series": pb.smooth_series(make_model(THETA), YEARS, N),
        "fit": pb.fit(by_rho, {"rho": 0.5}, YEARS),
        "posterior": pb.sample_posterior(by_rho, PRIOR, YEARS[:6], 300, 2),
        "steered": pb.sample_posterior(by_sigma, STEP_PRIOR, JUMP, 400, 1),
    }
    ahead = pb.forecast(found["series"], 3, 2000)
    return {**found, "forecast": ahead, "gibbs": gibbs}


def write_format2(folder):
    write_format1(folder)
    for name, pf in later_filters():
        save_half_and_whole(folder, name, pf)
    for name, value in inference().items():
        save(folder, name, value)


UNITS = {"north": YEARS, "south": -YEARS[:12]}
PUSHES = {"north": np.cos(np.arange(24)), "south": np.ones(12)}


class Reverting(pb.Simulator):
    """Two sub-steps that add up to the model of `THETA`."""

    def PX0(self):
        return dists.Normal()

    def advance(self, t, x, h, rng):
        return rng.normal(0.8**h * x, 0.7 / 1.8**0.5)

    def PY(self, t, xp, x):
        return dists.Normal(x, 0.8)


class Wandering(Reverting):
    """A whole number that goes up and down."""

    def PX0(self):
        return dists.Poisson(1.0)

    def advance(self, t, x, h, rng):
        return rng.binomial(x, 0.8) + rng.poisson(0.2)


class Pushed(kalman.LinearGauss):
    def PX(self, t, xp):
        return dists.Normal(self.rho * xp + self.push[t], 0.7)


def pushed(rho):
    return Pushed(rho=rho, sigmaY=0.8, sigma0=1.0)


def simulator_filters():
    model, plain = Reverting(nsteps=2), {"N": N, "store_history": True}
    yield "simulator", pb.SMC(pb.Bootstrap(model, Y), **plain)
    yield "simulator_ahead", pb.SMC(pb.Lookahead(model, Y), **plain)
    counts, collect = pb.Bootstrap(Wandering(nsteps=2), Y), [pb.ITRC(add_func=state)]
    yield "simulator_pairs", pb.CoupledSMC(counts, collect=collect, **plain)


def panel_results():
    panel = pb.Panel(UNITS, inputs={k: {"push": v} for k, v in PUSHES.items()})
    paths, fit = (
        pb.smooth_series(pushed(0.8), panel, N),
        pb.fit(pushed, {"rho": 0.5}, panel),
    )
    future = {name: {"push": np.zeros(2)} for name in UNITS}
    return {
        "panel": panel,
        "panel_paths": paths,
        "panel_fit": fit,
        "panel_forecast": pb.forecast(fit, 2, 2000, inputs=future),
        "panel_posterior": pb.sample_posterior(pushed, PRIOR, panel, 200, 1),
        "panel_residuals": pb.residuals(paths),
        "residuals": pb.residuals(pb.smooth_series(Reverting(nsteps=2), YEARS, N)),
    }


def write_format3(folder):
    write_format2(folder)
    for name, pf in simulator_filters():
        save_half_and_whole(folder, name, pf)
    for name, value in panel_results().items():
        save(folder, name, value)


DAYS = pd.Series(
    np.resize(Y, 400), pd.date_range("2025-03-01", periods=400, name="day")
)
PUSH = pd.Series(np.cos(np.arange(400)), DAYS.index)
VISITS = pd.Series(Y, pd.Index([0.0, 0.5, 2.0, 2.25, 4.0, 7.0], name="hour"))


class Leaping(Reverting):
    """One exact step, over a gap of any length."""

    def advance(self, t, x, h, rng):
        return rng.normal(0.8**h * x, (1 - 0.64**h) ** 0.5)


class Speeds(long_series.Two):
    """The class of `long_series.fast_and_slow`, under a name that will stay."""


def updated_filters():
    def start(model, data, collector=pb.IMHP):
        collect = [collector(add_func=state)]
        pf = pb.SMC(pb.Bootstrap(model, data), 1000, store_history=5, collect=collect)
        pf.run()
        return pf

    model = pushed(0.8)
    model.push = PUSH.to_numpy()[:6]
    dated = start(model, DAYS[:6])
    dated.update(DAYS.iloc[[6, 9]], {"push": PUSH[6:10]})
    dated.update(DAYS[7:8])
    uneven = start(Leaping(nsteps=1, dt=[0.5, 1.5]), VISITS.iloc[:3], pb.Genealogy)
    uneven.update(VISITS.iloc[3:5], {"dt": [0.25, 1.75]})
    text = DAYS.set_axis(DAYS.index.strftime("%d %b %Y"))
    return {
        "updated": dated,
        "updated_uneven": uneven,
        "text": start(make_model(THETA), text[:6]),
        # These two were warned of, and their rows taken as they came.
        "reversed": start(make_model(THETA), DAYS[5::-1]),
        "closed_up": start(make_model(THETA), DAYS.iloc[[0, 1, 2, 5, 6, 7]]),
    }


def later_results():
    fit = pb.fit(by_rho, {"rho": 0.5}, YEARS)
    paths = pb.smooth_series(make_model(THETA), YEARS, N)
    # With no steering and a small budget, a short series runs out of ancestors.
    budget = mock.patch("particles_backward.analyses.series.rounds.BUDGET", 3e7)
    case = long_series.fast_and_slow(120, pull=0.9)
    with budget, long_series.no_steering():
        y = pd.Series(case.y, DAYS.index[:120])
        lagged = pb.smooth_series(Speeds(**vars(case.model)), y, 100, rng=1)
    assert lagged.lags is not None
    return {
        "live": pb.fit_online(by_rho, {"rho": 0.5}, DAYS[:300], N=50),
        "profiled": {"fit": fit, "profile": fit.profile("rho")},
        "lagged": lagged,
        "applied": paths.apply(lambda t, x: x**2),
    }


def write_format4(folder):
    write_format3(folder)
    for name, value in (updated_filters() | later_results()).items():
        save(folder, name, value)
