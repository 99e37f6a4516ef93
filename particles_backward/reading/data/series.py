"""The one place where the user's data are read."""

import copy
import numbers
import sys
from collections import deque
from collections.abc import Mapping, Sized
from contextlib import suppress
from types import MappingProxyType
from typing import Any

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import FeynmanKac, Labels, Model
from ...base.warning import warn
from ...tracing import Tables, consulted, is_traced
from .rows import check_rows, check_spacing


class Series(Tables):
    """Observations in two forms, each indexed by t.

    Attributes
    ----------
    values : array
        From `read_data`, for the laws that we know.
    given : sequence or None
        As `particles` would pass them to a law of the user's own, if that differs.
    index : pandas.Index or None
        That of pandas data.
    columns : pandas.Index or None
        Those of a table, if it has several.
    is_fed : bool
        Whether a filter's ``update`` made it.
    inputs : dict
        In a panel, the attributes that this unit's model has of its own.
    input_columns : dict
        The names of the columns of those inputs that were tables.
    finer : tuple of str
        The inputs that have dates between those of the observations.
    steps_like : pandas.Index or None
        For a unit of one row, the index of one that shows the panel's step.
    restarts : (T,) bool array or None
        If it holds several units, the rows that begin one.
    """

    index: Labels | None = None
    columns: Labels | None = None
    is_fed = False
    restarts: Any = None
    inputs: Mapping[str, Any] = MappingProxyType({})
    input_columns: Mapping[str, Labels] = MappingProxyType({})
    finer: tuple[str, ...] = ()
    steps_like: Labels | None = None

    def __init__(
        self, values: Any, given: Any = None, index: Labels | None = None
    ) -> None:
        self.values, self.given, self.index = values, given, index

    def __len__(self) -> int:
        return len(self.values)

    def as_given(self) -> Any:
        """Return the observations in the form that they came in."""
        return self.values if self.given is None else self.given

    @consulted
    def has_gap(self, t: int) -> bool:
        """Tell whether anything is missing at time t."""
        values = self.values
        if not isinstance(values, np.ndarray) or values.dtype.kind != "f":
            return False
        if not is_traced(t):
            return bool(np.isnan(values[t]).any())
        return bool(np.isnan(values).reshape(len(values), -1).any(axis=1)[t])

    def observed(self, times: slice = slice(None)) -> Array:
        """Tell for each of some times whether anything is seen at it."""
        values = self.values[times]
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "fV":
            return np.ones(len(values), bool)
        return ~np.isnan(coordinates(values)).all(axis=1)

    def row(self, t: int) -> Any:
        """Return the observation at t as it was given, unless it has been edited."""
        row = self.as_given()[t]
        if self.given is None or self.values.dtype.names:
            return row
        with suppress(TypeError, ValueError):
            if np.array_equal(np.ravel(row), np.ravel(self.values[t]), equal_nan=True):
                return row
        return self.values[t]


class Unobserved(Series):
    """Data that may guide a move, but whose likelihood is left out."""


class Several:
    """Data that are more than one series."""


def read_series(data: Any) -> Series:
    """Return a copy of `data`, in both forms."""
    if isinstance(data, Series):
        return data
    values = read_data(data)
    series = Series(values, _as_given(data, values), _index_of(data))
    if is_pandas(data) and values.ndim > 1:
        series.columns = data.columns
    return series


class HoldsSeries:
    """The `data` and the `time_index` of our Feynman-Kac classes."""

    ssm: Model
    time_index: Labels | None
    _source: Sized = ()  # the user's own list or table, which may grow in place

    @property
    def data(self) -> Array:
        """The observations."""
        return self._series.values

    @data.setter
    def data(self, data: Any) -> None:
        self._series = read_series([] if data is None else data)
        self.time_index = self._series.index
        self._source = data if isinstance(data, list | deque) or is_pandas(data) else ()
        if not isinstance(data, Series):  # whoever read that has checked it
            check_spacing(self.time_index, self.ssm)

    def _warn_of_unseen_rows(self) -> None:
        if len(self._source) > len(self._series):
            warn(
                "data grew",
                f"Your own data have grown to {len(self._source)} rows, and the "
                f"filter has a copy of the first {len(self._series)}. Assign it to "
                "fk.data again, or pass the new rows to pf.update on a pb.SMC.",
            )


def series_of(fk: FeynmanKac) -> Series:
    """Return the observations of a Feynman-Kac model, ours or not."""
    return fk._series if isinstance(fk, HoldsSeries) else Series(fk.data)


def _as_given(data: Any, values: Array) -> Any:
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
        raise ValueError(
            f"The observation at t={np.argwhere(np.isinf(values))[0, 0]} is infinite. "
            "Correct it, or set it to NaN to mark it as missing."
        )
    return np.array(values[:, 0] if values.shape[1:] == (1,) else values, order="C")


def _index_of(data: Any) -> Labels | None:
    return data.index if is_pandas(data) else None


def time_index_of(fk: FeynmanKac) -> Any:
    """Return the time index of a Feynman-Kac model, ours or not."""
    if hasattr(fk, "time_index"):
        return fk.time_index
    return _index_of(getattr(fk, "data", None))


def is_pandas(data: Any) -> bool:
    """Tell whether `data` is a Series or a DataFrame."""
    pandas = sys.modules.get("pandas")  # whoever has such data has imported it
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def _from_pandas(data: Any) -> Array:
    frame = data.to_frame() if data.ndim == 1 else data
    columns = []
    for name, column in frame.items():
        if column.hasnans or not isinstance(column.dtype, np.dtype):
            column = column.astype(object).where(column.notna(), None)
        where = (
            "The data" if name == 0 == data.ndim - 1 else f"The data in column {name!r}"
        )
        columns.append(_numbers(column.to_numpy(), where, data.index))
    if not columns:
        return np.empty(0)
    values = np.column_stack(columns)
    check_rows(data.index, values)
    return values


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
