"""The result of online smoothing."""

from typing import Any, Protocol

import numpy as np

from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame, Labels
from ..base.naming import label_at
from .display import plotting
from .display.tables import Table, data_frame, gap_after, shown_rows
from .report import Diagnostics
from .result import Result


class StepRecord(Protocol):
    """The record that a collector keeps of its steps."""

    labels: Labels | None

    def diagnostics(self, time_index: Labels | None) -> Diagnostics:
        """Return it as a report."""


class Summary(list[Any], Result):
    """A list of estimates: entry t is the additive sum to t, given the data to t.

    Attributes
    ----------
    diagnostics : Diagnostics
    time_index : pandas.Index or None
    """

    def __init__(self, monitor: StepRecord) -> None:
        super().__init__()
        self._monitor = monitor

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_index" in state:  # formats 1 and 2
            state["_monitor"].labels = state.pop("_index")
        vars(self).update(state)

    def _labels(self, n: int) -> Labels | None:
        index = self._monitor.labels
        return None if index is None else index[:n]

    @property
    def time_index(self) -> Labels | None:
        """The data's index, up to the current time."""
        return self._labels(len(self))

    @property
    def diagnostics(self) -> Diagnostics:
        """The cost and mixing of each step so far."""
        report = self._monitor.diagnostics(None)
        report.time_index = self._labels(len(report.evaluations))
        return report

    def _columns(self) -> dict[str, Array]:
        values = np.asarray(self)
        if values.ndim == 1:
            return {"estimate": values}
        return {
            f"estimate{list(k)}": np.moveaxis(values, 0, -1)[k]
            for k in np.ndindex(values.shape[1:])
        }

    def _table(self) -> Table:
        columns = self._columns()
        rows = [
            [label_at(self.time_index, t), *(c[t] for c in columns.values())]
            for t in shown_rows(len(self))
        ]
        title = "The smoothed sum up to each time, given the data up to then"
        return Table(title, ["", *columns], rows, gap_after(len(self)))

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame with one column for each entry of the estimate."""
        return data_frame(self._columns(), index=self.time_index)

    def plot(self, ax: Axes = None, **style: Any) -> Axes:
        """Draw the estimates over time on `ax`, and return the axes.

        Other keywords go to ``Axes.plot``.
        """
        ax, columns = plotting.get_axes(ax), self._columns()
        time = plotting.time_axis(ax, self.time_index, len(self))
        for name, values in columns.items():
            ax.plot(time, values, **{"label": name, **style})
        ax.set_ylabel("smoothed sum")
        if len(columns) > 1:
            ax.legend()
        return ax
