"""Marginal smoothing: pass weights backward through the kernel's matrices."""

from typing import Any

import numpy as np

from .base.checks import require_memory
from .base.progress import track
from .base.sampling import Seed, make_rng
from .history import History
from .kernels.coupled import coupled_kernel
from .kernels.direct import DirectKernel
from .kernels.genealogy import GenealogyKernel
from .kernels.indexed import IndexedKernel
from .kernels.mcmc import MCMCKernel
from .kernels.protocol import Kernel
from .kernels.rejection import HybridKernel, RejectionKernel
from .kernels.step import Step
from .results.diagnostics import Monitor
from .results.posterior import Marginals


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
        default is "coupled" after a coupled pass, and "direct" otherwise.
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
    kernel = _kernel(method, history.scheme, options)
    kernel.check(history.scheme)
    require_memory(
        8.0 * N * (T + 4 * kernel.ndraws), "The weights", "Lower N, nsteps or Nparis."
    )
    generator, monitor = make_rng(rng), Monitor(kernel)
    now = history.generation(T - 1)
    X, W = [], np.empty((T, N))
    W[-1] = now.W
    for t in track(reversed(range(T)), T, "Smoothing", progress):
        monitor.look_at(now)
        X.append(now.X)
        if t:
            step = Step(history.model, history.generation(t - 1), now, now.everyone())
            matrix = kernel.matrix(step, generator)
            W[t - 1] = matrix.backward(W[t])
            monitor.record(step, matrix.info, last=t == 1)
            now = step.past
    return Marginals(X[::-1], W, monitor.diagnostics(history.time_index, backward=True))


def _kernel(method: str | None, scheme: str | None, options: dict[str, Any]) -> Kernel:
    paris = {"Nparis": 2, **options}
    makers = {
        "direct": lambda: DirectKernel(**options),
        "mcmc": lambda: MCMCKernel(**options),
        "indexed": lambda: IndexedKernel(**paris),
        "hybrid": lambda: HybridKernel(**paris),
        "reject": lambda: RejectionKernel(**paris),
        "coupled": lambda: coupled_kernel(scheme, **options),
        "genealogy": lambda: GenealogyKernel(**options),
    }
    method = ("coupled" if scheme else "direct") if method is None else method
    if method not in makers:
        raise ValueError(f"method must be one of {list(makers)}, not {method!r}.")
    return makers[method]()
