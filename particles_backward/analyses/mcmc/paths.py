"""One path from a filter with a `Stacked` history, for a sampler.

A sampler is exact however poor its filter is, so only a wrong density is warned of.
"""

from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.sampling import make_rng, new_key
from ...filters.exact import ExactFilter
from ...reading.facts.record import Facts
from ...smoothers.densities.model import BackwardModel
from ...smoothers.kernels import MCMCKernel
from ...smoothers.kernels.direct import DirectKernel
from ...smoothers.kernels.passes import draw_back, follow_back
from ...smoothers.modes.history import History
from ...smoothers.modes.offline import BackwardPass, sample_paths
from ...smoothers.modes.review import check_density

# For a model that is not traced, these MCMC steps stand in for an exact backward draw.
# Any number is valid, and they cost the same one call to the model.
_STEPS = 32


def one_path(pf: Any, backward: bool = False) -> Array:
    """Draw a path from the genealogy, or by `backward` sampling."""
    if isinstance(pf, ExactFilter):
        history = History(pf.history())
        paths = sample_paths(history, DirectKernel(), 1, None, False, quiet=True)
        return paths[:, 0]
    whole = pf.hist.whole
    rows = np.empty(len(whole.X), np.int64)
    rows[-1] = np.searchsorted(pf.W.cumsum(), np.random.random() * pf.W.sum(), "right")
    if not backward or len(rows) == 1 or getattr(pf.fk, "has_dirac", False):
        follow_back(whole.A, rows)
        return pf.hist.path(rows)
    model, times, X = BackwardModel(Facts(pf.fk)), range(1, len(rows)), pf.X[pf.W > 0]
    model.survey(times, X)
    one_type = len(pf.hist.types) == 1
    program, key = model.trace(times, X, X) if one_type else None, new_key()
    if program and draw_back(program, whole.X, whole.lw, key, rows):
        return pf.hist.path(rows)
    return _by_calls(pf, model)


def _by_calls(pf: Any, model: BackwardModel) -> Array:
    history = History(pf.hist.unstacked(type(pf.wgts)))
    history.model = model
    backward = BackwardPass(history, MCMCKernel(_STEPS), 1, make_rng(None))
    backward.monitor.keep_quiet()
    for stack in history.stacks(1):
        backward.cross(stack, lambda steps: None)
    check_density(history)
    return backward.states[:, 0]
