"""A sign that the filter lags behind the posterior, which needs no paths.

`benchmarks/lag.py` measures how often it is right.
"""

import copy
import functools
import math
from typing import Any

import numpy as np
from scipy import special

from ...base.arrays import Array
from ...base.compiling import jit_sums
from ...base.interfaces import Labels
from ...base.naming import name_span
from ...base.structs import unpack
from ...base.warning import warn
from ..blocks.clouds import Cloud, Clouds, cloud_at
from .coalescence import CURE

# Old shifts fade by this factor a step, or a still state would add up its errors.
_MEMORY = 0.95
# In sd. One surprise is left to the warning of a collapse: a rare discrete state that
# turns out true is a shift of many sd.
_MAX_SHIFT = 2.0
# Smaller filters get the limit of this size, or chance alone would pass it.
_SMALL_N = 100
# The limit, over the distance from the mean to the outermost of N normal draws.
_MARGIN = 1.05


class Drift:
    """Warns when new data keep pushing the past state one way, beyond the particles.

    Each observation shifts the mean of the state before it. Under the model these
    shifts average zero. Their sum, in the filter's standard deviations and fading as
    the state forgets, is how far smoothing moves the filter. This sign needs no paths
    and no history, but sees only the grosser misses, along coordinates.
    """

    def __init__(self) -> None:
        self._warned = False
        self._sums: Array | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take a copy of the sums: they are added to, and may be loaded read-only."""
        vars(self).update(state, _sums=copy.copy(state["_sums"]))

    def restart(self) -> None:
        """Forget the shifts so far, as when the filter makes its steps again."""
        self._sums = None

    def look(
        self, before: Clouds, clouds: Clouds, labels: Labels | None = None
    ) -> None:
        """Note the steps into `clouds` from the time `before`; warn once of a drift.

        Both must have as many particles, with the same coordinates.
        """
        if self._warned:
            return
        steps, N, d = clouds.block.X.shape
        if self._sums is None:
            self._sums = np.zeros(d)
        where = before.packed.address, clouds.packed.address
        step = _add_shifts(*where, steps, self._sums, _limit(N))
        if step >= 0:
            self._warned, t = True, clouds.first + step
            warn(
                "drift",
                f"Around {name_span(labels, t, t)}, the filter missed the posterior or "
                "nearly so: the data kept pulling the state one way, further than its "
                f"{N} particles reach. Estimates there may be off by several posterior "
                f"standard deviations. {CURE}",
            )


@functools.lru_cache(maxsize=16)
def _limit(N: int) -> float:
    return -_MARGIN * special.ndtri(1 / max(N, _SMALL_N))


@jit_sums
def _add_shifts(before: int, clouds: int, steps: int, sums: Array, limit: float) -> int:
    """Add each step's shifts to `sums`. Return the step that passes `limit`, or -1."""
    now = unpack(before, Cloud)
    for k in range(steps):
        past, now = now, cloud_at(unpack(clouds, Cloud), k)
        Xp, Wp, X, W, A, N, d = past.X, past.W, now.X, now.W, now.A, now.N, now.d
        # Measuring from a particle that counts keeps the sums of squares accurate, and
        # makes those of a constant exactly zero.
        heavy = 0
        while heavy < N - 1 and W[heavy] * N < 0.5:
            heavy += 1
        for j in range(d):
            past_origin, origin = Xp[A[heavy] * d + j], X[heavy * d + j]
            # Moments of the past as it was (p), as it is now (a), and of the present.
            p = pp = a = aa = x = xx = ax = 0.0
            for n in range(N):
                # Weightless ones may be infinite. Selecting lets the loop vectorise.
                u = Xp[n * d + j] - past_origin
                u = u if Wp[n] > 0 else 0.0
                p += Wp[n] * u
                pp += Wp[n] * u * u
            for n in range(N):
                parent, own = Xp[A[n] * d + j], X[n * d + j]
                u = parent - past_origin if W[n] > 0 else 0.0
                v = own - origin if W[n] > 0 else 0.0
                wu, wv = W[n] * u, W[n] * v
                a += wu
                aa += wu * u
                x += wv
                xx += wv * v
                ax += wu * v
            shift = (a - p) / math.sqrt(pp - p * p)
            correlation = (ax - a * x) / math.sqrt((aa - a * a) * (xx - x * x))
            # Without spread they are NaN, or rounding error.
            sums[j] *= _MEMORY * correlation if abs(correlation) < 1.001 else 0.0
            if abs(shift) < math.inf:
                sums[j] += min(max(shift, -_MAX_SHIFT), _MAX_SHIFT)
            if abs(sums[j]) > limit:
                return k
    return -1
