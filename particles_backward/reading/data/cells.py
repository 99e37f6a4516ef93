"""The numbers in the user's data, row by row as they come."""

import copy
import numbers
import sys
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels
from ...base.naming import label_at


class Several:
    """Data that are more than one series."""


def is_pandas(data: Any) -> bool:
    """Tell whether `data` is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")  # whoever has such data has imported it
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def without_blank_columns(data: Any) -> Any:
    """Drop those that `read_csv` makes of a separator at the end of each line."""
    if not (is_pandas(data) and data.ndim == 2):
        return data
    is_blank = [
        str(name).startswith("Unnamed: ") and data.iloc[:, k].isna().all()
        for k, name in enumerate(data.columns)
    ]
    return data.loc[:, ~np.array(is_blank)] if any(is_blank) else data


def read_data(data: Any) -> Array:
    """Return a copy of `data` with shape (T,) or (T, d), and NaN for each gap.

    Complete integer data stay integers. All else becomes float64.
    """
    if isinstance(data, Mapping | Several):
        raise TypeError(
            "This takes one series. Several go in a pb.Panel, which smooth_series, fit "
            "and sample_posterior take."
        )
    if is_pandas(data):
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
        t, *k = np.argwhere(np.isinf(values))[0]
        where = f"at t={t}"
        if is_pandas(data):
            where = f"in row {t} ({label_at(data.index, t)})"
            where += f" of column {data.columns[k[0]]!r}" if data.ndim > 1 else ""
        raise ValueError(
            f"The observation {where} is infinite. Correct it, or set it to NaN to "
            "mark it as missing."
        )
    return np.array(values[:, 0] if values.shape[1:] == (1,) else values, order="C")


def read_input(value: Any) -> Any:
    """Return a copy of an input that a model can index by t."""
    if is_pandas(value):
        rows = value.to_numpy(copy=True)
        if rows.dtype == object:  # numbers may be among pd.NA, or in several types
            rows = np.where(value.isna(), np.nan, rows)
            if all(isinstance(cell, numbers.Real) for cell in rows.flat):
                return np.array(rows.tolist())
        return rows
    return np.array(value) if isinstance(value, np.ndarray) else copy.copy(value)


def as_given(data: Any, values: Array) -> Any:
    """Return a copy whose rows have the user's own type and shape, if they differ."""
    if is_pandas(data):
        kinds = {data.dtype} if data.ndim == 1 else set(data.dtypes)
        kind = getattr(kind := kinds.pop(), "numpy_dtype", kind)  # nullable types too
        if kinds or kind == values.dtype or kind.kind not in "iubf":
            return None
        return [row if np.isnan(row).any() else row.astype(kind) for row in values]
    if type(data) is np.ndarray and (data.dtype, data.shape) == (
        values.dtype,
        values.shape,
    ):
        return None
    if isinstance(data, list | tuple):
        return [
            row.copy() if type(row) is np.ndarray else copy.deepcopy(row)
            for row in data
        ]
    return copy.deepcopy(data) if isinstance(data, np.ndarray) else None


def _from_pandas(data: Any) -> Array:
    if data.ndim == 1 and data.dtype == np.float64:  # as most rows of a stream are
        return data.to_numpy()
    frame = data.to_frame() if data.ndim == 1 else data
    if len(frame) and not len(frame.columns):
        raise ValueError(
            f"The table has no columns, and its first row is labelled "
            f"{frame.index[0]!r}. If the file's separator is not a comma, pass it to "
            "read_csv as sep, and decimal=',' if it has that. If it has one column, "
            "leave out index_col."
        )
    columns = []
    for name, column in frame.items():
        if column.hasnans or not isinstance(column.dtype, np.dtype):
            column = column.astype(object).where(column.notna(), None)
        where = (
            "The data" if name == 0 == data.ndim - 1 else f"The data in column {name!r}"
        )
        columns.append(_numbers(column.to_numpy(), where, data.index))
    return np.column_stack(columns) if columns else np.empty(0)


def _from_rows(data: Any) -> Array:
    if set(map(type, data)) <= {float, int, np.float64, np.int64, np.ndarray}:
        with suppress(ValueError, TypeError):  # the slow way names the row at fault
            values = _numbers(np.array(data), "")
            return values[:, 0] if values.shape[1:-1] == (1,) else values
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


def _numbers(data: Any, where: str, index: Labels | None = None) -> Array:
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
            f"{where} are not real numbers{first_culprit(values, index)}. Convert "
            "text (pandas.to_numeric), write NaN for what is missing, move dates to "
            "the index, and drop the rows and columns that are not observations."
        )
    if np.ma.is_masked(data):
        return np.where(np.ma.getmaskarray(data), np.nan, values.astype(float))
    return values.astype(float if values.dtype.kind == "f" else np.int64)


def first_culprit(values: Array, index: Labels | None) -> str:
    """Name the first cell that is not a number, passing over text that spells one."""
    cells = [(k, v) for k, v in np.ndenumerate(values) if v is not None]
    cells = [(k, v) for k, v in cells if not isinstance(v, numbers.Real | np.bool_)]
    if not cells:
        return ""
    place, cell = next((pair for pair in cells if not spells_number(pair[1])), cells[0])
    shown = repr(str(cell)) if isinstance(cell, str) else str(cell)
    if not place:
        return f": one is {shown}"
    label = (
        "" if index is None or index[place[0]] == place[0] else f" ({index[place[0]]})"
    )
    return f": row {place[0]}{label} holds {shown}"


def is_text(value: Any) -> bool:
    """Tell whether an array or a list has text in it."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind in "OU" and any(isinstance(v, str) for v in value.flat)
    return isinstance(value, list | tuple) and any(isinstance(v, str) for v in value)


def spells_number(cell: Any) -> bool:
    """Tell whether a cell is text such as "1.5"."""
    try:
        return isinstance(cell, str) and float(cell) is not None
    except ValueError:
        return False
