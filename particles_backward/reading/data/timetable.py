"""The time of each row, and the row of each time."""

from typing import Any

import numpy as np

from ...base.arrays import Array
from .clocks import NO_PLACE, Clock, Months, NoPlace, RowNumbers, TimeGrid
from .times import Times, is_year

# A hole of more rows than this, and than all the data, is taken for a wrong date. So
# are holes that outnumber the rows by this factor.
_LONGEST_HOLE, _MOST_HOLES = 1000, 100

# From week 52 to week 1, a number such as 202452 skips this share of its last digits.
_NEW_YEAR = 0.45

_FILL = "If rows are left out, put them in as NaN, with asfreq or reindex."


class Timetable:
    """The `times` of some rows, on their `clock`. It is never changed.

    A longer one may share its room, so that growing costs nothing for the old rows.
    """

    def __init__(self, clock: Clock, times: Times, room: Array | None = None) -> None:
        self.clock, self.times = clock, times
        self._room = times.at[:0] if room is None else room

    def __len__(self) -> int:
        return len(self.times)

    def name(self, t: int) -> str:
        """Return a time as a message shows it."""
        longer = None if isinstance(self.clock, RowNumbers) else self.reaching(t + 1)
        return f"t={t}" if longer is None else longer.times.label(t)

    def reaching(self, T: int) -> "Timetable | None":
        """Return it with at least `T` rows; None if there is no telling their times."""
        if len(self) >= T:
            return self
        steps = np.arange(1, T - len(self) + 1)
        ahead = self.clock.later(self.times[-1:], steps, self.times[:1])
        return None if ahead is None else self.extended(ahead)

    def extended(self, at: Array) -> "Timetable":
        """Return it with some further times."""
        n, room = len(self), self._room
        size, kind = n + len(at), np.result_type(self.times.at, at)
        if size > len(room) or kind != room.dtype:
            room = np.empty(2 * size, kind)
            room[:n] = self.times.at
        room[n:size] = at
        return Timetable(self.clock, Times(room[:size], self.times.like), room)

    def require_kind(self, times: Times, what: str) -> None:
        """Raise unless some other `times` can be compared with these."""
        if times.kind != self.times.kind:
            raise NoPlace(
                f"{what} labelled by {times.kind}, and the data by {self.times.kind}.",
                "Give both the same kind of index.",
            )

    def taking(self, times: Times) -> tuple["Timetable", Array, Array]:
        """Give a row to each of some increasing `times`.

        Returns the new timetable, their rows in it, and those of them that fall between
        old rows. On a grid none does, and a time that is near an old one replaces it.
        """
        split = int(np.searchsorted(times.at, self.times.at[-1], "right"))
        late, new = times[:split], times[split:]
        if split and times.at[0] < self.times.at[0]:
            raise NoPlace(f"{times.label(0)} comes before the first row of the data.")
        if isinstance(self.clock, TimeGrid):
            rows, between = self._rows_on_grid(late), np.arange(0)
            longer, new_rows = self.ending_in(new)
            rows = np.concatenate([rows, new_rows])
            if (is_twice := rows[1:] == rows[:-1]).any():
                k = int(is_twice.argmax())
                raise self._no_place(times[k : k + 1], times[k + 1 : k + 2])
            return longer.relabelled(rows, times), rows, between
        rows = np.searchsorted(self.times.at, late.at)
        is_between = self.times.at[rows] != late.at
        table = self
        if is_between.any():
            at = self.times.at.astype(
                np.result_type(self.times.at, late.at), copy=False
            )
            at = np.insert(at, rows[is_between], late.at[is_between])
            table = Timetable(self.clock, Times(at, self.times.like))
            rows += np.cumsum(is_between) - is_between
        longer, new_rows = table.ending_in(new)
        return longer, np.concatenate([rows, new_rows]), rows[is_between]

    def _rows_on_grid(self, late: Times) -> Array:
        if not len(late):
            return np.arange(0)
        before = np.searchsorted(self.times.at, late.at, "right") - 1
        steps = self.clock.steps(self.times[before], late)
        # Only an older pickle, whose holes were closed up, can have more than one.
        if (is_off := (steps == NO_PLACE) | (steps > 1)).any():
            raise self._no_place(self.times[before[is_off]], late[is_off])
        return before + steps

    def ending_in(self, new: Times) -> tuple["Timetable", Array]:
        """Go on through some later times, with a row for each that they skip."""
        if not len(new):
            return self, np.arange(0)
        a = Times.joined([self.times[-1:], new[:-1]])
        steps = self.clock.steps(a, new)
        if (is_off := steps == NO_PLACE).any():
            raise self._no_place(a[is_off], new[is_off])
        rows, at = len(self) - 1 + np.cumsum(steps), new.at[steps > 0]
        if steps.max() > 1:
            require_near(new, steps, len(self))
            _require_no_codes(a, new, steps)
            pair = np.repeat(np.arange(len(new)), steps)
            n = len(self) + np.arange(len(pair)) - (rows - steps)[pair]
            made: Any = self.clock.later(a[pair], n, new[pair])
            at = np.where(n == steps[pair], new.at[pair], made)
        longer = self.extended(at)
        if _is_fixed(new.zone) and _is_fixed(self.times.zone):  # the latest one holds
            like = self.times.like[:0].tz_convert(new.zone)
            longer.times = Times(longer.times.at, like)
        return longer, rows

    def relabelled(self, rows: Array, times: Times) -> "Timetable":
        """Return it with other times for some rows."""
        if (self.times.at[rows] == times.at).all():
            return self
        at = self.times.at.astype(np.result_type(self.times.at, times.at))
        at[rows] = times.at
        return Timetable(self.clock, Times(at, self.times.like))

    def _no_place(self, a: Times, b: Times) -> NoPlace:
        ends = f"{a.label(0)} to {b.label(0)}"
        if not isinstance(self.clock, TimeGrid):
            return NoPlace(
                f"The data keep to some weekdays or hours, and have a hole from "
                f"{ends}, which is too long for a holiday.",
                _FILL,
            )
        step = self.clock.step
        shown = f"{step} months" if isinstance(self.clock, Months) else _shown(step)
        return NoPlace(
            f"The data have no place for {b.label(0)}: they go in steps of {shown}, "
            f"and from {ends} is no whole number of those."
        )


def require_near(b: Times, steps: Array, known: int) -> None:
    """Raise, before they are filled, if the holes before some times are vast."""
    k, rows = int(steps.argmax()), known + len(b)
    is_vast = steps.sum() > _LONGEST_HOLE + _MOST_HOLES * rows
    if is_vast or steps[k] - 1 > max(_LONGEST_HOLE, rows):
        raise NoPlace(
            f"The rows leave out {steps[k] - 1} steps before {b.label(k)}, as a wrong "
            "date would.",
            f"Correct it if it is. {_FILL}",
        )


def _require_no_codes(a: Times, b: Times, steps: Array) -> None:
    """Raise if a hole is where the last digits of numbers start again with a year."""
    if a.kind != "numbers":
        return
    scale = 10.0 ** np.floor(np.log10(np.abs(a.at).clip(1)) - 3)
    is_code = is_year(a.at // scale) & (b.at // scale == a.at // scale + 1)
    if (is_code := is_code & (steps > 1) & (b.at - a.at > _NEW_YEAR * scale)).any():
        k = int(is_code.argmax())
        raise NoPlace(
            f"From {a.label(k)} to {b.label(k)} may be one step, if these numbers "
            "spell a year and its month, quarter or week.",
            f"If they do, make dates of them. {_FILL}",
        )


def _is_fixed(zone: Any) -> bool:
    """Tell whether a time zone is a mere offset, as text gives."""
    return zone is not None and zone.utcoffset(None) is not None


def _shown(step: np.generic) -> str:
    import pandas as pd

    if step.dtype.kind != "m":
        return f"{step:g}"
    return str(pd.Timedelta(step)).removesuffix(" 00:00:00").removeprefix("0 days ")
