"""Residuals: how each observation lies in its law, given those before it."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import numpy as np
from scipy import special

from ...base.arrays import coordinates
from ...base.checks import count, require_memory
from ...base.interfaces import FeynmanKac, Model, Unit
from ...base.sampling import Seed, global_stream
from ...base.warning import warn
from ...filters.exact import exact_filter
from ...filters.feynman_kac import Bootstrap
from ...filters.kalman import KalmanFilter, kalman_filter
from ...reading.data.panel import Panel, read_units, with_inputs
from ...reading.data.series import Series, series_of
from ...results.components import BAND
from ...results.display.tables import name_spans
from ...results.draws import Draws
from ...results.fit import Fit
from ...results.residuals import OneStep, PanelResiduals, Residuals
from ...results.trajectories import Trajectories
from ...results.units import PanelPaths
from ..parallel.units import map_units, new_seed
from .clouds import exact_steps, filtered_steps

# The least that a particle takes: a state, a weight, and its tails and draws.
_BYTES_A_PARTICLE = 128.0


def residuals(
    result: Any,
    N: int = 10_000,
    *,
    n_jobs: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Residuals:
    """Check a model against its data, by one-step-ahead residuals.

    A residual is the normal quantile of the chance, given the earlier data, of an
    observation below the one that was made. Under the true model they are independent
    and standard normal. For counts they have a random part. In a linear Gaussian model
    they are Kalman's standardised innovations.

    Parameters
    ----------
    result : object
        That of `smooth_series`, `fit` or `sample_posterior`, for a series or a panel.
        A posterior is checked at the draw that is nearest to its mean.
    N : int
        The number of particles, where there is no exact filter.
    n_jobs, rng, progress
        As for `smooth_series`.

    Returns
    -------
    Residuals
        With ``values``, ``logliks``, ``plot()`` and ``to_pandas()``. It prints as a
        table of tests. Those of a panel can be indexed by unit.
    """
    N, (units, by) = count("N", N), _models_and_data(result)
    require_memory(_BYTES_A_PARTICLE * N, f"{N} particles", "Lower N.")
    with global_stream(rng):
        found = map_units(partial(_of_series, N), units, new_seed(), n_jobs, progress)
    return found[None] if by is None else PanelResiduals(found, by)


def _models_and_data(result: Any) -> tuple[dict[Unit, tuple[Model, Series]], Hashable]:
    """Return those of each unit, and a panel's `by`, or else None."""
    if isinstance(result, Fit | Draws):
        data: FeynmanKac | Series | Panel
        if isinstance(result, Draws):
            model, data = result.central_model(), result.series
        else:
            model, data = result.model, result.source
        data = data if isinstance(data, Panel | Series) else series_of(data)
        units = read_units(data).items()
        pairs = {name: (with_inputs(model, own.inputs), own) for name, own in units}
        return pairs, getattr(data, "by", None)
    each = result if isinstance(result, PanelPaths) else {None: result}
    if not all(
        isinstance(v, Trajectories) and v.source is not None for v in each.values()
    ):
        raise TypeError(
            "residuals takes the result of smooth_series, fit or sample_posterior, not "
            f"this {type(result).__name__}. Pass pb.smooth_series(model, data)."
        )
    pairs = {name: (v.source.ssm, series_of(v.source)) for name, v in each.items()}
    return pairs, getattr(result, "by", None)


def _kalman_steps(pf: KalmanFilter, data: Series) -> OneStep | None:
    """Return the innovations, unless a column with data has a law of another kind."""
    logliks, mean, sd, z, _ = pf.steps
    if (np.isnan(z) != np.isnan(coordinates(data.values))).any():
        return None
    bands = mean[:, None] + special.ndtri([0.5, *BAND])[:, None] * sd[:, None]
    return OneStep(z, 0 * z, bands, logliks, np.zeros(len(z), bool))


def _of_series(N: int, unit: tuple[Model, Series]) -> Residuals:
    ssm, data = unit
    with np.errstate(all="ignore"):
        kalman = kalman_filter(fk := Bootstrap(ssm, data))
        if found := kalman and _kalman_steps(kalman, data):
            method = "Kalman's filter"
        elif (pf := exact_filter(fk)) and np.isfinite(pf.logLt):
            found, method = exact_steps(pf, data, N), "the exact filter"
        else:
            found, method = filtered_steps(ssm, data, N), "particle filters"
    if len(times := np.flatnonzero(found.unreliable)):
        warn(
            "unreliable residuals",
            f"The one-step laws at {len(times)} of {len(data)} times are not reliable, "
            f"most around {name_spans(data.index, times, np.ones(len(times)))}. "
            "Filters disagree there, as they do at an observation far out in its law. "
            "The result marks them as unreliable. Raise N to learn more of them.",
        )
    return Residuals(found, data, method)
