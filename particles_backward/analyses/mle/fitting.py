"""Maximum likelihood, with standard errors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.arrays import Array
from ...base.interfaces import ModelClass
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import held_warnings, release, warn
from ...filters.feynman_kac import Bootstrap
from ...reading.calls import methods
from ...reading.calls.joint import INVALID
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import Series
from ...reading.laws.parameters import density_family
from ...results.fit import Fit, Maximum
from ..parallel.units import map_units, new_seed
from ..parameters.likelihood import best_filters, plain_filters
from ..parameters.space import Space, read_start
from .bounds import with_implied_bounds
from .likelihood import FINELY, Likelihood
from .scores import Scores
from .search import SCORES, Found, Search

# The log-likelihood that is reported has this error, if so many runs can give it, each
# with at least so many particles.
_LOGLIK_ERROR, _LAST_RUNS, _LAST_N = 0.05, (4, 24), 500

# A Monte Carlo error of more standard errors than this is warned of. So is a variance
# of the log-likelihood above the second figure, since that biases the estimates.
_IMPRECISE, _NOISY = 0.1, 1.0


def fit(
    Model: ModelClass,
    theta0: Mapping[str, Any],
    data: Any,
    bounds: Mapping[str, Any] | None = None,
    *,
    n_jobs: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Fit:
    """Estimate a model's parameters by maximum likelihood.

    It takes any model that can be filtered, simulators included. SciPy's optimisers
    come near the maximum, and a quadratic that is fitted there gives the estimates and
    their standard errors. The result is ``converged`` only if the likelihood's own
    values bear that quadratic out.

    Parameters
    ----------
    Model : class or function
        ``Model(**theta)`` builds the state-space model.
    theta0 : dict
        A starting number or array for each parameter to estimate.
    data : as for `Bootstrap`, or a `Panel`
    bounds : dict, optional
        ``(low, high)`` by name, with None for no bound. A parameter gets the bound 0, 1
        or -1 by itself if the model is invalid beyond it, as with a negative scale.
    n_jobs : int, optional
        As for `replicate`. Only a large panel uses workers.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Fit
        With ``theta``, ``stderr``, ``cov``, ``loglik``, ``aic`` and ``model``.
    """
    space, u = read_start(Model, theta0, bounds)
    units, generator = read_units(data), make_rng(rng)
    with global_stream(generator), bar(None, "Fitting", progress) as advance:
        space.check(u, units)
        with held_warnings() as held, np.errstate(all="ignore"):
            map_units(partial(_require_likelihood, space, u), units, new_seed(), n_jobs)
            space, u = with_implied_bounds(space, u, max(units.values(), key=len))
            search = Search(Likelihood(space, units, generator, n_jobs, advance), u)
            found = search.run()
            maximum = _maximum(found)
            if found.method == SCORES:  # they are only as good as the paths
                Scores(found.surface).review(maximum.u)
        release(held)
    model = space.model(maximum.u)
    source = data if isinstance(data, Panel) else Bootstrap(model, units[None])
    result = Fit(space, maximum, np.array(search.trail), model, source)
    _report(result, space, found)
    return result


def _require_likelihood(space: Space, u: Array, data: Series) -> None:
    """Raise unless the model is valid at the start, and can give the data."""
    start = ", ".join(f"{k}={v}" for k, v in space.named(space.natural(u)).items())
    try:
        filters = plain_filters(space, u, data)
    except INVALID as error:
        raise ValueError(
            f"The model is not valid at the start, {start}: {error}"
        ) from error
    if filters.run(u, 100)[1]:
        return
    filters = best_filters(space, u, data)
    if any(filters.run(u, N)[1] for N in (2000, FINELY.most(len(data)))):
        return
    if type(filters.fault) is ZeroDivisionError and _is_seen_exactly(filters.like):
        raise ValueError(
            "PY has a Dirac part, and no particle hits those observations exactly. "
            "Give it a little noise, such as a Normal law of a tiny scale. A quantity "
            "that is known at all times can be an input of the model, and no state."
        )
    raise ValueError(
        f"The likelihood is zero at the start, {start}. Start where the model can give "
        f"these data. {filters.fault or ''}"
    )


def _is_seen_exactly(fk: Bootstrap) -> bool:
    law = methods.observation(fk.ssm, 0, None, methods.move(fk.ssm, None, 0, None, 2))
    laws = law.dists if density_family(law) is dists.IndepProd else [law]
    return dists.Dirac in map(density_family, laws)


def _maximum(found: Found) -> Maximum:
    frame, surface = found.top.frame, found.surface
    known = np.where(frame.is_identified(), 1.0, np.nan)
    cov, mc_cov = (
        np.outer(known, known) * a
        for a in (frame.axes @ frame.axes.T, found.top.mc_cov)
    )
    steadier = [part._replace(ESSrmin=0.5) for part in surface.parts]
    surface = surface.but(parts=steadier, N=max(surface.N, _LAST_N))
    wanted = surface.variance / _LOGLIK_ERROR**2 / np.sqrt(surface.units)
    runs = [
        surface.renewed().of_parts(frame.u)
        for _ in range(int(np.clip(wanted, *_LAST_RUNS)))
    ]
    loglik = (np.logaddexp.reduce(runs) - np.log(len(runs))).sum()
    return Maximum(frame.u, cov, mc_cov, float(loglik), found.converged, found.method)


def _report(result: Fit, space: Space, found: Found) -> None:
    frame, surface = found.top.frame, found.surface
    bounds = np.where(space.outward(frame.u) < 0, space.low, space.high)
    for k in np.flatnonzero(found.pinned):
        warn(
            f"on the bound of {space.labels[k]}",
            f"The likelihood is highest with {space.labels[k]} on its bound "
            f"{bounds[k]:g}, or too near it to tell. It gets no standard error, and "
            "those of the others take it as fixed. Consider a simpler model, or "
            "pb.sample_posterior.",
        )
    if not found.converged:
        warn(
            "fit not converged",
            "fit has not converged: the likelihood's values do not bear out a maximum "
            "with these standard errors. If it lies where the model stops being valid, "
            "give bounds. Or start again from result.theta; result.plot() shows the "
            "way so far. pb.sample_posterior needs no quadratic top.",
        )
        return
    if (loose := ~frame.is_identified() & ~found.pinned).any():
        names = ", ".join(np.array(space.labels)[loose])
        warn(
            "not identified",
            f"The data do not identify {names}: the likelihood is flat in some "
            "direction, so the estimates are arbitrary and get no standard error. Fix "
            "one such parameter, or give them a prior in pb.sample_posterior. If "
            "regimes have merged or one is unused, the data may hold fewer.",
        )
    variances = np.diag(found.top.mc_cov), (frame.axes**2).sum(axis=1)
    noisy = surface.variance > _NOISY * np.sqrt(surface.units)
    if noisy or np.any(variances[0] > _IMPRECISE**2 * variances[1]):
        warn(
            "noisy likelihood",
            f"The filter's likelihood is noisy even with {surface.N} particles, so the "
            "estimates may be off by more than a tenth of a standard error. Check the "
            "data for outliers with pb.residuals, and allow for them in PY.",
        )
