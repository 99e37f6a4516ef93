"""When a filter has collapsed onto a particle or two."""

import numpy as np

from ..base.arrays import Array
from ..base.compiling import jit
from ..base.interfaces import Labels
from ..base.naming import name_span
from ..base.vectormath import largest
from ..base.warning import warn

# A healthy filter of a few hundred particles has the odd step with an effective sample
# size below 3. That is a collapse if the filter is large, if it happens at one step in
# ten, or if the tenth best particle is far behind the best, as after an outlier.
LOW_ESS = 3.0
_LARGE_N = 3000
_OFTEN, _SEVERAL = 0.1, 5
_TENTH, _FAR_BEHIND = 10, 10.0  # in log-weight


@jit
def stands_alone(lw: Array, ESS: float) -> bool:
    """Tell whether all but a few particles are far behind the best."""
    if not ESS < LOW_ESS:
        return False
    floor, near = largest(lw) - _FAR_BEHIND, 0
    for n in range(len(lw)):
        near += lw[n] >= floor
    return near < min(_TENTH, len(lw))


def is_collapse(
    N: int, is_alone: bool | Array, low_steps: int | Array, steps: int | Array
) -> Array:
    """Judge steps whose ESS is low, as it has been at `low_steps` of some `steps`."""
    is_often = low_steps >= np.maximum(_SEVERAL, _OFTEN * steps)
    return is_alone | is_often | (not LOW_ESS < N < _LARGE_N)


def warn_of_collapse(labels: Labels | None, t: int, ESS: float, N: int) -> None:
    """Warn of one at time `t`."""
    warn(
        "collapse",
        f"At {name_span(labels, t, t)} the filter collapsed: its effective sample size "
        f"is {ESS:.1f} of {N} particles. No smoother can recover what it missed. Call "
        "pb.smooth_series, raise N, or check that observation for an outlier.",
    )
