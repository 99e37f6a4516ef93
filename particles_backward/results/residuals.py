"""The residuals of a series, or of a panel."""

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from ..base.arrays import Array, coordinates
from ..base.interfaces import Axes, DataFrame, Labels, Unit
from ..base.naming import label_at
from ..reading.data.series import Series
from .components import Components
from .display import plotting
from .display.tables import Table, frame_by_time, name_spans
from .result import Result
from .units import ByUnit
from .whiteness import autocorrelations, run_tests

# The observations that a table names.
_WORST = 3

_COLUMNS = ("residual", "observed", "predicted", "2.5%", "97.5%", "mc_stderr")


class OneStep(NamedTuple):
    """What is known of each time's law given the earlier data, by column."""

    values: Array  # (T, columns)
    errors: Array
    predictions: Array  # (T, 3, columns): the mean, and the ends of a band
    logliks: Array  # (T,)
    unreliable: Array

    @staticmethod
    def blank(T: int, columns: int) -> "OneStep":
        """Return room for `T` times."""
        values, errors = np.full((2, T, columns), np.nan)
        predictions = np.full((T, 3, columns), np.nan)
        return OneStep(values, errors, predictions, np.zeros(T), np.zeros(T, bool))


class Residuals(Result):
    """One-step-ahead residuals. They print as a table of tests.

    A small p-value there says that the model does not fit. The tests take no account
    of parameters that were fitted to the same data, which makes them lenient.

    Attributes
    ----------
    values : (T,) or (T, d) array
        NaN in gaps. Each column of a vector is taken given those before it.
    mc_stderr : array
        Their Monte Carlo errors.
    logliks : (T,) array
        The log-density of each observation given the earlier ones. They add up to the
        log-likelihood.
    unreliable : (T,) bool array
        The times at which filters disagreed.
    time_index : pandas.Index or None
    method : str
    """

    columns: Labels | None = None  # the data's

    def __init__(self, found: OneStep, data: Series, method: str) -> None:
        self.steps, self.data, self.method = found, data.values, method
        self._y = coordinates(data.values)
        self._components = Components(data.values, "y", data.names)
        self.time_index, self.columns = data.index, data.columns
        shape = (-1, *found.values.shape[1:] * (self._y.shape[1] > 1))
        self.values, self.mc_stderr = (a.reshape(shape) for a in found[:2])
        self.logliks, self.unreliable = found.logliks, found.unreliable

    def _parts(self) -> list["Residuals"]:
        return [self]

    def name_row(self, row: int) -> str:
        """Return the date of a row of `values`, or else its time."""
        return f"t={row}" if self.time_index is None else label_at(self.time_index, row)

    def _where(self, rows: Array) -> str:
        return name_spans(self.time_index, rows, np.ones(len(rows)))

    def _column(self, k: int) -> list[Array]:
        return [coordinates(part.values)[:, k] for part in self._parts()]

    def _table(self) -> Table:
        names, values = self._components.names, self.steps.values
        rows = [
            [f"{name}: " * (len(names) > 1) + test.name, *test[1:]]
            for k, name in enumerate(names)
            for test in run_tests(self._column(k))
        ]
        sizes = np.nan_to_num(np.abs(values), nan=-1)
        worst = [
            t for t in np.argsort(-sizes.max(axis=1))[:_WORST] if sizes[t].max() >= 0
        ]
        named = [
            f"{self.name_row(t)} ({values[t, sizes[t].argmax()]:+.1f})" for t in worst
        ]
        notes = [f"The largest are at {', '.join(named)}."] * bool(named)
        notes.append(f"log-likelihood {self.logliks.sum():.2f}")
        if len(unreliable := np.flatnonzero(self.unreliable)):
            notes.append(
                f"{len(unreliable)} times are unreliable: {self._where(unreliable)}."
            )
        title = f"One-step residuals at {len(values)} times, by {self.method}"
        return Table(title, ["", "statistic", "p-value"], rows, notes=notes, digits=3)

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame by time, with the one-step predictions and their bands.

        If the data have several columns, they are the first level of its columns.
        """
        found = self.steps
        names, predictions = self._components.names, found.predictions.swapaxes(0, 1)
        figures = np.dstack([found.values, self._y, *predictions, found.errors])
        table = frame_by_time(figures, self.time_index, names, _COLUMNS)
        for name, values in ("loglik", found.logliks), ("unreliable", found.unreliable):
            table[(name, "") if len(names) > 1 else name] = values
        return table

    def plot(self, ax: Axes = None, column: int | str = 0) -> Array:
        """Draw them over time, against normal quantiles, and their autocorrelation.

        Parameters
        ----------
        ax : three matplotlib axes, optional
        column : int or str
            That of the observations.

        Returns
        -------
        array of three matplotlib axes
        """
        names, k = self._components.names, self._components.number(column)
        series = self._column(k)
        by_time, quantiles, memory = panels = plotting.get_wide_and_two(ax)
        for part, z in zip(self._parts(), series):
            time = np.asarray(plotting.time_axis(by_time, part.time_index, len(z)))
            plotting.draw_residuals(by_time, time, z, part.unreliable)
        plotting.mark_limits(
            by_time, "residual" if names == ["y"] else f"residual of {names[k]}"
        )

        z = np.concatenate(series)
        z = np.sort(z[~np.isnan(z)])
        plotting.draw_quantiles(
            quantiles, special.ndtri((np.arange(len(z)) + 0.5) / len(z)), z
        )
        plotting.draw_autocorrelations(memory, *autocorrelations(series))
        return panels


class PanelResiduals(Residuals):
    """The `Residuals` of all units, end to end. Indexing gives those of one."""

    def __init__(self, units: Mapping[Unit, Residuals], by: Hashable) -> None:
        self._units, parts = ByUnit(units, by), list(units.values())
        found = OneStep(*map(np.concatenate, zip(*(part.steps for part in parts))))
        methods = " and ".join(dict.fromkeys(part.method for part in parts))
        data = Series(np.concatenate([part.data for part in parts]))
        named = {
            tuple(part.columns): part for part in parts if part.columns is not None
        }
        if len(named) == 1:  # or else each lone column bears the name of its unit
            data.columns = named.popitem()[1].columns
        super().__init__(found, data, methods)

    def __getitem__(self, name: Unit) -> Residuals:
        return self._units[name]

    def __iter__(self) -> Iterator[Unit]:
        return iter(self._units)

    def __len__(self) -> int:
        return len(self._units)

    def _parts(self) -> list[Residuals]:
        return list(self._units.values())

    def name_row(self, row: int) -> str:
        """Return the date and the unit of a row of `values`."""
        for name, part in self._units.items():
            if row < len(part.values):
                return f"{part.name_row(row)} in {name!r}"
            row -= len(part.values)
        raise IndexError(row)

    def _where(self, rows: Array) -> str:
        more = ", ..." if len(rows) > _WORST else ""
        return ", ".join(map(self.name_row, rows[:_WORST])) + more

    def to_pandas(self) -> DataFrame:
        """Return the units' tables in long form, indexed by unit and time."""
        return self._units.to_pandas()
