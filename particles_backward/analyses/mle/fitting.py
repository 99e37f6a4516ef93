"""Maximum likelihood, with standard errors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import ModelClass, Unit
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import held_warnings, release, warn
from ...filters.feynman_kac import Bootstrap
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import Series
from ...results.fit import Fit, Maximum
from ..parallel.units import map_units, new_seed
from ..parameters.space import read_start
from .problem import Problem
from .profiling import profile
from .search import Found, Search
from .start import constrained, require_likelihood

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

    It takes any model that can be filtered, simulators included. An exact or smooth
    likelihood is maximised by SciPy, and a noisy one through a regression on its
    values. A standard error is NaN unless those values bear it out, and the result is
    ``converged`` if all do. After Ctrl-C, the exception's ``fit`` is the best so far.

    Parameters
    ----------
    Model : class or function
        ``Model(**theta)`` builds the state-space model.
    theta0 : dict
        A starting number or array for each parameter to estimate.
    data : as for `Bootstrap`, or a `Panel`
    bounds : dict, optional
        By name: ``(low, high)``, with None for no bound; ``"chances"``, for a vector or
        rows that add up to 1; or ``"covariance"``. A parameter gets either of the last
        two, or the bound 0, 1 or -1, by itself if the model is invalid without it.
    n_jobs : int, optional
        As for `replicate`. Only a large panel uses workers.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Fit
        With ``theta``, ``stderr``, ``cov``, ``loglik``, ``aic``, ``model`` and
        ``profile(name)``.

    Raises
    ------
    ValueError
        If the likelihood is zero at the start, or rises without limit.
    """
    space, u = read_start(Model, theta0, bounds)
    generator = make_rng(rng)
    with global_stream(generator), bar(None, "Fitting", progress) as advance:
        units = read_units(data := space.read(u, data))
        with held_warnings() as held, np.errstate(all="ignore"):
            map_units(partial(require_likelihood, space, u), units, new_seed(), n_jobs)
            space, u = constrained(space, u, max(units.values(), key=len))
            search = Search(Problem(space, u, units, generator, n_jobs, advance), u)
            try:
                maximum = _maximum(found := search.run())
            except KeyboardInterrupt as interrupt:
                so_far = _result(search, _interrupted(search), data, units)
                interrupt.fit = so_far  # type: ignore[attr-defined]
                raise
        release(held)
    _report(found)
    return _result(search, maximum, data, units)


def _maximum(found: Found) -> Maximum:
    """Return its figures. Errors that have not passed the check are NaN."""
    frame, mc_cov, _ = found.estimate
    known = np.where(frame.is_identified() & found.passed, 1.0, np.nan)
    cov, mc_cov = (
        np.outer(known, known) * a for a in (frame.axes @ frame.axes.T, mc_cov)
    )
    loglik, error = found.loglik.precise(frame.u)
    return Maximum(frame.u, cov, mc_cov, loglik, found.converged, found.method, error)


def _interrupted(search: Search) -> Maximum:
    """Return the last point, with a filter's value there if there was one."""
    u = search.trail[-1]
    value = search.problem.ledger.values.get(u.tobytes(), np.nan)
    unknown = np.full((len(u), len(u)), np.nan)
    return Maximum(u, unknown, unknown, value, False, "an interrupted search")


def _result(search: Search, top: Maximum, data: Any, units: dict[Unit, Series]) -> Fit:
    space, model = search.space, search.space.model(top.u)
    source = data if isinstance(data, Panel) else Bootstrap(model, units[None])
    profiler = partial(profile, space, top)
    return Fit(space, top, np.array(search.trail), model, source, profiler)


def _listed(labels: Array) -> str:
    return ", ".join(dict.fromkeys(labels))


def _report(found: Found) -> None:
    """Warn of whatever is amiss with the end of a search."""
    (frame, mc_cov, _), loglik = found.estimate, found.loglik
    space = loglik.space
    labels, ends = (
        np.array(space.labels),
        np.where(space.outward(frame.u) < 0, space.low, space.high),
    )
    for name, end in dict(zip(labels[found.pinned], ends[found.pinned])).items():
        where = f"{end:g}, or too near it to tell. It gets no standard error, and those"
        if name in space.matrices:
            where = "of a zero chance or a singular matrix. The standard errors"
        warn(
            f"on the bound of {name}",
            f"The likelihood is highest with {name} on its bound {where} of the rest "
            "take it as fixed. Consider a simpler model, or result.profile(name).",
        )
    if not found.converged:
        warn(
            "fit not converged",
            "fit has not converged: the likelihood's values do not bear out a "
            f"quadratic maximum in {_listed(labels[~found.passed])}, so there is no "
            "standard error. Start again from result.theta, and see whether the "
            "log-likelihood still rises. If the model stops being valid there, give "
            "bounds. result.profile(name) and pb.sample_posterior give intervals "
            "without a quadratic.",
        )
        return
    if (loose := ~frame.is_identified() & ~found.pinned).any():
        warn(
            "not identified",
            f"The data do not identify {_listed(labels[loose])}: the likelihood is "
            "flat in some direction, so the estimates are arbitrary and get no "
            "standard error. Fix one such parameter, or give them a prior in "
            "pb.sample_posterior. If regimes have merged or one is unused, the data "
            "may hold fewer.",
        )
    is_noisy = loglik.variance > _NOISY * np.sqrt(loglik.units)
    if is_noisy or np.any(np.diag(mc_cov) > (_IMPRECISE * frame.errors) ** 2):
        warn(
            "noisy likelihood",
            f"The filter's likelihood is noisy even with {loglik.N} particles, so the "
            "estimates may be off by more than a tenth of a standard error: see "
            "mc_stderr. Check the data for outliers with pb.residuals.",
        )
