"""The default call on series with several modes, against grids."""

from collections import namedtuple
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import particles_backward as pb

from . import shifts
from .tools import best_times, outcome, row, table

SEEDS = range(2000, 2020)  # none was used to choose a constant

Run = namedtuple("Run", "family real claimed worst loglik_is_right refused seconds")


def errors(found, mean, sd):
    real, claimed = (np.reshape(a, sd.shape) for a in (found.means(), found.mc_stderr))
    real, claimed = (real - mean) / sd, claimed / sd
    return np.sqrt(np.mean(real**2)), np.sqrt(np.mean(claimed**2)), np.abs(real).max()


def attempt(family, seed, filtered):
    model, y, solve = shifts.problem(family, seed)
    paths, *cost = outcome(partial(pb.smooth_series, model, y, rng=seed))
    truth = solve()
    is_right = abs(paths.loglik - truth.loglik) < max(0.3, 3 * paths.loglik_stderr)
    if not filtered:
        return Run(family, *errors(paths, truth.mean, truth.sd), is_right, *cost)
    laws, *cost = outcome(paths.filtered)
    figures = errors(laws, truth.filtered_mean, truth.filtered_sd)
    return Run(family, *figures, is_right, *cost)


def summary(runs):
    given = [run for run in runs if not run.refused]
    real = np.array([run.real for run in given])
    return (
        *(len(runs), len(runs) - len(given), real.mean(), real.max(), sum(real > 0.15)),
        max(run.worst for run in given),
        real.mean() / np.mean([run.claimed for run in given]),
        sum(not run.loglik_is_right for run in given),
        np.median([run.seconds for run in runs]),
    )


def report(seeds, filtered, groups):
    families = sum(groups.values(), ())
    jobs = [(family, seed, filtered) for seed in seeds for family in families]
    runs = Parallel(2)(delayed(attempt)(*job) for job in jobs)
    table(
        *("family", "series", "refused", "error", "worst series", "over 0.15"),
        *("worst time", "real over claimed", "log-likelihoods off", "median seconds"),
    )
    for family in families:
        row(family.__name__, *summary([r for r in runs if r.family is family]))
    for name, some in groups.items():
        row(f"all {name}", *summary([r for r in runs if r.family in some]))


def modes():
    """smooth_series on shifts, bursts, turns and spikes: errors in posterior sd"""
    groups = {"tuned on": shifts.TUNED_ON, "held out": shifts.HELD_OUT}
    report(SEEDS, False, groups | {"sensors": shifts.SEVERAL_SENSORS})


def modes_filtered():
    """the same for its filtered means, on ten series a family"""
    groups = {
        "13": shifts.TUNED_ON + shifts.HELD_OUT,
        "sensors": shifts.SEVERAL_SENSORS,
    }
    report(SEEDS[10:], True, groups)


def modes_cost():
    """the time on ten series, over that on the same noise with no shift"""
    table("family", "ms with no shift", "ratio of the totals", "worst series")
    for family in shifts.SLOW_LEVELS:
        times = []
        for seed in range(10):
            pair = [shifts.problem(family, seed, size)[:2] for size in (1, 0)]
            jobs = [partial(pb.smooth_series, *each, rng=seed) for each in pair]
            times.append(best_times(*jobs, rounds=2))
        shifted, calm = np.transpose(times)
        ratios = shifted.sum() / calm.sum(), (shifted / calm).max()
        row(family.__name__, 1e3 * calm.mean(), *ratios)


SECTIONS = (modes, modes_filtered, modes_cost)
