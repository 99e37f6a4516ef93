"""Path degeneracy: smoothed paths that coalesce on a few of the filter's particles.

It shows that the filter missed the posterior, even though its weights look healthy.
`benchmarks/lag.py` measures how often that is right.
"""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, plain
from ...base.compiling import jit, map_slices
from ...base.interfaces import Labels
from ...base.warning import warn
from ...results.display.tables import name_spans


class Wording(NamedTuple):
    """What coalescence is a sign of."""

    code: str
    cause: str
    cure: str


CURE = "Call pb.smooth_series, whose filter looks ahead to the later data, or raise N."
MISSED = Wording("missed", "the filter missed the posterior or nearly so", CURE)
COALESCED = Wording(
    "coalesced look-ahead", "the look-ahead filter's paths have degenerated", "Raise N."
)

# Fewer paths make too few pairs to tell how often two of them share a particle.
MIN_PATHS = 10

# A time scores its chance that two paths share a particle, less what is usual with a
# hundred particles. The limit is on the sum over a window, and the cap keeps any one
# time from passing it.
_USUAL, _CAP = 0.03, 0.5
_WINDOW, _LIMIT = 20, 0.53
# Paths that have met go back together for a while, even on a well-placed particle. So
# this share of the score that a time inherits from the next is not counted again.
_INHERITED = 2 / 3
# A filter whose effective sample size is about this small all along has bad steps as a
# matter of course. Those are left to the warning of a collapse. The excuse fades as the
# square for a larger one, or a few bad steps would excuse themselves.
_SMALL_ESS = 20


def coalescence(indices: Array, N: int) -> tuple[Array, Array]:
    """Count the particles that (T, M) paths use, and the share of pairs that meet."""
    T, M = indices.shape
    distinct, pairs = np.empty(T, np.int64), np.empty(T, np.int64)
    rows = plain(indices, np.int32)

    def count(a: int, b: int) -> None:
        _count(rows[a:b], np.zeros(N, np.int32), distinct[a:b], pairs[a:b])

    map_slices(count, T, rows.size)  # a nanosecond each
    return distinct, pairs / max(M * (M - 1) / 2, 1)


def check_coalescence(
    shared: Array,
    ESS: Array,
    N: int,
    M: float,
    labels: Labels | None = None,
    start: int = 0,
    verdict: Wording = MISSED,
) -> None:
    """Warn where the smoothing distribution rests on a few of the particles.

    When later data pull the posterior beyond the filter's particles, the paths crowd
    onto the few that are nearest, whatever the direction. Coalescence that builds up
    counts for more than that which merely lasts. This sign needs `MIN_PATHS` paths, and
    a kernel that leaves the genealogy; otherwise use `Drift`.

    Parameters
    ----------
    shared : (T,) array
        The chance that two of the `M` paths share a particle, from time `start` on.
    ESS : (T,) array
        The filter's effective sample sizes, of `N` particles.
    labels : sequence, optional
        Names every time.
    """
    if shared.max() <= _USUAL:  # as in most healthy runs
        return
    inverse, window = 1 / ESS, np.ones(_WINDOW)
    excused = min(1.0, _SMALL_ESS * inverse.sum() / len(ESS)) ** 2 * inverse
    scores = np.minimum(np.maximum(shared - excused - _USUAL, 0.0), _CAP)
    scores[:-1] -= _INHERITED * np.minimum(scores[:-1], scores[1:])
    over = np.convolve(scores, window) > _LIMIT * (1 + MIN_PATHS / M)  # few are noisy
    if not over.any():
        return
    times = np.flatnonzero(scores * np.convolve(over, window, "valid"))
    where = name_spans(labels, start + times, scores[times])
    warn(
        verdict.code,
        f"Around {where}, {verdict.cause}: the smoother rests on as few as "
        f"{1 / shared[times].max():.1f} of its {N} particles. Estimates there may be "
        f"off by several posterior standard deviations. {verdict.cure}",
    )


@jit
def _count(indices: Array, takers: Array, distinct: Array, pairs: Array) -> None:
    for t in range(len(indices)):
        used = meetings = 0
        for m in range(indices.shape[1]):
            n = np.uint64(indices[t, m])
            before = takers[n]
            takers[n] = before + 1
            used = used + (before == 0)
            meetings = meetings + before
        distinct[t], pairs[t] = used, meetings
        for j in range(len(takers)):
            takers[j] = 0
