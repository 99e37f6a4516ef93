"""How often the package warns when the smoothed means are wrong, and when right."""

import warnings
from collections import Counter, namedtuple

import numpy as np

import particles_backward as pb

from .misses import HELD_OUT, TUNED_ON, problem
from .tools import row, table

# Each size, with its seeds. None of them was used to choose the rules' constants.
# The latest choice saw other seeds of the held-out models too.
SEEDS = {
    100: range(1000, 1035),
    300: range(1000, 1035),
    1000: range(1000, 1035),
    10_000: range(1000, 1007),
}
WRONG, RIGHT = 2.0, 0.5  # the worst error of the smoothed means, in posterior sd

# `offline` and `online` hold the messages of `smooth` and of a collector.
Run = namedtuple("Run", "family N error offline online")


def messages(job):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", pb.SmoothingWarning)
        result = job()
    return result, [str(w.message) for w in caught if w.category is pb.SmoothingWarning]


def attempt(fk, mean, sd, N):
    collector = pb.IMHP(add_func=lambda t, xp, x: x)
    pf = pb.SMC(fk=fk, N=N, store_history=True, collect=[collector])
    _, online = messages(pf.run)
    paths, offline = messages(lambda: pb.smooth(pf))
    return (
        np.max(np.abs(paths.means().reshape(mean.shape) - mean) / sd),
        offline,
        online,
    )


def runs():
    for family in *TUNED_ON, *HELD_OUT:
        for seed in sorted(set().union(*SEEDS.values())):
            case = problem(family, seed)
            for N in (N for N in SEEDS if seed in SEEDS[N]):
                yield Run(family, N, *attempt(*case, N))


def rates(group, mode):
    """Return the warnings in wrong, middling and right runs, and the last by cause."""
    wrong = [getattr(r, mode) for r in group if r.error > WRONG]
    middling = [getattr(r, mode) for r in group if RIGHT <= r.error <= WRONG]
    right = [getattr(r, mode) for r in group if r.error < RIGHT]
    missed = [[m for m in said if "missed the posterior" in m] for said in right]
    counts = (Counter(map(bool, part)) for part in (wrong, middling, right, missed))
    return [
        f"{c[True]}/{c.total()} ({c[True] / max(c.total(), 1):.1%})" for c in counts
    ]


def lag():
    """warnings, by the worst error of the smoothed means"""
    done = list(runs())
    groups = {f"N={N}": [r for r in done if r.N == N] for N in SEEDS}
    groups["models tuned on"] = [r for r in done if r.family in TUNED_ON]
    groups["models held out"] = [r for r in done if r.family in HELD_OUT]
    groups["all"] = done
    errors = (f"over {WRONG} sd", "between", f"under {RIGHT} sd")
    for mode, title in ("offline", "smooth"), ("online", "collector"):
        table(title, *errors, "of which: missed the posterior")
        for name, group in groups.items():
            row(name, *rates(group, mode))


SECTIONS = (lag,)
