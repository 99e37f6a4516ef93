"""Independent series that share a model."""

import copy
import numbers
from collections.abc import Hashable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np

from ...base.checks import say_where
from ...base.interfaces import Labels, Model, Unit
from ...base.warning import Held, held_warnings
from .labels import by_date, by_name, columns_of, is_finer
from .series import Series, Several, is_pandas, read_series
from .units import check_names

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
        if is_pandas(data):
            data, inputs = _split_table(data, by, inputs)
        elif not isinstance(data, Mapping) or by is not None:
            raise TypeError(
                "Panel takes a dict of series by unit, or a pandas table and in `by` "
                f"its column of units, not a {type(data).__name__}"
                + ("." if by is None else f" and by={by!r}.")
            )
        if not data:
            raise ValueError("The panel has no units.")
        inputs = _read_inputs(inputs, list(data))
        self.units: dict[Unit, Series] = {}
        columns = _first_columns(data.values())
        input_columns = {
            key: _first_columns(each[key] for each in inputs.values())
            for key in next(iter(inputs.values()))
        }
        tables = {k: v for k, v in input_columns.items() if v is not None}
        warned = {}
        for name, series in data.items():
            with in_unit(name), held_warnings() as warned[name]:
                series = by_name(series, columns, "the data")
                self.units[name] = _read_unit(series, inputs[name], tables)
        warn_by_unit(warned)
        check_names(self.units)
        _share_step(list(self.units.values()))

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


def read_input(value: Any) -> Any:
    """Return a copy of an input that a model can index by t."""
    if is_pandas(value):
        rows = value.to_numpy(copy=True)
        if rows.dtype == object:  # numbers may be among pd.NA, or in several types
            rows = np.where(value.isna(), np.nan, rows)
            if all(isinstance(cell, numbers.Real) for cell in rows.flat):
                return np.array(rows.tolist())
        return rows
    return np.array(value) if isinstance(value, np.ndarray) else copy.copy(value)


def _first_columns(tables: Iterable[Any]) -> Labels | None:
    return next((c for c in map(columns_of, tables) if c is not None), None)


def _read_unit(data: Any, inputs: dict[str, Any], columns: dict[str, Labels]) -> Series:
    series = copy.copy(read_series(data))
    matched = {}
    for name, value in inputs.items():
        value = by_name(value, columns.get(name), f"the input {name!r}")
        matched[name] = by_date(value, series.index, name)
    series.inputs = {name: read_input(value) for name, value in matched.items()}
    series.input_columns = columns
    series.finer = tuple(k for k, v in matched.items() if is_finer(v, series.index))
    return series


def _share_step(units: list[Series]) -> None:
    """Let the units of one row, which have no step, take that of the longest."""
    like = max(units, key=len).index
    for series in units:
        if len(series) == 1 and like is not None and series.index is not None:
            series.steps_like = like if like.dtype == series.index.dtype else None


def _split_table(table: Any, by: Hashable, inputs: Any) -> tuple[dict[Any, Any], Any]:
    table = table.to_frame() if table.ndim == 1 else table
    levels = [name for name in table.index.names if name is not None]
    if by not in [*table.columns, *levels]:
        raise ValueError(
            "by must name the column or the index level that holds the units: one of "
            f"{[*table.columns, *levels]}, not {by!r}. For a column for each unit, "
            "pass dict(table)."
        )
    if by in levels:
        table = table.drop(columns=by, errors="ignore")
    else:
        table = table.set_index(by, append=True)
    if (is_blank := table.index.get_level_values(by).isna()).any():
        raise ValueError(
            f"Some rows have no {by!r}, the first being row {is_blank.argmax()}. Drop "
            "totals and empty rows. If a name is written only once for its rows, fill "
            "it in with ffill()."
        )

    named = not (inputs is None or isinstance(inputs, Mapping))
    columns = ([inputs] if isinstance(inputs, str) else list(inputs)) if named else []
    if unknown := [name for name in columns if name not in table.columns]:
        raise ValueError(
            f"inputs names {unknown[0]!r}, which is not among {list(table.columns)}."
        )
    dated = table.index.nlevels > 1 and not _counts_rows(table.index.droplevel(by))
    data, found = {}, {}
    for name, rows in table.groupby(level=by, sort=False, observed=True):
        rows = rows.droplevel(by) if dated else rows.reset_index(drop=True)
        data[name] = rows.drop(columns=columns)
        found[name] = {column: rows[column] for column in columns}
    return data, found if named else inputs


def _counts_rows(index: Labels) -> bool:
    """Tell whether an index merely numbers the rows of the whole table."""
    return index.names == [None] and index.dtype.kind in "iu" and index.is_unique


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
