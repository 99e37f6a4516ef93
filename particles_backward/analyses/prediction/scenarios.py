"""The inputs of a model for the times after the data."""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels, Model
from ...base.warning import warn
from ...reading.data.labels import (
    after_data,
    by_name,
    columns_of,
    from_last_date,
    starts_at_last_date,
)
from ...reading.data.panel import read_input, with_inputs
from ...reading.data.series import first_culprit, is_pandas, is_text
from ...reading.facts.trials import differ, outcome, reads_rows_from, unlike
from .origins import Origin


class Scenario:
    """Rows of `inputs` for some future `times`, whose labels are `ahead`."""

    def __init__(
        self,
        model: Model,
        inputs: Any,
        origin: Origin,
        ahead: Labels | None,
        times: range,
    ) -> None:
        if not isinstance(inputs, Mapping):
            raise TypeError(
                'inputs must be a dict by attribute, such as {"u": future_values}, not '
                f"a {type(inputs).__name__}."
            )
        self.times = times
        self.future: dict[str, Array] = {}
        self.own_step: list[str] = []  # those with no row for each time
        for name, value in inputs.items():
            past = _past(model, name)
            if name != "dt" and len(past) not in (times.start - 1, times.start):
                self.own_step.append(name)
            value = self._by_labels(name, value, past, origin, ahead)
            self.future[name] = np.asarray(read_input(value))
            self._check_rows(name, np.asarray(past))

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

    def _by_labels(
        self, name: str, value: Any, past: Any, origin: Origin, ahead: Labels | None
    ) -> Any:
        columns, index = columns_of(past), origin.time_index
        if columns is None and origin.unit is not None:
            columns = origin.unit.input_columns.get(name)
        value = by_name(value, columns, f"the input {name!r}")
        if name in self.own_step:
            return from_last_date(value, index, ahead, name)
        # If it has a row for each move, the next may bear the data's last date.
        is_by_move = len(past) < self.times.start
        if is_by_move and starts_at_last_date(value, index):
            return from_last_date(value, index, ahead, name)
        return after_data(value, index, ahead, name)

    def _check_rows(self, name: str, past: Array) -> None:
        future, T = self.future[name], self.times.start
        shape = (len(self.times), *past.shape[1:])
        least = 1 if name in self.own_step else shape[0]
        if future.shape[1:] != shape[1:] or not future.ndim or len(future) < least:
            raise ValueError(
                f"The input {name!r} has shape {future.shape}. Pass a row for each "
                f"time of the forecast, and none for the data's: shape {shape}."
            )
        if name == "dt" and len(past) >= T:
            raise _too_late(name, len(past), T)
        if is_text(future) and not is_text(past):
            raise TypeError(
                f"The input {name!r} is text{first_culprit(future, None)}. Convert it "
                "(pandas.to_numeric), and fill in what is missing."
            )
        has_room = len(future) >= len(past) + len(self.times)
        if (
            has_room
            and np.any(past != past[:1])
            and np.array_equal(future[: len(past)], past)
        ):
            warn(
                f"past rows in {name}",
                f"The input {name!r} starts with the {len(past)} rows that the model "
                "has, and they are taken as future ones. Pass only those that follow.",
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
        # The model may look rows up by their numbers, which need not start at 0.
        is_numbered = past.index.dtype.kind in "iu" and len(past) > 0
        first = past.index.max() + 1 if is_numbered else 0
        columns = {"columns": past.columns} if past.ndim > 1 else {}
        more = type(past)(future, range(first, first + len(future)), **columns)
        return sys.modules["pandas"].concat([past, more], ignore_index=not is_numbered)
    if isinstance(past, np.ndarray):
        return np.concatenate([past, future])
    return type(past)([*past, *future.tolist()])
