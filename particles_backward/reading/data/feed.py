"""Data and inputs that take new rows, at a cost that does not grow with the old ones.

Each change leaves on an `ExitStack` what undoes it.
"""

import copy
import sys
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import DataFrame, Labels
from .labels import by_name, clock_of, columns_of, is_numbering
from .panel import read_input
from .series import Series, is_pandas, read_series
from .spacing import as_times
from .taken import differing
from .timetable import Timetable, in_order


class Column:
    """Some `rows`, in an array with room to spare. Those given are never written to."""

    def __init__(self, rows: Array) -> None:
        self.rows, self._room = rows, rows[:0]

    def first_change(self, at: Array, new: Array) -> int:
        """Return the first row that `put` would change or add."""
        known = at < len(self.rows)
        changed = at[known][differing(self.rows[at[known]], new[known])]
        return int(changed.min(initial=len(self.rows)))

    def put(self, at: Array, new: Array, undo: ExitStack) -> None:
        """Write rows at some distinct places. Any that are skipped get NaN."""
        undo.callback(vars(self).update, dict(vars(self)))
        n, known = len(self.rows), at[at < len(self.rows)]
        size = max(n, int(at.max()) + 1)
        has_gaps = size - n > len(at) - len(known)
        kind = np.result_type(self.rows, new, *[float] * has_gaps)
        if size > len(self._room) or kind != self._room.dtype:
            self._room = np.empty((2 * size, *self.rows.shape[1:]), kind)
            self._room[:n] = self.rows
        undo.callback(self._room.__setitem__, known, self._room[known])
        if has_gaps:
            self._room[n:size] = np.nan
        self._room[at], self.rows = new, self._room[:size]


class Feed:
    """A `series` that grows, and the `inputs` that have grown with it.

    Its rows are `even` steps, unless the model is told their gaps.
    """

    def __init__(self, series: Series, even: bool) -> None:
        self.series, self.timetable = series, Timetable(series.index, even)
        self._values, self._given = Column(series.values), copy.copy(series.given)
        self._inputs: dict[str, tuple[Column, Labels | None]] = {}
        # The times of the latest rows, in the order that they came in.
        self._at, self._before = np.arange(0), len(series)

    @property
    def inputs(self) -> dict[str, Array]:
        """Their rows, by name."""
        return {name: column.rows for name, (column, _) in self._inputs.items()}

    def add_rows(self, rows: Any, undo: ExitStack) -> int:
        """Take new or late rows. Return the first time that is new or has changed."""
        undo.callback(vars(self).update, dict(vars(self)))
        undo.callback(vars(self.timetable).update, dict(vars(self.timetable)))
        self._at, self._before = np.arange(0), (T := len(self.series))
        if not np.size(rows := self._as_table(rows)):
            return T
        at, ranks = None, None
        if is_pandas(rows):
            rows, ranks = in_order(rows)
            at = self._places(rows)
        new = read_series(by_name(rows, self.series.columns, "the new rows"))
        values = _shaped(new.values, self.series.values, "The data")
        at = np.arange(T, T + len(values)) if at is None else at
        self._at = at if ranks is None else at[ranks]
        first = self._values.first_change(at, values)
        if _has_default_index(rows) and not _repeats(self.series.values, values):
            raise ValueError(
                "The new rows are numbered from 0, as pandas does by default, and "
                "would replace the first ones. To append them, pass their to_numpy(). "
                "To correct those times, list them as the index."
            )
        self._values.put(at, values, undo)
        series = self.series = copy.copy(self.series)
        series.values, series.is_fed = self._values.rows, True
        series.index = self.timetable.first(len(series))
        series.given = self._as_given(new, undo)
        return first

    def _as_table(self, rows: Any) -> Any:
        """Return a lone row as a table of one row, and anything else as it is."""
        is_wide = self.series.values.ndim > 1
        if is_pandas(rows):
            if rows.ndim == 1 and len(rows) and (is_wide or _has_names(rows.index)):
                is_dated = rows.name is not None
                rows = rows.to_frame().T.infer_objects()
                if not is_dated:
                    return by_name(rows, self.series.columns, "the new row").to_numpy()
            dated = self.series.index
            if _has_default_index(rows) and not (
                dated is None or is_numbering(dated[:2])
            ):
                return by_name(rows, self.series.columns, "the new rows").to_numpy()
            return rows
        is_sequence = isinstance(rows, list | tuple) or np.ndim(rows) > 0
        if not is_sequence:
            return [rows]
        is_row = is_wide and len(rows) > 1 and not any(map(np.ndim, rows))
        return [rows] if is_row and len(rows) == self.series.values.shape[1] else rows

    def _places(self, table: DataFrame) -> Array:
        return self.timetable.rows_of(table.index, len(self.series))

    def _as_given(self, new: Series, undo: ExitStack) -> Any:
        """Keep up the form in which the user's own laws have had the observations."""
        values, given = self.series.values, self._given
        if not isinstance(given, list):
            return None if given is None else values.reshape(-1, *given.shape[1:])
        undo.callback(given.__delitem__, slice(len(given), None))
        given.extend(values[len(given) :].copy())
        if len(new) == len(self._at):  # `Series.row` passes over any that are undone
            for t, row in zip(np.sort(self._at), new.as_given()):
                given[t] = row
        return given

    def add_input(self, name: str, now: Any, value: Any, undo: ExitStack) -> int | None:
        """Add to an input that is `now` some rows. Return the first to change."""
        if name not in self._inputs or self._inputs[name][0].rows is not now:
            if np.ndim(now) == 0:
                raise ValueError(
                    f"The model has no attribute {name!r} with rows, to which those of "
                    "the input could be added. Give it the rows so far."
                )
            known = Column(np.asarray(read_input(now))), columns_of(now)
            self._inputs = self._inputs | {name: known}
        column, columns = self._inputs[name]
        what, have = f"The input {name!r}", len(column.rows)
        value = by_name(value, columns, f"the input {name!r}")
        at = self._places(value := in_order(value)[0]) if has_times(value) else None
        new = _shaped(np.atleast_1d(read_input(value)), column.rows, what)
        if not len(new):
            return None
        at = self._beside_the_rows(column, new, what) if at is None else at
        size = max(have, at.max() + 1, len(self.series) * (have >= self._before))
        if len(missing := np.setdiff1d(np.arange(have, size), at)):
            raise ValueError(
                f"{what} has no row for {self.timetable.name(missing[0])}. Only "
                "observations may be missing. Put one in."
            )
        first = column.first_change(at, new)
        column.put(at, new, undo)
        column.rows.flags.writeable = False  # the record of the model shares them
        return first if first < have else None

    def _beside_the_rows(self, column: Column, new: Array, what: str) -> Array:
        """Place an input that has no labels, if that can be done in only one way."""
        at, T, have, n = self._at, self._before, len(column.rows), len(new)
        if n == len(at) and have == T:
            return at
        added = len(self.series) - T
        in_turn = added and at[0] >= T and np.all(np.diff(at) > 0)
        each = n // added if in_turn and not n % added else 0
        if each and (T - 1) * each <= have <= T * each + (each > 1):
            return np.arange(have, have + n)  # as for sub-steps, gaps or moves
        if n == len(at) and at.max() < have == column.first_change(at, new):
            return at
        raise ValueError(
            f"{what} has {have} rows for the data's {T}, so it is unclear where its "
            f"{n} new ones go, for {len(at)} of the data. Pass one for each row, or a "
            "pandas Series whose index gives their dates or their times t."
        )


def has_times(value: Any) -> bool:
    """Tell whether some rows of an input are labelled by dates or by times t."""
    is_labelled = is_pandas(value) and len(value) > 0 and not _has_default_index(value)
    return is_labelled and not _has_names(value.index)


def _repeats(old: Array, new: Array) -> bool:
    """Tell whether a table begins with all the old rows, but for filling their gaps."""
    if len(new) < len(old):
        return False
    a, b = coordinates(old), coordinates(new[: len(old)])
    return bool(((a == b) | np.isnan(a)).all())


def _has_default_index(table: Any) -> bool:
    if not is_pandas(table):
        return False
    is_range = isinstance(table.index, sys.modules["pandas"].RangeIndex)
    return is_range and is_numbering(table.index)


def _has_names(labels: Labels) -> bool:
    """Tell whether these are the names of columns, and so no times."""
    return not clock_of(as_times(labels))


def _shaped(new: Array, like: Array, what: str) -> Array:
    """Return new rows in the shape of the old. A lone NaN stands for a whole row."""
    shape = like.shape[1:]
    if new.shape[1:] == shape:
        return new
    if new.shape == shape or (new[:1].size == 1 and np.prod(shape) == 1):
        return new.reshape(-1, *shape)
    if new.ndim == 1 and new.dtype.kind == "f" and np.isnan(new).all():
        return np.full((len(new), *shape), np.nan)
    raise ValueError(
        f"{what} came in rows of shape {shape}, and the new ones have {new.shape[1:]}. "
        "Give all rows one width, with NaN for what is missing."
    )
