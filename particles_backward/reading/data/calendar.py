"""Decide which clock some times keep."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.arrays import Array
from .clocks import (
    ALL_WEEK,
    DAY,
    LONGEST_HOLIDAY,
    WORKING_WEEK,
    Clock,
    Months,
    NoPlace,
    OpeningHours,
    TimeGrid,
    time_of_day,
)
from .times import Times, is_periods

# Any dates lie on a grid of days. They keep to it if their median step is no longer
# than this, which holds until some 70% of the rows are left out.
_SPARSEST = 2

#: An uneven step comes near a grid by a chance of about 0.3, so this many must.
NEAR_MISSES = 7

# A weekday or an hour is closed if it came so many times, and has under this share of
# the rows of the fullest. One weekend, or one night of a third of a day, is proof too.
TURNS, _SELDOM, _NIGHT = 3, 1 / 4, 1 / 3

# Holidays take up to this share of the open days, and so many more in a short series.
_HOLIDAYS, _MORE_HOLIDAYS = 0.12, 2

# So many rows of a `freq` show its calendar, and so many last days the opening hours.
_SAMPLE, _RECENT = 16, 10

_MINUTE = np.timedelta64(1, "m")


def read_clock(parts: Sequence[Times]) -> Clock:
    """Return the one clock of some series, whose times increase."""
    import pandas as pd

    longest = max(parts, key=len)
    freq = _freq_of(longest) if len(parts) == 1 else None
    if freq is not None and len(longest) < _SAMPLE:
        make = pd.date_range if longest.wall is not None else pd.timedelta_range
        with suppress(OverflowError, pd.errors.OutOfBoundsDatetime):
            parts = [Times.of(make(longest.index[0], periods=_SAMPLE, freq=freq))]
    clock = _of_times(parts)
    if freq is not None and not _foretells(clock, parts[0]):
        clock = Clock() if isinstance(clock, TimeGrid) else clock
        clock.freq = freq
    return clock


def _freq_of(times: Times) -> Any:
    """Return that of the index of dates or spans which these are, in its order."""
    freq = None if is_periods(times.like) else getattr(times.like, "freq", None)
    is_whole = freq is not None and np.array_equal(times.like.values, times.at)
    return freq if is_whole and times.like.freq.n > 0 else None


def _foretells(clock: Clock, times: Times) -> bool:
    """Tell whether a grid gives just these times, as it does not twice a month."""
    if not isinstance(clock, TimeGrid):
        return False
    a, b = times[:_SAMPLE][:-1], times[1:_SAMPLE]
    return np.array_equal(clock.later(a, np.ones(len(a), int), b), b.at)


def _of_times(parts: Sequence[Times]) -> Clock:
    times = Times.joined(parts)
    a, b = (Times.joined([p[rows] for p in parts]) for rows in np.s_[:-1, 1:])
    if not len(a):
        step = times.like.freq.n if is_periods(times.like) else 1
        return TimeGrid(step) if times.at.dtype.kind == "i" else Clock()
    if months := _months(times, a, b):
        return months
    grid = _grid(a, b)
    if times.wall is None or (grid and (grid.steps(a, b) == 1).all()):
        return grid or Clock()
    step = _usual_step(b.wall - a.wall, b.wall > a.wall)
    return _opening_hours(np.unique(times.wall), step, bool(grid)) or grid or Clock()


def _median(values: Array) -> Any:
    """Return the lower one, which is among the values."""
    return np.sort(values)[(len(values) - 1) // 2]


def _usual_step(gaps: Array, is_sound: Array | None = None) -> Any:
    """Return that of the gaps which span one step, and not two."""
    gaps = gaps[is_sound] if is_sound is not None and is_sound.any() else gaps
    single = gaps[2 * gaps < 3 * gaps.min()]
    # Floats may have been rounded, which their mean undoes.
    return single.mean() if gaps.dtype.kind == "f" else _median(single)


def _grid(a: Times, b: Times) -> TimeGrid | None:
    gaps = b.at - a.at
    if is_periods(a.like):
        grid = TimeGrid(np.gcd.reduce(gaps))
        if a.wall is None:
            return grid
    else:  # a gap that spans a change of clocks is an hour off
        grid = TimeGrid(_usual_step(gaps, a.zone and gaps == b.wall - a.wall))
    steps = grid.steps(a, b)
    is_shown = len(steps) >= NEAR_MISSES or grid.is_exact(a, b)
    return (
        grid if is_shown and steps.min() > 0 and _median(steps) <= _SPARSEST else None
    )


def _months(times: Times, a: Times, b: Times) -> Months | None:
    """Return the clock of dates that fall in the same week of their months."""
    if times.at.dtype.kind != "M":
        return None
    apart = (b.wall.astype("M8[M]") - a.wall.astype("M8[M]")).astype(np.int64)
    dates, months = times.wall.astype("M8[D]"), times.wall.astype("M8[M]")
    days = (dates - months).astype(np.int64) + 1
    if apart.min() < 1 or np.ptp(days) >= 7:
        return None
    first, last = int(days.min()), int(days.max())
    weekday = _week(np.arange(7) == _weekdays(dates[0]))
    rules = [
        *[(day, ALL_WEEK, "forward") for day in (31, last)],
        *[(day, WORKING_WEEK, "backward") for day in (31, last)],
        *[(day, WORKING_WEEK, "forward") for day in (1, first)],
        (first - (first - 1) % 7, weekday, "forward"),  # as for the third Friday
    ]
    clocks = [Months(int(np.gcd.reduce(apart)), *rule) for rule in rules]
    hits = [np.mean(clock.dates_in(months) == dates) for clock in clocks]
    clock, gaps = clocks[np.argmax(hits)], b.at - a.at
    steps = clock.steps(a, b)
    is_by_rule = max(hits[:-1]) == 1
    is_by_days = not (gaps % gaps.min()).astype(bool).any()  # as every four weeks are
    is_shown = len(times) > 3 or apart.max() == 1  # three share a week by chance
    is_near = is_shown and not is_by_days and _median(steps) <= _SPARSEST
    return clock if steps.min() > 0 and (is_by_rule or is_near) else None


def _week(is_open: Array) -> str:
    return "".join(np.where(is_open, "1", "0"))


def _weekdays(dates: Array) -> Array:
    return (dates.astype(np.int64) + 3) % 7  # day 0 was a Thursday


def _opening_hours(wall: Array, step: Any, on_grid: bool) -> OpeningHours | None:
    """Return the clock of times that shun some weekdays or hours, if they do."""
    dates, clock_time = wall.astype("M8[D]"), time_of_day(wall)
    days = np.unique(dates)
    if step > 4 * DAY:  # such rows have a weekday of their own, and shun none
        return None
    is_weekend = (np.arange(7) >= 5) & (_weekdays(days).max() < 5)
    is_closed = _closed(days.astype(np.int64) + 3, 7, is_weekend)
    hours = clock_time[-1:]
    if is_intraday := len(wall) > len(days) and 3 * step < 2 * DAY:
        recent = days[-_RECENT:]
        hours, counts = np.unique(clock_time[dates >= recent[0]], return_counts=True)
        hours = hours[2 * counts >= len(recent)]
    if on_grid:
        shuts = is_closed.any() or (is_intraday and _shuts_at_night(wall, step))
    else:  # the same few hours each day, such as 8:00 and 17:00, or the same weekdays
        keeps_hours = np.isin(clock_time, hours).mean() >= 1 - _HOLIDAYS
        shuts = keeps_hours and len(days) > TURNS and (is_intraday or is_closed.any())
    if not shuts:
        return None
    clock = OpeningHours(_week(~is_closed), hours, step)
    missed = clock.days_missed(days[:-1], days[1:])
    holidays = missed[missed <= LONGEST_HOLIDAY].sum()
    is_full = on_grid or missed.max() <= LONGEST_HOLIDAY
    if is_full and holidays <= _MORE_HOLIDAYS + _HOLIDAYS * len(days):
        return clock
    if on_grid:
        raise NoPlace(
            f"The data keep to some weekdays or hours, and leave out {holidays} of the "
            f"open days, first after {days[np.argmax(missed > 0)]}. That is too many "
            "for holidays.",
            "Put them in as rows of NaN, as asfreq('B') does for working days.",
        )
    return None


def _shuts_at_night(wall: Array, step: Any) -> bool:
    width = max(step, _MINUTE)  # a finer slot would only cost memory
    start = wall[0].astype("M8[D]") + time_of_day(wall[0]) % width
    slots = np.unique(np.rint((wall - start) / width).astype(np.int64))
    cycle = round(DAY / width)
    day, hour = np.divmod(slots, cycle)
    is_night = (np.arange(cycle) < hour.min()) | (np.arange(cycle) > hour.max())
    opens = hour[np.unique(day, return_index=True)[1]]
    is_shown = is_night.mean() >= _NIGHT and (len(opens) > 2 or np.ptp(opens) == 0)
    return bool(_closed(slots, cycle, is_night & is_shown).any())


def _closed(slots: Array, cycle: int, is_plain: Array) -> Array:
    """Tell which slots of a cycle are closed, given the numbers of those with a row.

    That must explain most of the empty ones, since a few recur by chance.
    """
    turn, phase = np.divmod(slots, cycle)
    phases, seen = np.arange(cycle), np.bincount(phase, minlength=cycle)
    due = len(np.unique(turn)) - (phases < phase[0]) - (phases > phase[-1])
    usual = np.max(seen / due.clip(1))
    is_closed = (seen < _SELDOM * usual * due) & ((due >= TURNS) | is_plain)
    empty = due - seen
    return is_closed & (empty[is_closed].sum() > empty[~is_closed].sum())
