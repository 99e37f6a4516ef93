"""Maximum likelihood, with standard errors."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ...base.interfaces import ModelClass, Unit
from ...base.progress import bar
from ...base.sampling import Seed, global_stream, make_rng
from ...base.warning import held_warnings, release
from ...filters.feynman_kac import Bootstrap
from ...reading.data.panel import Panel, read_units
from ...reading.data.series import Series
from ...results.fit import Fit, Maximum
from ..parallel.units import map_units, new_seed
from ..parameters.space import read_start
from .bounds import with_implied_bounds
from .likelihood import Likelihood
from .outcome import maximum_of, report
from .profiling import profile
from .ridge import along_its_ridge
from .scores import Scores
from .search import SCORES, Search
from .start import require_likelihood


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

    It takes any model that can be filtered, simulators included. A search in a trust
    region climbs to the maximum, and a quadratic that is fitted there gives the
    standard errors. The result is ``converged`` only if the likelihood's own values
    bear that quadratic out. After Ctrl-C, the exception's ``fit`` is the best so far.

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
        With ``theta``, ``stderr``, ``cov``, ``loglik``, ``aic``, ``model`` and
        ``profile(name)``.
    """
    space, u = read_start(Model, theta0, bounds)
    generator = make_rng(rng)
    with global_stream(generator), bar(None, "Fitting", progress) as advance:
        units = read_units(data := space.read(u, data))
        with held_warnings() as held, np.errstate(all="ignore"):
            map_units(partial(require_likelihood, space, u), units, new_seed(), n_jobs)
            space, u = with_implied_bounds(space, u, max(units.values(), key=len))
            search = Search(Likelihood(space, u, units, generator, n_jobs, advance), u)
            try:
                found = search.run()
                if found.curving is not None:
                    found = along_its_ridge(search.likelihood, found, found.curving)
                maximum = maximum_of(found)
                if found.method == SCORES:  # they are only as good as the paths
                    Scores(found.surface).review(maximum.u)
            except KeyboardInterrupt as interrupt:
                so_far = _result(search, _interrupted(search), data, units)
                interrupt.fit = so_far  # type: ignore[attr-defined]
                raise
        release(held)
    report(found)
    return _result(search, maximum, data, units)


def _interrupted(search: Search) -> Maximum:
    """Return the last point, with a filter's value there if there was one."""
    u, seen = search.trail[-1], search.likelihood.ledger.seen
    values = [value for value, at in seen if np.array_equal(at, u)] or [np.nan]
    unknown = np.full((len(u), len(u)), np.nan)
    return Maximum(u, unknown, unknown, values[-1], False, "an interrupted search")


def _result(search: Search, top: Maximum, data: Any, units: dict[Unit, Series]) -> Fit:
    space, model = search.space, search.space.model(top.u)
    source = data if isinstance(data, Panel) else Bootstrap(model, units[None])
    profiler = partial(profile, space, top)
    return Fit(space, top, np.array(search.trail), model, source, profiler)
