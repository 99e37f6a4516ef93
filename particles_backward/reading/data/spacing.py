"""The step between the labels of a pandas index, and the rows that it leaves out."""

import datetime
import re
import sys
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels

# Numbers may be uneven times, so this share of their steps must be the shortest.
_MOSTLY = 2 / 3

# A day of the week is closed if it came so many times, and under this share have a row.
_WEEKS, _SELDOM = 3, 0.25

# In a working week of so many days, holidays take up to so many days in a row, and this
# share of all days. The Lunar New Year closes some exchanges for eight.
_WORKING_WEEKS, _LONGEST_HOLIDAY, _HOLIDAYS = (4, 5, 6), 8, 0.12

# The one way to write a date as text that cannot be misread.
_ISO = re.compile(r"\d{4}-\d\d(-\d\d([ T][\d:]+)?)?")

_NO_GAPS = np.empty(0, np.int64)


class Spacing(NamedTuple):
    """The step from a label to the next, and the rows after which some are missing."""

    step: Any  # None if the labels are regular only roughly, as at mid-month
    gaps: Array


def as_times(index: Labels) -> Labels:
    """Return as dates an index of Python's dates or of ISO text, and else itself."""
    if index.dtype.kind != "O" or index.nlevels > 1 or not len(index):
        return index
    pandas, kind = sys.modules["pandas"], index.inferred_type
    if kind in ("date", "datetime"):
        return pandas.to_datetime(index, utc=True).tz_localize(None)
    if kind == "string" and all(_ISO.fullmatch(str(label)) for label in index):
        dates = pandas.to_datetime(index, errors="coerce")
        is_season = len(index[0]) == 7 and (dates.month == (dates.year + 1) % 100).all()
        return index if dates.hasnans or is_season else dates  # as 2009-10 may be
    return index


def label_at(index: Labels, row: int) -> str:
    """Return a label as a message shows it."""
    return str(index[row]).removesuffix(" 00:00:00")


def spacing_of(index: Labels) -> Spacing | None:
    """Return the spacing of an index; None if it has no regular one."""
    pandas = sys.modules["pandas"]
    if index.nlevels > 1 or index.hasnans or not index.is_unique:
        return None
    index = as_times(index)
    if isinstance(index, pandas.PeriodIndex):
        return _of_periods(index)
    if isinstance(index, pandas.DatetimeIndex):
        return _of_dates(index, pandas) if index.is_monotonic_increasing else None
    if index.dtype.kind not in "iufm":
        return None
    values = np.asarray(index, np.int64 if index.dtype.kind == "u" else None)
    return _of_numbers(values, _MOSTLY) if len(index) > 1 else Spacing(1, _NO_GAPS)


def _of_numbers(values: Array, share: float = 0.0) -> Spacing | None:
    """Require that the shortest step is the most common, and divides all others."""
    steps = np.diff(values)
    if not len(steps) or not (step := steps[np.abs(steps).argmin()]):
        return None
    multiples = np.rint(steps / step)
    if multiples.min() < 1 or not np.allclose(steps / step, multiples):
        return None
    counts = np.unique(multiples, return_counts=True)[1]
    if counts[0] < max(counts.max(), share * len(steps)):
        return None
    return Spacing(step, np.flatnonzero(multiples > 1))


def _of_periods(index: Labels) -> Spacing | None:
    """Periods are numbered in their base unit, which is 1 minute for "15min"."""
    if len(index) == 1:
        return Spacing(index.freq, _NO_GAPS)
    if index.freqstr == "D" and index.is_monotonic_increasing:  # weekends may be closed
        return _of_days(index.to_timestamp(), sys.modules["pandas"])
    found = _of_numbers(index.asi8)
    return found and found._replace(step=index.freq.base * int(found.step))


def _of_dates(index: Labels, pandas: ModuleType) -> Spacing | None:
    if index.freq is not None:
        return Spacing(index.freq, _NO_GAPS)
    if len(index) < 2:
        return None
    local = index.tz_localize(None)
    days = local.normalize().unique()
    if len(days) == len(index) and len(set(local.time)) == 1:
        return _of_months(index, pandas) or _of_days(days, pandas)
    found = _of_numbers(index.values)
    if found is None or not len(found.gaps):
        return found and found._replace(step=pandas.Timedelta(found.step))
    daily = _of_days(days, pandas) if len(days) > 2 else None
    all_day = len(set(local.time)) * found.step >= np.timedelta64(1, "D")
    if daily is None or (all_day and len(set(days.day_of_week)) == min(len(days), 7)):
        return found._replace(step=pandas.Timedelta(found.step))
    # It keeps opening hours, so only whole days can be missed.
    return Spacing(None, local.searchsorted(days[daily.gaps + 1]) - 1)


def _of_months(index: Labels, pandas: ModuleType) -> Spacing | None:
    found = _of_numbers(np.asarray(12 * index.year + index.month))
    if found is None:
        return None
    offsets, n = pandas.offsets, int(found.step)
    for kind in (
        offsets.MonthBegin,
        offsets.MonthEnd,
        offsets.BMonthBegin,
        offsets.BMonthEnd,
    ):
        if all(map(kind().is_on_offset, index)):
            return found._replace(step=kind(n))
    if len(set(index.day)) == 1:
        return found._replace(step=pandas.DateOffset(months=n))
    same_weekday = len(set(index.day_of_week)) == 1  # as when it is every four weeks
    return None if same_weekday else found._replace(step=None)


def _of_days(days: Any, pandas: ModuleType) -> Spacing | None:
    dates = days.values.astype("datetime64[D]")
    found = _of_numbers(dates.astype(np.int64))
    is_open = _open_days(dates, np.asarray(days.day_of_week))
    if (found and (found.step > 2 or not len(found.gaps))) or is_open.all():
        return found and found._replace(step=pandas.DateOffset(days=int(found.step)))
    rows = np.flatnonzero(is_open[days.day_of_week])
    if len(rows) < (1 - _HOLIDAYS) * len(days):
        return None
    week = "".join(map(str, 1 * is_open))
    missed = np.busday_count(dates[rows[:-1]], dates[rows[1:]], week) - 1
    holidays = np.where(missed <= _LONGEST_HOLIDAY, missed, 0)
    if is_open.sum() in _WORKING_WEEKS and holidays.sum() <= 2 + _HOLIDAYS * len(days):
        missed -= holidays
    # In a short series, a day that has not had a row may be closed or a holiday.
    is_known = is_open.sum() == len(set(days.day_of_week[rows]))
    step = pandas.offsets.CustomBusinessDay(weekmask=week) if is_known else None
    return Spacing(step, rows[np.flatnonzero(missed)])


def _open_days(dates: Array, weekdays: Array) -> Array:
    """Tell for each day of the week, from Monday, whether the data are taken on it."""
    span = (dates[-1] - dates[0]).astype(int) + 1
    due = np.bincount((weekdays[0] + np.arange(span)) % 7, minlength=7)
    seen = np.bincount(weekdays, minlength=7)
    closed = (due >= _WEEKS) & (seen < _SELDOM * due)
    closed[5:] |= not seen[5:].any()  # a weekend needs no more proof
    return ~closed


def following(index: Labels, n: int, like: Labels | None = None) -> Labels | None:
    """Return the `n` labels after an index, by its step or that of `like`, or None."""
    index = as_times(index)
    pandas, found = sys.modules["pandas"], spacing_of(index if like is None else like)
    step, last = found and found.step, index[-1]
    if isinstance(index, pandas.DatetimeIndex) and index.freq is None:
        can_infer = len(index) > 2 and not index.hasnans
        step = (can_infer and pandas.infer_freq(index)) or step  # for rarer calendars
    if step is None:
        return None
    if isinstance(index, pandas.PeriodIndex) and index.freqstr == "D":
        return (
            _dates_after(last.to_timestamp(), step, n).to_period("D").rename(index.name)
        )
    if isinstance(last, datetime.date):
        return _dates_after(pandas.Timestamp(last), step, n).rename(index.name)
    return pandas.Index([last + k * step for k in range(1, n + 1)], name=index.name)


def _dates_after(last: Any, step: Any, n: int) -> Labels:
    dates = sys.modules["pandas"].date_range(last, periods=n + 1, freq=step)
    return dates[1:] if dates[0] == last else dates[:n]
