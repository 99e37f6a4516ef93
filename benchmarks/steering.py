"""The look-ahead filter: its error, its cost, and how that grows."""

from functools import partial

import numpy as np
import particles
from particles import state_space_models as ssms

import particles_backward as pb
from tests.zoo import LocalLevel

from . import hard, vague
from .speed import affordable, cuthbert
from .tools import best_times, row, table

RUNS = 8


def plain(model, y, N=1000):
    pf = pb.SMC(fk=pb.Bootstrap(ssm=model, data=y), N=N, store_history=True)
    pf.run()
    return pb.smooth(pf)


def stock(model, y, N):
    kind = pb.Bootstrap if np.isnan(y).any() else ssms.Bootstrap  # theirs takes no gaps
    pf = particles.SMC(fk=kind(ssm=model, data=y), N=N, store_history=True)
    pf.run()
    return np.array(pf.hist.backward_sampling_mcmc(N))


def description(model):
    """Return a model of hard.py as the arguments of `described` in cuthbert_peer.py."""
    kind, p = type(model).__name__, vars(model)
    if kind == "Linear":
        return {
            k: np.array(p[k], float).tolist() for k in ("F", "sd", "G", "noise", "sd0")
        }
    if kind == "Guarniero":
        ones = [1.0] * model.dim
        return {
            "F": model.F.tolist(),
            "G": model.G.tolist(),
            "noise": 1.0,
            "sd": ones,
            "sd0": ones,
        }
    if kind == "BearingsOnly":
        sd, F = [model.sigmaX] * 2 + [0.0] * 2, np.eye(4) + np.eye(4, k=-2)
        found = {"F": F.tolist(), "sd": sd, "sd0": sd, "G": np.eye(4)[2:].tolist()}
        return found | {
            "noise": model.sigmaY,
            "sight": "bearing",
            "mean": model.x0.tolist(),
        }

    def scalar(rho, sd, sd0, noise, sight, G=1.0, **rest):
        return {
            "F": [[rho]],
            "sd": [sd],
            "sd0": [sd0],
            "G": [G],
            "noise": noise,
            "sight": sight,
            **rest,
        }

    if kind == "StochVol":
        centre = {"mean": model.mu, "shift": (1 - model.rho) * model.mu}
        return scalar(model.rho, model.sigma, model.sig0(), 0, "volatility", **centre)
    if kind == "Gordon_etal":
        return scalar(0.5, model.sigmaX, 2.0, 1.0, "square", 0.05**0.5, gordon=True)
    if kind == "Square":
        return scalar(model.rho, model.sigmaX, model.sigma0, model.sigmaY, "square")
    sight = {"Counts": "poisson", "Outliers": "student"}.get(kind, "normal")
    return scalar(1.0, model.sigma, model.sigma0, model.noise, sight)


one_run = partial(pb.smooth_series, tolerance=None)


def rms(case, means):
    return np.sqrt(np.mean([case.error(each) ** 2 for each in means]))


def steering():
    """smooth_series, one run at N=1000: errors in sd, with peers at equal time"""
    table(
        *("series", "filter", "error", "worst loglik error", "plain: error"),
        *("time over plain", "particles: N", "error", "cuthbert: N", "error"),
    )
    for family in *hard.STEERABLE, *hard.MULTIMODAL:
        case = hard.case(family)
        ours, base = (partial(f, case.model, case.y) for f in (one_run, plain))
        seconds, usual = best_times(ours, base, budget=1.5)
        runs = 5 * RUNS if family in hard.MULTIMODAL else RUNS
        found = [ours() for _ in range(runs)]
        cells = ["/".join(sorted({paths.method.split()[0] for paths in found}))]
        cells.append(rms(case, [paths.means() for paths in found]))
        cells.append(max(abs(paths.loglik - case.loglik) for paths in found))
        cells += rms(case, [base().means() for _ in range(runs)]), seconds / usual
        peer = partial(stock, case.model, case.y)
        N = affordable(
            lambda N, peer=peer: best_times(partial(peer, N), rounds=0)[0], seconds
        )
        cells += N, rms(case, [peer(N).mean(axis=1) for _ in range(RUNS)])
        if answer := cuthbert(description(case.model), case.y, 300, RUNS, seconds):
            cells += answer["N"], rms(case, [run["means"] for run in answer["runs"]])
        row(family.__name__, *cells)


def growth():
    """one run of smooth_series as the series and the state grow: microseconds a step"""
    table("model", "N", "T", "time", "time over plain")
    cases = [("local level", LocalLevel(), 100, T) for T in (10**3, 10**4, 10**5)]
    for d in 1, 2, 4, 10, 20, 30, 50:
        cases.append((f"linear {d}-D", pb.models.Guarniero(d, 0.3, 1.0), 1000, 100))
    for name, model, N, T in cases:
        y = np.resize(hard.simulate(model, 100), (T, getattr(model, "dim", 1)))
        jobs = (partial(f, model, y, N) for f in (one_run, plain))
        ours, usual = best_times(*jobs, rounds=1 if T > 1000 else 3)
        row(name, N, T, 1e6 * ours / T, ours / usual)


def learning(families=vague.FAMILIES):
    """one run at N=1000 under vague priors: errors in sd, over 20 seeds"""
    table("series", "steered", "most rounds", "error", "worst", "worst loglik error")
    for family in families:
        case, seeds = hard.case(family, seed=0), range(20)
        found = [one_run(case.model, case.y, rng=seed) for seed in seeds]
        filters = [pb.Lookahead(case.model, case.y, rng=seed) for seed in seeds]
        row(
            family.__name__,
            sum(paths.method.startswith("look-ahead") for paths in found),
            max(
                (g.approximation.rounds for fk in filters for g in fk.learnt), default=0
            ),
            rms(case, [paths.means() for paths in found]),
            max(case.error(paths.means()) for paths in found),
            max(abs(paths.loglik - case.loglik) for paths in found),
        )


SECTIONS = (steering, growth, learning)
