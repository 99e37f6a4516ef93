"""Couple the transitions of a state-space model, and judge the coupling."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

from ..base.arrays import Array, coordinates, same_states
from ..base.checks import count, require_memory
from ..base.sampling import Seed, global_stream
from ..reading.calls import methods
from ..reading.calls.errors import dated
from ..reading.laws.dispatch import NoDensityError
from .maximal import couple_by_rejection

# A call to the model costs about as much as this many draws.
_BATCH = 1024


def couple_transitions(
    ssm: Any, t: int, xp_a: Array, xp_b: Array
) -> tuple[Array, Array]:
    """Move pairs by the model's own coupling, or else by the maximal one."""
    if not hasattr(ssm, "coupled_transition"):
        return _couple_densities(ssm, t, xp_a, xp_b)
    with dated(t, "coupled_transition"):
        pair = ssm.coupled_transition(t, xp_a, xp_b)
    sides = [np.asarray(x) for x in pair] if np.iterable(pair) else []
    if len(sides) != 2 or any(x.shape != xp_a.shape for x in sides):
        raise ValueError(
            f"At t={t}, coupled_transition must return (x_a, x_b), two arrays shaped "
            f"like its arguments, {xp_a.shape}."
        )
    return sides[0], sides[1]


def _couple_densities(
    ssm: Any, t: int, xp_a: Array, xp_b: Array
) -> tuple[Array, Array]:
    def law(xp: Array) -> Any:
        return methods.transition(ssm, t, xp)

    def retry(waiting: Array) -> tuple[Any, Any, Array]:
        pair = waiting.repeat(_BATCH // len(waiting) + 1)
        return law(xp_a[pair]), law(xp_b[pair]), pair

    try:
        with dated(t, "the coupling of PX"):
            return couple_by_rejection(law(xp_a), law(xp_b), len(xp_a), retry)
    except NotImplementedError as error:
        raise NoDensityError(
            "A coupled filter needs a way to make two transitions meet, and this model "
            "has no density to build one from. Give it a method coupled_transition(t, "
            "xp_a, xp_b), or derive it from pb.DiffusionModel."
        ) from error


class MeetingRates(NamedTuple):
    """How often each pair met, and how often it roughly could have.

    Attributes
    ----------
    achieved : (n,) array
        The share of simulations in which the pair met.
    gaussian_limit : (n,) array
        One minus the total variation between Gaussian fits of the two transitions.
    """

    achieved: Array
    gaussian_limit: Array


def meeting_rates(
    ssm: Any,
    t: int,
    xp_a: ArrayLike,
    xp_b: ArrayLike,
    nsim: int = 2000,
    rng: Seed = None,
) -> MeetingRates:
    """Set a coupling's meeting rate beside the best that Gaussians would allow.

    This is the paper's rule of thumb. If the two are close, a better coupling will
    not help. The limit is rough for transitions that are far from Gaussian.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
    t : int
        The time to move to.
    xp_a, xp_b : (n,) or (n, d) arrays
        The starting states of `n` pairs.
    nsim : int
        Simulations a pair.
    rng : int or numpy.random.Generator, optional

    Returns
    -------
    MeetingRates
        With fields ``achieved`` and ``gaussian_limit``.
    """
    xp_a, xp_b, nsim = np.atleast_1d(xp_a), np.atleast_1d(xp_b), count("nsim", nsim)
    dim = methods.transition(ssm, 0, None).dim
    shape = (dim,) if dim > 1 else xp_a.shape[1:]
    if xp_a.shape != xp_b.shape or xp_a.shape[1:] != shape:
        raise ValueError(
            f"xp_a and xp_b must each hold one state of shape {shape} a row; they have "
            f"shapes {xp_a.shape} and {xp_b.shape}."
        )
    require_memory(16 * nsim * xp_a[0].nbytes, f"nsim={nsim}", "Lower nsim.")
    rates = np.empty((2, len(xp_a)))
    with global_stream(rng):
        for i in range(len(xp_a)):
            rows = np.full(nsim, i)
            x_a, x_b = couple_transitions(ssm, t, xp_a[rows], xp_b[rows])
            rates[0, i] = same_states(x_a, x_b).mean()
            rates[1, i] = _gaussian_overlap(coordinates(x_a), coordinates(x_b))
    return MeetingRates(*rates)


def _gaussian_overlap(x_a: Array, x_b: Array) -> float:
    x_a, x_b = (x[np.isfinite(x).all(axis=1)] for x in (x_a, x_b))
    n, d = min(len(x_a), len(x_b)), x_a.shape[1]
    if n <= d:
        raise ValueError("Too few finite simulations to fit a Gaussian. Raise nsim.")
    spread = np.concatenate([x_a, x_b]).std(axis=0)
    spread[spread == 0] = 1.0
    ridge = 1e-8 * np.eye(d)  # for coordinates that have no noise
    fit_a, fit_b = (
        stats.multivariate_normal(z.mean(axis=0), np.cov(z.T) + ridge)
        for z in (x_a / spread, x_b / spread)
    )
    z = fit_a.rvs(n).reshape(n, d)
    return float(np.exp(np.minimum(fit_b.logpdf(z) - fit_a.logpdf(z), 0.0)).mean())
