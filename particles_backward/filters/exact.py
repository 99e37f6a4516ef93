"""The exact filter of a model with few states: a cloud that holds each state once.

Its weights are those of the forward algorithm (Baum and Petrie, 1966). The direct
kernel then makes the backward pass exact too.
"""

import numpy as np
from particles import resampling, smoothing

from ..base.arrays import Array, plain
from ..base.compiling import jit
from ..reading.calls import methods
from ..reading.data.series import series_of
from ..reading.facts.pairs import log_moves, log_observations
from ..reading.facts.support import MODEL_FAULTS, find_states
from ..reading.laws.dispatch import logpdf
from .feynman_kac import Bootstrap


class ExactFilter:
    """The filter of `fk`, whose model takes no other `states`.

    Attributes
    ----------
    logLt : float
        The log-likelihood.
    """

    obstacle = None

    def __init__(self, fk: Bootstrap, states: Array) -> None:
        self.fk, self.states = fk, states
        ssm, data, K = fk.ssm, series_of(fk), len(states)
        self._lw, self._A = np.empty((fk.T, K)), np.zeros((fk.T, K), np.int64)
        with np.errstate(all="ignore"):
            first = logpdf(methods.transition(ssm, 0, None), states, K)
            first = first + methods.log_observation(ssm, data, 0, None, states)
            self._lw[0] = np.where(np.isnan(first), -np.inf, first)
            moves = log_moves(ssm, fk.T, states, states)
            for (t, move), (_, seen) in zip(moves, log_observations(ssm, data, states)):
                _forward(plain(move + seen), self._lw[t - 1 :], self._A[t:])
        self.logLt = float(np.logaddexp.reduce(self._lw[-1]))

    @property
    def logLts(self) -> Array:
        """The log-likelihood of the data up to each time."""
        return np.logaddexp.reduce(self._lw, axis=1)

    def history(self) -> smoothing.ParticleHistory:
        """Return its clouds. A state's ancestor is the likeliest one."""
        hist = smoothing.ParticleHistory(self.fk, qmc=False)
        hist.X, hist.A = [self.states.copy() for _ in self._lw], list(self._A)
        hist.wgts = [resampling.Weights(lw - lw.max()) for lw in self._lw]
        return hist


def exact_filter(fk: Bootstrap, known: Array | None = None) -> ExactFilter | None:
    """Return the exact filter, if the model has few states. Some may be `known`."""
    states = find_states(fk.ssm, fk.T, known)
    try:
        return None if states is None else ExactFilter(fk, states)
    except MODEL_FAULTS:  # PY may fail on a pair of states that no particle would be in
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
                total += np.exp(gap) if gap <= 0 else 0.0
            lw[k + 1, j] = top + np.log(total)
