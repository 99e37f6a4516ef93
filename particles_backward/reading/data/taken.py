"""The rows that a filter has taken in, which must stay as they were."""

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Filter
from .series import HoldsSeries, Series, series_of
from .times import is_default


class Taken:
    """A copy of the first rows of a `series`, so that an edit in place shows too."""

    def __init__(self, series: Series) -> None:
        self.series, self._rows, self._count = series, series.values[:0], 0

    def note(self, t: int) -> None:
        """Copy what is new up to time `t`, whose own row may yet be changed."""
        values, known = self.series.values, min(self._count, t)
        stop = min(t + 1, len(values))
        fits = stop <= len(self._rows) and values.dtype == self._rows.dtype
        if not (fits and self._rows.flags.writeable):
            room = np.empty((len(values) + known, *values.shape[1:]), values.dtype)
            room[:known], self._rows = self._rows[:known], room
        self._rows[known:stop], self._count = values[known:stop], t

    def trust(self, series: Series, t: int) -> None:
        """Go on with another series, which is known to be the same before time `t`."""
        self.series, self._count = series, min(self._count, t)

    def require_kept(self, series: Series, t: int) -> None:
        """Go on with another series, or raise if it differs before time `t`."""
        self.note(t)
        t = min(t, len(self.series))
        if fault := self._fault(series, t):
            raise ValueError(
                f"The filter has taken in {t} rows, and {fault}. Assign to fk.data a "
                "series that begins with those rows. To pass only new rows, or late "
                "ones, call pf.update(rows) on a pb.SMC. Or else run a new filter."
            )
        if series is not self.series:
            self._rows = self._rows[:0]
            self.trust(series, 0)
            self.note(t)

    def _fault(self, series: Series, t: int) -> str | None:
        if len(series) < t:
            return f"the data now have {len(series)}"
        if not _have_same_times(self.series, series, t):
            first = self.series.timetable().name(0)
            return f"their dates are not those from {first} on any more"
        changed = np.flatnonzero(differing(self._rows[:t], series.values[:t]))
        return f"row {changed[0]} has changed since" if len(changed) else None


def _have_same_times(old: Series, new: Series, t: int) -> bool:
    """Compare the first `t`. Data with no index, or the default, have any times."""
    if old.index is new.index or any(
        each.index is None or is_default(each.index) for each in (old, new)
    ):
        return True
    a, b = (each.timetable().times[:t] for each in (old, new))
    return a.kind == b.kind and np.array_equal(a.at, b.at)


def taken_by(smc: Filter, series: Series) -> Taken:
    """Return a filter's record, which begins with `series` if it has none."""
    return vars(smc).get("_taken") or vars(smc).setdefault("_taken", Taken(series))


def require_kept(smc: Filter) -> None:
    """Raise if a filter has one of our classes, whose data lack what it has taken."""
    fk = smc.fk  # as such, for the type checker
    if isinstance(smc.fk, HoldsSeries):
        taken_by(smc, series := series_of(fk)).require_kept(series, smc.t)


def differing(old: Array, new: Array) -> Array:
    """Tell for each row whether it has changed. Gaps are equal."""
    if not len(old) or (old.dtype, old.tobytes()) == (new.dtype, new.tobytes()):
        return np.zeros(len(old), bool)
    a, b = coordinates(old), coordinates(new)
    if a.shape != b.shape:
        return np.ones(len(old), bool)
    return ((a != b) & ~(np.isnan(a) & np.isnan(b))).any(axis=1)
