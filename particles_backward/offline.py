"""Offline smoothing: walk the stored history backward."""

from typing import Any

import numpy as np

from .base.arrays import Array
from .base.checks import count, require_memory
from .base.compiling import jit
from .base.progress import track
from .base.sampling import Seed, alias_table, draw_iid, make_rng, new_key
from .history import History
from .kernels.coupled import coupled_kernel
from .kernels.direct import DirectKernel
from .kernels.genealogy import GenealogyKernel
from .kernels.indexed import IndexedKernel
from .kernels.mcmc import MCMCKernel
from .kernels.protocol import Kernel
from .kernels.rejection import PATIENCE, HybridKernel, RejectionKernel
from .kernels.step import Step
from .results.diagnostics import Monitor
from .results.posterior import Trajectories


def smooth(
    pf: Any, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw smoothed trajectories by the method that suits the filter.

    That is `ffbs_coupled` after a coupled pass, and `ffbs_mcmc` otherwise.

    Parameters
    ----------
    pf : particles.SMC, or its ``hist``
        A filter that was run with ``store_history=True``. It is left unchanged.
    M : int, optional
        The number of trajectories; N by default.
    rng : int or numpy.random.Generator, optional
        By default, ``np.random.seed`` fixes the result.
    progress : bool, optional
        Whether to show a bar. By default one appears after two seconds, in terminals
        and notebooks, if tqdm is installed.

    Returns
    -------
    Trajectories
    """
    history = History(pf)
    kernel = coupled_kernel(history.scheme) if history.scheme else MCMCKernel()
    return _sample(history, kernel, M, rng, progress)


def ffbs_mcmc(
    pf: Any,
    M: int | None = None,
    nsteps: int = 1,
    *,
    rng: Seed = None,
    progress: bool | None = None,
) -> Trajectories:
    """Draw trajectories by `nsteps` Metropolis-Hastings steps from each ancestor.

    The cost is fixed and linear in N and M. Other parameters are those of `smooth`.
    """
    return _sample(History(pf), MCMCKernel(nsteps), M, rng, progress)


def ffbs_indexed(
    pf: Any, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw exact trajectories, proposing only ancestors that are near.

    It is fast for Gaussian transitions of one covariance in up to three dimensions.
    Elsewhere it is `ffbs_hybrid`. Parameters are those of `smooth`.
    """
    return _sample(History(pf), IndexedKernel(), M, rng, progress)


def ffbs_hybrid(
    pf: Any,
    M: int | None = None,
    max_trials: int | None = None,
    *,
    rng: Seed = None,
    progress: bool | None = None,
) -> Trajectories:
    """Draw exact trajectories by rejection, and directly where that is slow.

    A draw gets `max_trials` trials, N by default, or none if the density has no known
    bound. Other parameters are those of `smooth`.
    """
    return _sample(History(pf), HybridKernel(1, max_trials), M, rng, progress)


def ffbs_reject(
    pf: Any,
    M: int | None = None,
    max_trials: int = PATIENCE,
    *,
    rng: Seed = None,
    progress: bool | None = None,
) -> Trajectories:
    """Draw exact trajectories by pure rejection. Its cost has heavy tails.

    A draw that needs more than `max_trials` trials raises `RuntimeError`. Prefer
    `ffbs_hybrid`, which has the same law. Other parameters are those of `smooth`.
    """
    return _sample(History(pf), RejectionKernel(1, max_trials), M, rng, progress)


def ffbs_direct(
    pf: Any, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw exact trajectories by evaluating every ancestor, at cost N * M a step.

    Parameters are those of `smooth`.
    """
    return _sample(History(pf), DirectKernel(), M, rng, progress)


def ffbs_coupled(
    pf: Any, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw trajectories after a coupled pass of either scheme, with no density.

    Parameters are those of `smooth`.
    """
    history = History(pf)
    return _sample(history, coupled_kernel(history.scheme), M, rng, progress)


def ffbs_genealogy(
    pf: Any, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Follow the filter's own ancestors. The paths coalesce as they go back.

    Parameters are those of `smooth`.
    """
    return _sample(History(pf), GenealogyKernel(), M, rng, progress)


def _sample(
    history: History, kernel: Kernel, M: int | None, seed: Seed, progress: bool | None
) -> Trajectories:
    T, M = history.T, history.N if M is None else count("M", M)
    kernel.check(history.scheme)
    state = history.dtype.itemsize * np.prod(history.state_shape)
    require_memory(
        float(M) * (T * (state + 4) + kernel.ndraws * (2 * state + 32)),
        f"{M} trajectories of length {T}",
        "Lower M or nsteps, or smooth online with a collector.",
    )
    rng, monitor = make_rng(seed), Monitor(kernel)
    states = np.empty((T, M, *history.state_shape), history.dtype)
    indices, distinct = np.empty((T, M), np.int32), np.empty(T, np.int64)
    now = history.generation(T - 1)
    rows = draw_iid(alias_table(now.W), M, new_key(rng))
    for t in track(reversed(range(T)), T, "Smoothing", progress):
        monitor.look_at(now)
        distinct[t] = _store(rows, indices[t], history.N)
        if t == 0:
            states[0] = now.X[rows]
        else:
            step = Step(history.model, history.generation(t - 1), now, rows)
            states[t] = step.x
            ancestors, info = kernel.draw(step, rng)
            monitor.record(step, info, last=t == 1)
            now, rows = step.past, ancestors[-1]
    diagnostics = monitor.diagnostics(history.time_index, backward=True)
    diagnostics.distinct = distinct
    return Trajectories(states, indices, diagnostics)


@jit
def _store(rows: Array, out: Array, N: int) -> int:
    """Copy `rows` to `out`, and count the distinct ones."""
    seen = np.zeros(N, np.uint8)
    for m in range(len(rows)):
        out[m] = rows[m]
        seen[np.uint64(rows[m])] = 1
    distinct = 0
    for n in range(N):
        distinct += seen[n]
    return distinct
