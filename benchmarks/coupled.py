"""The coupled smoother on Lotka-Volterra, mostly with N=1000 and 100 sub-steps."""

from functools import partial

import numba
import numpy as np

import particles_backward as pb

from .tools import best_times, row, run, table

N = 1000
MODEL = pb.models.LotkaVolterra()


def data(T):
    np.random.seed(1)
    return MODEL.simulate(T)[1]


def genealogy(y):
    fk = pb.Bootstrap(ssm=MODEL, data=y)
    return run(fk, N, collect=[pb.Genealogy()]).summaries.genealogy


def itrc(y):
    fk = pb.CoupledBootstrap(ssm=MODEL, data=y)
    return run(fk, N, collect=[pb.ITRC()]).summaries.itrc


@numba.njit
def plain_euler(x, nsteps, rng):
    """The yardstick: this model alone, fully compiled, with no coupling or filter."""
    h, root = 1 / nsteps, nsteps**-0.5
    for _ in range(nsteps):
        for n in range(len(x)):
            prey, predators = x[n, 0], x[n, 1]
            u, v = rng.standard_normal(), rng.standard_normal()
            births = (0.3125 - prey / 1600 - predators / 400) * h + 0.1 * root * u
            kills = (prey / 400 - 0.25) * h + root * (0.05 * u + 0.0075**0.5 * v)
            x[n, 0], x[n, 1] = prey * (1 + births), predators * (1 + kills)


def coupled_cost():
    """ns a particle and Euler step, T=100"""
    y = data(100)

    def yardstick():
        x, rng = np.full((N, 2), 100.0), np.random.default_rng(1)
        for _ in y[1:]:
            plain_euler(x, MODEL.nsteps, rng)

    times = best_times(yardstick, partial(genealogy, y), partial(itrc, y))
    table("pass", "time", "times the compiled loop", "times genealogy")
    for name, t in zip(("compiled Euler loop", "genealogy", "ITRC"), times):
        row(name, 1e9 * t / (N * 99 * MODEL.nsteps), t / times[0], t / times[1])


def coupled_ratios():
    """the compiled coupled filter over the plain one, with 10 Euler steps"""
    model = pb.models.LotkaVolterra(nsteps=10)

    def job(kind, y, N, ESSrmin, collect=()):
        pf = pb.SMC(fk=kind(model, y), N=N, ESSrmin=ESSrmin, collect=list(collect))
        pf.run()

    table("N", "T", "ESSrmin", "plain, ns a particle and step", "coupled", "with ITRC")
    for N, T in (100, 200), (1000, 200), (10_000, 200), (100, 2000), (1000, 2000):
        np.random.seed(1)
        y = model.simulate(T)[1]
        for ESSrmin in 1.0, 0.5:
            plain = partial(job, pb.Bootstrap, y, N, ESSrmin)
            coupled = partial(job, pb.CoupledBootstrap, y, N, ESSrmin)
            smoothed = partial(coupled, [pb.ITRC()])
            base, *others = best_times(plain, coupled, smoothed, budget=1.0)
            row(N, T, ESSrmin, 1e9 * base / (N * T), *(t / base for t in others))


def coupled_variance():
    """the additive estimate at T=1000, over 30 runs"""
    y = data(1000)

    def outcome(smoother):
        summary = smoother(y)
        meetings = summary.diagnostics.meeting_rate
        return summary[-1], 0.0 if meetings is None else meetings[1:].mean()

    table("smoother", "mean", "variance", "meeting rate")
    variances = []
    for smoother in genealogy, itrc:
        runs = pb.replicate(partial(outcome, smoother), 30, n_jobs=-1, rng=1)
        variances.append(runs.values[:, 0].var(ddof=1))
        row(smoother.__name__, runs.mean[0], variances[-1], runs.mean[1])
    row("ratio", "", variances[0] / variances[1], "")


SECTIONS = (coupled_cost, coupled_ratios, coupled_variance)
