"""Rows of a table that make no even series: totals, gaps, several series in one."""

import re

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels, Model
from ...base.warning import warn
from .spacing import as_times, label_at, spacing_of

# Totals are looked for among this many last rows.
_FOOTER = 3

# A row may well equal the sum of fewer entries than this by chance.
MANY = 8

CLOSED_UP = "Each row counts as one step, so that time is closed up."

# Levels of an index that together name one time.
_CALENDAR = {
    "year",
    "quarter",
    "month",
    "week",
    "day",
    "date",
    "hour",
    "minute",
    "time",
}


def check_rows(index: Labels, values: Array) -> None:
    """Raise or warn if a row of `values` does not belong to the series."""
    if len(index) < 2 or values.dtype.kind not in "if" or index.nlevels > 1:
        return
    index = as_times(index)
    dated = index.dtype.kind == "M" or index.dtype.name.startswith("period")
    undated = np.asarray(index.isna())
    if index.dtype.kind == "O" and not dated:
        words = np.array([not re.search(r"\d", str(label)) for label in index])
        undated = undated if words[:-_FOOTER].any() or words[0] else words
    filled = ~np.isnan(values).all(axis=1)
    rows = np.flatnonzero(undated & filled)
    for row in rows[rows >= len(index) - _FOOTER]:
        if _is_total(values, row, 2) or re.search("total|sum", str(index[row]).lower()):
            raise ValueError(
                f"Row {row} ({index[row]}) has no date, and looks like a totals row "
                f"under the dated ones. Drop it: data.iloc[:{row}]."
            )
    if len(rows):
        warn(
            "undated row",
            f"Row {rows[0]} ({index[rows[0]]}) has values and no date, and is taken as "
            "an observation. Drop it if it is a totals row or a note.",
        )
    elif undated.any():
        warn(
            "empty undated rows",
            f"The data have {undated.sum()} empty rows with no date (NaT), the first "
            f"being row {undated.argmax()}. Each counts as a time step with nothing "
            "observed. Drop them: data[data.index.notna()].",
        )
    elif _is_total(values, len(index) - 1, MANY):
        warn(
            "totals row",
            "The last row of the data is the sum of the others, and is taken as an "
            "observation. If it is a totals row, drop it: data.iloc[:-1].",
        )
    known = index[~undated]
    # Numbers with no name may be those of the rows, from before a table was sorted.
    dated |= index.dtype.kind in "iufm" and index.name is not None
    if dated and known.is_unique and not known.is_monotonic_increasing:
        warn(
            "unsorted dates",
            "The dates of the data are not in increasing order, and rows are taken as "
            "they come. Call data.sort_index() first.",
        )


def check_spacing(index: Labels | None, model: Model | None, known: int = 0) -> None:
    """Warn unless the rows are the even steps of one series, as a model takes them.

    The first ones may be `known` from an earlier check.
    """
    if index is None or len(index) < 2:
        return
    labels = index.dropna()
    if _is_stacked(labels):
        warn(
            "stacked series",
            "The data look like several series in one table, since their times repeat "
            "or have several levels. They are taken as one, end to end. Pass them as "
            "pb.Panel(data, by=...); if they are one, give them a single index.",
        )
    elif np.ndim(getattr(model, "dt", 0)) == 0:  # or else it has been given the gaps
        found = spacing_of(labels)
        if found and len(gaps := found.gaps[found.gaps >= known - 1]):
            row, others = gaps[0], len(gaps) - 1
            more = f", and in {others} more places" if others else ""
            cure = "reindex" if labels.dtype.kind in "iuf" else "asfreq"
            warn(
                "rows left out",
                f"The data leave out rows between {label_at(labels, row)} and "
                f"{label_at(labels, row + 1)}{more}. "
                f"{CLOSED_UP} Put in rows "
                f"of NaN with data.{cure}, or give the model the gaps as an array dt.",
            )


def _is_stacked(index: Labels) -> bool:
    levels = map(index.get_level_values, range(index.nlevels))
    varying = [str(level.name).lower() for level in levels if level.nunique() > 1]
    return not index.is_unique or (len(varying) > 1 and not set(varying) <= _CALENDAR)


def _is_total(values: Array, row: int, terms: int) -> bool:
    """Tell whether a row is the sum of those above, of which `terms` are not zero."""
    above, seen = np.nan_to_num(values[:row, :]), ~np.isnan(values[row])
    total, sizes = above.sum(axis=0)[seen], np.abs(above)[:, seen]
    return bool(
        np.count_nonzero(sizes) >= terms
        and np.allclose(total, values[row, seen], rtol=1e-9, atol=0)
        and (terms < MANY or np.any(np.abs(total) > 2 * sizes.max(axis=0)))
    )
