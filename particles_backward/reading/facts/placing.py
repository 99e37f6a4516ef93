"""Read data for a model, whose own arrays must never slip against their rows.

Those go by t, and follow the rows as they were given. So rows are sorted, dropped or
put in only for a model that is proved to be the same at all times, but for the inputs
that move with them.
"""

import inspect
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Model
from ...tracing import KEY, Noise, Untraceable, codes_in, never_names_t, trace
from ..calls import methods, simulation
from ..calls.joint import TRIAL_FAULTS
from ..data.cells import is_pandas
from ..data.panel import with_inputs
from ..data.series import Series, has_own_gaps
from ..data.table import read_series
from ..data.times import AS_THEY_COME
from ..laws.substeps import count_substeps, substeps_over, take_substep
from .trials import trial

# A time that no array of the model's own reaches.
_FAR = 2**24


def read_for(model: Model, data: Any) -> Series:
    """Return the series of some data, or raise if the model would misread its rows."""
    if isinstance(data, Series):  # whoever read that has checked it
        return data
    series = read_series(data, has_own_gaps(model))
    require_even(model, series)
    require_no_slip(model, series)
    return series


def require_even(model: Model, series: Series) -> None:
    """Raise if the times are uneven, and a simulator has one dt for them all."""
    is_one_dt = count_substeps(model) and not has_own_gaps(model)
    if is_one_dt and len(series) > 2 and not series.clock.is_even:
        times = series.timetable().times[: len(series)]
        steps = np.diff(times.at)
        short, long = (
            f"from {times.label(k)} to {times.label(k + 1)}"
            for k in (steps.argmin(), steps.argmax())
        )
        unit = "" if times.kind == "numbers" else " / np.timedelta64(1, 'D')"
        raise ValueError(
            f"The data's times are uneven, with steps {short} and {long}, and the "
            "simulator has one dt for all. Give it the gaps in its own unit of time, "
            f"as dt=np.diff(data.index.values){unit}, or a panel such an input. If "
            "each row is one dt after the last, pass the table's to_numpy()."
        )


def require_no_slip(model: Model | None, series: Series) -> None:
    """Raise if rows have moved, and the model may read t for more than its inputs."""
    if not (moved := series.moved):
        return
    if model is None or not is_steady(model, series, series.inputs):
        raise ValueError(
            f"The rows must move, since {moved.cause}. But the model may read t, and "
            f"any array of its own would slip against them. First {moved.cure}, and "
            f"make the model's arrays from that table. {AS_THEY_COME}"
        )


class _Part(NamedTuple):
    """A move or an observation, as `trace` takes it, and its `calls` for each time."""

    func: Callable[..., list[Array]]
    owners: list[Any]
    states: list[Array]
    calls: int = 1


def is_steady(
    model: Model, series: Series, inputs: Collection[str], skips_move: bool = False
) -> bool:
    """Tell whether a model is proved to be the same at all times, but for `inputs`.

    With those held constant, its trace must have the same code and numbers throughout.
    """

    def repeated(row: Array, n: int) -> Array:
        return row.repeat(4 * n, axis=0)  # enough for the times, at any step

    times = range(1, len(series) + 2)  # with one time alone, nothing could differ
    try:
        with trial():
            for func, owners, states, calls in _parts(
                model, series, inputs, repeated, skips_move
            ):
                program = trace(
                    func, owners, substeps_over(times, calls), states
                ).program
                rows = np.hstack([program.spans, program.table]).reshape(len(times), -1)
                if (rows != rows[0]).any():
                    return False
    except (Untraceable, LookupError, NotImplementedError, *TRIAL_FAULTS):
        return False
    return not runs_out(model, series, inputs, skips_move)


def runs_out(
    model: Model, series: Series, inputs: Collection[str], skips_move: bool = False
) -> bool:
    """Tell whether a model looks up t in something finite, other than its `inputs`."""

    def endless(row: Array, n: int) -> Array:
        return np.broadcast_to(row, (_FAR**2, *row.shape[1:]))

    try:
        with trial():
            for func, owners, states, calls in _parts(
                model, series, inputs, endless, skips_move
            ):
                with suppress(NotImplementedError, *TRIAL_FAULTS):
                    func(*owners, _FAR * calls, *states)
    except LookupError:
        return True
    return False


def _parts(
    model: Model,
    series: Series,
    inputs: Collection[str],
    repeat: Callable[[Array, int], Array],
    skips_move: bool,
) -> Iterator[_Part]:
    """Yield those whose code names t. The data and the inputs each `repeat` a row."""
    moves = not (skips_move or all(map(never_names_t, _moves(model))))
    if not moves and never_names_t(model.PY):
        return
    X = methods.move(model, None, 0, None, 8)
    X = simulation.move(model, 1, X) if len(series) > 1 else X
    given = {name: np.asarray(getattr(model, name)) for name in inputs}
    held = {
        k: repeat(_fullest(v), len(v)) for k, v in given.items() if v.ndim and v.size
    }
    model, nsteps = with_inputs(model, held), count_substeps(model)
    if moves:
        yield _Part(_substep if nsteps else _move, [model], [X], nsteps or 1)
    if not never_names_t(model.PY):
        data = Series(repeat(_fullest(series.values), len(series)))
        yield _Part(_observe, [model, data], [X, X])


def _moves(model: Model) -> list[Callable[..., Any]]:
    """Return the user's methods that make a move."""
    if count_substeps(model):
        is_euler = getattr(model, "steps_by_euler", False)
        return [model.drift, model.diffusion] if is_euler else [model.advance]
    has_law = methods.has_transition(model)
    return [model.PX if has_law else getattr(model, "coupled_transition", model.PX)]


def _fullest(rows: Array) -> Array:
    """Return the first of some rows to have the fewest blanks."""
    k = (rows == rows).reshape(len(rows), -1).sum(axis=1).argmax()
    return rows[k : k + 1]


def _move(ssm: Model, t: int, xp: Array) -> list[Array]:
    return [methods.move(ssm, None, t, xp, xp.shape[0], KEY)]


def _substep(ssm: Model, s: int, x: Array) -> list[Array]:
    return [take_substep(ssm, s, x, Noise(x.shape[0], KEY))]


def _observe(ssm: Model, data: Series, t: int, xp: Array, x: Array) -> list[Array]:
    return [methods.log_observation(ssm, data, t, xp, x)]


def require_no_own_rows(
    func: Callable[..., Any], series: Any, what: str, besides: str = ""
) -> None:
    """Raise if rows have moved, and a function of the user's holds as many as came."""
    if not (moved := getattr(series, "moved", None)):
        return
    for name, value in _named_by(func):
        has_rows = isinstance(value, list | tuple) or is_pandas(value)
        has_rows |= isinstance(value, np.ndarray) and value.ndim > 0
        if has_rows and len(value) == moved.given and name != besides:
            raise ValueError(
                f"The rows have moved, since {moved.cause}. But {what} reads {name}, "
                f"whose {moved.given} rows may follow them as they came. First "
                f"{moved.cure}, and make {name} from that table."
            )


def _named_by(func: Callable[..., Any]) -> Iterator[tuple[str, Any]]:
    """Yield the variables that a function names, and the attributes of its object."""
    plain = getattr(func, "__func__", func)
    if inspect.isfunction(plain):
        owner = getattr(func, "__self__", None)
        scope = plain.__globals__ | getattr(owner, "__dict__", {})
        for code in codes_in(plain.__code__):
            yield from ((name, scope[name]) for name in code.co_names if name in scope)
        yield from inspect.getclosurevars(plain).nonlocals.items()
        for name, each in inspect.signature(plain).parameters.items():
            yield name, each.default
