"""Time some jobs here and in an earlier version, which is taken from the git history.

Run as a script with the name of a job, it does that job in the version on the path.
"""

import json
import os
import subprocess
import sys
import tempfile
import time
import warnings
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
import particles
from particles import datasets
from particles import distributions as dists
from particles import state_space_models as ssms

import particles_backward as pb

ROOT = Path(__file__).parents[1]
COMMITS = {"0.1.0": "1df237d", "0.2.0": "d546078", "0.3.0": "44f0a41"}


def least_time(job, rounds=7):
    seconds = []
    for _ in range(rounds):
        start = time.perf_counter()
        job()
        seconds.append(time.perf_counter() - start)
    return min(seconds)


def smoothing():
    from benchmarks import hard  # 0.1.0 has none

    np.random.seed(1)
    model = pb.models.LotkaVolterra()
    y = model.simulate(50)[1]
    for kind in pb.Bootstrap, pb.CoupledBootstrap:
        fk = kind(model, y)
        seconds = least_time(lambda fk=fk: pb.SMC(fk, 1000).run())
        yield f"Lotka-Volterra, {kind.__name__}", seconds
    for family in hard.jump, hard.position_and_velocity, hard.seasons, hard.volatility:
        job = partial(pb.smooth_series, *hard.case(family)[:2])
        yield f"smooth_series, {family.__name__}", least_time(job)


def readme():
    fk = pb.Bootstrap(ssm=ssms.StochVol(), data=datasets.GBP_vs_USD_9798().data)

    def job(N, online):
        collect = [pb.IMHP(add_func=lambda t, xp, x: x)] * online
        pf = particles.SMC(fk=fk, N=N, store_history=True, collect=collect)
        pf.run()
        pb.smooth(pf)

    for N, online in (100, False), (1000, False), (1000, True):
        yield f"N={N}" + ", with IMHP" * online, least_time(partial(job, N, online))


def kernels():
    from benchmarks.models import problem
    from benchmarks.tools import run

    terms = {"add_func": lambda t, xp, x: x}
    for name in "StochVol", "linear 2-D", "linear 10-D", "opaque":
        for N, T in (100, 300), (1000, 100), (100_000, 10):
            fk = pb.Bootstrap(*problem(name, T))
            pf = run(fk, N, pb.SMC, store_history=True)
            jobs = {"ffbs_mcmc": partial(pb.ffbs_mcmc, pf)}
            jobs["IMHP"] = partial(run, fk, N, pb.SMC, collect=[pb.IMHP(**terms)])
            if name != "linear 10-D" or N <= 1000:
                jobs["smooth"] = partial(pb.smooth, pf)
                jobs["ffbs_hybrid"] = partial(pb.ffbs_hybrid, pf)
            if N <= 1000:
                jobs["ffbs_direct"] = partial(pb.ffbs_direct, pf)
                jobs["marginals"] = partial(pb.marginals, pf)
                dense = [pb.ForwardAdditive(**terms)]
                jobs["ForwardAdditive"] = partial(run, fk, N, pb.SMC, collect=dense)
            for label, job in jobs.items():
                yield f"{name}, N={N}, {label}", least_time(job, rounds=4)


class Day(dists.ProbDist):
    """A day of influenza, as it had to be written with no `Simulator`."""

    dim, dtype = 3, int

    def __init__(self, model, x):
        self.model, self.x = model, x

    def rvs(self, size=None):
        (s, i, bed), m, draw = self.x.T.astype(int), self.model, np.random.binomial
        for _ in range(12):
            infected = draw(s, -np.expm1(-m.beta / 763 / 12 * i))
            confined = draw(i, -np.expm1(-m.to_bed / 12))
            well = draw(bed, -np.expm1(-m.recovery / 12))
            s, i, bed = s - infected, i + infected - confined, bed + confined - well
        return np.stack([s, i, bed], 1)


class InfluenzaByLaw(ssms.StateSpaceModel):
    def PX0(self):
        return dists.IndepProd(*map(dists.Dirac, (762, 1, 0)))

    def PX(self, t, xp):
        return Day(self, xp)

    def PY(self, t, xp, x):
        return dists.Poisson(0.98 * x[:, 2] + 1e-6)


def effective_draw(Model, laws, y, seeds):
    """Return the seconds for each effective draw of the slowest parameter."""
    pb.smooth_series(Model(**{k: law.ppf(0.5) for k, law in laws.items()}), y[:3])
    start = time.perf_counter()
    prior = dists.StructDist(laws)
    posts = [pb.sample_posterior(Model, prior, y, chains=1, rng=k) for k in seeds]
    return (time.perf_counter() - start) / sum(min(p.ess.values()) for p in posts)


def influenza():
    Model = InfluenzaByLaw
    if hasattr(pb, "Simulator"):
        from benchmarks.epidemics import Influenza as Model
    y = np.array([np.nan, 1, 6, 26, 73, 222, 293, 258, 236, 191, 124, 69, 26, 11, 4])
    means = {"beta": 2.5, "to_bed": 1.0, "recovery": 0.5}
    laws = {name: dists.Gamma(4.0, 4 / mean) for name, mean in means.items()}
    yield "influenza", effective_draw(Model, laws, y, range(1, 3))


def nutria():
    laws = {k: dists.TruncNormal(b=3.0) for k in ("tau0", "tau1", "tau2")}
    laws |= {k: dists.Gamma(2.0, 4.0) for k in ("sigmaX", "sigmaY")}
    y = datasets.Nutria().data
    yield "nutria", effective_draw(ssms.ThetaLogistic, laws, y, range(1, 6))


def long_calls():
    import benchmarks

    benchmarks.__path__.insert(0, str(ROOT / "benchmarks"))  # 0.3.0 lacks these models
    from benchmarks import long_series

    for name, call in long_series.calls():
        pb.smooth_series(call.args[0], call.args[1][:50])  # to compile it
        yield name, least_time(partial(call, rng=1), rounds=1)


@contextmanager
def checked_out(version, *paths):
    with tempfile.TemporaryDirectory() as folder:
        command = ["git", "archive", COMMITS[version], *paths]
        archive = subprocess.check_output(command, cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield folder


def times_in(folder, job):
    environment = {**os.environ, "PYTHONPATH": str(folder)}
    command = [sys.executable, __file__, job.__name__]
    return json.loads(subprocess.check_output(command, env=environment))


def compare(version, *jobs, turns=2):
    from benchmarks.tools import row, table

    table("job", version, "now", "now over then")
    with checked_out(version) as folder:
        for job in jobs:
            found = [(times_in(folder, job), times_in(ROOT, job)) for _ in range(turns)]
            for name in found[0][0]:
                then, now = (min(turn[k][name] for turn in found) for k in (0, 1))
                row(name, 1e3 * then, 1e3 * now, now / then)


def beside_release():
    """ms at N=1000, beside 0.2.0, whose smooth_series made one unchecked run"""
    compare("0.2.0", smoothing)


def stock_filter():
    """ms of particles.SMC with pb.Bootstrap and then smooth, on GBP/USD"""
    compare("0.1.0", readme, turns=3)


def kernels_beside_release():
    """ms of each kernel and mode, beside 0.3.0, which had a driver for each"""
    compare("0.3.0", kernels, turns=1)


def long_beside_release():
    """ms of smooth_series on long simulators, beside 0.3.0, which had no lags"""
    compare("0.3.0", long_calls, turns=1)


def posterior_beside_release():
    """ms for an effective draw, over single chains of 1000 with their warm-ups"""
    compare("0.2.0", influenza, nutria, turns=1)


SECTIONS = (
    beside_release,
    stock_filter,
    kernels_beside_release,
    long_beside_release,
    posterior_beside_release,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore", pb.SmoothingWarning)
    print(json.dumps(dict(globals()[sys.argv[1]]())))
