"""Where the rows of an update go."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels
from .align import by_name, is_t
from .calendar import NEAR_MISSES, TURNS, read_clock
from .cells import as_given, is_pandas, read_data, without_blank_columns
from .clocks import DAY, ROUNDING, NoPlace, OpeningHours, RowNumbers, TimeGrid
from .series import Series
from .table import has_times, sorted_rows
from .taken import differing
from .times import IN_DIGITS, Times, is_default, is_row_numbers
from .timetable import Timetable, require_near

# Fewer rows than this may be even by chance.
_FEW = 4

# By then, each weekday has had the turns that can show it to be closed.
_YOUNG = 7 * (TURNS + 1) * DAY

_WHOLE = "Leave that row out, or run a new filter on the whole table."


class Arrival(NamedTuple):
    """Some `values`, also as they were `given`, and their `rows` in a `timetable`."""

    values: Array
    given: Any
    rows: Array
    as_came: Array  # those rows, in the order that they came in
    between: Array  # those that fell between older ones
    timetable: Timetable


def as_table(rows: Any, series: Series) -> Any:
    """Return a lone row as a table of one row, and anything else as it is."""
    is_wide = series.values.ndim > 1
    if is_pandas(rows):
        is_cell = len(rows) == 1 and rows.index.dtype.kind == "O"
        is_cell = is_cell and rows.index[0] in (series.names or ())
        if rows.ndim > 1 or not (is_cell or (is_wide and len(rows))):
            return rows
        table = rows.to_frame().T.infer_objects()
        if rows.name is None:
            return by_name(table, series.columns, "the new row").to_numpy()
        return table
    if not (isinstance(rows, list | tuple) or np.ndim(rows) > 0):
        return [rows]
    is_row = is_wide and len(rows) > 1 and not any(map(np.ndim, rows))
    return [rows] if is_row and len(rows) == series.values.shape[1] else rows


def place(rows: Any, series: Series, timetable: Timetable, own_gaps: bool) -> Arrival:
    """Find the places of new or late rows."""
    table = by_name(without_blank_columns(rows), series.columns, "the new rows")
    is_numbered = is_pandas(table) and is_row_numbers(table.index)
    if is_numbered and _are_labels(table.index, timetable):
        new = _dated(table, Times.of(table.index), series, timetable, own_gaps)
        _require_no_correction(new, series, table.index)
        return new
    if has_times(table):
        return _dated(table, None, series, timetable, own_gaps)
    values, T = read_data(table), len(series)
    given, known = as_given(table, values), 0
    if is_numbered:
        known, timetable = _numbered(table.index, values, series, timetable)
    at = T - known + np.arange(len(values))
    if (longer := timetable.reaching(at[-1] + 1)) is None:
        raise ValueError(
            "The data have no even step, so new rows need times of their own."
        )
    return Arrival(values, values if given is None else given, at, at, at[:0], longer)


def _are_labels(numbers: Labels, timetable: Timetable) -> bool:
    """Tell whether whole numbers with no name go on from the data's own numbers."""
    is_counted = isinstance(timetable.clock, RowNumbers)
    return not (is_counted or timetable.times.kind != "numbers" or is_default(numbers))


def _require_no_correction(new: Arrival, series: Series, numbers: Labels) -> None:
    is_old = new.rows < len(series)
    old = series.values[new.rows[is_old]]
    if len(new.between) or differing(old, new.values[is_old]).any():
        raise _row_numbers(numbers, new.timetable.times.like.name or "time")


def _numbered(
    numbers: Labels, values: Array, series: Series, timetable: Timetable
) -> tuple[int, Timetable]:
    """Return how many rows repeat the last of the data. The others are appended."""
    new, known = np.asarray(numbers, np.int64), timetable.times.at
    if not isinstance(timetable.clock, RowNumbers):
        may_be_dates = timetable.clock.spelling in IN_DIGITS and new[0]
        if (np.diff(new) != 1).any() or may_be_dates:
            raise ValueError(
                f"The data have times, and the new rows only the numbers {new[0]} to "
                f"{new[-1]}, which may leave some out. Give the rows their times, in "
                "an index with a name."
            )
        return 0, timetable
    if is_default(numbers) and not np.array_equal(known[:2], np.arange(len(known[:2]))):
        return 0, timetable  # they count another table
    n = int(np.count_nonzero(new <= known[-1]))
    old = slice(len(known) - n, None)
    repeats = np.array_equal(new[:n], known[old])
    repeats = repeats and not differing(series.values[old], values[:n]).any()
    # With no index of their own, the data cannot say if a number was skipped before.
    steps = np.diff(np.append(known[-1], new[n:]))
    if not repeats or (steps < 1).any() or (series.index is None and (steps > 1).any()):
        raise _row_numbers(numbers, "t")
    return n, timetable.extended(new[n:])


def _row_numbers(numbers: Labels, name: Any) -> ValueError:
    return ValueError(
        f"The new rows are numbered from {numbers[0]} to {numbers[-1]}, by an index "
        "with no name, so these may just be their places in a table. If they are the "
        "next rows, pass their to_numpy(), with NaN for any that is missing. If the "
        f"numbers are the data's times, say so with rename_axis({name!r})."
    )


def _dated(
    table: Any,
    times: Times | None,
    series: Series,
    timetable: Timetable,
    own_gaps: bool,
) -> Arrival:
    _, values, times, order = sorted_rows(table, timetable.clock.spelling, times)
    values = values[order]
    try:
        if isinstance(timetable.clock, RowNumbers):
            longer, rows, between = _at_t(times, timetable)
        else:
            timetable.require_kind(times, "The new rows are")
            if not own_gaps and _is_young(timetable, times):
                timetable = _decided_anew(series, timetable, times)
            longer, rows, between = _taking(series, timetable, times)
    except NoPlace as error:
        raise ValueError(f"{error} {error.cure or _WHOLE}") from None
    given = as_given(table, values)
    given = values if given is None else given
    return Arrival(values, given, rows, rows[np.argsort(order)], between, longer)


def _at_t(times: Times, timetable: Timetable) -> tuple[Timetable, Array, Array]:
    """Place rows among data that have no times but the model's own."""
    if not is_t(times) or times.at[0] < 0:
        raise NoPlace(
            f"The new rows are labelled by {times.kind}, from {times.label(0)}, and "
            "the data have no times.",
            "Make the filter from data with such an index. For the model's own times, "
            "from 0, use rename_axis('t').",
        )
    steps = np.diff(
        np.maximum(times.at, len(timetable) - 1), prepend=len(timetable) - 1
    )
    require_near(times, steps, len(timetable))
    longer = timetable.reaching(times.at[-1] + 1)
    assert longer
    return longer, times.at, times.at[:0]


def _taking(
    series: Series, timetable: Timetable, times: Times
) -> tuple[Timetable, Array, Array]:
    """Place rows. None may replace an observation whose time is only near its own."""
    longer, rows, between = timetable.taking(times)
    clock, is_old = timetable.clock, rows < len(series)
    if isinstance(clock, TimeGrid) and is_old.any():
        known, new = timetable.times[rows[is_old]], times[is_old]
        differs = known.at != new.at
        if new.at.dtype.kind == "f":
            differs = np.abs(known.at - new.at) > ROUNDING * clock.step
        if (differs := differs & series.observed(rows[is_old])).any():
            k = int(differs.argmax())
            raise NoPlace(
                f"The data have no place for {new.label(k)}, which is in the same step "
                f"as their row of {known.label(k)}.",
                "To correct that row, give this one its time. Otherwise leave it out.",
            )
    return longer, rows, between


def _is_young(timetable: Timetable, times: Times) -> bool:
    """Tell whether the rows so far are too few to have shown the calendar."""
    if timetable.clock.freq is not None:
        return False
    if len(timetable) <= NEAR_MISSES:
        return True
    if (ends := timetable.times[[0, -1]].wall) is None or np.ptp(ends) > _YOUNG:
        return False
    return times.wall[-1].astype("M8[D]") > ends[-1].astype("M8[D]")  # once a day


def _decided_anew(series: Series, timetable: Timetable, times: Times) -> Timetable:
    """Take the clock that all the rows show, if the old ones keep their steps."""
    rows = np.flatnonzero(series.observed() | (not series.has_made_rows))
    known, old = timetable.times[rows], timetable.clock
    both = Times.joined([known, times])
    try:
        clock = read_clock([both[np.unique(both.at, return_index=True)[1]]])
        is_same = np.array_equal(clock.steps(known[:-1], known[1:]), np.diff(rows))
    except NoPlace:
        return timetable
    clock.spelling = old.spelling or times.spelling
    fits = False
    with suppress(NoPlace):
        fits = bool(_taking(series, timetable, times))
    is_few = len(known) < _FEW
    if is_same and (clock.is_even or is_few):
        return Timetable(clock, timetable.times)
    is_contested = clock.is_even and OpeningHours in (type(old), type(clock))
    if not is_same and (is_contested or (is_few and not fits)):
        raise NoPlace(
            f"With the row of {times.label(-1)}, the data keep another calendar than "
            "their first rows showed, and the filter's steps so far do not follow it.",
            "Run a new filter on the whole table.",
        )
    return timetable
