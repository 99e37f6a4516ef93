"""Forward filtering, backward sampling (FFBS): the offline mode with each kernel."""

from ...base.checks import count
from ...base.sampling import Seed
from ...results.trajectories import Trajectories
from ..kernels.rejection import PATIENCE
from .history import History
from .offline import sample_paths
from .stored import Source


def smooth(
    pf: Source, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw smoothed trajectories by the method that suits the filter.

    That is `ffbs_mcmc`, or `ffbs_coupled` after a coupled pass and for whole-number
    states that can only be simulated.

    Parameters
    ----------
    pf : particles.SMC, or its ``hist``
        A filter that was run with ``store_history=True``. It is left unchanged. With
        ``store_history=k``, the last k times are smoothed.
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
    return _sample(pf, None, M, rng, progress)


def ffbs_mcmc(
    pf: Source,
    M: int | None = None,
    nsteps: int = 1,
    *,
    rng: Seed = None,
    progress: bool | None = None,
) -> Trajectories:
    """Draw trajectories by `nsteps` Metropolis-Hastings steps from each ancestor.

    The cost is fixed and linear in N and M. Other parameters are those of `smooth`.
    """
    return _sample(pf, "mcmc", M, rng, progress, nsteps=nsteps)


def ffbs_indexed(
    pf: Source, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw exact trajectories, proposing only ancestors that are near.

    It is fast for Gaussian transitions of one covariance in up to three dimensions.
    Elsewhere it is `ffbs_hybrid`. Parameters are those of `smooth`.
    """
    return _sample(pf, "indexed", M, rng, progress, Nparis=1)


def ffbs_hybrid(
    pf: Source,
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
    return _sample(pf, "hybrid", M, rng, progress, Nparis=1, max_trials=max_trials)


def ffbs_reject(
    pf: Source,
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
    return _sample(pf, "reject", M, rng, progress, Nparis=1, max_trials=max_trials)


def ffbs_direct(
    pf: Source, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw exact trajectories by evaluating every ancestor, at cost N * M a step.

    Parameters are those of `smooth`.
    """
    return _sample(pf, "direct", M, rng, progress)


def ffbs_coupled(
    pf: Source, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Draw trajectories after a coupled pass of either scheme, with no density.

    Whole-number states need no coupling, since they coincide by themselves.
    Parameters are those of `smooth`.
    """
    return _sample(pf, "coupled", M, rng, progress)


def ffbs_genealogy(
    pf: Source, M: int | None = None, *, rng: Seed = None, progress: bool | None = None
) -> Trajectories:
    """Follow the filter's own ancestors. The paths coalesce as they go back.

    Parameters are those of `smooth`.
    """
    return _sample(pf, "genealogy", M, rng, progress)


def _sample(
    pf: Source,
    method: str | None,
    M: int | None,
    rng: Seed,
    progress: bool | None,
    **options: int | None,
) -> Trajectories:
    history = History(pf)
    M = history.N if M is None else count("M", M)
    return sample_paths(
        history, history.kernel(method, "mcmc", options), M, rng, progress
    )
