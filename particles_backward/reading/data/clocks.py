"""How many of a model's steps lie between two times, and which times come next."""

from typing import Any

import numpy as np

from ...base.arrays import Array
from .times import Times

DAY = np.timedelta64(1, "D")
ALL_WEEK, WORKING_WEEK = "1111111", "1111100"

#: The count of steps to a time that has no place on a clock.
NO_PLACE = -1

# A time may be off its grid by this share of a step: a day in a week, as when a holiday
# moves a weekly report.
_SLACK = 0.15

#: Times that differ by this share of a step are the same, as after sums of 0.1.
ROUNDING = 1e-3

# The mean length of a month, and how far whole months stray from it, in days: by 3 for
# their lengths, and by 6 more within the same week.
_MONTH, _MONTHS_STRAY = 365.25 / 12, 9

#: The most open days that a holiday takes. The Lunar New Year closes exchanges for 8.
LONGEST_HOLIDAY = 8


class NoPlace(ValueError):
    """A time does not fit a clock. The caller adds a `cure`, unless there is one."""

    def __init__(self, cause: str, cure: str | None = None) -> None:
        super().__init__(cause)
        self.cure = cure


class Clock:
    """Uneven times: each row is one step.

    Attributes
    ----------
    spelling : str or None
        The format of the data's dates, if they came as text.
    freq : pandas.DateOffset or None
        That of the data's index, if it had one and is on no grid.
    """

    spelling: str | None = None
    freq: Any = None

    @property
    def is_even(self) -> bool:
        """Whether one ``dt`` can serve for all its steps."""
        return type(self) is not Clock or self.freq is not None

    def steps(self, a: Times, b: Times) -> Array:
        """Count those from each time in `a` to the later one in `b`."""
        return np.ones(len(b), np.int64)

    def is_open(self, times: Times) -> Array:
        """Tell at which times a row could be due."""
        return np.ones(len(times), bool)

    def later(self, start: Times, n: Array, other: Times) -> Array | None:
        """Return the times `n` steps after `start`; None if there is no telling.

        The `other` times of the data show how they pass a change of clocks.
        """
        import pandas as pd

        if self.freq is None:
            return None
        first = start.index[0]
        dates = pd.date_range(first, periods=n.max() + 1, freq=self.freq)
        return dates[dates > first].values[n - 1]


class RowNumbers(Clock):
    """No times at all. Each row is one step, and their numbers go up by `step`."""

    def __init__(self, step: int = 1) -> None:
        self.step = step

    def later(self, start: Times, n: Array, other: Times) -> Array:
        """See `Clock.later`."""
        return start.at + n * self.step


class TimeGrid(Clock):
    """Times that are a whole number of steps apart. Those left out are gaps."""

    def __init__(self, step: Any) -> None:
        self.step = step

    def steps(self, a: Times, b: Times) -> Array:
        """See `Clock.steps`."""
        steps = self._between(a, b)
        return np.where(_off(steps) <= _SLACK, np.rint(steps), NO_PLACE).astype(int)

    def is_exact(self, a: Times, b: Times) -> bool:
        """Tell whether pairs of times are whole steps apart, but for rounding."""
        return bool(_off(self._between(a, b)).max() < ROUNDING)

    def _between(self, a: Times, b: Times) -> Array:
        steps = (b.at - a.at) / self.step
        if a.zone is None:
            return steps
        return np.where(self._by_wall(a, b), (b.wall - a.wall) / self.step, steps)

    def later(self, start: Times, n: Array, other: Times) -> Array:
        """See `Clock.later`."""
        times = start.at + n * self.step
        if start.zone is None:
            return times
        local = start.from_wall(Times(start.at, start.like).wall + n * self.step)
        return np.where(self._by_wall(start, other), local, times)

    def _by_wall(self, a: Times, b: Times) -> Array:
        """Tell whether pairs keep to the local clock. If in doubt, whole days do."""
        elapsed, local = (_off(d / self.step) for d in (b.at - a.at, b.wall - a.wall))
        return local <= elapsed if self.step >= DAY else local < elapsed


def _off(steps: Array) -> Array:
    return np.abs(steps - np.rint(steps))


class Months(TimeGrid):
    """Every `step` months, on some `day`, or on the nearest that a `week` has open."""

    def __init__(self, step: int, day: int, week: str, roll: Any) -> None:
        self.step, self.day, self.week, self.roll = step, day, week, roll

    def steps(self, a: Times, b: Times) -> Array:
        """See `Clock.steps`."""
        days = (b.at - a.at) / DAY
        months = np.rint(days / _MONTH).astype(np.int64)
        fits = np.abs(days - months * _MONTH) <= _MONTHS_STRAY
        return np.where(fits & (months % self.step == 0), months // self.step, NO_PLACE)

    def later(self, start: Times, n: Array, other: Times) -> Array:
        """See `Clock.later`."""
        middle = start.wall + (15 - self.day) * DAY  # of its month, whatever its offset
        dates = self.dates_in(middle.astype("M8[M]") + n * self.step)
        return start.from_wall(dates + time_of_day(start.wall))

    def dates_in(self, months: Array) -> Array:
        """Return the date that is due in each of some months."""
        first, last = months.astype("M8[D]"), (months + 1).astype("M8[D]") - DAY
        dates = np.minimum(first + (self.day - 1) * DAY, last)
        return np.busday_offset(dates, 0, self.roll, self.week)


class OpeningHours(Clock):
    """Some days of the `week`, at some `hours`. Each row is a step, over holidays too.

    While it is open, its rows are a `step` apart.
    """

    def __init__(self, week: str, hours: Array, step: Any) -> None:
        self.week, self.hours, self.step = week, hours, step

    def days_missed(self, a: Array, b: Array) -> Array:
        """Count the open days between two local times."""
        return np.busday_count(a.astype("M8[D]") + DAY, b.astype("M8[D]"), self.week)

    def steps(self, a: Times, b: Times) -> Array:
        """See `Clock.steps`."""
        return np.where(self.days_missed(a.wall, b.wall) > LONGEST_HOLIDAY, NO_PLACE, 1)

    def is_open(self, times: Times) -> Array:
        """See `Clock.is_open`."""
        is_due = np.is_busday(times.wall.astype("M8[D]"), self.week)
        if len(self.hours) > 1:
            is_due &= np.isin(time_of_day(times.wall), self.hours)
        return is_due

    def later(self, start: Times, n: Array, other: Times) -> Array | None:
        """See `Clock.later`. Holidays to come are not known."""
        if self.freq is not None or not len(self.hours):
            return super().later(start, n, other)
        days, now = np.arange(n.max() // len(self.hours) + 2), start.wall[0]
        dates = np.busday_offset(now.astype("M8[D]"), days, "forward", self.week)
        hours = self.hours if len(self.hours) > 1 else time_of_day(now)
        due = (dates[:, None] + hours).ravel()
        return start.from_wall(due[due > now][n - 1])


def time_of_day(wall: Array) -> Array:
    """Return the time since midnight."""
    return wall - wall.astype("M8[D]")
