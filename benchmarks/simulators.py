"""Simulators and moves that are not Gaussian: accuracy, and speed beside pypomp.

pypomp runs under the interpreter in PYPOMP_PYTHON, and is left out without it.
"""

from functools import partial

import numpy as np

import particles_backward as pb

from . import epidemics, hard, simulated
from .tools import ask_pypomp, best_times, row, table

SIZES, RUNS = (1000, 10_000), 30


def pypomp(model, y, sizes=(), **more):
    """Return the answers of pypomp_peer.py for (N, runs) pairs; None with no peer."""
    numbers = {k: float(v) for k, v in vars(model).items() if np.isscalar(v)}
    request = {
        "model": type(model).__name__,
        "theta": {k: v for k, v in numbers.items() if k not in ("nsteps", "dt")},
        "start": model.PX0().rvs(size=1)[0].tolist(),
        "nsteps": model.nsteps,
        "y": y[1:].tolist(),  # pypomp sees nothing at its first time
        "sizes": sizes,
        **more,
    }
    return ask_pypomp(request)


def loglik(fk, N):
    pf = pb.SMC(fk=fk, N=N)
    pf.run()
    return pf.logLt


def steered(model, y):
    """Return a look-ahead filter that did not back off."""
    return next(
        fk for seed in range(9) if (fk := pb.Lookahead(model, y, rng=seed)).steered
    )


def epidemic_speed():
    """a filter's run in ms, tracing included, beside pypomp"""
    table("model", "N", "plain", "pypomp", "ratio", "steered over plain")
    for make in epidemics.influenza, epidemics.seasonal:
        model, y = make()
        filters = pb.Bootstrap(model, y), steered(model, y)
        peer = pypomp(model, y, [(N, 4) for N in SIZES])
        for k, N in enumerate(SIZES):
            plain, ahead = best_times(
                *(partial(loglik, fk, N) for fk in filters), budget=3
            )
            theirs = peer[k]["seconds"] if peer else np.nan
            row(
                make.__name__,
                N,
                1e3 * plain,
                1e3 * theirs,
                theirs / plain,
                ahead / plain,
            )


def epidemic_variance():
    """the log-likelihood of the seasonal epidemic at N=1000, learning included"""
    table("filter", "ms", "mean", "variance", "variance times time, over ours")
    model, y = epidemics.seasonal()
    y = np.append(np.nan, y[1:])
    found = {}
    for name, kind in ("look-ahead", pb.Lookahead), ("plain", pb.Bootstrap):

        def job(kind=kind):
            return loglik(kind(model, y), 1000)

        found[name] = best_times(job, rounds=2)[0], [job() for _ in range(RUNS)]
    for answer in pypomp(model, y, [(1000, RUNS)]) or []:
        found["pypomp"] = answer["seconds"], answer["logliks"]
    costs = {
        name: seconds * np.var(values, ddof=1)
        for name, (seconds, values) in found.items()
    }
    for name, (seconds, values) in found.items():
        figures = f"{np.mean(values):.2f}", np.var(values, ddof=1)
        row(name, 1e3 * seconds, *figures, costs[name] / costs["look-ahead"])


def by_noise():
    """smooth_series, one run at N=1000: errors in posterior sd, over ten runs"""
    table("series", "filter", "error", "worst loglik error", "plain: error")
    for family in *simulated.STEERABLE, *simulated.HARDER:
        case = hard.case(family)
        runs = [pb.smooth_series(case.model, case.y, tolerance=None) for _ in range(10)]
        pf = pb.SMC(fk=pb.Bootstrap(case.model, case.y), N=1000, store_history=True)
        pf.run()
        smoother = (
            pb.ffbs_genealogy
            if isinstance(case.model, pb.DiffusionModel)
            else pb.smooth
        )
        row(
            family.__name__,
            "/".join(sorted({paths.method.split()[0] for paths in runs})),
            np.sqrt(np.mean([case.error(paths.means()) ** 2 for paths in runs])),
            max(abs(paths.loglik - case.loglik) for paths in runs),
            case.error(smoother(pf).means()),
        )


def substeps():
    """influenza at N=1000: ns for a particle and sub-step, as nsteps and T grow"""
    table("nsteps", "T", "plain")
    for nsteps, T in (12, 150), (120, 15), (1200, 15), (12, 1500):
        fk = pb.Bootstrap(epidemics.Influenza(nsteps=nsteps), np.full(T, np.nan))
        seconds = best_times(partial(loglik, fk, 1000), rounds=2)[0]
        row(nsteps, T, 1e6 * seconds / (nsteps * (T - 1)))


SECTIONS = (by_noise, epidemic_speed, epidemic_variance, substeps)
