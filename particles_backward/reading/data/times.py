"""The times that a pandas index stands for. pandas does the parsing."""

import datetime
import re
from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels
from ...base.naming import label_at
from ...base.warning import held_warnings

AS_THEY_COME = "To have the rows taken as they come, pass the table's to_numpy()."

# What follows the time of day, in text that has a time zone.
_OFFSET = r"(?<=:\d\d)(\.\d+)?\s*(Z|UTC|[+-]\d\d(?::?\d\d)?)$"

#: Dates that are written as whole numbers, and what the year is multiplied by.
IN_DIGITS = {"%Y%m%d": 10**4, "%Y%m": 100}

_LEVELS = ("year", "quarter", "month", "day", "hour", "minute", "second")


class Times:
    """Dates, periods, spans or numbers, as NumPy can subtract them.

    Attributes
    ----------
    at : array
        Dates with a time zone are in UTC, and periods go by their numbers.
    like : pandas.Index or None
        One with their type and name.
    spelling : str or None
        The format that they were written in, if they came as text.
    """

    def __init__(
        self,
        at: Array,
        like: Any,
        wall: Array | None = None,
        spelling: str | None = None,
    ) -> None:
        self.at, self.like, self._wall, self.spelling = at, like, wall, spelling

    @staticmethod
    def of(index: Labels, spelling: str | None = None) -> "Times":
        """Return those of an index that needs no parsing."""
        at = index.asi8 if is_periods(index) else np.asarray(index.values)
        at = at.astype(np.int64, copy=False) if at.dtype.kind in "iu" else at
        return Times(at, index, None, spelling)

    @staticmethod
    def joined(parts: Sequence["Times"]) -> "Times":
        """Return some of one kind, end to end."""
        walls: Any = [part.wall for part in parts]
        wall = None if walls[0] is None else np.concatenate(walls)
        return Times(np.concatenate([part.at for part in parts]), parts[0].like, wall)

    def __len__(self) -> int:
        return len(self.at)

    def __getitem__(self, rows: Any) -> "Times":
        wall = None if self._wall is None else self._wall[rows]
        return Times(self.at[rows], self.like, wall, self.spelling)

    @property
    def zone(self) -> Any:
        """Their time zone, or None."""
        return getattr(self.like, "tz", None)

    @property
    def increases(self) -> bool:
        """Whether each is later than the one before."""
        return bool((self.at[1:] > self.at[:-1]).all())

    @property
    def kind(self) -> str:
        """What they are. Only times of one kind can be compared."""
        if is_periods(self.like):
            return f"periods of {self.like.freqstr}"
        dates = "dates" if self.zone is None else "dates with a time zone"
        return {"M": dates, "m": "spans"}.get(self.at.dtype.kind, "numbers")

    @cached_property
    def index(self) -> Labels:
        """Them as a pandas index, which shares their memory."""
        import pandas as pd

        values, dtype = self.at, None
        if is_periods(self.like):
            values = pd.arrays.PeriodArray(values, self.like.dtype)
        elif self.zone is not None:
            dtype = pd.DatetimeTZDtype(np.datetime_data(values.dtype)[0], self.zone)
            values = values.view(np.int64)
        return pd.Index(values, dtype, copy=False, name=self.like.name)

    @cached_property
    def wall(self) -> Any:
        """What a local clock showed. None but for dates, and periods up to a day."""
        if self._wall is not None:
            return self._wall
        if is_periods(self.like):
            is_short = self.like.freq.name in ("D", "h", "min", "s")
            return self.index.to_timestamp().to_numpy() if is_short else None
        if self.zone is not None:
            return self.index.tz_localize(None).to_numpy()
        return self.at if self.at.dtype.kind == "M" else None

    def from_wall(self, wall: Array) -> Array:
        """Undo `wall`, for other times of this kind."""
        import pandas as pd

        index = pd.DatetimeIndex(wall)
        if is_periods(self.like):
            return index.to_period(self.like.freq).asi8
        if self.zone is not None:  # an hour that comes twice, or never, gets the first
            summer = np.ones(len(index), bool)
            index = index.tz_localize(self.zone, summer, "shift_forward")
        return index.values

    def after(self, spans: Array) -> "Times":
        """Return the times that are some `spans` after these, in the unit of `at`."""
        is_whole = np.allclose(spans, np.rint(spans))
        if self.kind != "numbers" or (is_whole and self.at.dtype.kind == "i"):
            spans = np.rint(spans).astype(np.int64)
        return Times(self.at + spans, self.like)

    def label(self, row: int | np.integer) -> str:
        """Return one as a message shows it."""
        return label_at(self[[row]].index, 0)


def gaps_per_unit(gaps: Array, at: Array) -> float | None:
    """Return the ratio of a model's dt to the steps between times, if it has one."""
    steps = np.diff(at).astype(float)
    if not len(steps) or len(gaps) != len(steps):
        return None
    rate = float(np.median(gaps / steps))
    return rate if np.allclose(gaps, rate * steps, rtol=1e-4, atol=0) else None


def is_periods(index: Labels) -> bool:
    """Tell whether an index holds periods."""
    return hasattr(index, "to_timestamp")


def is_native(index: Labels) -> bool:
    """Tell whether an index holds times in a type of pandas' own, or of NumPy's."""
    is_numpy = isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufmM"
    return is_numpy or is_periods(index) or type(index).__name__ == "DatetimeIndex"


def is_row_numbers(index: Labels) -> bool:
    """Tell whether an index holds whole numbers with no name, which are no times."""
    return index.names == [None] and index.dtype.kind in "iu" and not index.hasnans


def is_default(index: Labels) -> bool:
    """Tell whether these are the labels that pandas makes up: 0, 1, ..."""
    return is_row_numbers(index) and np.array_equal(index.values, np.arange(len(index)))


def read_times(
    index: Labels, is_empty: Array, spelling: str | None = None
) -> tuple[Times, Array]:
    """Return the times of a table, and its rows that have one. Others must be empty.

    Text is tried first in the `spelling` of some earlier rows.
    """
    times, is_blank = _parsed(_one_level(index), spelling)
    if not is_blank.any():
        return times, np.arange(len(index))
    if (is_lost := is_blank & ~is_empty).any() or is_blank.all():
        raise _no_time(index, int(is_lost.argmax()), not is_blank.all())
    return times[~is_blank], np.flatnonzero(~is_blank)


def in_order(times: Times, rows: Array) -> tuple[Times, Array]:
    """Sort the times of some `rows`, or raise if one comes twice."""
    if times.increases:
        return times, rows
    order = np.argsort(times.at, kind="stable")
    times, rows = times[order], rows[order]
    if (is_twice := times.at[1:] == times.at[:-1]).any():
        k = int(is_twice.argmax())
        raise ValueError(
            f"Rows {rows[k]} and {rows[k + 1]} repeat the time {times.label(k)}. "
            "Several series in one table go in pb.Panel(table, by=...). Otherwise drop "
            "one of the rows, or give each sensor a column. If the clocks were put "
            'back, call tz_localize(zone, ambiguous="infer").'
        )
    return times, rows


def _no_time(index: Labels, row: int, others_have: bool) -> ValueError:
    label = index[row]
    if isinstance(label, str) and (";" in label or "\t" in label):
        cure = "Is the file's separator another? Pass it to read_csv as sep."
    elif others_have:
        cure = (
            "Drop it if it is a totals row or a note. Otherwise write its date as the "
            "others are written."
        )
    else:
        cure = (
            "Make the times the index. Convert any that are unusual, or have a year of "
            f"two digits, with pandas.to_datetime(index, format=...). {AS_THEY_COME}"
        )
    shown = repr(label) if isinstance(label, str) else label
    return ValueError(f"Row {row} ({shown}) has no date that can be read. {cure}")


def _one_level(index: Labels) -> Labels:
    """Join levels such as (year, month). Others must be the same in all rows."""
    import pandas as pd

    if not isinstance(index, pd.MultiIndex):
        return index
    levels = [index.get_level_values(k) for k in range(index.nlevels)]
    names = [str(name).strip().lower() for name in index.names]
    if len(set(names)) == 1 and _is_year_and_month(levels):  # as groupby leaves them
        names = ["year", "month"]
    parts = {k: v for k, v in zip(names, levels) if k in _LEVELS or v.nunique() > 1}
    if len(parts) < 2 and len(set(names)) == len(names):
        return next(iter(parts.values()), levels[-1])
    if "year" not in parts or not set(parts) <= set(_LEVELS):
        raise ValueError(
            f"The index has the levels {list(index.names)}. If one tells several "
            "series apart, pass pb.Panel(table, by=that level). If together they give "
            "a time, name them year, quarter, month, day, hour, or make one index of "
            "dates of them."
        )
    table = pd.DataFrame(parts).apply(_numbered)
    if "quarter" in table:
        table = pd.DataFrame({"month": 3 * table.pop("quarter") - 2}).assign(**table)
    table = table.assign(**{k: 1 for k in ("month", "day") if k not in table})
    return pd.DatetimeIndex(pd.to_datetime(table, errors="coerce"))


def _is_year_and_month(levels: list[Labels]) -> bool:
    if len(levels) != 2 or any(level.dtype.kind not in "iu" for level in levels):
        return False
    return levels[0].min() > 999 and 4 < levels[1].max() <= 12  # and so no quarters


def _numbered(level: Any) -> Any:
    """Read a level's numbers, which may be written as "Q1" or "Jan"."""
    import pandas as pd

    text = level.astype(str).str.strip().str.removeprefix("Q")
    months = pd.to_datetime(text.str[:3], format="%b", errors="coerce").dt.month
    return pd.to_numeric(text, errors="coerce").fillna(months).astype(float)


def _parsed(index: Labels, spelling: str | None) -> tuple[Times, Array]:
    """Return the times of an index with one level, and tell which rows have none."""
    import pandas as pd

    if not is_native(index):
        # From Python's own objects, pandas finds the type behind Arrow's and others.
        items = index.astype(object).where(index.notna(), None)
        index = pd.Index(items.tolist(), name=index.name, tupleize_cols=False)
    if not is_native(index):
        text = index.astype(str).str.strip().where(index.notna())
        numbers = pd.to_numeric(text.to_numpy(object), errors="coerce").astype(float)
        if 2 * np.isfinite(numbers).sum() <= (text.notna() & (text != "")).sum():
            return _from_text(text, spelling)
        index = pd.Index(numbers, name=index.name)
    if index.dtype.kind not in "iuf":
        return Times.of(index), np.asarray(index.isna())
    return _from_numbers(index, spelling)


def _from_numbers(index: Labels, spelling: str | None) -> tuple[Times, Array]:
    """Read as dates those that spell them, as 20240131 and 202412 do."""
    import pandas as pd

    is_blank = ~np.isfinite(index.to_numpy())
    numbers = np.where(is_blank, 0, index.to_numpy())
    known = numbers[~is_blank]
    if not len(known) or (known % 1).any() or np.abs(known).max() > 2**53:
        return Times(numbers.astype(float), index), is_blank
    for form, scale in IN_DIGITS.items():
        # With no December among them, the last digits may count weeks or quarters.
        is_plain = scale > 100 or spelling == form or (known % 100 == 12).any()
        if is_plain and is_year(known // scale).all():
            text = numbers.astype(np.int64).astype(str)
            dates = pd.to_datetime(text, format=form, errors="coerce")
            if np.array_equal(dates.isna(), is_blank):
                return Times.of(dates.rename(index.name), form), is_blank
    # Only an empty row made floats of these.
    is_whole = is_blank.any() or index.dtype.kind != "f"
    return Times(numbers.astype(np.int64 if is_whole else float), index), is_blank


def is_year(numbers: Array) -> Array:
    """Tell which numbers could be the year in a date that is written as a number."""
    return (numbers >= 1800) & (numbers < 2200)


def _from_text(text: Labels, spelling: str | None) -> tuple[Times, Array]:
    import pandas as pd

    text = text.str.replace(r"^(\d{4})[- ]?Q([1-4])$", _first_month, regex=True)
    local = text.str.replace(_OFFSET, lambda match: match[1] or "", regex=True)
    wall, spelling = _one_reading(local, spelling)
    offsets = pd.Index(text.str.extract(_OFFSET)[1].replace("UTC", "Z"), dtype=object)
    if offsets.isna().all():
        return Times.of(wall, spelling), np.asarray(wall.isna())
    noon = pd.Timestamp("2000-01-01T12:00Z")
    ahead = noon - pd.to_datetime(
        "2000-01-01T12:00" + offsets, format="ISO8601", utc=True, errors="coerce"
    )
    dates = (wall - ahead).rename(text.name)
    # Text does not say which zone changed its offset, so they are shown in the latest.
    zone = datetime.timezone(
        ahead[dates.argmax()] if dates.notna().any() else noon - noon
    )
    dates = dates.tz_localize("UTC").tz_convert(zone)
    return Times(dates.values, dates, wall.values, spelling), np.asarray(dates.isna())


def _first_month(quarter: Any) -> str:
    return f"{quarter[1]}-{3 * int(quarter[2]) - 2:02}"


def _one_reading(text: Labels, spelling: str | None) -> tuple[Labels, str | None]:
    """Return the dates by the format that reads most, or raise if two formats tie."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    def unread(dates: Labels) -> Labels:
        return text[dates.isna() & text.notna()]

    def read(form: str, **options: bool) -> Labels:
        dates = pd.to_datetime(text, format=form, errors="coerce", utc=True, **options)
        return dates.tz_localize(None)

    if spelling and not len(unread(dates := read(spelling))):
        return dates, spelling
    found: dict[Any, Labels] = {"ISO8601": read("ISO8601")}
    for _ in range(3):  # one label may not show the format: "May" is a long name too
        for label in min(map(unread, found.values()), key=len)[:1]:
            label = re.sub(r"\d+(:[\d:]+ ?)[AP]M", r"1\1AM", label)  # or it finds none
            with held_warnings():  # pandas warns of a day that comes first
                forms = {guess_datetime_format(label, first) for first in (False, True)}
            # Nobody puts the day between the year and the month.
            forms = {f for f in forms if f and "%Y" in f and "%Y%d" not in _bare(f)}
            found |= {form: read(form) for form in sorted(forms - set(found))}
    if all(dates.isna().all() for dates in found.values()):  # as for "March 2024"
        has_year = text.str.contains(r"\d{4}", na=False)
        with held_warnings():
            found = {
                k: read("mixed", dayfirst=k).where(has_year) for k in (False, True)
            }
    fewest = min(len(unread(dates)) for dates in found.values())
    (form, dates), *others = (e for e in found.items() if len(unread(e[1])) == fewest)
    for _, other in others:
        if (differs := (dates != other) & dates.notna() & other.notna()).any():
            row = int(differs.argmax())
            raise ValueError(
                f"In row {row} ({text[row]!r}), and in all others, the day and the "
                "month could be swapped. Say which comes first: table.index = "
                "pandas.to_datetime(table.index, dayfirst=True), or False."
            )
    return dates, None if others or not isinstance(form, str) else form


def _bare(form: str) -> str:
    return "".join(sign for sign in form if sign.isalpha() or sign == "%")
