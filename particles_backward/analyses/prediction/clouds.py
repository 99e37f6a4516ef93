"""One-step laws from clouds of particles, whose errors independent runs measure.

They are draws from the filtering laws, which the model's own move takes a step on.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from ...base.arrays import Array, converted, coordinates, floating
from ...base.interfaces import Law, Model
from ...filters.exact import ExactFilter
from ...filters.feynman_kac import Bootstrap
from ...reading.calls import methods, simulation
from ...reading.calls.observations import OnSurvivors, given_gaps, without_gaps
from ...reading.data.series import Series
from ...reading.facts.pairs import all_pairs
from ...reading.laws.dispatch import logpdf, rvs
from ...reading.laws.formulas import HALF_LOG_2PI
from ...reading.laws.tails import Row, Tails, sizes_of, tails_by_column
from ...results.components import BAND
from ...results.residuals import OneStep
from ...tracing import reusing_traces
from ..series.filtering import draw_filtered
from ..series.rounds import RUNS

# A residual is unreliable with more error than this, or its time's log-likelihood.
_ERROR, _LOGLIK_ERROR = 0.15, 0.45

# The error that the means of the clouds may have, in standard deviations.
_TOLERANCE = 0.1

# After a poor cloud, all runs may lag behind alike. They are doubted for so many times.
_RECOVERY = 3

# A chance that is not so many times its largest term lies beyond the particles' reach.
_TAIL = 5

# The clouds of all times are kept. Beyond this many floats each has fewer draws, which
# are used again, but no fewer than the second figure.
_FLOATS, _FEWEST = 2**24, 1000


class _OneTime(NamedTuple):
    """What the clouds say of one observation."""

    values: Array
    errors: Array
    loglik: float
    loglik_error: float
    predictions: Array

    def is_reliable(self) -> bool:
        """Tell whether its errors are small. Far out, a residual's may be larger."""
        allowed = _ERROR * np.maximum(1, np.abs(self.values).clip(0, 6) / 2)
        precise = not np.any(self.errors > allowed)
        return precise and self.loglik_error <= _LOGLIK_ERROR


class _Judge:
    """Sets clouds against the data. A count's random share is drawn once for all."""

    def __init__(self, ssm: Model, data: Series) -> None:
        self.ssm, self.data, self.y = ssm, data, coordinates(data.values)
        self.u, self.sizes = np.random.random(self.y.shape), sizes_of(data.values)
        self.found = OneStep.blank(*self.y.shape)

    def step(self, t: int, xp: Array | None, x: Array, lw: Array) -> _OneTime:
        """Take pairs of states, with log-weights `lw` of shape (runs, n)."""
        law: Any = methods.observation(self.ssm, t, xp, x)
        logG = methods.log_observation(self.ssm, self.data, t, xp, x).reshape(lw.shape)
        after = lw + np.where(np.isnan(logG), -np.inf, logG)
        logliks = special.logsumexp(after, axis=1) - special.logsumexp(lw, axis=1)
        loglik = special.logsumexp(logliks) - np.log(len(lw))
        if isinstance(law, OnSurvivors):
            law, lw = law.law, np.where(law.alive.reshape(lw.shape), lw, -np.inf)

        values, errors = np.full((2, self.y.shape[1]), np.nan)
        predictions = np.full((3, len(values)), np.nan)
        if law is not None:
            with suppress(NotImplementedError):  # it has only a density
                predictions = _band(self._draws(law, lw.size), lw.ravel())
            # That an entry is seen at all may tell of the state.
            law, logs = given_gaps(law, self.data.values[t], lw.size)
            row = Row(self.y[t], self.u[t], self.sizes, self.data.values.dtype)
            for k, tails in tails_by_column(law, row, lw.size):
                lw = lw + np.broadcast_to(logs, lw.size).reshape(lw.shape)
                values[k], errors[k] = _residual(lw, tails)
                logs = tails.log_density
        return _OneTime(values, errors, loglik, _error(logliks), predictions)

    def _draws(self, law: Law, n: int) -> Array:
        """Return observations, with any named columns in the order of the data's."""
        y, dtype = rvs(without_gaps(law), n), self.data.values.dtype
        return coordinates(converted(y, floating(dtype)) if dtype.names else y)

    def keep(self, t: int, step: _OneTime) -> None:
        found = self.found
        found.values[t], found.errors[t] = step.values, step.errors
        found.logliks[t], found.predictions[t] = step.loglik, step.predictions
        found.unreliable[t] = not step.is_reliable()


def _error(runs: Array) -> float:
    if not np.isfinite(runs).all():
        return np.inf
    return float(runs.std(ddof=1) / np.sqrt(len(runs))) if len(runs) > 1 else 0.0


def _residual(lw: Array, tails: Tails) -> tuple[float, float]:
    """Return the normal quantile of the pooled chance, and its error."""
    W = special.softmax(np.where(np.isnan(lw), -np.inf, lw), axis=1)
    sides = np.reshape([tails.below, tails.above], (2, *lw.shape))
    if np.isnan(sides).all():
        return np.nan, np.nan
    runs = (W * np.nan_to_num(sides)).sum(axis=2)
    if not np.isfinite(runs).all():
        return np.nan, np.inf

    def quantile(chances: Array) -> Array:
        z = special.ndtri(chances.min(axis=0))
        return np.where(chances[0] < chances[1], z, -z)

    pooled = runs.mean(axis=1)
    # Beyond all draws, the residual is at least that of the most extreme one.
    value = float(quantile(np.where(pooled > 0, pooled, 0.5 / lw.size)))
    W, tail = W.ravel() / len(lw), np.nan_to_num(sides[pooled.argmin()]).ravel()
    is_sampled = W @ np.nan_to_num(tails.sampled) > 0
    if (len(lw) > 1 or is_sampled) and not W @ tail > _TAIL * (W * tail).max():
        return value, np.inf

    # The runs' spread misses what they share. An exact filter has only one run.
    shared = abs(W @ np.nan_to_num(tails.error))
    if is_sampled and len(lw) == 1:
        shared += np.linalg.norm(W * (tail - pooled.min()))
    slope = np.exp(-value * value / 2 - HALF_LOG_2PI)
    return value, np.hypot(_error(quantile(runs)), shared / slope if shared else 0.0)


def _band(y: Array, lw: Array) -> Array:
    """Return the mean and the ends of `BAND`, for each column of weighted draws."""
    W = special.softmax(lw)
    y, W = y[W > 0], W[W > 0]
    order = np.argsort(y, axis=0)
    rows = [np.searchsorted(W[column].cumsum(), BAND) for column in order.T]
    ends = np.take_along_axis(np.take_along_axis(y, order, 0), np.transpose(rows), 0)
    return np.vstack([W @ y, ends])


def exact_steps(pf: ExactFilter, data: Series, N: int) -> OneStep:
    """Return the one-step laws of a model with few states. `N` draws give bands."""
    ssm, states, judge = pf.fk.ssm, pf.states, _Judge(pf.fk.ssm, data)
    K = len(states)
    rows = np.arange(K * K * -(-N // (K * K))) % (K * K)
    xp, x = (X[rows] for X in all_pairs(states, states))
    first = logpdf(methods.transition(ssm, 0, None), x, len(x))
    judge.keep(0, judge.step(0, None, x, first[None]))
    for t, wgts in enumerate(pf.history().wgts[:-1], 1):
        lw = wgts.lw[rows // K] + methods.log_transition(ssm, t, xp, x, logpdf)
        judge.keep(t, judge.step(t, xp, x, np.where(np.isnan(lw), -np.inf, lw)[None]))
    return judge.found


def filtered_steps(ssm: Model, data: Series, N: int) -> OneStep:
    """Return the one-step laws at all times, from about `N` particles."""
    plain, judge, n = Bootstrap(ssm, data), _Judge(ssm, data), -(-N // RUNS)
    M = min(-(-N // 2), max(_FLOATS // (plain.T * plain.du), _FEWEST))  # of N particles
    with reusing_traces():
        draws, _ = draw_filtered(plain, M, max(_TOLERANCE, 2 / np.sqrt(M)))
    each, even = draws.states.shape[1] // RUNS, np.zeros((RUNS, n))
    rows = (np.arange(n) % each + each * np.arange(RUNS)[:, None]).ravel()
    if draws.logLts[-1] == -np.inf:
        raise ValueError(
            f"At t={np.argmin(draws.logLts)}, no particle fits the observation, so "
            "there are no one-step laws from then on. Check the data and PY at that "
            "time, or raise N."
        )
    is_poor, total = draws.errors().by_time > 2 * _ERROR, 0.0
    for t in range(len(data)):
        if t:
            x = simulation.move(ssm, t, xp := draws.states[t - 1, rows])
        else:
            xp, x = None, methods.move(ssm, None, 0, None, even.size)
        step = judge.step(t, xp, x, even)
        # Plain moves may all miss an observation that the filters were steered to.
        gap = abs(total + step.loglik - draws.logLts[t])
        if not is_poor[t] and not max(step.loglik_error, gap) < _LOGLIK_ERROR / 3:
            step = step._replace(loglik=draws.logLts[t] - total, loglik_error=0.0)
        judge.keep(t, step)
        judge.found.unreliable[t] |= is_poor[max(t - _RECOVERY, 0) : t].any()
        total += step.loglik
    return judge.found
