"""Kalman's filter and smoother, for a model that is proved to be wholly linear.

The algebra is that of `collapsed.bank`, for one filter. A state is m + S e, for
standard normals e. Each step is an orthogonal map from the earlier e and the noise to
the later e and the innovations, so the smoother goes back by its transpose.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..base.arrays import Array, as_states, coordinates
from ..base.checks import require_memory
from ..base.compiling import inline, jit_sums
from ..base.sampling import make_rng
from ..base.structs import Packed, struct, unpack
from ..reading.calls.joint import TRIAL_FAULTS
from ..reading.data.series import series_of
from ..reading.facts.linear_part import LinearPart, find_linear_part
from ..reading.laws.formulas import HALF_LOG_2PI
from ..tracing.program import play_code
from .collapsed.bank import Equation, register
from .collapsed.setup import Setup
from .feynman_kac import Bootstrap

# An observation with no noise has no density if it was known already. Its spread is
# then rounding, and under this share of its size.
_KNOWN = 1e-12


class Steps(NamedTuple):
    """What the filter finds at each time."""

    logliks: Array
    predicted: Array  # (T, p): each column of y, given the earlier rows
    spread: Array  # its standard deviation
    innovations: Array  # standardised, given the earlier columns too; NaN in gaps
    mean: Array  # (T, d): m


class Roots(NamedTuple):
    """S at each time; and the earlier e, as ``shift + back @ e + rest @ normals``."""

    S: Array
    shift: Array
    back: Array
    rest: Array


@struct
class _Model(NamedTuple):
    move: Equation
    sight: Equation


class KalmanFilter:
    """The filter of `fk`, whose linear `part` is all of its state.

    Attributes
    ----------
    steps : Steps
    logLt : float
        The log-likelihood.
    """

    def __init__(self, fk: Bootstrap, part: LinearPart) -> None:
        self.fk, self.part, data = fk, part, series_of(fk)
        self.d, self.p = len(part.linear), coordinates(data.values[:1]).size
        self._spans = [times for times in (range(1), range(1, fk.T)) if times]
        self._models = [
            Packed(_Model(*Setup(fk.ssm, data, part, times).equations()))
            for times in self._spans
        ]
        self.steps, _ = self._run(0)
        self.logLt = float(self.steps.logliks.sum())

    def _run(self, kept: int) -> tuple[Steps, Roots]:
        T, d, p = self.fk.T, self.d, self.p
        steps = Steps(np.full(T, np.nan), *[np.zeros((T, k)) for k in (p, p, p, d)])
        shapes = (d, d), (d,), (d, d), (d, 2 * d + p)
        roots, S = Roots(*[np.zeros((kept, *s)) for s in shapes]), np.zeros((d, d))
        for model, times in zip(self._models, self._spans):
            _filter(model.address, times.start, times.stop, S, steps, roots)
        return steps, roots

    def roots(self, M: int) -> Roots:
        """Run it again and keep its roots, with room for `M` draws at each time."""
        T, d = self.fk.T, self.d
        require_memory(
            8.0 * T * d * (4 * d + self.p + 2 * M),
            f"{M} paths of {d} coordinates over {T} times",
            "Lower N, or cut the series into parts.",
        )
        return self._run(T)[1]

    def filtered(self, M: int) -> tuple[Array, Array]:
        """Return `M` draws from each filtering law, and its standard deviations."""
        S = self.roots(M).S
        e = make_rng(None).standard_normal((len(S), M, self.d))
        points = self.steps.mean[:, None] + e @ S.transpose(0, 2, 1)
        return as_states(points, self.part.states), np.linalg.norm(S, axis=2)

    def smoothed(self, M: int) -> tuple[Array, Array, Array]:
        """Return `M` independent paths, and the exact means and standard deviations."""
        (S, shift, back, rest), rng = self.roots(M), make_rng(None)
        T, d, width = rest.shape
        points, variance = np.empty((T, M + 1, d)), np.empty((T, d))
        # The first row takes no noise, and so is the mean.
        e, normals, cov = np.zeros((M + 1, d)), np.zeros((M + 1, width)), np.eye(d)
        rng.standard_normal(out=e[1:])
        for t in range(T)[::-1]:
            points[t], variance[t] = e @ S[t].T, np.sum(S[t] @ cov * S[t], axis=1)
            rng.standard_normal(out=normals[1:])
            e = shift[t] + e @ back[t].T + normals @ rest[t].T
            cov = back[t] @ cov @ back[t].T + rest[t] @ rest[t].T
        points += self.steps.mean[:, None]
        paths = as_states(points[:, 1:].copy(), self.part.states)
        return paths, points[:, 0].copy(), np.sqrt(variance.clip(0))


def kalman_filter(fk: Bootstrap, part: LinearPart | None = None) -> KalmanFilter | None:
    """Return it if the model is wholly linear, and fits. Its `part` may be known."""
    with suppress(*TRIAL_FAULTS, LookupError, TypeError), np.errstate(all="ignore"):
        pf = KalmanFilter(fk, part or find_linear_part(fk.ssm, series_of(fk), True))
        if np.isfinite(pf.logLt):
            return pf
    return None


@jit_sums
def _filter(
    at: int, start: int, stop: int, S: Array, steps: Steps, roots: Roots
) -> None:
    """Make some steps from the root `S`. Those after a fault keep a loglik of NaN."""
    move, sight = unpack(at, _Model)
    d, p, keeps = move.rows, sight.rows, len(roots.S) > 0
    # The rows are y, x and, for the smoother, the earlier e.
    rows, mean = np.empty((p + d + d * keeps, 2 * d + p)), np.empty(p + 2 * d)
    gains = np.zeros(len(rows))
    for t in range(start, stop):
        for k in range(d):
            register(move, k)[0] = register(sight, k)[0] = steps.mean[max(t - 1, 0), k]
        if not play_code(move.code, t, 1, 0, 0):
            return
        for k in range(d):
            mean[p + k] = register(sight, d + k)[0] = register(move, move.values + k)[0]
            mean[p + d + k] = 0.0
        if not play_code(sight.code, t, 1, 0, 0):
            return
        _write_rows(move, sight, S, rows)
        for k in range(p):
            steps.predicted[t, k] = mean[k] = register(sight, sight.values + k)[0]
            steps.spread[t, k] = math.sqrt(_dot(rows, k, k))

        loglik = register(sight, sight.latents_out)[0]
        for k in range(p):
            z = register(sight, sight.latents_out + 1 + k)[0]
            if z == z:
                sd = _project(rows, k, gains)
                is_noisy = rows[k, 2 * d + k] != 0
                if not is_noisy and sd <= _KNOWN * (steps.spread[t, k] + abs(mean[k])):
                    return
                z = (z - mean[k]) / sd
                loglik -= 0.5 * z * z + math.log(sd) + HALF_LOG_2PI
                for j in range(k + 1, len(rows)):
                    mean[j] += gains[j] * z
            steps.innovations[t, k] = z
        for k in range(d):
            steps.mean[t, k], S[k, k] = mean[p + k], _project(rows, p + k, gains)
            for j in range(k + 1, d):
                S[j, k] = gains[p + j]
            for j in range(d * keeps):
                roots.back[t, j, k] = gains[p + d + j]
        steps.logliks[t] = loglik
        for j in range(d * keeps):
            roots.shift[t, j] = mean[p + d + j]
            for c in range(d):
                roots.S[t, j, c] = S[j, c]
            for c in range(2 * d + p):
                roots.rest[t, j, c] = rows[p + d + j, c]


@inline
def _write_rows(move: Equation, sight: Equation, S: Array, rows: Array) -> None:
    """Their columns are the earlier e, the noise of the move, and that of y."""
    d, p = move.rows, sight.rows
    for j in range(len(rows)):
        for c in range(2 * d + p):
            rows[j, c] = 1.0 if j == p + d + c else 0.0
    for k in range(d):
        _add_own(move, k, S, rows[p + k], d)
    for k in range(p):
        _add_own(sight, k, S, rows[k], 2 * d)
        for j in range(d):
            slope = register(sight, sight.slopes + k * (2 * d + p) + d + j)[0]
            for c in range(2 * d if slope else 0):
                rows[k, c] += slope * rows[p + j, c]


@inline
def _add_own(eq: Equation, k: int, S: Array, row: Array, column: int) -> None:
    """Add what an equation's row takes from the earlier state, and its own noise."""
    slopes = eq.slopes + k * (eq.sources + eq.rows)
    for j in range(len(S)):
        slope = register(eq, slopes + j)[0]
        for c in range(j + 1 if slope else 0):
            row[c] += slope * S[j, c]
    for c in range(eq.rows):
        row[column + c] = register(eq, slopes + eq.sources + c)[0]


@inline
def _dot(rows: Array, j: int, k: int) -> float:
    total, v, w = 0.0, rows[j], rows[k]
    for c in range(len(v)):
        total += v[c] * w[c]
    return total


@inline
def _project(rows: Array, k: int, gains: Array) -> float:
    """Take row `k` out of the later ones, note their `gains`, and return its sd."""
    sd, v = math.sqrt(_dot(rows, k, k)), rows[k]
    for j in range(k + 1, len(rows)):
        gains[j] = _dot(rows, j, k) / sd if sd > 0 else 0.0
        share, w = gains[j] / sd, rows[j]
        for c in range(len(v) if gains[j] else 0):
            w[c] -= share * v[c]
    return sd
