"""One-step laws from clouds of particles, whose errors independent runs measure.

Plain filters run side by side. They go astray on trends, vague priors and jumps. When
they disagree, a look-ahead filter of the data so far gives each a new cloud: its last
one is a filtering law.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from particles import resampling
from scipy import special

from ...base.arrays import Array, converted, coordinates, floating, joined, take
from ...base.interfaces import Law, Model
from ...base.warning import held_warnings
from ...filters.exact import ExactFilter
from ...filters.feynman_kac import Bootstrap
from ...filters.smc import SMC
from ...filters.weights import resample
from ...reading.calls import methods, simulation
from ...reading.calls.forward import is_twisted
from ...reading.calls.observations import OnSurvivors, given_gaps, without_gaps
from ...reading.data.series import Series
from ...reading.facts.pairs import all_pairs
from ...reading.laws.dispatch import logpdf, rvs
from ...reading.laws.formulas import HALF_LOG_2PI
from ...reading.laws.tails import Row, Tails, sizes_of, tails_by_column
from ...results.components import BAND
from ...results.residuals import OneStep
from ...tracing import reusing_traces
from ..series import work
from ..series.choice import choose_filter

# Independent runs: the fewest whose spread is a usable estimate of the error.
_RUNS = 4

# The errors in a residual and in a time's log-likelihood that call for new clouds.
# A residual is unreliable with three times as much, and its log-likelihood too.
_ERROR, _LOGLIK_ERROR, _UNRELIABLE = 0.05, 0.15, 3

# After a residual beyond this, runs may all lag behind alike. Without new clouds, they
# are doubted until their weights have been even at so many times.
_SURPRISE, _RECOVERY = 3.0, 3

# With an effective sample size below this, runs may agree by chance.
_FEW = 50

# A chance that is not so many times its largest term lies beyond the particles' reach.
_TAIL = 5

# The work that new clouds may take in all: about half a minute.
_BUDGET = 1.5e9

# If a model cannot be steered so many times in a row, no more is tried.
_PATIENCE = 3


class _OneTime(NamedTuple):
    """What the clouds say of one observation."""

    values: Array
    errors: Array
    loglik: float
    loglik_error: float
    predictions: Array
    lw: Array  # (runs, n): the particles' log-weights once it is seen

    def is_within(self, times: float) -> bool:
        """Tell whether its errors are small. Far out, a residual's may be larger."""
        allowed = times * _ERROR * np.maximum(1, np.abs(self.values).clip(0, 6) / 2)
        precise = not np.any(self.errors > allowed)
        return precise and self.loglik_error <= times * _LOGLIK_ERROR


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
        return _OneTime(values, errors, loglik, _error(logliks), predictions, after)

    def _draws(self, law: Law, n: int) -> Array:
        """Return observations, with any named columns in the order of the data's."""
        y, dtype = rvs(without_gaps(law), n), self.data.values.dtype
        return coordinates(converted(y, floating(dtype)) if dtype.names else y)

    def keep(self, t: int, step: _OneTime) -> None:
        found = self.found
        found.values[t], found.errors[t] = step.values, step.errors
        found.logliks[t], found.predictions[t] = step.loglik, step.predictions
        found.unreliable[t] = not step.is_within(_UNRELIABLE)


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


class Predictor:
    """`_RUNS` filters with `N` particles in all, and a budget for new clouds."""

    def __init__(self, ssm: Model, data: Series, N: int) -> None:
        self.ssm, self.data, self.n = ssm, data, -(-N // _RUNS)
        self.judge, self.even = _Judge(ssm, data), np.zeros((_RUNS, self.n))
        self.left, self.failures = _BUDGET, 0
        self.slack = np.clip(np.sqrt(10_000 / N), 1, _UNRELIABLE)  # for their own noise

    def run(self) -> OneStep:
        """Return the one-step laws at all times."""
        found, xp, is_fresh, lagging = self.judge.found, None, True, 0
        for t in range(len(self.data)):
            x, step = self._step(t, xp)
            is_sound = is_fresh or step.is_within(self.slack)
            if not is_sound and (new := self._anew(t, x)):
                (x, step), lagging = self._step(t, new[0]), 0
            self.judge.keep(t, step)
            found.unreliable[t] |= lagging > 0

            ESS = _least_ess(step.lw)
            is_uneven = not self.n / 10 < ESS
            is_shaken = is_uneven and np.any(np.abs(step.values) > _SURPRISE)
            is_noisy = not (
                ESS > _FEW and step.loglik_error <= self.slack * _LOGLIK_ERROR
            )
            new = self._anew(t + 1, x) if is_shaken or is_noisy else None
            if new:
                found.logliks[t] = new[1] - found.logliks[:t].sum()
                is_precise = step._replace(loglik_error=0).is_within(_UNRELIABLE)
                found.unreliable[t] = lagging > 0 or not is_precise
                xp, lagging = new[0], 0
            else:
                xp = self._resampled(t, x, step.lw)
                lagging = _RECOVERY if is_shaken else max(lagging - (not is_uneven), 0)
            is_fresh = bool(new)
        return found

    def _step(self, t: int, xp: Array | None) -> tuple[Array, _OneTime]:
        if xp is None:
            x = methods.move(self.ssm, None, 0, None, self.even.size)
        else:
            x = simulation.move(self.ssm, t, xp)
        return x, self.judge.step(t, xp, x, self.even)

    def _resampled(self, t: int, x: Array, lw: Array) -> Array:
        """Resample each run. One that has died starts again from another."""
        alive = np.flatnonzero(lw.max(axis=1) > -np.inf)
        if not len(alive):
            raise ValueError(
                f"At t={t}, no particle fits the observation, so there are no one-step "
                "laws from then on. Check the data and PY at that time, or raise N."
            )
        runs = [k if k in alive else alive[0] for k in range(_RUNS)]
        draws = [
            self._draw(resampling.exp_and_normalise(lw[k])) + k * self.n for k in runs
        ]
        return take(x, np.concatenate(draws))

    def _draw(self, W: Array) -> Array:
        return resample("systematic", W, self.n)

    def _anew(self, stop: int, like: Array) -> tuple[Array, float] | None:
        """Return clouds of the time before `stop`, and the log-likelihood up to it."""
        moves = work.count_moves(self.ssm, stop, coordinates(like[:1]).size)
        cost = work.of_new_filter(moves, self.even.size)
        if cost > self.left or self.failures >= _PATIENCE:
            return None
        self.left -= cost
        given = None if self.data.given is None else self.data.given[:stop]
        plain = Bootstrap(self.ssm, Series(self.data.values[:stop], given))
        with held_warnings(), reusing_traces():
            choice = choose_filter(plain)
            self.failures = (
                0 if choice.by_pilots or is_twisted(choice.fk) else self.failures + 1
            )
            if choice.name not in ("look-ahead", "guided"):
                return None
            runs = [SMC(fk=choice.fk, N=self.n, collect="off") for _ in range(_RUNS)]
            for pf in runs:
                pf.run_quietly()
        self.left -= work.CALLS * stop * bool(runs[0].obstacle)
        if not all(pf.wgts.ESS > 0 for pf in runs):
            return None
        loglik = special.logsumexp([pf.logLt for pf in runs]) - np.log(_RUNS)
        return joined([take(pf.X, self._draw(pf.W)) for pf in runs]), float(loglik)


def _least_ess(lw: Array) -> float:
    return 1 / (special.softmax(lw, axis=1) ** 2).sum(axis=1).max()
