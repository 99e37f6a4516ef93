"""The inputs of a model for the times after the data."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels, Model
from ...reading.data.align import align, by_name, columns_of, require_rows
from ...reading.data.cells import first_culprit, is_pandas, is_text
from ...reading.data.clocks import RowNumbers
from ...reading.data.panel import with_inputs
from ...reading.data.series import Series, has_own_gaps
from ...reading.data.times import gaps_per_unit
from ...reading.facts.trials import differ, outcome, reads_rows_from, unlike
from ...reading.laws.substeps import count_substeps, read_gaps


class Scenario:
    """Rows of `inputs` for some `times` after the `data`."""

    def __init__(self, model: Model, inputs: Any, data: Series, times: range) -> None:
        if not isinstance(inputs, Mapping):
            raise TypeError(
                'inputs must be a dict by attribute, such as {"u": future_values}, not '
                f"a {type(inputs).__name__}."
            )
        self.data, self.times, self.timetable = data, times, data.timetable()
        self.future: dict[str, Array] = {}
        self.own_step: list[str] = []  # those with no row for each time
        self.dated: list[str] = []  # those that were placed by their labels
        for name, value in inputs.items():
            past = _past(model, name)
            if name != "dt" and len(past) not in (times.start - 1, times.start):
                self.own_step.append(name)
            self.future[name] = np.asarray(self._lined_up(name, value, past))
            self._check_rows(name, np.asarray(past))
            if name == "dt" and count_substeps(model):
                read_gaps(self.future[name][: len(times)])

    def labels(self, model: Model) -> Labels | None:
        """Return those of the forecast's times; None if there is no telling them."""
        table, (T, stop) = self.timetable, (self.times.start, self.times.stop)
        if self.data.index is None or table.times.like is None:
            return None
        model = with_inputs(model, self.inputs_of(model))
        if has_own_gaps(model) and not isinstance(table.clock, RowNumbers):
            dt, at = np.asarray(model.dt), table.times.at[:T]
            if (rate := gaps_per_unit(dt[: T - 1], at)) and len(dt) >= stop - 1:
                return (
                    table.times[T - 1 : T]
                    .after(np.cumsum(dt[T - 1 : stop - 1]) / rate)
                    .index
                )
        longer = table.reaching(stop)
        return None if longer is None else longer.times[T:stop].index

    def inputs_of(self, model: Model) -> dict[str, Any]:
        """Return a model's attributes, with the future rows after their own."""
        return {k: _joined(_past(model, k), rows) for k, rows in self.future.items()}

    def check(self, model: Model, inputs: dict[str, Any], x: Array) -> None:
        """Raise unless those with a step of their own span the forecast's times.

        Only the model knows which rows belong to a time, so it is tried on others.
        """
        if not self.own_step:
            return
        whole, last = with_inputs(model, inputs), self.times[-1]
        for name in self.own_step:
            if len(rows := _past(model, name)) > self.times.start:
                self._require_in_time(whole, name, len(rows), x)
        usual = outcome(whole, last, x)
        longer = {}
        for name in self.own_step:
            longer[name] = _joined(inputs[name], unlike(np.asarray(inputs[name])))
        # A slice or an interpolation that runs off the end gives no error.
        if usual is not None and differ(
            usual, outcome(with_inputs(whole, longer), last, x)
        ):
            raise ValueError(
                f"The input {' or '.join(map(repr, self.own_step))} ends before the "
                f"horizon: at t={last} the model would read more rows. Pass more, or "
                "lower the horizon."
            )

    def _require_in_time(self, whole: Model, name: str, n: int, x: Array) -> None:
        """Raise if the `n` rows that the model had reach beyond the data."""
        T, rows = self.times.start, np.asarray(getattr(whole, name))
        past = with_inputs(whole, {name: rows[:n]})
        other = with_inputs(whole, {name: np.concatenate([unlike(rows[:n]), rows[n:]])})
        # The last row may be that of the last observation's moment, and not yet read.
        is_used_up = reads_rows_from(past, name, n - 2, T - 1, x)
        # A model with few sub-steps passes over some rows.
        is_left_behind = not differ(outcome(whole, T, x), outcome(other, T, x))
        goes_on = reads_rows_from(whole, name, n, T, x)
        if not (goes_on and (is_used_up or is_left_behind)):
            raise _too_late(name, n, T)

    def _lined_up(self, name: str, value: Any, past: Any) -> Any:
        """Return the rows of an input that follow its `past` ones."""
        columns, have = columns_of(past), len(past)
        columns = self.data.input_columns.get(name) if columns is None else columns
        value = by_name(value, columns, f"the input {name!r}")
        if name == "dt" and have >= self.times.start:
            raise _too_late(name, have, self.times.start)
        values, rows, self.timetable, own_step = align(
            name, value, self.timetable, self.times, have, name in self.own_step
        )
        self.dated += [name] * (rows is not None)
        if rows is None or own_step:
            return values
        wanted = have + np.arange(len(self.times))
        require_rows(name, rows, wanted, self.timetable)
        return values[(rows >= have) & (rows - have == np.cumsum(rows >= have) - 1)]

    def _check_rows(self, name: str, past: Array) -> None:
        future = self.future[name]
        shape = (len(self.times), *past.shape[1:])
        least = 1 if name in self.own_step else shape[0]
        if future.shape[1:] != shape[1:] or not future.ndim or len(future) < least:
            raise ValueError(
                f"The input {name!r} has shape {future.shape}. Pass a row for each "
                f"time of the forecast, and none for the data's: shape {shape}."
            )
        if is_text(future) and not is_text(past):
            raise TypeError(
                f"The input {name!r} is text{first_culprit(future, None)}. Convert it "
                "(pandas.to_numeric), and fill in what is missing."
            )
        has_room = len(future) >= len(past) + len(self.times) and name not in self.dated
        if (
            has_room
            and np.any(past != past[:1])
            and np.array_equal(future[: len(past)], past)
        ):
            raise ValueError(
                f"The input {name!r} starts with the {len(past)} rows that the model "
                "has. Pass only those that follow. If the future does repeat them, "
                "give the rows their dates, or pass no more than the horizon needs."
            )


def by_time(model: Model, name: Any, keyword: str) -> Any:
    """Return an attribute that has rows by time, which the argument `keyword` names."""

    def is_by_time(value: Any) -> bool:
        return (
            is_pandas(value)
            or isinstance(value, list | tuple)
            or (isinstance(value, np.ndarray) and value.ndim > 0)
        )

    if isinstance(name, str) and is_by_time(value := getattr(model, name, None)):
        return value
    known = [k for k, value in vars(model).items() if is_by_time(value)]
    raise ValueError(
        f"{keyword} names {name!r}, and the model has no array of that name. Name an "
        f"attribute that it indexes by t{f', such as one of {known}' * bool(known)}."
    )


def _past(model: Model, name: str) -> Any:
    """Return a model's rows. A column of gaps ends in one that is not yet known."""
    rows = by_time(model, name, "inputs")
    is_open = name == "dt" and len(rows) and np.isnan(np.asarray(rows)[-1]).all()
    return rows[:-1] if is_open else rows


def _too_late(name: str, rows: int, T: int) -> ValueError:
    return ValueError(
        f"The model's {name} has {rows} rows, which reach beyond the {T} times of the "
        f"data, so new ones would come too late. Cut {name} where the data end, or "
        "leave it out of inputs."
    )


def _joined(past: Any, future: Array) -> Any:
    """Return both in the type of the first."""
    if is_pandas(past):
        import pandas as pd

        # The model may look rows up by their numbers, which need not start at 0.
        is_numbered = past.index.dtype.kind in "iu" and len(past) > 0
        first = past.index.max() + 1 if is_numbered else 0
        columns = {"columns": past.columns} if past.ndim > 1 else {}
        more = type(past)(future, range(first, first + len(future)), **columns)
        return pd.concat([past, more], ignore_index=not is_numbered)
    if isinstance(past, np.ndarray):
        return np.concatenate([past, future])
    return type(past)([*past, *future.tolist()])
