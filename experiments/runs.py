"""The paper's experiments. Each function makes one run, and returns named arrays."""

import warnings
from functools import cache, partial
from typing import NamedTuple

import numpy as np
from particles import kalman

import particles_backward as pb

N = 1000

# Trials for one draw of pure rejection, after which its run counts as capped.
CAP = 10**8

FILTERS = {"bootstrap": pb.Bootstrap, "guided": pb.GuidedPF}
MEETING_STEPS = (0.1, 0.01, 0.001)


class Setting(NamedTuple):
    online_T: int
    offline_T: int
    linear_runs: int
    tail_runs: int
    predator_T: int
    predator_runs: int
    meeting_runs: int  # of 2000 pairs each


SETTINGS = {
    "quick": Setting(100, 50, 10, 100, 20, 6, 2),
    "full": Setting(3000, 500, 150, 1500, 3000, 50, 10),
}

MODELS = {
    "0.5": pb.models.Guarniero(obs_var=0.5),
    "2": pb.models.Guarniero(obs_var=2.0),
    "predators": pb.models.LotkaVolterra(),
    **{
        f"sigma_y={sigma}": kalman.LinearGauss(rho=0.5, sigmaX=1.0, sigmaY=sigma)
        for sigma in (0.5, 3)
    },
}


@cache
def data(model, T):
    """Simulate the one data set that all runs share, leaving their streams alone."""
    state = np.random.get_state()
    np.random.seed(2022)
    y = np.concatenate(MODELS[model].simulate(T)[1])
    np.random.set_state(state)
    return y


def start(fk_class, model, T, N=N, **options):
    # The paper's runs go on through outliers, and so do these.
    warnings.simplefilter("ignore", pb.SmoothingWarning)
    fk = fk_class(ssm=MODELS[model], data=data(model, T))
    return pb.SMC(fk=fk, N=N, ESSrmin=1.0, **options)


def online(fk_class, model, T):
    collectors = [pb.Genealogy(name="genealogy"), pb.IMHP(name="mcmc")]
    collectors += [
        pb.ParisHybrid(name="hybrid"),
        pb.ParisReject(name="pure", max_trials=CAP),
    ]
    pf, caps = start(fk_class, model, T, collect=collectors), 0
    while pf.t < T:
        try:
            pf.run()
        except RuntimeError:  # the filter carries on, and the collector tries again
            caps += 1
    result = {"capped": caps > 0}
    for collector in collectors:
        summary = getattr(pf.summaries, collector.name)
        result[collector.name] = np.array(summary)
        result[f"{collector.name} cost"] = summary.diagnostics.evaluations[1:].mean()
    result["pure cost"] += caps * CAP / (N * T)
    return result


def offline(fk_class, model, T):
    pf = start(fk_class, model, T, store_history=True)
    pf.run()
    result = {"capped": False}
    for name, smoother in {
        "genealogy": pb.ffbs_genealogy,
        "mcmc": pb.ffbs_mcmc,
        "hybrid": pb.ffbs_hybrid,
        "pure": partial(pb.ffbs_reject, max_trials=CAP),
    }.items():
        try:
            paths = smoother(pf, progress=False)
        except RuntimeError:
            result["capped"] = True
            result[name], result[f"{name} cost"] = np.full(T, np.nan), CAP / (N * T)
        else:
            result[name] = paths.means()[:, 0].cumsum()
            result[f"{name} cost"] = paths.diagnostics.evaluations[1:].mean()
    return result


def tails(model):
    pf = start(pb.Bootstrap, model, 4, N=500, store_history=True)  # times 0 to 3
    pf.run()
    hybrid = pb.ffbs_hybrid(pf).diagnostics.evaluations[1]
    try:
        pure, capped = (
            pb.ffbs_reject(pf, max_trials=CAP).diagnostics.evaluations[1],
            False,
        )
    except RuntimeError:
        pure, capped = CAP / 500, True
    return {"hybrid cost": hybrid, "pure cost": pure, "capped": capped}


def predators(T):
    plain = start(pb.Bootstrap, "predators", T, collect=[pb.Genealogy()])
    coupled = start(pb.CoupledBootstrap, "predators", T, collect=[pb.ITRC()])
    plain.run()
    coupled.run()
    return {
        "genealogy": np.array(plain.summaries.genealogy),
        "ITRC": np.array(coupled.summaries.itrc),
        "meeting rate": coupled.summaries.itrc.diagnostics.meeting_rate[1:].mean(),
        "time ratio": coupled.cpu_time / plain.cpu_time,
        "ESS quartiles": np.percentile(plain.summaries.ESSs, [0, 25, 75]) / N,
    }


def meeting_times():
    result = {}
    for h in MEETING_STEPS:
        a, b = np.zeros(2000), np.full(2000, 1.5)
        times, apart = np.full(2000, np.inf), np.arange(2000)
        for step in range(1, round(5 / h) + 1):
            a, b = pb.coupling.modified_lindvall_rogers(a, b, h**0.5, h**0.5)
            times[apart[a == b]] = step * h
            a, b, apart = a[a != b], b[a != b], apart[a != b]
        result[str(h)] = times
    return result


def plan(setting):
    """Return each job's function and number of runs, by name."""
    jobs = {"meeting": (meeting_times, setting.meeting_runs)}
    for sigma in 0.5, 3:
        jobs[f"tails-{sigma}"] = partial(tails, f"sigma_y={sigma}"), setting.tail_runs
    for name, fk_class in FILTERS.items():
        run = partial(offline, fk_class, "0.5", setting.offline_T)
        jobs[f"offline-{name}-0.5"] = run, setting.linear_runs
        for model in "0.5", "2":
            run = partial(online, fk_class, model, setting.online_T)
            jobs[f"online-{name}-{model}"] = run, setting.linear_runs
    jobs["predators"] = partial(predators, setting.predator_T), setting.predator_runs
    return jobs
