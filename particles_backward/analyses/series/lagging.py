"""Weigh the particles of each run by a ladder of lags, and keep a summary."""

import numpy as np

from ...base.arrays import Array, coordinates, plain
from ...base.compiling import jit_sums
from ...base.sampling import make_rng
from ...reading.data.series import Series
from ...results.lagged import LagSample
from ...results.lags import Ladder
from ...smoothers.diagnostics.monitor import Monitor
from ...smoothers.kernels import BackwardKernel
from ...smoothers.modes.history import History
from ...smoothers.modes.horizons import ladder
from ...smoothers.modes.spreading import weigh_back

# Lags double up to this one, and then comes the whole series. Each costs memory, and
# no run that a long series can afford has ancestors left so far back.
_LONGEST = 1024

# The sample has fewer particles than there are paths if it would pass this many bytes,
# but no fewer than give a band.
_BYTES, _FEWEST = 2**27, 200

# The runs' particles form so many groups, whose spread gives the errors of `apply`.
_GROUPS = 4


class LaggedRuns:
    """The moments of some `runs` by each lag, and about `M` of their particles a time.

    Lags count the times at which the `data` hold something.
    """

    def __init__(self, data: Series, like: Array, runs: int, M: int) -> None:
        observed = data.observed()
        T, lags = len(data), 2 ** np.arange(_LONGEST.bit_length())
        self.lags = np.append(lags[lags < observed.sum() / 2], T)
        self._horizons, K = ladder(observed, self.lags), len(self.lags)
        state = np.empty((1, *like.shape[1:]), like.dtype)
        most = max(_BYTES // (T * (2 * state.nbytes + 2 * K)), _FEWEST)
        self._each, self._runs, self._done = -(-min(M, most) // runs), runs, 0
        M, d = runs * self._each, coordinates(np.zeros_like(state)).shape[1]
        self._states = np.empty((2, T, M, *like.shape[1:]), like.dtype)
        self._weights = np.empty((T, K, M), np.float16)
        self._means = np.empty((runs, T, K, d))
        self._variances, self._shared = np.zeros((T, K, d)), np.zeros((T, K))

    def ladder(self) -> Ladder:
        """Return the moments, once all runs are in."""
        return Ladder(self._means, self._variances, self._shared)

    def sample(self) -> LagSample:
        """Return the particles, once all runs are in."""
        ends = [self._runs * k // _GROUPS * self._each for k in range(1, _GROUPS + 1)]
        states, previous = self._states[0], self._states[1, 1:]
        return LagSample(self.lags, states, previous, self._weights, ends, self._shared)

    def around(self, marks: Array, rungs: Array) -> Array:
        """Tell which times lie within reach of some (T, d) marks, by their lags.

        A coordinate that is marked nearly everywhere points to no time in particular.
        """
        near = np.zeros(marks.shape, bool)
        for t, c in np.argwhere(marks):
            lag = self.lags[rungs[c]]
            near[max(t - lag, 0) : t + 2 * lag, c] = True  # as far as its horizon
        return near[:, near.mean(axis=0) < 0.5].any(axis=1)

    def add(self, history: History, kernel: BackwardKernel) -> None:
        """Make a run's backward pass."""
        rng, monitor = make_rng(None), Monitor(kernel, None)
        monitor.keep_quiet()
        own = slice(self._done * self._each, (self._done + 1) * self._each)
        picks = np.empty((history.T, self._each), np.int64)
        moments = self._means[self._done], self._variances, self._shared
        for clouds, W in weigh_back(history, kernel, self._horizons, rng, monitor):
            rows = slice(clouds.first, clouds.times.stop)
            X, weights = plain(clouds.block.X), np.empty((*W.shape[:2], self._each))
            _add_moments(X, W, 1 / self._runs, *(each[rows] for each in moments))
            _draw_from_mixture(W, rng.random(len(W)), picks[rows], weights)
            self._weights[rows, :, own] = weights
        self._keep_states(history, picks, own)
        self._done += 1

    def _keep_states(self, history: History, picks: Array, own: slice) -> None:
        history.look_up(picks, self._states[0, :, own])
        for t, A in enumerate(history.stored.A):
            picks[t] = A[picks[t]]
        history.look_up(picks[1:], self._states[1, 1:, own])


@jit_sums
def _add_moments(
    X: Array, W: Array, share: float, means: Array, variances: Array, shared: Array
) -> None:
    """Write a run's means, and add its `share` to the other two.

    Sums are about the heaviest particle, so that a constant has no variance at all.
    """
    (T, lags, N), gaps = W.shape, np.empty(W.shape[2])
    for t in range(T):
        heaviest = 0
        for i in range(N):
            heaviest = i if W[t, lags - 1, i] > W[t, lags - 1, heaviest] else heaviest
        for c in range(X.shape[2]):
            origin = X[t, heaviest, c]
            for i in range(N):
                gaps[i] = X[t, i, c] - origin
            for k in range(lags):
                w, total, squares, pairs = W[t, k], 0.0, 0.0, 0.0
                for i in range(N):
                    total += w[i] * gaps[i]
                    squares += w[i] * gaps[i] * gaps[i]
                    pairs += w[i] * w[i]
                means[t, k, c] = origin + total
                variances[t, k, c] += share * max(squares - total * total, 0.0)
                shared[t, k] += share * pairs * (c == 0)


@jit_sums
def _draw_from_mixture(W: Array, u: Array, picks: Array, weights: Array) -> None:
    """Resample systematically by the lags' mean weight, and weigh for each lag."""
    (T, lags, N), m, mixture = W.shape, picks.shape[1], np.empty(W.shape[2])
    for t in range(T):
        for i in range(N):
            mixture[i] = 0.0
        for k in range(lags):
            for i in range(N):
                mixture[i] += W[t, k, i] / lags
        i, below, last = -1, 0.0, 0
        for j in range(m):
            while below <= (j + u[t]) / m and i < N - 1:
                i += 1
                below += mixture[i]
                last = i if mixture[i] > 0 else last
            picks[t, j] = last
            for k in range(lags):
                weights[t, k, j] = W[t, k, last] / mixture[last]
