"""A series: the user's rows, each in its place on the data's clock."""

from collections.abc import Mapping
from contextlib import suppress
from functools import cached_property
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import DataFrame, FeynmanKac, Labels, Model
from ...tracing import Tables, consulted, is_traced
from .calendar import read_clock
from .cells import is_pandas
from .clocks import Clock, NoPlace, RowNumbers
from .times import (
    Times,
    is_default,
    is_native,
    is_row_numbers,
    read_times,
)
from .timetable import Timetable


class Moved(NamedTuple):
    """How the rows of a series differ from those that were given."""

    sources: Array  # the given row of each, or -1 for one that was left out
    given: int  # how many there were
    cause: str
    cure: str  # what makes a table whose rows stay where they are


class Series(Tables):
    """Observations in two forms, each indexed by t.

    Attributes
    ----------
    values : array
        From `read_data`, for the laws that we know.
    given : sequence or None
        As `particles` would pass them to a law of the user's own, if that differs.
    index, columns : pandas.Index or None
        Those of pandas data.
    moved : Moved or None
    inputs : dict
        In a panel, the attributes that this unit's model has of its own.
    input_columns : dict
        The names of the columns of those inputs that were tables.
    own_step : tuple of str
        The inputs whose dates have another step than the data.
    is_fed : bool
        Whether a filter's ``update`` made it.
    fed : tuple of str
        The model's inputs that grew with it.
    has_made_rows : bool
        Whether any stands for a time that was left out.
    restarts : (T,) bool array or None
        If it holds several units, the rows that begin one.
    """

    index: Labels | None = None
    columns: Labels | None = None
    moved: Moved | None = None
    inputs: Mapping[str, Any] = MappingProxyType({})
    input_columns: Mapping[str, Labels] = MappingProxyType({})
    own_step: tuple[str, ...] = ()
    is_fed = has_made_rows = False
    fed: tuple[str, ...] = ()
    restarts: Any = None

    def __init__(
        self, values: Any, given: Any = None, index: Labels | None = None
    ) -> None:
        self.values, self.given, self.index = values, given, index

    @cached_property
    def clock(self) -> Clock:
        """The clock of its index. Reading a table that has times sets it.

        The rows of an older pickle, or of a filter of `particles`, are as they came.
        """
        index = vars(self).get("steps_like")  # format 4 had it for a unit of one row
        index = self.index if index is None else index
        if index is None:
            return RowNumbers()
        if is_row_numbers(index):
            steps = np.unique(np.diff(np.asarray(index)))
            return RowNumbers(int(steps[0]) if len(steps) == 1 else 1)
        with suppress(ValueError):
            if (times := _times_of(index)).increases:
                with suppress(NoPlace):
                    return read_clock([times])
                return Clock()
        return RowNumbers()

    def timetable(self) -> Timetable:
        """Return the times of its rows. With no labels that serve, they are t."""
        if self.index is None or (
            isinstance(self.clock, RowNumbers) and not is_row_numbers(self.index)
        ):
            return Timetable(self.clock, Times(np.arange(len(self)), None))
        return Timetable(self.clock, _times_of(self.index))

    @property
    def names(self) -> list[str] | None:
        """Those of its columns, if the user gave them any."""
        if self.columns is None or is_default(self.columns):
            return None
        return [str(name) for name in self.columns]

    def as_table(self, like: DataFrame) -> DataFrame:
        """Return it as a pandas Series or DataFrame, like the one it was read from."""
        if like.ndim == 1:
            return type(like)(self.values, self.index, name=like.name)
        return type(like)(self.values, self.index, self.columns)

    def part(self, rows: Any = slice(None)) -> "Series":
        """Return a copy of some rows, with their labels and no inputs."""
        index = None if self.index is None else self.index[rows]
        part = Series(self.values[rows].copy(), None, index)
        part.columns, part.moved, part.clock = self.columns, self.moved, self.clock
        return part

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

    def observed(self, times: slice | Array = slice(None)) -> Array:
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


def _times_of(index: Labels) -> Times:
    if is_native(index):
        return Times.of(index)
    return read_times(index, np.zeros(len(index), bool))[0]


def has_own_gaps(model: Model | None) -> bool:
    """Tell whether a model is told the time between rows, which are then its steps."""
    return np.ndim(getattr(model, "dt", 0)) > 0


class HoldsSeries:
    """A Feynman-Kac model of ours, which has read its data."""

    _series: Series


def series_of(fk: FeynmanKac) -> Series:
    """Return the observations of a Feynman-Kac model, ours or not."""
    return fk._series if isinstance(fk, HoldsSeries) else Series(fk.data)


def time_index_of(fk: FeynmanKac) -> Any:
    """Return the time index of a Feynman-Kac model, ours or not."""
    if hasattr(fk, "time_index"):
        return fk.time_index
    data: Any = getattr(fk, "data", None)
    return data.index if type(data) is not np.ndarray and is_pandas(data) else None
