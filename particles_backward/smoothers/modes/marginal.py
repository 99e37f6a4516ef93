"""Marginal smoothing: new weights for each time's particles."""

import numpy as np

from ...base.arrays import Array, converted
from ...base.checks import count, require_memory
from ...base.progress import bar
from ...base.sampling import Seed, make_rng
from ...results.marginals import Marginals
from ..blocks.clouds import living
from ..diagnostics.monitor import Monitor
from .history import History
from .horizons import along_genealogy, fixed_lag, whole
from .review import review
from .spreading import weigh_back
from .stored import Source


def marginals(
    pf: Source,
    method: str | None = None,
    *,
    lag: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
    **options: int | None,
) -> Marginals:
    """Reweight the particles of every time by all the data, or by some later ones.

    Parameters
    ----------
    pf : particles.SMC, or its ``hist``
        A filter that was run with ``store_history=True``.
    method : str, optional
        "direct" is exact, and quadratic in N. "mcmc", "indexed", "hybrid", "reject",
        "coupled" and "genealogy" use the sparse kernel of the matching collector. The
        default is "direct", or "coupled" where `smooth` would choose that.
    lag : int, optional
        Weigh time t by its descendants at ``t + lag``, and so by the data up to then.
        That trades the noise of few ancestors for a bias. A lag of over 32 is up to
        1/32 shorter at some times, except with "genealogy".
    rng, progress
        As for `smooth`.
    **options
        That collector's ``nsteps``, ``Nparis`` or ``max_trials``.

    Returns
    -------
    Marginals
    """
    lag = None if lag is None else count("lag", lag, least=0, most=np.inf)
    history = History(pf)
    if history.stored.rows:
        raise ValueError(
            "After RaoBlackwell the later data move each particle's linear part, so "
            "new weights cannot smooth it. Call pb.smooth(pf)."
        )
    T, N = history.T, history.N
    kernel = history.kernel(method, "direct", options)
    require_memory(
        8.0 * N * (T + 4 * kernel.ndraws), "The weights", "Lower N, nsteps or Nparis."
    )
    monitor, W = Monitor(kernel, history.facts.labels), np.zeros((T, N))
    horizons = whole(T)
    if lag is not None and kernel.leaves_genealogy:
        horizons = fixed_lag(T, lag)
    with bar(T, "Smoothing", progress) as advance:
        for clouds, found in weigh_back(
            history, kernel, horizons, make_rng(rng), monitor
        ):
            first = clouds.first - history.start
            W[first : first + len(clouds)] = found[:, 0]
            advance(len(clouds))
    if lag is not None and not kernel.leaves_genealogy:
        W = along_genealogy(history.stored.A, history.weights(0, T), lag)
    review(history, kernel, np.einsum("tn,tn->t", W, W), np.inf)
    return Marginals(
        _living(history), W, history.diagnostics(monitor), history.observations()
    )


def _living(history: History) -> list[Array]:
    """Return the states of each time, with living ones in the place of the dead."""
    stored, dtype = history.stored, history.like.dtype
    states = [X if X.dtype == dtype else converted(X, dtype) for X in stored.states]
    for k in history.times_with_dead:
        states[k] = states[k][living(stored.lw[k])]
    return states
