"""`particles.SMC`, with its costliest lines made quicker."""

import math
from typing import Any

import numpy as np
import particles
from particles import resampling as rs

from ..base.arrays import Array, take
from ..base.checks import count, require_memory, warn
from ..base.compiling import jit, keep_freed_memory
from ..base.vectormath import exp_negative, largest


class SMC(particles.SMC):
    """A drop-in `particles.SMC` that is quicker with cheap models.

    Systematic resampling and the normalising of weights are compiled.
    From one seed, the results are those of `particles.SMC`, up to rounding. Every
    collector and smoother works with either class.

    Parameters
    ----------
    fk : particles.FeynmanKac
    N : int
    **options
        Those of `particles.SMC`.
    """

    X: Array
    _failed = False

    def __init__(self, fk: Any = None, N: int = 100, **options: Any) -> None:
        N = count("N", N)
        stored = getattr(fk, "T", 0) if options.get("store_history") is True else 0
        require_memory(
            8.0 * N * (stored + 2) * (3 + getattr(fk, "du", 1)),
            f"A filter of {N} particles",
            "Lower N, or keep no history and smooth online.",
        )
        keep_freed_memory(N)
        super().__init__(fk=fk, N=N, **options)
        self.wgts = _Weights()

    def reset_weights(self) -> None:
        """Reset the weights after resampling."""
        if self.fk.isAPF:
            super().reset_weights()
        else:
            self.wgts = _Weights()

    def reweight_particles(self) -> None:
        """Weight the particles, and warn if none is left."""
        super().reweight_particles()
        if not (self.wgts.ESS > 0 or self._failed):
            self._failed = True
            warn(
                f"At t={self.t} the filter's weights all became zero or NaN, so its "
                "results from then on are void. Check the data and PY at that time, or "
                "raise N. For missing values, filter with pb.Bootstrap."
            )

    def resample_move(self) -> None:
        """Resample if it is time to, and move."""
        self._resample()
        self.X = self.fk.M(self.t, self.Xp)

    def _resample(self) -> None:
        self.rs_flag = self.fk.time_to_resample(self)
        if not self.rs_flag:
            self.A, self.Xp = np.arange(self.N), self.X
            return
        if self.resampling == "systematic" and self.aux.ESS > 0:
            self.A = _systematic(self.aux.W, self.N, np.random.random())
        else:
            self.A = rs.resampling(self.resampling, self.aux.W, M=self.N)
        is_array = type(self.X) is np.ndarray  # those of SMC samplers are not
        self.Xp = take(self.X, self.A) if is_array else self.X[self.A]
        self.reset_weights()


class _Weights(rs.Weights):
    def __init__(self, lw: Any = None) -> None:
        usual = isinstance(lw, np.ndarray) and lw.ndim == 1 and lw.dtype == np.float64
        if usual and lw.flags.carray:
            self.lw = lw
            self.W, self.log_mean, self.ESS = _normalise(lw)
        else:
            super().__init__(lw)


@jit
def _normalise(lw: Array) -> tuple[Array, float, float]:
    N = len(lw)
    for n in range(N):
        lw[n] = lw[n] if lw[n] == lw[n] else -np.inf  # as particles does
    top = largest(lw)
    W = np.empty(N)
    for n in range(N):
        W[n] = exp_negative(lw[n] - top)
    total = squares = 0.0
    for n in range(N):
        total += W[n]
        squares += W[n] * W[n]
    scale = 1.0 / total  # all weights become NaN if the top is not finite
    for n in range(N):
        W[n] *= scale
    log_mean = top + math.log(total / N) if total else np.nan
    return W, log_mean, total * total / squares


@jit
def _systematic(W: Array, N: int, u: float) -> Array:
    """Mark where each particle's offspring begin, then fill in, with no search."""
    A = np.zeros(N + 1, np.int64)
    last = len(W) - 1
    while last and not W[last]:  # rounding must not give these any offspring
        last -= 1
    total = 0.0
    for j in range(last):
        total += W[j]
        A[np.uint64(min(math.ceil(total * N - u), N))] = j + 1
    parent = 0
    for n in range(N):
        A[n] = parent = max(parent, A[n])
    return A[:N]
