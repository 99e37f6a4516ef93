"""Tell the user how far some runs can be trusted, or refuse their result."""

import numpy as np

from ...base.interfaces import Labels
from ...base.naming import name_span
from ...base.warning import warn
from ...filters.lookahead.audition import LOCAL
from ...results.display.tables import name_spans
from .choice import Choice
from .pooling import Errors
from .rounds import RUNS, Round


def describe(found: Round) -> str:
    """Return the report's line on the check."""
    errors = found.errors
    over = ", each weighed over a lag" if found.by_lags else ""
    return (
        f"Check: {_runs(found)}{over}. mc_stderr is {errors.overall:.2g} posterior "
        f"sd on average, and loglik_stderr is {errors.loglik:.2g}."
    )


def judge(found: Round, tolerance: float, labels: Labels | None) -> str | None:
    """Return why a round must be refused, if it must. Raise if every run died."""
    pool = found.pool
    if pool.deaths:
        t = max(pool.deaths)
        fact = (
            f"In {len(pool.deaths)} of {_runs(found)}, the filter's weights all "
            f"became zero or NaN, by {name_span(labels, t, t)} at the latest"
        )
        cure = "Check the data and PY at that time."
        if len(pool.deaths) == len(pool.logliks):
            raise ValueError(f"{fact}. {cure}")
        return f"{fact}, so the result cannot be checked. {cure}"
    errors, detail = found.errors, _by_coordinate(found)
    if len(pool.logliks) > RUNS:
        detail += (
            "Memory kept each run small, so it may help to cut the series into parts "
            "that overlap. "
        )
    return judge_errors(errors, tolerance, _runs(found), found.choice, labels, detail)


def judge_errors(
    errors: Errors,
    tolerance: float,
    runs: str,
    choice: Choice,
    labels: Labels | None,
    detail: str = "",
) -> str | None:
    """Do the same for the errors of some `runs`. Warn if they are only too large."""
    if errors.is_trusted and errors.worst <= tolerance:
        return None
    worst = errors.by_time.max()
    times = np.flatnonzero(errors.by_time >= min(worst / 2, LOCAL * tolerance))
    where = name_spans(labels, times, np.minimum(errors.by_time[times], 1e3))
    advice = (
        f"{detail}The filter is {choice.name}, since {choice.reason}. Check that the "
        "model can explain the data there, or give it a proposal or a "
        "coupled_transition."
    )
    if not errors.is_trusted:
        return (
            f"The budget of work is spent, and {runs} are still too far apart for "
            f"their error to be measured, most around {where}. {advice}"
        )
    warn(
        "over the tolerance",
        f"The budget of work is spent. After {runs}, the error of the means is "
        f"{errors.overall:.2g} posterior sd on average, for a tolerance of "
        f"{tolerance:g}. It is up to {worst:.2g} around {where}. {advice}",
    )
    return None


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
