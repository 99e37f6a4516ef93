"""What smoothing cost and achieved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame, Labels
from .display import plotting
from .display.tables import Table, data_frame
from .result import Result

_ARRAYS = ("evaluations", "move_rate", "fallback_rate", "meeting_rate", "distinct")


@dataclass(repr=False, eq=False)
class Diagnostics(Result):
    """Arrays of length T. Entry t is about the step from t to t-1, so entry 0 is 0.

    Attributes
    ----------
    evaluations : array
        Candidate ancestors whose density was evaluated, per particle (online) or per
        trajectory (offline).
    move_rate : array
        The share of draws that left the filter's ancestor.
    fallback_rate : array or None
        The share of draws that rejection left to the direct method.
    meeting_rate : array or None
        The share of particles that met another from a distinct state, by a coupling
        or by chance.
    distinct : int array or None
        Offline: the number of particles that the trajectories use at each time.
    time_index : pandas.Index, array or None
    start : int
        The model's time at entry 0. It is 0 but for a rolling history.
    route : {"traced", "called", "opaque"} or None
        How the model's density was evaluated, if it was.
    obstacle : str or None
        What prevented tracing, with the line of the user's code.
    notes : tuple of str
        What `smooth_series` chose, and why.
    """

    evaluations: Array
    move_rate: Array
    fallback_rate: Array | None = None
    meeting_rate: Array | None = None
    distinct: Array | None = None
    time_index: Any = None
    start: int = 0
    route: str | None = None
    obstacle: str | None = None
    notes: tuple[str, ...] = ()

    @staticmethod
    def blank(T: int, time_index: Labels | None, start: int = 0) -> "Diagnostics":
        """Return the record of paths that no backward kernel drew."""
        return Diagnostics(np.zeros(T), np.zeros(T), time_index=time_index, start=start)

    def _series(self) -> dict[str, Array]:
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        return {name: values for name, values in arrays.items() if values is not None}

    def _table(self) -> Table:
        title = f"Diagnostics, T={len(self.evaluations)}"
        title += f", {self.route} route" if self.route else ""
        rows = []
        for name, values in self._series().items():
            if len(shown := values if name == "distinct" else values[1:]):
                rows.append([name, shown.mean(), shown.min(), shown.max()])
        notes = [f"Not traced: {self.obstacle}"] if self.obstacle else []
        return Table(
            "",
            [title, "mean", "min", "max"],
            rows,
            notes=[*notes, *self.notes],
            digits=3,
        )

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame with one column for each array."""
        return data_frame(self._series(), index=self.time_index)

    def plot(self, ax: Axes = None, **style: Any) -> Array:
        """Draw each array over time.

        Parameters
        ----------
        ax : sequence of matplotlib axes, optional
            One for each array that is not None.
        **style
            Passed to ``Axes.plot``.

        Returns
        -------
        array of matplotlib axes
        """
        series = self._series()
        panels = plotting.get_panels(ax, len(series))
        for panel, (name, values) in zip(panels, series.items()):
            time = plotting.time_axis(panel, self.time_index, len(values))
            first = 0 if name == "distinct" else 1
            panel.plot(time[first:], values[first:], **{"linewidth": 1, **style})
            panel.set_ylabel(name.replace("_", " "))
            panel.update_datalim([(panel.dataLim.x0, 0.0)], updatex=False)
            panel.autoscale_view()
        plotting.share_time_axis(panels)
        return panels
