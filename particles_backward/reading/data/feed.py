"""Data and inputs that take new rows, at a cost that does not grow with the old ones.

Each change leaves on an `ExitStack` what undoes it.
"""

import copy
from contextlib import ExitStack
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Model
from .align import align, by_name, columns_of, require_rows
from .arrivals import Arrival, as_table, place
from .cells import is_pandas, read_input
from .clocks import Clock, RowNumbers, TimeGrid
from .series import Series, has_own_gaps
from .taken import differing
from .times import gaps_per_unit
from .timetable import Timetable

# A model's dt is compared with the data's times over so many rows before an update.
_COMPARED = 20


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

    def open(self, between: Array, undo: ExitStack) -> None:
        """Move rows on, so that some new ones can be put `between` them."""
        before = between - np.arange(len(between))
        if len(before := before[before < len(self.rows)]):
            tail = self.rows[(first := before[0]) :]
            tail = np.insert(tail, before - first, tail[0], axis=0)
            self.put(first + np.arange(len(tail)), tail, undo)


class Feed:
    """A `series` that grows, and the `inputs` of its model that have grown with it.

    Attributes
    ----------
    between : int array
        Those of the latest rows that fell between older ones.
    skipped : int or None
        The first time that they left out.
    """

    def __init__(self, series: Series, model: Model) -> None:
        self.series, self.timetable = series, series.timetable()
        if series.index is not None and self.timetable.times.like is None:
            raise ValueError(
                "An earlier version made this filter, from rows whose labels are no "
                "increasing times. Run a new filter."
            )
        self._own_gaps = has_own_gaps(model)
        if self._own_gaps and isinstance(series.clock, TimeGrid):  # in an older pickle
            self.timetable = Timetable(Clock(), self.timetable.times)
        self._values, self._given = Column(series.values), copy.copy(series.given)
        self._inputs = {name: Column(getattr(model, name)) for name in series.fed}
        # The times of the latest rows, in the order that they came in.
        self._at, self._before = np.arange(0), len(series)
        self._starts = Column(np.zeros(1))
        self.between: Array = np.arange(0)
        self.skipped: int | None = None
        #: The inputs with which a model was proved to read t for nothing else.
        self.proved: set[str] | None = None

    @property
    def inputs(self) -> dict[str, Array]:
        """Their rows, by name."""
        return {name: column.rows for name, column in self._inputs.items()}

    def add_rows(self, rows: Any, undo: ExitStack) -> int:
        """Take new or late rows. Return the first time that is new or has changed."""
        undo.callback(vars(self).update, dict(vars(self)))
        self._at = self.between = np.arange(0)
        self._before, self.skipped = (T := len(self.series)), None
        self.series = copy.copy(self.series)
        if not np.size(rows := as_table(rows, self.series)) and not (
            is_pandas(rows) and len(rows)
        ):
            return T
        new = place(rows, self.series, self.timetable, self._own_gaps)
        if not len(new.rows):
            return T
        values = _shaped(new.values, self.series.values, "The data")
        self.timetable, self.between, self._at = new.timetable, new.between, new.as_came
        self._values.open(new.between, undo)
        first = min([self._values.first_change(new.rows, values), *new.between])
        later = np.arange(len(self._values.rows), new.rows.max())
        if len(skipped := np.setdiff1d(later, new.rows) if len(later) else later):
            self.skipped, self.series.has_made_rows = int(skipped[0]), True
        self._values.put(new.rows, values, undo)
        self.series.values, self.series.is_fed = self._values.rows, True
        self.series.given = self._as_given(new, undo)
        self.series.clock = new.timetable.clock
        if self.series.index is not None:
            self.series.index = new.timetable.times.index
        return int(first)

    def _as_given(self, new: Arrival, undo: ExitStack) -> Any:
        """Keep up the form in which the user's own laws have had the observations."""
        values, given = self.series.values, self._given
        if not isinstance(given, list):
            return None if given is None else values.reshape(-1, *given.shape[1:])
        if len(new.between):
            self._given = given = given[: new.between[0]]
        undo.callback(given.__delitem__, slice(len(given), None))
        given.extend(values[len(given) :].copy())
        if len(new.given) == len(new.rows):  # `Series.row` passes over any undone
            for t, row in zip(new.rows, new.given):
                given[t] = row
        return given

    def add_input(
        self, name: str, now: Any, value: Any, own_step: bool, undo: ExitStack
    ) -> int | None:
        """Add to an input that is `now` some rows. Return the first to change."""
        column, what, T = self._column(name, now), f"The input {name!r}", self._before
        value = by_name(
            value, self.series.input_columns.get(name), f"the input {name!r}"
        )
        between = self.between[:0] if own_step else self.between
        if len(between) and len(column.rows) < T:
            raise ValueError(
                f"{what} has a row for each move, and a late row splits a move in two. "
                "Leave that row out, or run a new filter."
            )
        column.open(between, undo)
        have, wanted = len(column.rows), range(T + len(between), len(self.series))
        new, at, *_ = align(name, value, self.timetable, wanted, have, own_step)
        new = _shaped(np.atleast_1d(new), column.rows, what)
        if at is None:
            at = self._beside_the_rows(column, new, what) if len(new) else between[:0]
        size = len(self.series) if have >= wanted.start and not own_step else have
        needed = np.append(between, np.arange(have, at.max(initial=size - 1) + 1))
        require_rows(name, at, needed, self.timetable)
        first = column.first_change(at, new)
        if len(at):
            self._put(column, at, new, undo)
        return first if first < have and first not in between else None

    def add_gaps(self, now: Any, undo: ExitStack) -> bool:
        """Work out a model's dt from the times, if it has kept to them so far."""
        T, between = self._before, self.between
        if not len(between) and len(now) >= len(self.series) - 1:
            return True
        first = max(min([T, *between]) - _COMPARED, 0)
        at = self.timetable.times.at[first:]
        known = np.delete(at, between - first)[: T - first]
        rate = gaps_per_unit(np.asarray(now)[first : T - 1], known)
        if rate is None or isinstance(self.timetable.clock, RowNumbers):
            return False
        (column := self._column("dt", now)).open(between - 1, undo)
        later = np.arange(len(column.rows), len(self.series) - 1)
        rows = np.unique(np.concatenate([between - 1, between, later]))
        self._put(column, rows, rate * np.diff(at).astype(float)[rows - first], undo)
        return True

    def sum_gaps(self, first: int, undo: ExitStack) -> Array:
        """Return when each gap of the input dt starts. Those before `first` stand."""
        dt, starts = self._inputs["dt"].rows, self._starts
        first = max(min(first, len(starts.rows) - 1, len(dt) - 1), 0)
        times = np.cumsum(np.append(starts.rows[first], dt[first:-1]))
        starts.put(first + np.arange(len(times)), times, undo)
        return starts.rows

    def _column(self, name: str, now: Any) -> Column:
        if name not in self._inputs or self._inputs[name].rows is not now:
            if np.ndim(now) == 0:
                raise ValueError(
                    f"The model has no attribute {name!r} with rows, to which those of "
                    "the input could be added. Give it the rows so far."
                )
            self._inputs = self._inputs | {name: Column(np.asarray(read_input(now)))}
            self.series.fed = tuple(self._inputs)
            self._starts = Column(np.zeros(1)) if name == "dt" else self._starts
            if (columns := columns_of(now)) is not None:
                self.series.input_columns = {**self.series.input_columns, name: columns}
        return self._inputs[name]

    def _put(self, column: Column, at: Array, new: Array, undo: ExitStack) -> None:
        column.put(at, new, undo)
        column.rows.flags.writeable = False  # the record of the model shares them

    def _beside_the_rows(self, column: Column, new: Array, what: str) -> Array:
        """Place an input that has no labels, if that can be done in only one way."""
        at, T = self._at, self._before + len(self.between)
        have, n = len(column.rows), len(new)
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
            'pandas Series whose index has their dates, or is named "t".'
        )


def _shaped(new: Array, like: Array, what: str) -> Array:
    """Return new rows in the shape of the old. A lone NaN stands for a whole row."""
    shape = like.shape[1:]
    if new.shape[1:] == shape:
        return new
    if new.shape == shape or not new.size or (new[:1].size == 1 == np.prod(shape)):
        return new.reshape(-1, *shape)
    if new.ndim == 1 and new.dtype.kind == "f" and np.isnan(new).all():
        return np.full((len(new), *shape), np.nan)
    raise ValueError(
        f"{what} came in rows of shape {shape}, and the new ones have {new.shape[1:]}. "
        "Give all rows one width, with NaN for what is missing."
    )
