"""`fit` on models of published size, from five far starts, beside pypomp."""

import os
import warnings
from functools import partial

import numpy as np

import particles_backward as pb

from . import large
from .tools import ask_pypomp, row, table, timed

# The methods of pypomp that suit a model, with the particles and steps that did best.
PEERS = {
    "cholera": [("mif", 1000, 0.02), ("train", 200, 0.05)],
    "measles": [("mif", 1000, 0.02)],
}
# Its names, where they are not ours.
NAMES = {"waning": "epsilon", "fatal": "m", "trend": "beta_trend", "noise": "sigmaSE"}
NAMES |= {"contact": "bs", "water": "omegas"}

# For these, the maximum is known. The others are set against the values `near` it.
EXACT = ("heston", "animal", "panel")


def their_names(name, value):
    name = NAMES.get(name, name)
    return [f"{name}{k + 1}" for k in range(len(value))] if np.ndim(value) else [name]


def by_pypomp(name, method, J, step, starts, seconds):
    """Return its estimates, its rounds, and the median of its seconds."""
    names = {k: their_names(k, value) for k, value in starts[0].items()}
    flat = [
        {n: float(v) for k in names for n, v in zip(names[k], np.ravel(start[k]))}
        for start in starts
    ]
    request = {"fit": name, "method": method, "starts": flat, "seconds": seconds}
    answer = ask_pypomp(request | {"J": J, "step": step})
    ends = [
        {k: np.squeeze([end[n] for n in names[k]])[()] for k in names}
        for end in answer["estimates"]
    ]
    return ends, answer["rounds"], np.median(answer["seconds"])


def far_starts(job, seeds):
    np.random.seed(1)
    near = job.loglik(job.near)
    return near, *zip(*(large.far_start(job, seed, near) for seed in seeds))


def warm_up(job):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        data = job.data if isinstance(job.data, pb.Panel) else job.data[:30]
        pb.smooth_series(job.Model(**job.near), data, tolerance=None)


def compare(name):
    if name in (*PEERS, "heston") and not os.environ.get("PYPOMP_PYTHON"):
        return
    job = large.JOBS[name]()
    near, starts, drops = far_starts(job, large.SEEDS)
    top = large.exact_top(job, job.near) if name in EXACT else near
    warm_up(job)
    allowed, fit = job.allowed(), partial(pb.fit, job.Model, data=job.data)
    runs = [timed(fit, s, bounds=job.bounds, rng=k) for k, s in enumerate(starts)]
    fits, seconds = zip(*runs)

    def judged(ends):
        return [job.loglik(theta) - top for theta in ends]

    table("start", *map(str, large.SEEDS))
    row(f"it is over {top:.2f} by", *(near - top - np.array(drops)))
    row("our end is over that by", *judged(each.theta for each in fits))
    row("converged", *(str(each.converged) for each in fits))
    row("seconds", *seconds)
    row(f"over the {allowed:.1f} allowed", *(np.array(seconds) / allowed))
    for method, J, step in PEERS.get(name, ()):
        given = allowed if name == "cholera" else max(seconds)
        ends, rounds, taken = by_pypomp(name, method, J, step, starts, given)
        row(f"the end of {method}: {rounds} rounds, {taken:.0f} s", *judged(ends))
    print(f"\nBy {fits[0].method}.")


def section(name):
    def run():
        compare(name)

    run.__name__, run.__doc__ = f"fit_{name}", "log-likelihoods and times of five fits"
    return run


SECTIONS = tuple(map(section, large.JOBS))
