"""The filtering laws of a series, from rounds of independent runs that are compared."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from particles.resampling import Weights
from scipy import special

from ...base.arrays import Array, common_type, converted, take
from ...base.checks import require_memory
from ...base.sampling import Seed, global_stream
from ...base.warning import held_warnings, refusal
from ...filters.exact import exact_filter
from ...filters.feynman_kac import Bootstrap
from ...filters.kalman import kalman_filter
from ...filters.lookahead.stopping import Stoppers
from ...filters.smc import SMC
from ...filters.weights import resample
from ...reading.calls.forward import twisting_of
from ...reading.data.series import series_of
from ...results.filtered import Filtered, stderr_of_groups
from ...results.gaussian import GaussianFiltered
from ...results.report import Diagnostics
from ...tracing import reusing_traces
from .choice import COLLAPSED, Choice, choose_filter
from .pooling import Errors
from .rounds import MARGIN, RUNS, WHILE_DEAD, budget_after, most_particles, paths_for
from .verdict import judge_errors
from .work import of_run

# The fewest particles that a guide gets in a run.
_SHARE = 60

# A round has about so many times the work of the last: the second, by more guides.
_GROWTH = 3

# Runs may agree by chance, so an error is at least this over the root of the ESS.
_CAUTION = 2.0


class Draws(NamedTuple):
    """Draws from each filtering law, in a group for each run."""

    states: Array  # (T, M, ...)
    ESS: Array  # (T,): that of all runs together; 0 once one has died
    logLts: Array  # (T,): the log-likelihood of the data so far

    def errors(self) -> Errors:
        """Return those of the means. They are infinite once a run has died.

        A time counts by its worst coordinate, since one may change modes alone.
        """
        stderr, sd = stderr_of_groups(self.states, RUNS)
        with np.errstate(all="ignore"):
            in_sd = stderr / sd
            found = Errors.of(stderr, in_sd, 0.0)
            worst = np.max(in_sd, axis=1, where=stderr > 0, initial=0.0)
            return found._replace(
                by_time=np.maximum(worst, _CAUTION / np.sqrt(self.ESS))
            )


def filter_series(N: int, tolerance: float, seed: Seed, plain: Bootstrap) -> Filtered:
    """Return the filtering laws: exact ones where they can be had."""
    data, labels = series_of(plain).part(), plain.time_index
    report = Diagnostics.blank(plain.T, labels)
    with global_stream(seed), reusing_traces():
        if (exact := exact_filter(plain)) and np.isfinite(exact.logLt):
            hist = exact.history()
            return Filtered(hist.X, np.array([w.W for w in hist.wgts]), 0, report, data)
        M = paths_for(N, tolerance)
        if kalman := kalman_filter(plain):
            X, sd = kalman.filtered(RUNS * math.ceil(M / RUNS))
            return GaussianFiltered(X, RUNS, kalman.steps.mean, sd, report, data)
        draws, choice = draw_filtered(plain, M, tolerance)
    W = np.full(draws.states.shape[:2], 1 / draws.states.shape[1])
    result = Filtered(draws.states, W, RUNS, report, data)
    runs = "independent runs of the filter"
    if reason := judge_errors(draws.errors(), tolerance, runs, choice, labels):
        raise refusal(reason, result)
    return result


def draw_filtered(plain: Bootstrap, M: int, tolerance: float) -> tuple[Draws, Choice]:
    """Return about `M` draws a time, as near to `tolerance` as the budget goes."""
    each = math.ceil(M / RUNS)
    require_memory(
        32.0 * M * plain.T, f"{M} draws a time", "Lower N, or raise tolerance."
    )
    with held_warnings():  # the smoother has given those of the model
        choice = choose_filter(plain)
    N, works = 2 * each, []
    search = None if choice.name == COLLAPSED else choice.search
    stoppers = Stoppers(search) if search and search.fk.learnt else None
    fk = choice.fk
    while True:
        filters = stoppers.first(RUNS) if stoppers and fk is choice.fk else [fk] * RUNS
        draws, work, N, most = _play(filters, N, each)
        works.append(work)
        errors, left = draws.errors(), budget_after(works[0]) - sum(works)
        is_first = bool(stoppers) and len(works) == 1
        # With several modes, runs may agree until guides stop where the filter changes.
        # And where no guide stops, the weights have tails that a few runs understate.
        wants_stops = (stoppers and stoppers.scout) or errors.by_time.max() > tolerance
        is_sure = errors.is_trusted and not (is_first and wants_stops)
        if is_sure and errors.worst <= MARGIN * tolerance:
            return draws, choice
        left *= 1.0 if draws.ESS[-1] else WHILE_DEAD
        growth = min(_GROWTH, left / work, np.inf if is_first else most / N)
        if growth < 2:
            return draws, choice
        N = N if is_first else int(growth * N)
        if search and search.found and not (stoppers or errors.is_trusted):
            stoppers = Stoppers(search)
        if stoppers and draws.ESS[-1]:
            fk = stoppers.after(draws.states, errors.by_time)


def _play(
    filters: Iterable[Bootstrap], N: int, each: int
) -> tuple[Draws, float, int, int]:
    """Return a round's draws, its work, a run's particles and the most it may have."""
    runs, work = [], 0.0
    for fk in filters:
        N = max(N, _SHARE * len(getattr(fk, "learnt", ())))
        pf = SMC(fk=fk, N=N, store_history=True)
        with held_warnings():  # a run that dies has an ESS of 0
            pf.run_quietly()
        runs.append(_draw(pf, each))
        work += of_run(pf)
    states, ESS, logLts = zip(*runs)
    pooled = special.logsumexp(logLts, axis=0) - math.log(RUNS)
    with np.errstate(divide="ignore"):
        together = RUNS**2 / np.sum(1 / np.array(ESS), axis=0)
    return (
        Draws(np.concatenate(states, axis=1), together, pooled),
        work,
        N,
        most_particles(pf),
    )


def _draw(pf: SMC, n: int) -> Draws:
    hist, twisting, T = pf.hist, twisting_of(pf.fk), pf.fk.T
    dtype = common_type(X.dtype for X in hist.X)
    states = np.zeros((T, n, *pf.X.shape[1:]), dtype)
    ESS, logLts, total = np.zeros(T), np.full(T, -np.inf), 0.0
    resets = [*pf.summaries.rs_flags[1:], False]
    for t, (X, wgts) in enumerate(zip(hist.X, hist.wgts)):
        if not wgts.ESS > 0:
            break
        with np.errstate(all="ignore"):
            own = Weights(wgts.lw - twisting.log_psi(t, X)) if twisting else wgts
        rows = resample("systematic", own.W, n)
        states[t], ESS[t] = converted(take(X, rows), dtype), own.ESS
        logLts[t] = total + own.log_mean
        total += wgts.log_mean * resets[t]
    return Draws(states, ESS, logLts)
