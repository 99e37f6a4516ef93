"""Whether the check of `smooth_series` is right about its errors, and what it costs."""

from collections import namedtuple
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import particles_backward as pb

from . import hard, misses, rough
from .lag import messages
from .tools import best_times, outcome, row, table

SEEDS = range(2000, 2020)  # none was used to choose a constant
TUNED_ON = (*misses.TUNED_ON, *misses.HELD_OUT, *rough.TUNED_ON)
WRONG, RIGHT = 0.25, 0.1  # the root mean square error of the means, in posterior sd

Run = namedtuple("Run", "family seed real claimed warned seconds")


def attempt(family, seed):
    fk, mean, sd = misses.problem(family, seed)
    job = partial(pb.smooth_series, fk.ssm, fk.data)
    (paths, refused, seconds), said = messages(partial(outcome, job))
    random = sd > 1e-6 * sd.max(axis=0)

    def in_sd(errors):
        return np.sqrt(np.mean((errors.reshape(sd.shape)[random] / sd[random]) ** 2))

    real = in_sd(paths.means().reshape(mean.shape) - mean)
    return Run(
        family, seed, real, in_sd(paths.mc_stderr), refused or bool(said), seconds
    )


def summary(runs):
    quiet, right = (
        [r for r in runs if not r.warned],
        [r for r in runs if r.real < RIGHT],
    )
    return (
        *(len(runs), len(runs) - len(quiet), sum(r.real > WRONG for r in quiet)),
        f"{sum(r.warned for r in right)}/{len(right)}",
        np.mean([r.real for r in quiet]) / np.mean([r.claimed for r in quiet]),
        *np.quantile([r.seconds for r in runs], [0.5, 1]),
    )


def check():
    """smooth_series against exact means, on two cores"""
    jobs = [(f, seed) for seed in SEEDS for f in (*TUNED_ON, *rough.HELD_OUT)]
    runs = Parallel(2)(delayed(attempt)(*job) for job in jobs)
    table(
        *("models", "runs", "warned or refused", f"over {WRONG} sd and silent"),
        *(f"under {RIGHT} sd and warned", "real error over claimed"),
        *("median seconds", "most"),
    )
    for family in rough.HELD_OUT:
        row(family.__name__, *summary([r for r in runs if r.family is family]))
    row("all held out", *summary([r for r in runs if r.family in rough.HELD_OUT]))
    row("all tuned on", *summary([r for r in runs if r.family in TUNED_ON]))


def check_cost():
    """smooth_series with its check, over one run with none"""
    table("series", "one run, ms", "checked over one run", "check")
    for family in *hard.STEERABLE, *hard.MULTIMODAL:
        case = hard.case(family)
        checked = partial(pb.smooth_series, case.model, case.y, rng=1)
        ours, one = best_times(checked, partial(checked, tolerance=None))
        note = checked().diagnostics.notes[-1].partition(".")[0]
        row(family.__name__, 1e3 * one, ours / one, note.removeprefix("Check: "))


SECTIONS = (check, check_cost)
