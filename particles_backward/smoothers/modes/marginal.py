"""The marginal mode: pass weights backward through the kernel's matrices.

With the direct kernel this is forward filtering, backward smoothing (Doucet, Godsill
and Andrieu, 2000).
"""

from typing import Any

import numpy as np

from ...base.arrays import converted
from ...base.checks import require_memory
from ...base.progress import track
from ...base.sampling import Seed, make_rng
from ...results.marginals import Marginals
from ..diagnostics.monitor import Monitor
from ..kernels.step import Step
from .history import History
from .review import review


def marginals(
    pf: Any,
    method: str | None = None,
    *,
    rng: Seed = None,
    progress: bool | None = None,
    **options: Any,
) -> Marginals:
    """Reweight the particles of every time by all the data.

    Parameters
    ----------
    pf : particles.SMC, or its ``hist``
        A filter that was run with ``store_history=True``.
    method : str, optional
        "direct" is exact, and quadratic in N. "mcmc", "indexed", "hybrid", "reject",
        "coupled" and "genealogy" use the sparse kernel of the matching collector. The
        default is "direct", or "coupled" where `smooth` would choose that.
    rng, progress
        As for `smooth`.
    **options
        That collector's ``nsteps``, ``Nparis`` or ``max_trials``.

    Returns
    -------
    Marginals
    """
    history = History(pf)
    T, N = history.T, history.N
    kernel = history.kernel(method, "direct", options)
    require_memory(
        8.0 * N * (T + 4 * kernel.ndraws), "The weights", "Lower N, nsteps or Nparis."
    )
    generator, monitor = make_rng(rng), Monitor(kernel, history.labels)
    now = history.generation(T - 1)
    X, W = [], np.empty((T, N))
    W[-1] = now.W
    for t in track(reversed(range(T)), T, "Smoothing", progress):
        monitor.look_at(now.t, now.ESS, now.lw)
        X.append(converted(now.X, history.like.dtype))
        if t:
            step = Step(history.model, history.generation(t - 1), now, now.everyone())
            matrix = kernel.matrix(step, generator)
            W[t - 1] = matrix.backward(W[t])
            monitor.record(matrix.info, step.t, step.n, t == 1, step.is_deterministic)
            now = step.past
    review(history, kernel, np.einsum("tn,tn->t", W, W), np.inf)
    return Marginals(X[::-1], W, history.diagnostics(monitor), history.observations())
