"""What a forecast goes on from, for each kind of result."""

import math
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import particles
from particles import mcmc
from particles import smc_samplers as ssp

from ...base.arrays import Array, converted, is_whole, same_states, take
from ...base.interfaces import Filter, Model, Unit
from ...base.sampling import global_stream
from ...filters.smc import SMC
from ...reading.calls import methods
from ...reading.data.panel import Panel, read_units, with_inputs
from ...reading.data.series import HoldsSeries, Series, series_of
from ...reading.data.table import as_they_come
from ...reading.facts.placing import read_for
from ...results.draws import Draws
from ...results.fit import Fit
from ...results.report import Diagnostics
from ...results.trajectories import Trajectories
from ...results.units import PanelPaths
from ...smoothers.modes.ffbs import ffbs_genealogy, smooth
from ..series.smoothing import smooth_series

# Particles of the smoother that a fit is forecast from.
_N = 4000

# Draws of a Gibbs sampler that are used, and the paths that are smoothed for each.
_GIBBS_DRAWS, _GIBBS_N = 200, 300


class Origin(NamedTuple):
    """The end of one series."""

    starts: list[tuple[Model, Array]]  # each model, with the last states of its futures
    past: Trajectories | None
    data: Series


def origins(
    result: Any, M: int
) -> tuple[Mapping[Unit, Callable[[], Origin]], Hashable]:
    """Return what finds each unit's origin, and a panel's `by`, or else None."""
    if isinstance(result, Fit):
        source = result.source
        units = read_units(source if isinstance(source, Panel) else series_of(source))
        jobs = {k: partial(_from_model, result.model, v, M) for k, v in units.items()}
        return jobs, source.by if isinstance(source, Panel) else None
    if isinstance(result, Draws):
        paths, models = result.paths, result.path_models()
        each: Mapping[Unit, Trajectories]
        each = paths if isinstance(paths, PanelPaths) else {None: paths}
        units = read_units(result.series)
        jobs = {
            k: partial(_from_draws, each[k], models, v, M) for k, v in units.items()
        }
        return jobs, getattr(paths, "by", None)
    each = result if isinstance(result, PanelPaths) else {None: result}
    if all(isinstance(v, Trajectories) and v.source is not None for v in each.values()):
        jobs = {k: partial(_from_paths, v, M) for k, v in each.items()}
        return jobs, getattr(result, "by", None)
    if isinstance(result, particles.SMC):
        return {None: partial(_from_filter, result, M)}, None
    if isinstance(result, mcmc.ParticleGibbs):
        return {None: partial(_from_gibbs, result, M)}, None
    raise TypeError(
        "forecast takes a finished filter or ParticleGibbs, or the result of "
        f"smooth_series, fit or sample_posterior, not this {type(result).__name__}."
    )


def _from_model(model: Model, data: Series, M: int) -> Origin:
    return _from_paths(smooth_series(model, data, _N, progress=False), M)


def _from_paths(paths: Trajectories, M: int) -> Origin:
    fk, last = paths.source, paths[-1]
    states = take(last, np.arange(M) % len(last))
    starts = [(fk.ssm, states)]
    return Origin(starts, paths, series_of(fk))


def _from_draws(
    past: Trajectories, models: list[Model], data: Series, M: int
) -> Origin:
    each = math.ceil(M / len(models))
    starts = [
        (with_inputs(model, data.inputs), x[None].repeat(each, axis=0))
        for model, x in zip(models, past[-1])
    ]
    return Origin(starts, past, data)


def _from_gibbs(sampler: mcmc.ParticleGibbs, M: int) -> Origin:
    """Smooth anew under some of its later parameters, since it may keep no states."""
    if not hasattr(sampler, "cpu_time"):
        raise ValueError("The sampler has not finished. Call sampler.run() first.")
    if sampler.regenerate_data:
        raise ValueError("With regenerate_data=True, the draws are not of a posterior.")
    later = sampler.chain.theta[sampler.niter // 2 :]
    data = read_for(sampler.ssm_cls(**ssp.rec_to_dict(later[0])), sampler.data)
    thetas = later[:: math.ceil(len(later) / _GIBBS_DRAWS)]
    starts, paths, each = [], [], math.ceil(M / len(thetas))
    for theta in thetas:
        model = sampler.ssm_cls(**ssp.rec_to_dict(theta))
        found = smooth_series(model, data, _GIBBS_N, None, progress=False)
        starts.append((model, take(found[-1], np.arange(each) % _GIBBS_N)))
        paths.append(found[:, :5])
    report = Diagnostics.blank(len(data), data.index)
    past = Trajectories(np.concatenate(paths, axis=1), None, report)
    return Origin(starts, past, data)


def _from_filter(pf: Filter, M: int) -> Origin:
    past = _smoothed_past(pf)
    if isinstance(pf, SMC):
        pf.warn_if_collapsed()
    states = take(pf.X, np.random.choice(len(pf.W), M, p=pf.W))
    is_ours = isinstance(pf.fk, HoldsSeries)
    data = series_of(pf.fk) if is_ours else as_they_come(pf.fk.data)
    data = data if len(data) == pf.t else data.part(slice(pf.t))
    return Origin([(pf.fk.ssm, states)], past, data)


def _smoothed_past(pf: Filter) -> Trajectories | None:
    if not hasattr(pf.fk, "ssm"):
        raise TypeError("forecast needs the state-space model, as fk.ssm.")
    if not pf.fk.done(pf):
        raise ValueError("The filter has not finished. Call pf.run() first.")
    if not pf.wgts.ESS > 0:
        raise ValueError(
            "The filter's weights are all zero, so there is nothing to go on."
        )
    if not isinstance(pf.hist, particles.smoothing.RollingParticleHistory):
        return None
    try:
        return smooth(pf, progress=False)
    except NotImplementedError:  # the past is only for the plot
        return ffbs_genealogy(pf, progress=False)


def as_the_model_has_them(
    starts: list[tuple[Model, Array]], T: int
) -> list[tuple[Model, Array]]:
    """Give back their type to whole numbers in a path that began with a real one."""
    model, last = starts[0]
    may_be_widened = T > 1 and (last.dtype.names or is_whole(last))
    if not (may_be_widened and methods.has_transition(model)):
        return starts
    with global_stream(0):
        first = methods.move(model, None, 0, None, 2)
        dtype = methods.move(model, None, 1, first, 2).dtype
    if dtype == last.dtype:
        return starts
    narrow = [(model, converted(x, dtype)) for model, x in starts]
    exact = all(
        same_states(converted(new, old.dtype), old).all()
        for (_, new), (_, old) in zip(narrow, starts)
    )
    return narrow if exact else starts
