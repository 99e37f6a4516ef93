"""What trajectories and marginal weights share: means, quantiles, tables and plots."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..base.arrays import Array, coordinates
from ..base.interfaces import Axes, DataFrame
from ..reading.data.series import Series
from ..reading.data.table import as_they_come, read_series
from ..reading.facts.placing import require_no_own_rows
from ..tracing import never_names_t
from .components import BAND, Components
from .display import plotting
from .display.tables import Table, frame_by_time
from .report import Diagnostics
from .result import Result


class Smoothed(Result):
    """The smoothing law of the state at each time."""

    _data: Any = None  # the observations, for plots and names: often a `Series`
    _stem = "x"

    def __init__(
        self,
        states: Any,
        diagnostics: Diagnostics,
        data: Any = None,
    ) -> None:
        self._states, self.diagnostics, self._data = states, diagnostics, data
        self.time_index = diagnostics.time_index

    def __len__(self) -> int:
        return len(self._states)

    @abstractmethod
    def _mean(self, t: int, points: Array) -> Array: ...

    @abstractmethod
    def _quantiles(self, t: int, points: Array, q: Array) -> Array: ...

    def _require_no_slip(self, func: Callable[..., Any], what: str) -> None:
        if not never_names_t(func):
            require_no_own_rows(func, self._data, what)

    def _all_means(self) -> Array:
        return np.array(
            [self._mean(t, coordinates(X)) for t, X in enumerate(self._states)]
        )

    def _all_quantiles(self, q: ArrayLike) -> Array:
        q = np.asarray(q, dtype=float)
        if q.ndim > 1 or not np.all((q >= 0) & (q <= 1)):
            raise ValueError(f"q must be one or more numbers from 0 to 1, not {q}.")
        rows = [
            self._quantiles(t, coordinates(X), q) for t, X in enumerate(self._states)
        ]
        return np.stack(rows, axis=-2)

    @property
    def _components(self) -> Components:
        is_seen = self._stem == "y" and isinstance(self._data, Series)
        names = self._data.names if is_seen else None
        return Components(self._states[0], self._stem, names)

    def means(self) -> Array:
        """Return the smoothed means: (T,), (T, d), or T records of floats."""
        return self._components.shaped(self._all_means())

    def quantiles(self, q: ArrayLike) -> Array:
        """Return smoothed quantiles, shaped like `means`.

        As in `numpy.quantile`, a sequence `q` adds a first axis.
        """
        return self._components.shaped(self._all_quantiles(q))

    def to_pandas(self, q: ArrayLike = (0.025, 0.5, 0.975)) -> DataFrame:
        """Return a DataFrame of means and the quantiles `q`, by time.

        If the state has several coordinates, they are the first level of the columns.
        """
        return self._to_pandas(q)

    def _to_pandas(self, q: ArrayLike, **more: Array) -> DataFrame:
        q = np.atleast_1d(q)
        labels = ["mean", *(f"{100 * level:g}%" for level in q), *more]
        table = np.dstack([self._all_means(), *self._all_quantiles(q), *more.values()])
        return frame_by_time(table, self.time_index, self._components.names, labels)

    def _table(self) -> Table:
        def figures(t: int) -> Array:
            points = coordinates(self._states[t])
            band = self._quantiles(t, points, np.array(BAND))
            return np.vstack([self._mean(t, points), band])

        return self._components.table(repr(self), len(self), self.time_index, figures)

    def _plot(
        self,
        ax: Axes,
        component: Any,
        level: float,
        npaths: int,
        observations: Any,
        style: dict[str, Any],
    ) -> Axes:
        names = self._components.names
        several = isinstance(component, list | tuple | range | None)
        wanted = names if component is None else component if several else [component]
        chosen = [self._components.number(k) for k in wanted]
        if not 0 < level < 1:
            raise ValueError(f"level must lie between 0 and 1, not {level!r}.")
        seen = None if observations is False else self._observed(observations)

        means = self._all_means()
        bands = self._all_quantiles([(1 - level) / 2, (1 + level) / 2])
        paths = np.array([coordinates(X)[:npaths] for X in self._states])
        panels = (
            plotting.get_panels(ax, len(chosen)) if several else [plotting.get_axes(ax)]
        )
        for panel, k in zip(panels, chosen):
            time = plotting.time_axis(panel, self.time_index, len(self))
            plotting.draw_band(
                panel, time, means[:, k], bands[..., k], paths[..., k], **style
            )
            plotting.name_axis(panel.yaxis, names[k])
            if seen is not None and seen.shape[1] == len(names):
                plotting.draw_points(panel, time, seen[:, k])
            elif seen is not None and panel is panels[0]:
                plotting.draw_points(panel, time, seen)
        plotting.share_time_axis(panels)
        return panels if several else panels[0]

    def _observed(self, observations: Any) -> Array:
        data = self._data if observations is True else observations
        if isinstance(observations, bool) and not isinstance(data, Series | None):
            data = as_they_come(data)  # those of a filter of particles
        if data is not None:
            for own_gaps in False, True:  # the model may have been told those
                if len(seen := read_series(data, own_gaps)) == len(self):
                    return coordinates(seen.values)
        raise ValueError(f"Pass the {len(self)} observations to draw: observations=y.")
