"""Read the user's data, and put each row of a table in its place on their clock."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import DataFrame, Labels
from ...base.naming import label_at
from .calendar import read_clock
from .cells import as_given, is_pandas, read_data, without_blank_columns
from .clocks import Clock, NoPlace
from .series import Moved, Series
from .times import AS_THEY_COME, Times, in_order, is_row_numbers, read_times
from .timetable import Timetable

#: A row may well equal the sum of fewer entries than this by chance.
MANY = 8


class SortedRows(NamedTuple):
    """The rows of a `table` by increasing time, before any clock is known."""

    table: DataFrame
    values: Array  # of all rows, as they come
    times: Times
    order: Array  # the row of each time


def has_times(data: Any) -> bool:
    """Tell whether data are a table whose index must say when each row was."""
    return is_pandas(data) and len(data) > 0 and not is_row_numbers(data.index)


def read_series(data: Any, own_gaps: bool = False) -> Series:
    """Return a copy of `data` on their clock. A model's `own_gaps` overrule that."""
    if isinstance(data, Series):
        return data
    if not has_times(data := without_blank_columns(data)):
        return as_they_come(data)
    rows = sorted_rows(data)
    return on_clock(rows, clock_of([rows], own_gaps))


def as_they_come(data: Any) -> Series:
    """Return a copy of `data` whose rows stay as they are, whatever their labels."""
    series = Series(values := read_data(data), as_given(data, values))
    if is_pandas(data):
        _require_no_total(data.index, values)
        series.index, series.columns = data.index, _columns_of(data)
    return series


def sorted_rows(
    table: DataFrame, spelling: str | None = None, times: Times | None = None
) -> SortedRows:
    """Read a table by its index, or by some `times`. See `read_times`."""
    values = read_data(table)
    rows = np.arange(len(values))
    if times is None:
        times, rows = read_times(table.index, ~Series(values).observed(), spelling)
    return SortedRows(table, values, *in_order(times, rows))


@contextmanager
def _with_cures() -> Iterator[None]:
    try:
        yield
    except NoPlace as error:
        raise ValueError(f"{error} {error.cure} {AS_THEY_COME}") from None


def clock_of(tables: Sequence[SortedRows], own_gaps: bool) -> Clock:
    """Return the one clock of some tables."""
    with _with_cures():
        clock = Clock() if own_gaps else read_clock([rows.times for rows in tables])
    clock.spelling = tables[0].times.spelling
    return clock


def on_clock(rows: SortedRows, clock: Clock) -> Series:
    """Put rows in their places, with NaN at the times that they leave out."""
    table, values, times, order = rows
    _require_no_total(table.index, values)
    with _with_cures():
        timetable, places, _ = Timetable(clock, times[:1]).taking(times)
    sources = np.full(len(timetable), -1)
    sources[places] = order
    values = at_sources(values, sources)
    is_same = times.like is table.index and len(sources) == len(table)  # with its freq
    moved = _moved(sources, len(table), timetable.times)
    index = table.index if is_same and not moved else timetable.times.index
    series = Series(values, as_given(table, values), index)
    series.columns, series.clock, series.moved = _columns_of(table), clock, moved
    series.has_made_rows = len(sources) > len(order)
    return series


def at_sources(rows: Array, sources: Array) -> Array:
    """Return some `rows`, with NaN where the source is -1."""
    if sources.min() >= 0:
        return rows[sources]
    rows = rows[sources].astype(float if rows.dtype.kind in "iubf" else object)
    rows[sources < 0] = np.nan
    return rows


def _moved(sources: Array, given: int, times: Times) -> Moved | None:
    if np.array_equal(sources, np.arange(len(sources))):
        return None
    causes, cures, known = [], [], sources[sources >= 0]
    if known.max() >= len(known):
        row = np.setdiff1d(np.arange(given), known)[0]
        causes.append(f"row {row} is empty and has no date")
        cures.append("drop the empty rows")
    if (is_early := known[1:] < known[:-1]).any():
        t = np.flatnonzero(sources >= 0)[is_early.argmax()]
        causes.append(f"row {sources[t]} ({times.label(t)}) is out of order")
        cures.append("sort the table by its times (sort_index)")
    if len(known) < len(sources):
        causes.append(f"the data leave out {times.label(int(sources.argmin()))}")
        cures.append("put in rows of NaN for the times left out (asfreq or reindex)")
    return Moved(sources, given, " and ".join(causes), " and ".join(cures))


def _columns_of(table: DataFrame) -> Labels:
    return (table.to_frame() if table.ndim == 1 else table).columns


def _require_no_total(index: Labels, values: Array) -> None:
    """Raise if the last row is the sum of the others, and stands out among them."""
    values = np.nan_to_num(coordinates(values))
    row = np.flatnonzero(values.any(axis=1)).max(initial=0)
    above, last = values[:row, values[row] != 0], values[row, values[row] != 0]
    if (
        np.count_nonzero(above) >= MANY
        and np.allclose(above.sum(axis=0), last, rtol=1e-9, atol=0)
        and np.any(np.abs(last) > 2 * np.abs(above).max(axis=0))
    ):
        raise ValueError(
            f"Row {row} ({label_at(index, row)}) is the sum of the rows above it. If "
            f"it is a totals row, drop it: data.iloc[:{row}]. {AS_THEY_COME}"
        )
