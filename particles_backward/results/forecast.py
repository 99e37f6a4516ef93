"""The result of a forecast."""

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, coordinates
from ..base.interfaces import Axes, DataFrame, Labels
from ..base.warning import warn
from ..reading.data.spacing import as_times
from .components import BAND, Components
from .display import plotting
from .display.tables import Table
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
        The dates, periods or times that follow the data's.
    """

    def __init__(
        self,
        states: Array,
        observations: Array,
        past: Trajectories | None,
        data: Array,
        index: Labels | None,
        ahead: Labels | None,
    ) -> None:
        self.time_index = _carry_on(index, ahead, len(data), len(states))
        report = Diagnostics.blank(len(states), self.time_index, start=len(data))
        self.states = Trajectories(states, None, report)
        self.observations = Trajectories(observations, None, report, stem="y")
        self._past, self._data = past, data
        self._index = None if index is None or ahead is None else as_times(index)

    def _table(self) -> Table:
        title = f"Forecast of the observations, {len(self.states)} steps ahead"
        future = self.observations
        rows = [future.means(), *future.quantiles(BAND)]
        figures = np.stack([coordinates(row) for row in rows], axis=1)
        components = Components(future[0], "y")
        return components.table(
            title, len(future), self.time_index, figures.__getitem__
        )

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> DataFrame:
        """Return a DataFrame of the observations' means and quantiles `q`, by time."""
        return self.observations.to_pandas(q)

    def plot(self, ax: Axes = None, component: int | str = 0, column: int = 0) -> Array:
        """Draw the data with their fan, and below them the smoothed state with its own.

        Parameters
        ----------
        ax : pair of matplotlib axes, optional
        component : int or str
            The coordinate of the state.
        column : int
            That of the observations.

        Returns
        -------
        array of two matplotlib axes
        """
        states = Components(self.states[0], "x")
        observations = Components(self.observations[0], "y")
        k, column = states.number(component), observations.number(column)
        top, bottom = panels = plotting.get_panels(ax, 2, height=2.3)

        time = plotting.time_axis(top, self._index, len(self._data))
        plotting.draw_points(top, time, coordinates(self._data)[:, column])
        self._draw_fan(top, self.observations, column, "data")
        top.set(xlabel="", ylabel=observations.names[column])

        if self._past is not None:
            mean, band = _mean_and_quantiles(self._past, k, BAND)
            recent, no_paths = time[-len(mean) :], np.empty(0)
            plotting.draw_band(bottom, recent, mean, band, no_paths, color="C0")
        self._draw_fan(bottom, self.states, k, "smoothed mean, 95%")
        bottom.set_ylabel(states.names[k])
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


def _carry_on(
    index: Labels | None, ahead: Labels | None, T: int, horizon: int
) -> Labels:
    """Return the labels `ahead` of an index, or else the times from `T`."""
    if ahead is not None:
        return ahead
    if index is not None:
        warn(
            "irregular index",
            "The data's index has no regular step, so the forecast is labelled by t. "
            "For dates, give the data a regular index, as with data.asfreq.",
        )
    return cast(Labels, np.arange(T, T + horizon))
