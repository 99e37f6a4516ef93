"""The result of a forecast."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, coordinates
from ..base.interfaces import Axes, DataFrame, Labels
from ..reading.data.series import Series
from .components import BAND, Components
from .display import plotting
from .display.tables import Table
from .gaussian import GaussianPaths
from .report import Diagnostics
from .result import Result
from .trajectories import Trajectories

# The fan's bands.
_LEVELS = (0.5, 0.8, 0.95)
_FAN = "forecast mean, " + ", ".join(f"{level:.0%}" for level in _LEVELS)


class Forecast(Result):
    """Simulated futures. It prints as a table of the observations.

    Attributes
    ----------
    states, observations : Trajectories
        Each has ``means()``, ``quantiles(q)``, ``plot()`` and ``to_pandas()``.
    time_index : pandas.Index or array
        The times that follow the data's, or else t if they cannot be told.
    """

    _names: list[str] | None = None  # of the data's columns

    def __init__(
        self,
        states: Array,
        observations: Array,
        past: Trajectories | None,
        data: Series,
        ahead: Labels | None,
    ) -> None:
        T, horizon = len(data), len(states)
        times = cast(Labels, np.arange(T, T + horizon))
        self.time_index = times if ahead is None else ahead
        report = Diagnostics.blank(horizon, self.time_index, start=T)
        self.states = Trajectories(states, None, report)
        self._no_rows = names = data.part(slice(0))
        self.observations = Trajectories(observations, None, report, names, stem="y")
        self._past, self._data, self._names = past, data.values, data.names
        self._index = None if ahead is None else data.timetable().times[:T].index

    def make_exact(self, state: tuple[Array, Array], seen: tuple[Array, Array]) -> None:
        """Take the means and standard deviations of normal laws."""
        self.states = self._with_laws(self.states, *state, None, "x")
        if seen[1].all():  # or a column has a law of another kind
            paths = self.observations
            self.observations = self._with_laws(paths, *seen, self._no_rows, "y")

    @staticmethod
    def _with_laws(
        draws: Trajectories, mean: Array, sd: Array, data: Series | None, stem: str
    ) -> Trajectories:
        M, report = len(draws[0]), draws.diagnostics
        paths = GaussianPaths(draws[:], M, mean, sd, report, data, stem)
        paths.note_accuracy(mean, None, None)  # all forecasts have the same columns
        return paths

    def _table(self) -> Table:
        title = f"Forecast of the observations, {len(self.states)} steps ahead"
        future = self.observations
        rows = [future.means(), *future.quantiles(BAND)]
        figures = np.stack([coordinates(row) for row in rows], axis=1)
        components = Components(future[0], "y", self._names)
        return components.table(
            title, len(future), self.time_index, figures.__getitem__
        )

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> DataFrame:
        """Return a DataFrame of the observations' means and quantiles `q`, by time."""
        return self.observations.to_pandas(q)

    def plot(
        self, ax: Axes = None, component: int | str = 0, column: int | str = 0
    ) -> Array:
        """Draw the data with their fan, and below them the smoothed state with its own.

        Parameters
        ----------
        ax : pair of matplotlib axes, optional
        component : int or str
            The coordinate of the state.
        column : int or str
            That of the observations.

        Returns
        -------
        array of two matplotlib axes
        """
        states = Components(self.states[0], "x")
        observations = Components(self.observations[0], "y", self._names)
        k, column = states.number(component), observations.number(column)
        top, bottom = panels = plotting.get_panels(ax, 2, height=2.3)

        time = plotting.time_axis(top, self._index, len(self._data))
        plotting.draw_points(top, time, coordinates(self._data)[:, column])
        self._draw_fan(top, self.observations, column, "data")
        plotting.name_axis(top.yaxis, observations.names[column])
        plotting.share_time_axis(panels)

        if self._past is not None:
            mean, band = _mean_and_quantiles(self._past, k, BAND)
            recent, no_paths = time[-len(mean) :], np.empty(0)
            plotting.draw_band(bottom, recent, mean, band, no_paths, color="C0")
        self._draw_fan(bottom, self.states, k, "smoothed mean, 95%")
        plotting.name_axis(bottom.yaxis, states.names[k])
        return panels

    def _draw_fan(self, ax: Axes, future: Trajectories, k: int, past: str) -> None:
        ends = [(1 + sign * level) / 2 for level in _LEVELS for sign in (-1, 1)]
        time = plotting.time_axis(ax, self.time_index, len(future))
        plotting.draw_fan(ax, time, *_mean_and_quantiles(future, k, ends), "C1")
        lines = ax.lines[-2:]  # with no history, a filter has no past to draw
        plotting.name_lines(ax, lines, [past, _FAN][-len(lines) :])


def _mean_and_quantiles(
    paths: Trajectories, k: int, q: ArrayLike
) -> tuple[Array, Array]:
    """Return those of component `k`."""
    quantiles = [coordinates(row)[:, k] for row in paths.quantiles(q)]
    return coordinates(paths.means())[:, k], np.array(quantiles)
