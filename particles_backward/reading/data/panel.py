"""Independent series that share a model."""

import copy
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.checks import say_where
from ...base.interfaces import Labels, Model, Unit
from ...base.warning import Held
from .align import align, by_name, columns_of, require_rows
from .cells import Several, is_pandas, read_data, read_input, without_blank_columns
from .clocks import Clock
from .series import Series
from .table import SortedRows, at_sources, has_times, on_clock, read_series, sorted_rows
from .times import is_row_numbers, read_times
from .units import clocks_of, require_distinct

# A warning names this many more of the units that gave it.
_NAMED = 5


class Panel(Several):
    """Independent series, of any lengths, that share a model's parameters.

    `fit`, `sample_posterior` and `smooth_series` take one as their data. Results are
    then indexed by unit, and ``to_pandas()`` gives a long table.

    Parameters
    ----------
    data : dict or pandas.DataFrame
        Each unit's series by its name, in any form that `Bootstrap` takes. Or a long
        table, with its dates in the index.
    by : label, optional
        The column, or the level of the index, that names the unit in a long table.
    inputs : dict or list, optional
        ``inputs[unit][name]`` becomes an attribute of that unit's copy of the model.
        For a long table, it may be a list of the columns that are inputs. Tables are
        matched by their labels: columns by name, and the rows of inputs by date.

    Attributes
    ----------
    names : list
        Those of the units, in the order of their first rows.
    """

    def __init__(self, data: Any, by: Hashable = None, inputs: Any = None) -> None:
        self.by = "unit" if by is None else by
        spelling = None
        if is_pandas(data):
            data, inputs, spelling = _split_table(data, by, inputs)
        elif not isinstance(data, Mapping) or by is not None:
            raise TypeError(
                "Panel takes a dict of series by unit, or a pandas table and in `by` "
                f"its column of units, not a {type(data).__name__}"
                + ("." if by is None else f" and by={by!r}.")
            )
        if not data:
            raise ValueError("The panel has no units.")
        inputs = _read_inputs(inputs, list(data))
        self.units = _read_units(data, inputs, spelling)
        require_distinct(self.units)

    def without_made_rows(self) -> "Panel":
        """Return it with its given rows alone, for a model that is told their gaps."""
        twin = copy.copy(self)
        twin.units = {name: _as_given(series) for name, series in self.units.items()}
        return twin

    @property
    def names(self) -> list[Unit]:
        """See the class."""
        return list(self.units)

    def __len__(self) -> int:
        return len(self.units)

    def __repr__(self) -> str:
        lengths = list(map(len, self.units.values()))
        ends = map(str, sorted({min(lengths), max(lengths)}))
        return f"Panel({len(self)} units, T={' to '.join(ends)})"


def require_on_clock(series: Series) -> None:
    """Raise for a unit of an older pickle, if its rows were taken in a wrong order."""
    table = series.timetable()
    is_unread = series.index is not None and table.times.like is None
    if is_unread or (table.clock.steps(table.times[:-1], table.times[1:]) != 1).any():
        raise ValueError(
            "An earlier version made this panel, and took rows as they came that are "
            "out of order or leave some out. Make the Panel again from its tables."
        )


def read_units(data: Any) -> dict[Unit, Series]:
    """Return the series of a panel by name. Any other is a lone unit, named None."""
    return data.units if isinstance(data, Panel) else {None: read_series(data)}


def lengths_of(data: Series | Panel) -> list[int]:
    """Return the length of each unit."""
    return list(map(len, read_units(data).values()))


def with_inputs(model: Model, inputs: Mapping[str, Any]) -> Model:
    """Return a copy of a model that has some further attributes, if there are any."""
    if not inputs:
        return model
    set_inputs(twin := copy.copy(model), inputs)
    return twin


def set_inputs(model: Model, inputs: Mapping[str, Any]) -> None:
    """Give them to the model itself."""
    for name in list(getattr(model, "__dict__", ()) if inputs else ()):
        if isinstance(getattr(type(model), name, None), cached_property):
            delattr(model, name)  # it may rest on what an input replaces
    for name, value in inputs.items():
        if type(value) is list and type(getattr(model, name, None)) is np.ndarray:
            value = np.array(value)  # as the methods know it
        setattr(model, name, value)


def name_unit(error: BaseException, name: Unit) -> None:
    """Add to an error the unit in which it arose, and keep its type."""
    where = f"In unit {name!r}"
    if name is not None and where not in str(error):
        say_where(error, where)


@contextmanager
def in_unit(name: Unit) -> Iterator[None]:
    """Have the errors of a block name a unit."""
    try:
        yield
    except Exception as error:
        name_unit(error, name)
        raise


def warn_by_unit(warned: dict[Unit, list[Held]]) -> None:
    """Issue each kind of warning once, in the words of the first unit that gave it."""
    kinds: dict[str, dict[Unit, Held]] = {}
    for name, held in warned.items():
        for warning in held:
            kinds.setdefault(warning.code, {}).setdefault(name, warning)
    for by_unit in kinds.values():
        first, *others = by_unit
        message = by_unit[first].message
        more = f" and {len(others) - _NAMED} more" if len(others) > _NAMED else ""
        if others:
            message += f" Likewise in {', '.join(map(repr, others[:_NAMED]))}{more}."
        if first is not None:
            message = f"In unit {first!r}: {message}"
        by_unit[first]._replace(message=message).issue()


def _first_columns(tables: Iterable[Any]) -> Labels | None:
    return next((c for c in map(columns_of, tables) if c is not None), None)


def _read_units(
    data: Mapping[Unit, Any], inputs: dict[Unit, dict[str, Any]], spelling: str | None
) -> dict[Unit, Series]:
    data = {name: without_blank_columns(table) for name, table in data.items()}
    columns, first = _first_columns(data.values()), next(iter(inputs.values()))
    tables, dated = {}, {}
    for name, table in data.items():
        with in_unit(name):
            tables[name] = by_name(table, columns, "the data")
            if has_times(table):
                dated[name] = sorted_rows(tables[name], spelling)
    clocks = _clocks(dated, first)
    names = {k: _first_columns(each[k] for each in inputs.values()) for k in first}
    units = {}
    for name, table in tables.items():
        with in_unit(name):
            series = on_clock(dated[name], clocks[name]) if name in dated else table
            units[name] = series = copy.copy(read_series(series))
            series.input_columns = {k: v for k, v in names.items() if v is not None}
            series.inputs = {
                key: _lined_up(key, value, series, table)
                for key, value in inputs[name].items()
            }
    return units


def _clocks(dated: dict[Unit, SortedRows], inputs: dict[str, Any]) -> dict[Unit, Clock]:
    if "dt" not in inputs or np.ndim(inputs["dt"]):
        return clocks_of(dated, "dt" in inputs)
    # Each unit is told a step of its own.
    return {name: clocks_of({name: rows}, False)[name] for name, rows in dated.items()}


def _lined_up(name: str, value: Any, series: Series, table: Any) -> Any:
    """Return an input whose rows go with those of a series, made from some `table`."""
    value = by_name(value, series.input_columns.get(name), f"the input {name!r}")
    T, moved = len(series), series.moved
    if is_pandas(value) and not (is_pandas(table) and value.index.equals(table.index)):
        timetable = series.timetable()
        values, rows, _, own_step = align(
            name, value, timetable, range(T), own_step=None
        )
        series.own_step += (name,) * own_step
        if rows is not None:
            return values if own_step else _by_rows(name, values, rows, series)
    values = read_input(value)
    if not np.ndim(values):
        return values
    if not moved:  # empty rows at the end may have been dropped
        return values[:T] if is_pandas(table) and len(values) == len(table) else values
    if len(values) == moved.given:
        return at_sources(np.asarray(values), moved.sources)
    raise ValueError(
        f"The rows must move, since {moved.cause}. The input {name!r} has no dates, "
        f"nor a row for each of the {moved.given}, so it cannot follow them. First "
        f"{moved.cure}, and make the input follow that table."
    )


def _by_rows(name: str, values: Array, rows: Array, series: Series) -> Array:
    """Return an input from the first time on. It may lack those that the data do."""
    T = len(series) - np.array_equal(rows, np.arange(len(series) - 1))  # one a move
    is_given = np.ones(T, bool) if series.moved is None else series.moved.sources >= 0
    require_rows(name, rows, np.flatnonzero(is_given[:T]), series.timetable())
    sources = np.full(rows.max() + 2, -1)
    sources[rows] = np.arange(len(rows))
    return at_sources(values, sources[: T + int(np.argmin(sources[T:] >= 0))])


def _as_given(series: Series) -> Series:
    if not (series.moved and series.has_made_rows):
        return series
    is_given = series.moved.sources >= 0
    part, sources = series.part(is_given), series.moved.sources[is_given]
    is_still = np.array_equal(sources, np.arange(len(sources)))
    part.clock = Clock()
    part.moved = None if is_still else series.moved._replace(sources=sources)
    part.inputs = {
        name: rows[is_given] if np.shape(rows)[:1] == (len(series),) else rows
        for name, rows in series.inputs.items()
    }
    part.input_columns, part.own_step = series.input_columns, series.own_step
    return part


def _split_table(
    table: Any, by: Hashable, inputs: Any
) -> tuple[dict[Unit, Any], Any, str | None]:
    """Return each unit's rows and inputs, and the format of dates that are text."""
    table = table.to_frame() if table.ndim == 1 else table
    levels = [name for name in table.index.names if name is not None]
    if by not in [*table.columns, *levels]:
        if not len(table.columns):
            read_data(table)  # it names the likely cause
        raise ValueError(
            "by must name the column or the index level that holds the units: one of "
            f"{[*table.columns, *levels]}, not {by!r}. For a column for each unit, "
            "pass dict(table)."
        )
    if by in levels:
        table = table.drop(columns=by, errors="ignore")
    else:
        table = table.set_index(by, append=True)
    is_empty = table.isna().all(axis=1).to_numpy()
    if (is_blank := table.index.get_level_values(by).isna() & ~is_empty).any():
        raise ValueError(
            f"Some rows have no {by!r}, the first being row {is_blank.argmax()}. Drop "
            "any totals. If a name is written only once for its rows, fill it in with "
            "ffill()."
        )

    named = not (inputs is None or isinstance(inputs, Mapping))
    columns = ([inputs] if isinstance(inputs, str) else list(inputs)) if named else []
    if unknown := [name for name in columns if name not in table.columns]:
        raise ValueError(
            f"inputs names {unknown[0]!r}, which is not among {list(table.columns)}."
        )
    dated, spelling = table.index.nlevels > 1, None
    if dated and is_row_numbers(times := table.index.droplevel(by)):
        dated = not times.is_unique  # or else they count the whole table
    elif dated:  # one unit may not show the format
        spelling = read_times(times, is_empty)[0].spelling
    data, found = {}, {}
    for name, rows in table.groupby(level=by, sort=False, observed=True):
        rows = rows.droplevel(by) if dated else rows.reset_index(drop=True)
        data[name] = rows.drop(columns=columns)
        found[name] = {column: rows[column] for column in columns}
    return data, found if named else inputs, spelling


def _read_inputs(inputs: Any, names: list[Unit]) -> dict[Unit, dict[str, Any]]:
    if inputs is None:
        return {name: {} for name in names}
    form = 'inputs must be a dict by unit, as in {"north": {"u": values}}'
    if not isinstance(inputs, Mapping):
        raise TypeError(f"{form}, not a {type(inputs).__name__}.")
    for name in set(inputs) ^ set(names):
        fault = "has none for" if name in names else "names the unknown"
        raise ValueError(f"{form}. It {fault} unit {name!r}.")
    found = {}
    for name in names:
        if not hasattr(inputs[name], "items"):
            raise TypeError(f"{form}. Those of unit {name!r} have no names.")
        found[name] = dict(inputs[name].items())
        if found[name].keys() != found[names[0]].keys():
            raise ValueError(
                f"Unit {name!r} has the inputs {list(found[name])}, and unit "
                f"{names[0]!r} has {list(found[names[0]])}. Give all units the same."
            )
    return found
