"""Each kernel in each mode, beside the job that it should be about as quick as."""

import tracemalloc
from functools import partial

import particles
from particles import state_space_models as ssms

import particles_backward as pb

from .models import problem
from .tools import best_times, row, run, table

KINDS = (pb.Genealogy, pb.IMHP, pb.ParisHybrid, pb.ParisIndexed, pb.ForwardAdditive)
SIZES = ((100, 300), (1000, 300), (100, 3000))


def state(t, xp, x):
    return x


def product(t, xp, x):
    return x * xp if t else x


def in_stock_filter():
    """particles.SMC on GBP/USD with a collector, over the same with none"""
    models = {"ssms": ssms.Bootstrap, "pb": pb.Bootstrap}

    def job(fk, N, *collect):
        particles.SMC(fk=fk, N=N, collect=collect).run()

    names = (kind.__name__ for kind in KINDS)
    table("Bootstrap of", "N", "add_func", "µs a step", *names)
    for name, N, func in (
        ("ssms", 100, state),
        ("ssms", 100, product),
        ("ssms", 1000, state),
        ("pb", 100, state),
    ):
        fk = models[name](*problem("StochVol", 750))
        jobs = [partial(job, fk, N, kind(add_func=func)) for kind in KINDS]
        alone, *times = best_times(partial(job, fk, N), *jobs, rounds=15, budget=0.7)
        row(name, N, func.__name__, 1e6 * alone / fk.T, *(t / alone for t in times))


def in_our_filter():
    """pb.SMC on the paper's linear model with a collector, over the same with IMHP"""
    table("N", "T", "µs a step with IMHP", *(kind.__name__ for kind in KINDS))
    for N, T in SIZES:
        fk = pb.Bootstrap(*problem("linear 2-D", T))
        jobs = [partial(run, fk, N, pb.SMC, collect=[kind()]) for kind in KINDS]
        times = best_times(*jobs, rounds=15, budget=0.5)
        row(N, T, 1e6 * times[1] / T, *(t / times[1] for t in times))


def offline():
    """marginals and paths on the paper's linear model, over ffbs_mcmc"""
    methods = ("mcmc", "genealogy", "hybrid", "indexed", "direct")
    table("N", "T", "µs a step of ffbs_mcmc", "mode", *methods)
    for N, T in SIZES:
        pf = run(pb.Bootstrap(*problem("linear 2-D", T)), N, pb.SMC, store_history=True)
        paths = [partial(getattr(pb, f"ffbs_{name}"), pf) for name in methods]
        weights = [partial(pb.marginals, pf, name) for name in methods]
        times = best_times(*paths, *weights, rounds=15, budget=0.3)
        for mode, found in ("paths", times[:5]), ("marginals", times[5:]):
            row(N, T, 1e6 * times[0] / T, mode, *(t / times[0] for t in found))


def online_memory():
    """peak MB of pb.SMC with a collector and no history, on the paper's linear model"""
    table("N", "T", *(kind.__name__ for kind in KINDS))
    for N, T in SIZES:
        fk, peaks = pb.Bootstrap(*problem("linear 2-D", T)), []
        for kind in KINDS:
            run(fk, 50, pb.SMC, collect=[kind()])  # to compile it
            tracemalloc.start()
            run(fk, N, pb.SMC, collect=[kind()])
            peaks.append(tracemalloc.get_traced_memory()[1] / 2**20)
            tracemalloc.stop()
        row(N, T, *peaks)


SECTIONS = (in_stock_filter, in_our_filter, offline, online_memory)
