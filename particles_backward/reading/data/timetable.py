"""The row that each date belongs in, for data that keep arriving."""

from contextlib import suppress

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import DataFrame, Labels
from .labels import clock_of
from .rows import check_spacing
from .spacing import as_times, following, label_at

# The step is read off so many labels, which is enough to show holidays and weekends.
_RECENT = 400

# Labels are made in advance: so many, and this share of those that there are.
_AHEAD, _SHARE = 16, 1 / 8

# A gap of more rows than this, and than all the data, is taken for a wrong date.
_LONGEST_GAP = 1000

_AS_THEY_COME = "To have rows appended as they come, pass their to_numpy()."


class Timetable:
    """The labels of some data and of the rows ahead. With no `index`, they are t.

    If the rows are `even` steps, a date that is skipped gets a row.
    """

    def __init__(self, index: Labels | None, even: bool) -> None:
        self._labels, self._even = None if index is None else as_times(index), even
        labels = self._labels
        if labels is not None and not (
            clock_of(labels) and labels.is_monotonic_increasing and labels.is_unique
        ):
            raise ValueError(
                "update needs the data's index to hold dates or numbers that increase. "
                "Give them such an index, or make the filter from their to_numpy()."
            )

    def first(self, T: int) -> Labels | None:
        """Return the labels of `T` rows, or raise if there is no telling them."""
        if self._labels is None:
            return None
        while len(self._labels) < T:
            if not self._extend():
                raise ValueError(
                    "The data have no even step, so new rows need dates of their own."
                )
        return self._labels[:T]

    def name(self, t: int) -> str:
        """Return a time as a message shows it."""
        if self._labels is None or t >= len(self._labels):
            return f"t={t}"
        return label_at(self._labels, t)

    def rows_of(self, labels: Labels, T: int) -> Array:
        """Return the times of some labels, which increase, for data of `T` rows."""
        self._require_clock(labels)
        last = T + len(labels) + max(T, _LONGEST_GAP)
        if self._labels is None:
            rows = np.asarray(labels, np.int64)
            is_off = (rows != np.asarray(labels)) | (rows < 0)
        else:
            while self._labels[-1] < labels[-1] and len(self._labels) <= last:
                if not self._extend():
                    self._take(labels[labels > self._labels[-1]])
            rows, is_off = _find(labels, self._labels)
        if rows[-1] > last:
            raise ValueError(
                f"The row of {label_at(labels, -1)} is over {last - T} steps after the "
                f"data end, at {self.name(T - 1)}. If that is right, fill the gap with "
                "rows of NaN."
            )
        if is_off.any():
            raise ValueError(
                f"The data have no place for {label_at(labels, is_off.argmax())}, "
                f"which is before them or between two of theirs. {_AS_THEY_COME}"
            )
        return rows

    def _require_clock(self, labels: Labels) -> None:
        own = "numbers" if self._labels is None else clock_of(self._labels)
        if clock_of(labels) != own:
            raise ValueError(
                f"The new rows are labelled by {clock_of(labels) or 'text'}, and the "
                f"data by {own}. Give both the same kind of index. {_AS_THEY_COME}"
            )

    def _extend(self) -> bool:
        """Add labels at the data's own step. Tell whether they have one."""
        assert self._labels is not None
        recent, ahead = self._labels[-_RECENT:], None
        if self._even and (len(recent) > 1 or recent.dtype.kind != "f"):
            with suppress(ValueError, OverflowError):  # dates may end in 2262
                ahead = following(recent, 1)
                ahead = following(recent, _AHEAD + int(_SHARE * len(self._labels)))
        if ahead is not None:
            self._labels = self._labels.append(ahead)
        return ahead is not None

    def _take(self, labels: Labels) -> None:
        """Add labels as they come, and warn if they plainly leave some out."""
        assert self._labels is not None
        known = self._labels[-_RECENT:]
        self._labels = self._labels.append(labels.rename(known.name))
        if self._even:
            check_spacing(self._labels[-len(known) - len(labels) :], None, len(known))


def in_order(table: DataFrame) -> tuple[DataFrame, Array | None]:
    """Return a table by its increasing dates, and where each row went if any moved."""
    labels = as_times(table.index)
    if labels.hasnans or not labels.is_unique:
        row = int(np.argmax(labels.isna() | labels.duplicated()))
        raise ValueError(
            f"New row {row} ({label_at(labels, row)}) has no date of its own. Give it "
            f"one, or drop it. {_AS_THEY_COME}"
        )
    table = table if labels is table.index else table.set_axis(labels)
    if labels.is_monotonic_increasing:
        return table, None
    return table.iloc[order := labels.argsort()], order.argsort()


def _find(labels: Labels, known: Labels) -> tuple[Array, Array]:
    """Return where labels are among those `known`, and which are not there."""
    if "f" not in (known.dtype.kind, labels.dtype.kind):
        rows = known.searchsorted(labels)
        return rows, np.asarray(known[rows.clip(max=len(known) - 1)] != labels)
    # Steps of 0.1 add up with rounding. A far origin must not stretch that to a step.
    times, wanted = np.asarray(known), np.asarray(labels)
    step = np.diff(times[-_RECENT:].astype(float)).min(initial=np.inf)
    slack = np.minimum(1e-9 * np.abs(wanted), 1e-3 * step)
    rows = times.searchsorted(wanted - slack)
    return rows, np.abs(times[rows.clip(max=len(times) - 1)] - wanted) > slack
