"""How an input lines up with the data: its columns by name, and its rows by time.

This is the one rule of panels, updates and forecasts.
"""

from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.checks import say_where
from ...base.interfaces import DataFrame, Labels
from .calendar import read_clock
from .cells import is_pandas, read_input
from .clocks import Clock, NoPlace, OpeningHours, RowNumbers, TimeGrid
from .times import Times, in_order, is_default, is_row_numbers, read_times
from .timetable import Timetable

_BY_POSITION = "To have it taken row by row, pass its to_numpy()."


class Aligned(NamedTuple):
    """The `values` of an input, and the `rows` of the model's attribute that they are.

    Those are None if no labels tell them. The `timetable` has any later times that the
    input brought.
    """

    values: Any
    rows: Array | None
    timetable: Timetable
    own_step: bool = False


def columns_of(data: Any) -> Labels | None:
    """Return the names of a table's columns, if there are several to tell apart."""
    is_table = is_pandas(data) and data.ndim == 2
    return data.columns if is_table and data.shape[1] > 1 else None


def by_name(data: Any, columns: Labels | None, what: str) -> Any:
    """Return a table with its columns in the order of some earlier `columns`."""
    own = columns_of(data)
    if own is None or columns is None or len(own) != len(columns):
        return data
    if own.is_unique and set(own) == set(columns):
        return data if own.equals(columns) else data[list(columns)]
    if own.equals(columns) or is_default(own) or is_default(columns):
        return data
    raise ValueError(
        f"The columns of {what} are {list(own)}, where {list(columns)} came before. "
        "Give them the same names."
    )


def align(
    name: str,
    value: Any,
    timetable: Timetable,
    wanted: range,
    have: int = 0,
    own_step: bool | None = False,
) -> Aligned:
    """Find the rows of an input, which is needed at the `wanted` times.

    The model has some rows of it already: `have`. If it reads them at their
    `own_step`, the new ones must follow on. With None, the labels tell whether it does.
    """
    if not is_pandas(value) or not len(value):
        return Aligned(read_input(value), None, timetable)
    try:
        if is_row_numbers(value.index) or _counts_alike(value.index, timetable):
            return _by_number(value, timetable, wanted, have, bool(own_step))
        is_empty = np.reshape(value.isna().to_numpy(), (len(value), -1)).all(axis=1)
        times, order = in_order(
            *read_times(value.index, is_empty, timetable.clock.spelling)
        )
        values = read_input(value)[order]
        if isinstance(timetable.clock, RowNumbers) and not is_t(times):
            _require_in_step(times, order)
            return Aligned(values, None, timetable)
        return _by_time(values, times, timetable, wanted, have, own_step)
    except NoPlace as error:
        cure = " ".join(filter(None, [error.cure, _BY_POSITION]))
        raise ValueError(f"In the input {name!r}: {error} {cure}") from None
    except ValueError as error:
        say_where(error, f"In the input {name!r}")
        raise


def require_rows(name: str, rows: Array, wanted: Array, timetable: Timetable) -> None:
    """Raise unless the `rows` of an input include those that are `wanted`."""
    if len(missing := np.setdiff1d(wanted, rows)):
        raise ValueError(
            f"The input {name!r} has no row for {timetable.name(int(missing[0]))}. "
            "Only observations may be missing, so put one in."
        )


def _counts_alike(index: Labels, timetable: Timetable) -> bool:
    """Tell whether both have whole numbers, of which the data's have no name."""
    is_counted = isinstance(timetable.clock, RowNumbers) and index.dtype.kind in "iu"
    return is_counted and timetable.times.like is not None and index.name != "t"


def _by_number(
    value: DataFrame, timetable: Timetable, wanted: range, have: int, own_step: bool
) -> Aligned:
    """Go by row numbers that the data have too. Others count some other table."""
    values, numbers = read_input(value), value.index
    as_it_comes = Aligned(values, None, timetable)
    longer = timetable.reaching(wanted.stop)
    if own_step or longer is None or longer.times.like is None:
        return as_it_comes
    if longer.times.kind != "numbers" or not numbers.is_unique:
        return as_it_comes
    found = numbers.get_indexer(longer.times.at[wanted.start : wanted.stop])
    if found.max(initial=-1) < 0 or (is_default(numbers) and (have or found.min() < 0)):
        return as_it_comes
    if np.array_equal(found, np.arange(len(wanted))):  # it may go on beyond the data
        return Aligned(values, wanted.start + np.arange(len(values)), longer)
    return Aligned(values[found[found >= 0]], np.array(wanted)[found >= 0], longer)


def _by_time(
    values: Array,
    times: Times,
    timetable: Timetable,
    wanted: range,
    have: int,
    own_step: bool | None,
) -> Aligned:
    if isinstance(timetable.clock, RowNumbers):
        if own_step:
            raise NoPlace("The model reads it at a step of its own, and not by t.")
        return Aligned(values[times.at >= 0], times.at[times.at >= 0], timetable)
    timetable.require_kind(times, "Its rows are")
    if not own_step:
        longer = _through(timetable, times, wanted.stop)
        rows, found = _matches(longer, times)
        if own_step is not None or _is_in_step(longer, times, rows, found, wanted):
            if not len(rows):
                due = longer.name(wanted.start if wanted else len(timetable) - 1)
                raise NoPlace(
                    f"It has no row for {due}, nor for any other of the times."
                )
            return Aligned(values[found], _for_moves(rows, wanted, have), longer)
    _require_own_step(times, timetable, have)
    return Aligned(values, have + np.arange(len(values)), timetable, True)


def is_t(times: Times) -> bool:
    """Tell whether labels are the model's own times, as their name must say."""
    return times.like.name == "t" and times.at.dtype.kind == "i"


def _require_in_step(times: Times, order: Array) -> None:
    """Raise unless a dated input can be taken row by row, for data with no dates."""
    if (np.diff(order) < 0).any() or (_own_steps(times)[1] != 1).any():
        raise NoPlace(
            "Its rows are out of order or leave some out, and the data have no dates "
            "to match them by. Give the data their dates."
        )


def _own_steps(times: Times) -> tuple[Clock, Array]:
    """Return an input's own clock, and how many of its steps lie between its rows."""
    clock = read_clock([times])
    return clock, clock.steps(times[:-1], times[1:])


def _through(timetable: Timetable, times: Times, stop: int) -> Timetable:
    """Return a timetable that goes on for as long as an input does.

    Off a grid, that is only to time `stop`: the data may yet skip any later time.
    """
    later = times[times.at > timetable.times.at[-1]]
    if not isinstance(timetable.clock, TimeGrid) and len(later):
        later = later[timetable.clock.is_open(later)][: stop - len(timetable)]
    try:
        return timetable.taking(later)[0] if len(later) else timetable
    except NoPlace:  # it has rows between the steps, or a hole
        return timetable.reaching(len(timetable) + len(later)) or timetable


def _matches(timetable: Timetable, times: Times) -> tuple[Array, Array]:
    """Return the rows of a timetable that are among some times, and where."""
    first, last = np.searchsorted(timetable.times.at, times.at[[0, -1]])
    rows = np.arange(max(first - 1, 0), min(last + 1, len(timetable)))
    due = timetable.times[rows]
    after = np.searchsorted(times.at, due.at).clip(max=len(times) - 1)
    before = (after - 1).clip(0)
    is_nearer = abs(times.at[before] - due.at) < abs(times.at[after] - due.at)
    found = np.where(is_nearer, before, after)
    is_same = times.at[found] == due.at
    if isinstance(timetable.clock, TimeGrid) and not is_same.all():
        is_same = timetable.clock.steps(due, times[found]) == 0
    return rows[is_same], found[is_same]


def _is_in_step(
    timetable: Timetable, times: Times, rows: Array, found: Array, wanted: range
) -> bool:
    """Tell whether an input is meant to have one row for each time."""
    found = found[rows < wanted.stop]
    if len(times) < 2 or not len(found):
        return True
    if (np.diff(found) > 1).any():  # it has further rows, as on days that are closed
        if not isinstance(clock := timetable.clock, OpeningHours):
            return False
        return round(np.median(np.diff(times.wall) / clock.step)) > 0
    is_coarser = len(found) < 2 or np.diff(rows).min() > 1
    return len(found) == len(wanted) or not is_coarser


def _for_moves(rows: Array, wanted: range, have: int) -> Array:
    """Renumber an input that has a row for each move, if it bears the moves' ends."""
    if have == 0 == wanted.start:
        is_by_end = np.array_equal(rows, np.arange(1, wanted.stop))
        return rows - is_by_end
    if have != wanted.start - 1 or rows[0] == have:
        return rows
    if rows[0] < have:
        raise NoPlace(
            "The model has a row of it for each move, and a date may mark the start of "
            "a move or its end. Pass only the rows that follow the model's own."
        )
    return rows - 1


def _require_own_step(times: Times, timetable: Timetable, have: int) -> None:
    """Raise unless an input is even, and starts `have` of its steps after the data."""
    (clock, steps), origin = _own_steps(times), timetable.times[:1]
    if (steps != 1).any() or not clock.is_even:
        row = int(np.argmax(steps != 1)) if len(steps) else 0
        raise NoPlace(
            f"It has no row for each time, nor an even step of its own after "
            f"{times.label(row)}. Put in the rows that are left out."
        )
    follows_on = not have and times.at[0] == origin.at[0]
    if have and isinstance(clock, TimeGrid) and len(times) > 1:
        follows_on = clock.steps(origin, times[:1])[0] == have
    if not follows_on:
        where = f"{have} of those steps after" if have else "at"
        raise NoPlace(
            f"It has a step of its own, so it must start {where} the first time of the "
            f"data, {origin.label(0)}. It starts at {times.label(0)}."
        )
