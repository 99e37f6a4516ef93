"""The one place where the user's data are read."""

import numbers
import sys
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.checks import warn


def read_data(data: Any) -> Array:
    """Return a copy of `data` with shape (T,) or (T, d), and NaN for each gap.

    Complete integer data stay integers. All else becomes float64.
    """
    if _is_pandas(data):
        values = _from_pandas(data)
    elif isinstance(data, list | tuple) or (
        isinstance(data, np.ndarray) and data.dtype == object and data.ndim
    ):
        values = _from_rows(data)
    else:
        values = _numbers(data, "The data")
    if values.ndim == 0 or values.size == 0:
        raise ValueError("The data are empty. Pass a sequence with one row per time.")
    if values.ndim > 2 and values.shape[1] == 1:  # an array made from simulate()
        values = values[:, 0]
    if values.ndim > 2:
        raise ValueError(
            f"The data have shape {values.shape}, not (T,) or (T, d). If they come "
            "from simulate(), which returns (x, y), pass y alone."
        )
    if values.dtype.kind == "f" and np.isinf(values).any():
        raise ValueError(
            f"The observation at t={np.argwhere(np.isinf(values))[0, 0]} is infinite. "
            "Correct it, or set it to NaN to mark it as missing."
        )
    return np.array(values[:, 0] if values.shape[1:] == (1,) else values, order="C")


def index_of(data: Any) -> Any:
    """Return the index of pandas data, and None for other data."""
    return data.index if _is_pandas(data) else None


def time_index_of(fk: Any) -> Any:
    """Return the time index of a Feynman-Kac model, ours or not."""
    return getattr(fk, "time_index", index_of(getattr(fk, "data", None)))


def _is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")  # whoever has such data has imported it
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def _from_pandas(data: Any) -> Array:
    dates = data.index.dtype.kind == "M" or data.index.dtype.name.startswith("period")
    if dates and not data.index.is_monotonic_increasing:
        warn(
            "The dates of the data are not in increasing order, and rows are taken as "
            "they come. Call data.sort_index() first."
        )
    frame = data.to_frame() if data.ndim == 1 else data
    columns = []
    for name, column in frame.items():
        if column.hasnans or not isinstance(column.dtype, np.dtype):
            column = column.astype(object).where(column.notna(), None)
        columns.append(_numbers(column.to_numpy(), f"The data in column {name!r}"))
    return np.column_stack(columns) if columns else np.empty(0)


def _from_rows(data: Any) -> Array:
    rows = [_numbers(row, f"The data at t={t}") for t, row in enumerate(data)]
    # simulate() gives rows of shape (1,) or (1, d).
    rows = [row.ravel() if row.shape[:-1] in ((), (1,)) else row for row in rows]
    shape = max((row.shape for row in rows), default=())
    for t, row in enumerate(rows):
        if row.shape == shape:
            continue
        if row.shape != (1,) or not np.isnan(row[0]):
            raise ValueError(
                f"The data at t={t} have shape {row.shape}, and others have {shape}. "
                "Give all rows one width, with NaN for what is missing."
            )
        rows[t] = np.full(shape, np.nan)  # a lone None stands for a whole row
    return np.array(rows)


def _numbers(data: Any, where: str) -> Array:
    """Return int64 or float64 values, with NaN for masked entries, None and NA."""
    if isinstance(data, list | tuple) and data:
        return np.array([_numbers(item, where) for item in data])
    values = np.asarray(data)
    if values.dtype.names:  # observations of a StructDist
        for name in values.dtype.names:
            _numbers(values[name], where)
        return values
    if values.dtype == object:
        gap = getattr(sys.modules.get("pandas"), "NA", None)
        items = [np.nan if v is None or v is gap else v for v in values.flat]
        if all(isinstance(v, numbers.Number | np.bool_) for v in items):
            whole = all(isinstance(v, numbers.Integral | np.bool_) for v in items)
            values = np.array(items, int if whole else float).reshape(values.shape)
    if values.dtype.kind not in "iubf":
        raise TypeError(
            f"{where} are not real numbers. Convert text (pandas.to_numeric), move "
            "dates to the index, and drop the columns that are not observations."
        )
    if np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, values.astype(float))
    return values.astype(float if values.dtype.kind == "f" else np.int64)
