"""Smooth a series in one call, by the filter and the kernel that suit it."""

import numbers
import re
from functools import partial
from typing import Any

import numpy as np

from ...base.checks import MOST_COORDINATES, count
from ...base.interfaces import Model, Unit
from ...base.sampling import Seed, global_stream, new_key
from ...base.warning import held_warnings, refusal, release
from ...filters.exact import exact_filter
from ...filters.feynman_kac import Bootstrap
from ...filters.kalman import kalman_filter
from ...reading.data.panel import Panel, with_inputs
from ...reading.data.series import Series, series_of
from ...reading.facts.inputs import read_panel_for
from ...results.trajectories import Trajectories
from ...results.units import PanelPaths
from ...smoothers.diagnostics.coalescence import Wording, check_coalescence, coalescence
from ...tracing import reusing_traces
from ..parallel.units import map_units, new_seed
from .choice import choose_filter
from .filtering import filter_series
from .rounds import Rounds, paths_for
from .runs import run_exact, run_filter, run_kalman, run_smoother
from .unseen import missed_shift
from .verdict import describe, judge

_TOLERANCE = 0.1


def smooth_series(
    ssm: Model,
    data: Any,
    N: int = 1000,
    tolerance: float | None = _TOLERANCE,
    *,
    n_jobs: int | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Any:
    """Draw smoothed trajectories, by the method that suits the model and the data.

    It looks for every mode that matters, and steers a filter through all of them. Where
    that cannot help, the filter is guided, plain or coupled. Independent runs are
    compared, with more particles until they agree. If whole paths would take too long
    for that, each coordinate is weighed over a lag. A model that is linear, or has few
    states, is smoothed exactly, and a linear part is integrated out where that helps.
    ``print(paths.diagnostics)`` says what was done, and why.

    Parameters
    ----------
    ssm : particles.state_space_models.StateSpaceModel
    data : as for `Bootstrap`, or a `Panel`
    N : int
        The number of trajectories. The first runs have twice as many particles in all.
    tolerance : float or None
        The root mean square Monte Carlo error that the means may have, in posterior
        standard deviations. With None there is one run of N particles, and no check.
    n_jobs : int, optional
        As for `replicate`. Only a large panel uses workers.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Trajectories
        With ``loglik``, ``method``, ``lags``, ``mc_stderr`` and ``loglik_stderr``. For
        a panel, a mapping with those of each unit.

    Raises
    ------
    RuntimeError
        If after some tens of seconds' work the runs are too far apart for their error
        to be measured. Its attribute ``result`` has what was found. An error that is
        known, but over the tolerance, gets a warning instead.
    """
    N = count("N", N)
    tolerance = None if tolerance is None else _read_tolerance(tolerance)
    if not isinstance(data, Panel):
        paths, reason = _smooth(ssm, N, tolerance, data, rng, progress)
        if reason:
            raise refusal(reason, paths)
        return paths
    data = read_panel_for(ssm, data)
    with global_stream(rng):
        job, seed = partial(_smooth, ssm, N, tolerance), new_seed()
        found = map_units(job, data.units, seed, n_jobs, progress)
    panel = PanelPaths({name: paths for name, (paths, _) in found.items()}, data.by)
    return _unless_refused(
        panel, {name: why for name, (_, why) in found.items() if why}
    )


def _unless_refused(panel: PanelPaths, reasons: dict[Unit, str]) -> PanelPaths:
    for name, reason in reasons.items():
        others = f" {len(reasons) - 1} more units have such a fault." * (
            len(reasons) > 1
        )
        raise refusal(f"In unit {name!r}: {reason}{others}", panel)
    return panel


def _smooth(
    ssm: Model,
    N: int,
    tolerance: float | None,
    data: Any,
    rng: Seed = None,
    progress: bool | None = False,
) -> tuple[Trajectories, str | None]:
    """Return the paths, and why they cannot be trusted if they cannot."""
    inputs = data.inputs if isinstance(data, Series) else {}
    plain = Bootstrap(with_inputs(ssm, inputs), data)
    if plain.du > MOST_COORDINATES:
        raise ValueError(
            f"The state of ssm has {plain.du} coordinates, and smooth_series takes at "
            f"most {MOST_COORDINATES}. Smooth its independent parts as a Panel, or run "
            "a filter of your own choice with pb.SMC."
        )
    reason = None
    with global_stream(rng), reusing_traces():
        if (exact := exact_filter(plain)) and np.isfinite(exact.logLt):
            paths = run_exact(exact, N, progress)
        elif kalman := kalman_filter(plain):
            paths = run_kalman(kalman, N, paths_for(N, tolerance or np.inf))
        elif tolerance is None:
            paths = _one_run(plain, N, progress)
        else:
            paths, reason = _checked_runs(plain, N, tolerance, progress)
        paths.filterer = partial(filter_series, N, tolerance or _TOLERANCE, new_key())
    paths.source = plain
    return paths, reason


def _read_tolerance(tolerance: Any) -> float:
    message = (
        "tolerance must be a positive number of posterior standard deviations, or "
        f"None for one unchecked run, not {tolerance!r}."
    )
    if isinstance(tolerance, bool) or not isinstance(tolerance, numbers.Real):
        raise TypeError(message)
    if not 0 < float(tolerance) < np.inf:
        raise ValueError(message)
    return float(tolerance)


def _checked_runs(
    plain: Bootstrap, N: int, tolerance: float, progress: bool | None
) -> tuple[Trajectories, str | None]:
    found = Rounds(plain, N, tolerance, progress).run()
    reason = judge(found, tolerance, plain.time_index)
    release(found.warnings)
    paths = found.pool.paths(N, series_of(plain).part(), found.by_lags)
    paths.diagnostics.notes += (describe(found),)
    if found.choice.has_density and not (reason or found.choice.search):
        reason = missed_shift(plain, np.asarray(paths))
    return paths, reason


def _one_run(plain: Bootstrap, N: int, progress: bool | None) -> Trajectories:
    with held_warnings() as held:
        choice = choose_filter(plain)
        paths = run_smoother(choice, run_filter(choice, N), N, progress).paths
        if paths.method == "plain filter, genealogy":
            _check_variety(paths)

    # Those warnings advise a call to smooth_series, which has been made.
    advice = f"The filter is {choice.name}, since {choice.reason}. Raise N."
    pointer = re.compile(r"(?<=\. )[^.]*pb\.smooth_series.*")
    release(w._replace(message=pointer.sub(lambda _: advice, w.message)) for w in held)
    return paths


def _check_variety(paths: Trajectories) -> None:
    """Warn if paths from the genealogy have coalesced."""
    N = len(paths[0])
    _, shared = coalescence(paths.indices, N)
    cure = "Raise N, or give the model a coupled_transition."
    verdict = Wording("coalesced genealogy", "the paths have degenerated", cure)
    check_coalescence(
        shared, np.full(len(paths), N), N, N, paths.time_index, verdict=verdict
    )
