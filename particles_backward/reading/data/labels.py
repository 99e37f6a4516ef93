"""Match tables by their labels: columns by name, and the rows of inputs by date."""

from typing import Any

import numpy as np

from ...base.interfaces import DataFrame, Labels
from ...base.warning import warn
from .series import is_pandas
from .spacing import as_times, label_at, spacing_of

_BY_POSITION = "To have it taken row by row, pass its to_numpy()."


def columns_of(data: Any) -> Labels | None:
    """Return the names of a table's columns, if there are several to tell apart."""
    is_table = is_pandas(data) and data.ndim == 2
    return data.columns if is_table and data.shape[1] > 1 else None


def by_name(data: Any, columns: Labels | None, what: str) -> Any:
    """Return a table with its columns in the order of some earlier `columns`."""
    own = columns_of(data)
    if own is None or columns is None or len(own) != len(columns):
        return data
    if own.equals(columns):
        return data
    if own.is_unique and set(own) == set(columns):
        return data[list(columns)]
    found = f"The columns of {what} are {list(own)}, where {list(columns)} came before"
    if any(new != old and new in list(columns) for new, old in zip(own, columns)):
        raise ValueError(f"{found}. Give them the same names.")
    if not (is_numbering(own) or is_numbering(columns)):
        warn(
            f"other columns in {what}",
            f"{found}. They are matched by position. Give them the same names.",
        )
    return data


def by_date(value: Any, index: Labels | None, name: str) -> Any:
    """Return an input whose rows start with those of data that have some `index`."""
    if not is_pandas(value) or (index is not None and value.index.equals(index)):
        return value
    if index is not None and _is_reordering(value.index, index):
        return value.reindex(index)
    if index is None or not _share_a_clock(value, index, name):
        return _as_it_comes(value, name)
    value, times = _sorted(value, name), as_times(index)
    if not times.is_monotonic_increasing:
        _require_rows(value.index, times, name)
        return value.reindex(times)
    value = _from_the_start(value, times, name)
    _check_steps(value.index, times, name)
    return value


def is_finer(value: Any, index: Labels | None) -> bool:
    """Tell whether an input from `by_date` has rows between those of the data."""
    if not is_pandas(value) or index is None or len(value) <= len(index):
        return False
    labels, times = value.index, as_times(index)
    if is_numbering(labels) or not clock_of(labels) == clock_of(times) != "":
        return False
    return times[0] < labels[len(times)] <= times[-1]


def after_data(
    value: Any, index: Labels | None, ahead: Labels | None, name: str
) -> Any:
    """Return the rows of an input for the times `ahead`, if it has one row for each."""
    if is_pandas(value) and ahead is not None and _is_reordering(value.index, ahead):
        return value.reindex(ahead)
    if not is_pandas(value) or index is None or not _share_a_clock(value, index, name):
        return _as_it_comes(value, name)
    value, times = _sorted(value, name), as_times(index)
    if times[0] > times[-1]:  # as with years before the present
        return value[::-1] if ahead is None else _at(value, ahead, name)
    if ahead is not None and ahead.isin(value.index).all():
        return _at(value, ahead, name)
    if value.index[0] <= times[-1]:
        _require_rows(value.index, times[:0] if ahead is None else ahead, name)
        return value[value.index > times[-1]]
    if ahead is not None and len(value) >= len(ahead):  # as when it skips a holiday
        missing = label_at(ahead, int(np.argmin(ahead.isin(value.index))))
        warn(
            f"other dates in {name}",
            f"The input {name!r} has no row for {missing}, which is a time of the "
            "forecast. Its rows are taken in their order. Check its dates.",
        )
    return value


def starts_at_last_date(value: Any, index: Labels | None) -> bool:
    """Tell whether the earliest row of an input bears the last label of the data."""
    if not is_pandas(value) or index is None:
        return False
    labels, last = as_times(value.index), as_times(index)[-1]
    return last in labels and labels.min() == last


def from_last_date(
    value: Any, index: Labels | None, ahead: Labels | None, name: str
) -> Any:
    """Return in order the future rows of an input that has a step of its own."""
    if not is_pandas(value) or index is None or not _share_a_clock(value, index, name):
        return _as_it_comes(value, name)
    value, times = _sorted(value, name), as_times(index)
    first, is_finer = value.index[0], ahead is not None and len(value) > len(ahead)
    if first < times[-1] or (is_finer and ahead is not None and first > ahead[0]):
        raise ValueError(
            f"The input {name!r} starts at {label_at(value.index, 0)}, and the data "
            f"end at {label_at(times, -1)}. Pass just the rows that follow the "
            "model's own, or leave it out of inputs if those reach the horizon. "
            + _BY_POSITION
        )
    _warn_of_gaps(value.index, name)
    return value


def is_numbering(labels: Labels) -> bool:
    """Tell whether these are the labels that pandas makes up."""
    is_plain = labels.names == [None] and labels.dtype.kind in "iu"
    return is_plain and np.array_equal(labels.values, np.arange(len(labels)))


def _is_reordering(labels: Labels, index: Labels) -> bool:
    is_alike = len(labels) == len(index) and labels.is_unique and index.is_unique
    return is_alike and labels.nlevels == index.nlevels and index.isin(labels).all()


def clock_of(labels: Labels) -> str:
    """Name the kind of times, so that those of one kind can be compared."""
    kind = labels.dtype.kind
    if kind == "M":
        return "dates" if labels.tz is None else "dates with a time zone"
    if labels.dtype.name.startswith("period"):
        return labels.dtype.name
    return {"i": "numbers", "u": "numbers", "f": "numbers", "m": "spans"}.get(kind, "")


def _share_a_clock(value: DataFrame, index: Labels, name: str) -> bool:
    labels, times = as_times(value.index), as_times(index)
    if not len(labels) or is_numbering(labels) or is_numbering(times):
        return False
    own, other = clock_of(labels), clock_of(times)
    if own == other != "":
        # Bare whole numbers that the data lack are row numbers of some larger table.
        is_bare = labels.name is None and labels.dtype.kind in "iu"
        return not is_bare or labels.isin(times).any() or labels.min() == times[-1] + 1
    if other not in ("", "numbers") and own not in ("", "numbers"):
        warn(
            f"other dates in {name}",
            f"The input {name!r} is labelled by {own}, and the data by {other}, so its "
            "rows are taken as they come. Give both the same kind of index.",
        )
    return False


def _as_it_comes(value: Any, name: str) -> Any:
    """Return an input whose labels cannot be set against those of the data."""
    labels = as_times(value.index) if is_pandas(value) else None
    is_dated = labels is not None and clock_of(labels) not in ("", "numbers")
    if labels is not None and is_dated and not labels.is_monotonic_increasing:
        warn(
            f"unsorted dates in {name}",
            f"The dates of the input {name!r} are not in increasing order, and its "
            "rows are taken as they come. Call sort_index() first.",
        )
    return value


def _sorted(value: DataFrame, name: str) -> DataFrame:
    labels = as_times(value.index)
    if (is_odd := labels.duplicated() | labels.isna()).any():
        raise ValueError(
            f"Row {is_odd.argmax()} ({label_at(labels, is_odd.argmax())}) of the input "
            f"{name!r} has no date of its own. Give it one, or drop it. {_BY_POSITION}"
        )
    return value.set_axis(labels).sort_index()


def _at(value: DataFrame, times: Labels, name: str) -> DataFrame:
    _require_rows(value.index, times, name)
    return value.reindex(times)


def _require_rows(labels: Labels, times: Labels, name: str) -> None:
    if not (is_there := times.isin(labels)).all():
        raise ValueError(
            f"The input {name!r} has no row for {label_at(times, is_there.argmin())}. "
            f"Inputs are matched by date, so put one in. {_BY_POSITION}"
        )


def _from_the_start(value: DataFrame, times: Labels, name: str) -> DataFrame:
    """Drop earlier rows, unless they are a finer input's of the first period."""
    labels = value.index
    if labels[0] >= times[0] or times[0] not in labels:
        return value
    before = labels.get_loc(times[0])
    if len(times) > 1 and before < labels.searchsorted(times[1]) - before:
        return value
    warn(
        f"earlier rows in {name}",
        f"The input {name!r} starts before the data, at {label_at(labels, 0)}. Its "
        f"rows before {label_at(times, 0)} are dropped, so that row 0 is that of t=0. "
        f"Drop them yourself if that is right. {_BY_POSITION}",
    )
    return value.iloc[before:]


def _check_steps(labels: Labels, times: Labels, name: str) -> None:
    """Raise unless sorted `labels` go with the data's rows, moves or span of time."""
    n = min(len(labels), len(times))
    if labels[:n].equals(times[:n]) or labels.equals(times[1:]):
        return
    # As many of the data's times before its first row, or its rows before theirs.
    late, early = times.searchsorted(labels[0], "right"), labels.searchsorted(times[0])
    is_astray = late > 1 or (early > 1 and times[0] not in labels)
    spacing = spacing_of(labels)
    is_even = spacing is not None and not len(spacing.gaps)
    has_holes = not is_even and labels[labels <= times[-1]].isin(times).all()
    if is_astray or has_holes:
        _require_rows(labels, times, name)
    _warn_of_gaps(labels, name)


def _warn_of_gaps(labels: Labels, name: str) -> None:
    spacing = spacing_of(labels)
    if spacing is not None and len(spacing.gaps):
        warn(
            f"rows left out of {name}",
            f"The input {name!r} leaves out rows after "
            f"{label_at(labels, spacing.gaps[0])}, so the later ones come too soon. "
            "Put them in.",
        )
