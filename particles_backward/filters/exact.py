"""The exact filter of a model with few states: a cloud that holds each state once.

Its weights are those of the forward algorithm (Baum and Petrie, 1966). The direct
kernel then makes the backward pass exact too.
"""

from contextlib import suppress

import numpy as np
from particles import resampling, smoothing

from ..base.arrays import Array, plain
from ..base.compiling import jit
from ..base.sampling import stream_mark
from ..reading.calls import methods
from ..reading.data.series import series_of
from ..reading.facts.pairs import log_moves, log_observations
from ..reading.facts.support import MODEL_FAULTS, Support, find_states
from ..reading.laws.dispatch import logpdf
from .feynman_kac import Bootstrap


class ExactFilter:
    """The filter of `fk`, whose model keeps to a `support`, or else ValueError.

    Attributes
    ----------
    logLt : float
        The log-likelihood.
    """

    def __init__(self, fk: Bootstrap, support: Support) -> None:
        self.fk, self.states = fk, support.states
        ssm, data, X, K = fk.ssm, series_of(fk), self.states, len(self.states)
        self._lw, self._A = np.empty((fk.T, K)), np.zeros((fk.T, K), np.int64)

        def inside(logs: Array) -> Array:
            if support.leaks(logs).any():
                raise ValueError("The model can take other states.")
            return logs[..., :K]

        stream = stream_mark()
        with np.errstate(all="ignore"):
            law = methods.transition(ssm, 0, None)
            (first,) = inside(logpdf(law, support.first, len(support.first))[None])
            first = first + methods.log_observation(ssm, data, 0, None, X)
            self._lw[0] = np.where(np.isnan(first), -np.inf, first)
            moves = log_moves(ssm, fk.T, X, support.later)
            for (t, move), (_, seen) in zip(moves, log_observations(ssm, data, X)):
                _forward(plain(inside(move) + seen), self._lw[t - 1 :], self._A[t:])
        if stream_mark() != stream:
            raise ValueError(
                "The model draws random numbers, so its masses are not exact."
            )
        self.logLt = float(np.logaddexp.reduce(self._lw[-1]))

    def history(self) -> smoothing.ParticleHistory:
        """Return its clouds. A state's ancestor is the likeliest one."""
        hist = smoothing.ParticleHistory(self.fk, qmc=False)
        hist.X, hist.A = [self.states.copy() for _ in self._lw], list(self._A)
        hist.wgts = [resampling.Weights(lw - lw.max()) for lw in self._lw]
        return hist


def exact_filter(fk: Bootstrap, known: Support | None = None) -> ExactFilter | None:
    """Return the exact filter, if the model has few states. Some may be `known`."""
    # PY may fail on a pair of states that no particle would be in.
    with suppress(*MODEL_FAULTS):
        if known:
            return ExactFilter(fk, known)
    with suppress(*MODEL_FAULTS):
        if (
            states := find_states(fk.ssm, fk.T, known.states if known else None)
        ) is not None:
            return ExactFilter(fk, Support.around(fk.ssm, fk.T, states))
    return None


@jit
def _forward(logs: Array, lw: Array, A: Array) -> None:
    """Fill the later rows of `lw`. NaN counts as impossible, as in a filter."""
    steps, K, _ = logs.shape
    for k in range(steps):
        for j in range(K):
            top, total = -np.inf, 0.0
            for i in range(K):
                if lw[k, i] + logs[k, i, j] > top:
                    top, A[k, j] = lw[k, i] + logs[k, i, j], i
            for i in range(K):
                gap = lw[k, i] + logs[k, i, j] - top
                total += np.exp(gap) if gap < 0 else gap == 0
            lw[k + 1, j] = top + np.log(total)
