"""The result of recursive maximum likelihood, which goes on learning."""

from typing import Any, Protocol

from ..base.arrays import Array
from ..base.interfaces import Axes, DataFrame, Labels, Model
from .display import plotting
from .display.tables import Table, data_frame
from .result import Result


class Learning(Protocol):
    """What makes the estimates, as vectors of free numbers in its `space`."""

    space: Any

    @property
    def labels(self) -> Labels | None:
        """The index of the data."""

    def update(self, rows: Any, inputs: Any, progress: bool | None) -> None:
        """Learn from some rows."""

    def estimate(self) -> Array:
        """Return the latest estimate."""

    def estimates(self) -> Array:
        """Return the one after each time."""

    def is_moving(self) -> bool:
        """Tell whether it has yet to leave its start behind."""

    def model(self, u: Array) -> Model:
        """Return the model of an estimate."""


class LiveFit(Result):
    """The outcome of `fit_online`, so far."""

    def __init__(self, learner: Learning) -> None:
        self._learner, self._space = learner, learner.space

    def update(self, rows: Any, inputs: Any = None) -> None:
        """Learn from new rows, and from any that are up to 100 steps late.

        Parameters
        ----------
        rows, inputs
            As for `SMC.update`. After any error, all is as it was.
        """
        self._learner.update(rows, inputs, None)

    @property
    def theta(self) -> dict[str, Any]:
        """The estimates, by name."""
        return self._space.theta(self._learner.estimate())

    @property
    def iterates(self) -> dict[str, Array]:
        """The estimates after each time, by name. They move once in 20 to 250 rows."""
        return self._space.theta(self._learner.estimates())

    @property
    def model(self) -> Model:
        """The model of `theta`."""
        return self._learner.model(self._learner.estimate())

    @property
    def time_index(self) -> Labels | None:
        """The index of pandas data."""
        return self._learner.labels

    def _rows(self) -> Array:
        space = self._space
        return space.entries.natural(space.in_entries(self._learner.estimates()))

    def _table(self) -> Table:
        rows = self._rows()
        figures = zip(self._space.entries.labels, rows[-1], rows[(len(rows) - 1) // 2])
        title = f"Recursive maximum likelihood, after {len(rows)} rows"
        title += ", still moving" * self._learner.is_moving()
        return Table(title, ["", "estimate", "half way"], list(figures))

    def to_pandas(self) -> DataFrame:
        """Return a DataFrame of the estimates after each time."""
        columns = dict(zip(self._space.entries.labels, self._rows().T))
        return data_frame(columns, index=self.time_index)

    def plot(self, ax: Axes = None, **style: Any) -> Array:
        """Draw each parameter's estimate against time.

        `ax` may give one axes for each, which are returned. Other keywords go to
        ``Axes.plot``.
        """
        rows, names = self._rows(), self._space.entries.labels
        panels = plotting.get_panels(ax, len(names))
        for panel, name, values in zip(panels, names, rows.T):
            time = plotting.time_axis(panel, self.time_index, len(rows))
            panel.plot(time, values, **style)
            plotting.name_axis(panel.yaxis, name)
        plotting.share_time_axis(panels)
        return panels
