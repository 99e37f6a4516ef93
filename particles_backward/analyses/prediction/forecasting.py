"""Forecasts: simulate the model onward from its last state."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array, converted, coordinates, floating
from ...base.checks import MOST_TIMES, count, require_memory
from ...base.interfaces import Model, Unit
from ...base.progress import bar
from ...base.sampling import Seed, global_stream
from ...base.warning import held_warnings
from ...filters.feynman_kac import Bootstrap
from ...filters.kalman import kalman_filter
from ...reading.data.panel import in_unit, warn_by_unit, with_inputs
from ...reading.data.series import Series
from ...reading.facts.inputs import Use, check_inputs
from ...results.forecast import Forecast
from ...results.gaussian import GaussianPaths
from ...results.units import ByUnit
from .feedback import Feedback, step
from .origins import Origin, as_the_model_has_them, origins
from .scenarios import Scenario


def forecast(
    result: Any,
    horizon: int,
    M: int = 10_000,
    *,
    inputs: Mapping[Any, Any] | None = None,
    feedback: str | None = None,
    rng: Seed = None,
    progress: bool | None = None,
) -> Forecast | ByUnit[Forecast]:
    """Forecast the states and the observations of the next `horizon` times.

    Parameters
    ----------
    result : object
        A finished filter or `ParticleGibbs`, or the result of `smooth_series`, `fit` or
        `sample_posterior`. The two samplers carry the parameters' uncertainty. The
        first half of a Gibbs chain is left out.
    horizon : int
    M : int
        The number of simulated futures, roughly.
    inputs : dict, optional
        Future rows for attributes that the model indexes by t, by their names. They
        are put after the rows that a copy of the model has, and may have a finer step
        than the data. Pandas objects are matched by date and by column. For a panel, a
        dict of those by unit.
    feedback : str, optional
        The attribute from which the model reads past observations. In the forecast it
        has a last axis for the paths, so that ``self.cases[t - 1]`` and
        ``w @ self.cases[t - 7 : t]`` give each path its own past.
    rng, progress
        As for `smooth`.

    Returns
    -------
    Forecast
        With ``states`` and ``observations``, each a `Trajectories`, and ``plot()``.
        For a panel, a mapping with that of each unit.
    """
    horizon, M = count("horizon", horizon, most=MOST_TIMES), count("M", M)
    require_memory(32.0 * horizon * M, f"{M} futures", "Lower horizon or M.")
    jobs, by = origins(result, M)
    given: Mapping[Unit, Any]
    given = {None: inputs} if by is None else _by_unit(inputs, list(jobs))
    found, warned = {}, {}
    steps = horizon * len(jobs)
    with global_stream(rng), bar(steps, "Forecasting", progress) as advance:
        for name, job in jobs.items():
            with in_unit(name), held_warnings() as warned[name]:
                origin = job()
                _require_room(origin, horizon, len(jobs), feedback is not None)
                tick = _one_step_in(len(origin.starts), advance)
                found[name] = _forecast(origin, horizon, given[name], feedback, tick)
    warn_by_unit(warned)
    return found[None] if by is None else ByUnit(found, by)


def _one_step_in(n: int, advance: Callable[[int], object]) -> Callable[[], object]:
    """Return what advances a bar at every n-th call, since `n` models share a time."""
    calls = itertools.count(1)
    return lambda: advance(int(next(calls) % n == 0))


def _require_room(origin: Origin, horizon: int, units: int, feedback: bool) -> None:
    """All units keep their futures. With feedback, one at a time has its past too."""
    rows = 4.0 * horizon * units + len(origin.data) * feedback
    size = rows * sum(x.nbytes for _, x in origin.starts)
    require_memory(size, f"A horizon of {horizon}", "Lower horizon or M.")


def _by_unit(inputs: Any, names: list[Unit]) -> Mapping[Unit, Any]:
    if inputs is None:
        return dict.fromkeys(names)
    if not isinstance(inputs, Mapping) or set(inputs) != set(names):
        raise ValueError(
            "For a panel, inputs must be a dict with an entry for each unit, as in "
            f'{{{names[0]!r}: {{"u": future_values}}, ...}}.'
        )
    return inputs


def _forecast(
    origin: Origin,
    horizon: int,
    inputs: Any,
    feedback: str | None,
    tick: Callable[[], object],
) -> Forecast:
    starts, past, data = origin
    times = range(len(data), len(data) + horizon)
    starts = as_the_model_has_them(starts, len(data))
    first = starts[0][0]
    scenario = Scenario(first, {} if inputs is None else inputs, data, times)
    loop = None if feedback is None else Feedback(first, feedback, data.values, times)
    _check(*starts[0], scenario, loop, times)
    runs = []
    for model, x in starts:
        model = with_inputs(model, scenario.inputs_of(model))
        runs.append(_simulate(model, x, times, loop, tick))
    states, observations = (np.concatenate(parts, axis=1) for parts in zip(*runs))
    if observations.shape[2:] == (1,):
        observations = observations[..., 0]
    found = Forecast(states, observations, past, data.part(), scenario.labels(first))
    if isinstance(past, GaussianPaths) and loop is None:
        _make_exact(found, with_inputs(first, scenario.inputs_of(first)), data)
    return found


def _make_exact(found: Forecast, model: Model, data: Series) -> None:
    """Give a linear model's forecast the laws of Kalman's filter, run over gaps."""
    T, values = len(data), converted(data.values, floating(data.values.dtype))
    gaps = np.full((len(found.states), *values.shape[1:]), np.nan, values.dtype)
    if pf := kalman_filter(Bootstrap(model, Series(np.concatenate([values, gaps])))):
        _, predicted, spread, _, mean = (each[T:] for each in pf.steps)
        found.make_exact((mean, pf.filtered(1)[1][T:]), (predicted, spread))


def _check(
    model: Model, x: Array, scenario: Scenario, loop: Feedback | None, times: range
) -> None:
    """Raise unless the inputs and the feedback take effect, and in time."""
    inputs = scenario.inputs_of(model) | (loop.sample(model) if loop else {})
    if inputs:
        check_inputs(model, {None: Use(inputs, times)})
        scenario.check(model, inputs, x)


def _simulate(
    model: Model,
    x: Array,
    times: range,
    loop: Feedback | None,
    tick: Callable[[], object],
) -> tuple[Array, Array]:
    states, observations = [], []
    if loop:
        loop.start(model, len(x))
    for t in times:
        try:
            x, y = loop.step(t, x) if loop else step(model, t, x)
        except LookupError as error:
            raise ValueError(
                f"The model's inputs end before the horizon: they do not reach t={t}. "
                'Pass their future rows as inputs={"name": rows}, or feedback="name" '
                f"if they are past observations, or lower the horizon to {t - times[0]}"
                f". {error}"
            ) from error
        if np.isnan(coordinates(x)).any() or np.isnan(coordinates(y)).any():
            raise ValueError(
                f"At t={t} the forecast holds NaN. Check that the model, and any "
                "inputs that it takes, are defined up to the horizon."
            )
        states.append(x)
        observations.append(y)
        tick()
    return np.array(states), np.array(observations)
