"""Tell the user how far the runs of `smooth_series` can be trusted."""

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels
from ...base.naming import name_span
from ...base.warning import warn
from ...results.display.tables import name_spans
from .rounds import LOCAL, Round


def describe(found: Round) -> str:
    """Return the report's line on the check."""
    errors = found.errors
    over = ", each weighed over a lag" if found.by_lags else ""
    return (
        f"Check: {_runs(found)}{over}. mc_stderr is {errors.overall:.2g} posterior "
        f"sd on average, and loglik_stderr is {errors.loglik:.2g}."
    )


def judge(found: Round, tolerance: float, labels: Labels | None) -> None:
    """Raise if every run died, and warn if the runs disagree."""
    pool, errors = found.pool, found.errors
    if pool.deaths:
        t = max(pool.deaths)
        fact = (
            f"In {len(pool.deaths)} of {_runs(found)}, the filter's weights all "
            f"became zero or NaN, by {name_span(labels, t, t)} at the latest"
        )
        cure = "Check the data and PY at that time."
        if len(pool.deaths) == len(pool.logliks):
            raise ValueError(f"{fact}. {cure}")
        warn(
            "dead runs",
            f"{fact}, so the result could not be checked. {cure} {_advice(found)}",
        )
    elif errors.overall <= tolerance and (biased := _biased(found, tolerance)):
        times, bias = biased
        warn(
            "common bias",
            f"Around {name_spans(labels, times, bias)}, each run rests on a few "
            "particles that the later data pulled far. All runs may then fall short "
            f"alike, by some {bias.max():.1f} posterior sd, which mc_stderr includes. "
            f"{_advice(found)}",
        )
    elif found.error > tolerance:
        worst = errors.by_time.max()
        times = np.flatnonzero(errors.by_time >= min(worst / 2, LOCAL * tolerance))
        warn(
            "runs disagree",
            f"The budget of work is spent, and {_runs(found)} still disagree, most "
            f"around {name_spans(labels, times, errors.by_time[times])}. The error of "
            f"the means is {errors.overall:.2g} posterior sd on average and up to "
            f"{worst:.2g}, for a tolerance of {tolerance:g}. {_by_coordinate(found)}It "
            f"may be far more, if all runs missed the posterior. {_advice(found)}",
        )


def _biased(found: Round, tolerance: float) -> tuple[Array, Array] | None:
    """Return the times at which all runs have too large a bias, and that bias."""
    if found.pool.over_lags is None:
        return None
    bias = found.pool.over_lags.common.max(axis=1)
    times = np.flatnonzero(bias > LOCAL * tolerance)
    return (times, bias[times]) if len(times) else None


def _by_coordinate(found: Round) -> str:
    """Name the coordinates at fault, if the others are far better."""
    errors = found.errors.by_coordinate
    poor = errors > errors.max() / 3
    if poor.all() or not poor.any():
        return ""
    names = ", ".join(np.compress(poor, found.pool.names))
    return (
        f"Most of it is in {names}, and the other coordinates have at most "
        f"{errors[~poor].max():.2g}. "
    )


def _runs(found: Round) -> str:
    return f"{len(found.pool.logliks)} independent runs of {found.pool.N} particles"


def _advice(found: Round) -> str:
    choice = found.choices[0]
    return (
        f"The filter is {choice.name}, since {choice.reason}. Check that the model can "
        "explain the data there, or give it a proposal or a coupled_transition."
    )
