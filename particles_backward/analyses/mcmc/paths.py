"""One path from a filter, for a sampler.

A sampler is exact however poor its filter is, so only a wrong density is warned of.
"""

from ...base.arrays import Array
from ...base.interfaces import Filter
from ...base.sampling import make_rng
from ...filters.exact import ExactFilter
from ...filters.kalman import KalmanFilter
from ...smoothers.diagnostics.monitor import Monitor
from ...smoothers.modes.history import History
from ...smoothers.modes.offline import draw_paths
from ...smoothers.modes.review import check_density


def one_path(pf: Filter | ExactFilter | KalmanFilter, backward: bool = False) -> Array:
    """Draw a path from the genealogy, or by `backward` sampling."""
    if isinstance(pf, KalmanFilter):
        return pf.smoothed(1)[0][:, 0]
    is_exact = isinstance(pf, ExactFilter)
    history = History(pf.history() if isinstance(pf, ExactFilter) else pf)
    method = "direct" if backward or is_exact else "genealogy"
    kernel = history.kernel(method, method, {})
    monitor = Monitor(kernel)
    monitor.keep_quiet()
    states, _ = draw_paths(history, kernel, 1, make_rng(None), monitor)
    check_density(history)
    return states[:, 0]
