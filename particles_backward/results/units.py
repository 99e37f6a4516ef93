"""The results of a panel's units."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from ..base.arrays import Array, coordinates
from ..base.interfaces import Axes, DataFrame, Unit
from ..base.sampling import Seed, global_stream
from ..reading.data.panel import in_unit
from .display import plotting
from .filtered import Filtered
from .functions import StateFunc
from .smoothed import Smoothed
from .trajectories import Trajectories

Item = TypeVar("Item")

# The units that a figure has room for.
_DRAWN = 12


class ByUnit(Mapping[Unit, Item]):
    """A result for each unit of a `Panel`, as in a dict by the units' names."""

    def __init__(self, results: Mapping[Unit, Item], by: Hashable) -> None:
        self._results, self.by = dict(results), by

    def __getitem__(self, name: Unit) -> Item:
        try:
            return self._results[name]
        except KeyError:
            raise KeyError(
                f"There is no unit {name!r}. Some are {self._few()}."
            ) from None

    def __iter__(self) -> Iterator[Unit]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        kind = type(next(iter(self.values()))).__name__
        return f"{kind} for each of {len(self)} units: {self._few()}"

    def _each(self, func: Callable[[Item], Any]) -> dict[Unit, Any]:
        found = {}
        for name, result in self.items():
            with in_unit(name):
                found[name] = func(result)
        return found

    def _few(self) -> str:
        return ", ".join(map(repr, list(self)[:5])) + ", ..." * (len(self) > 5)

    def to_pandas(self, *args: Any, **options: Any) -> DataFrame:
        """Return the units' tables in long form, indexed by unit and time.

        Arguments go to each unit's ``to_pandas``.
        """
        import pandas as pd

        results: list[Any] = list(self.values())
        tables = [each.to_pandas(*args, **options) for each in results]
        for table in tables:
            table.attrs = {}
        times = ["t" if name is None else name for name in tables[0].index.names]
        whole = pd.concat(tables)
        units = pd.Index(list(self), tupleize_cols=False).repeat(list(map(len, tables)))
        levels = map(whole.index.get_level_values, range(len(times)))
        whole.index = pd.MultiIndex.from_arrays(
            [units, *levels], names=[self.by, *times]
        )
        return whole

    def plot(self, ax: Axes = None, **options: Any) -> Array:
        """Draw the first 12 units, each under its name. For others, index by name.

        `ax` may give the axes of those units in turn. They are returned, with a row for
        each unit. Other keywords go to each unit's ``plot``.
        """
        names, first = list(self)[:_DRAWN], next(iter(self.values()))
        each = _count_panels(first, options.get("component", 0))
        panels = plotting.get_grid(ax, len(names), each or 1)
        for name, row in zip(names, panels):
            self[name].plot(row if each else row[0], **options)  # type: ignore[attr-defined]
            row[0].set_title(str(name), loc="right", **plotting.as_text(name))
        for panel in panels[:-1].flat:
            panel.set_xlabel("")
        for panel in panels[-1]:
            plotting.name_axis(panel.xaxis, panels[-1, -1].get_xlabel())
        plotting.share_legend(panels, ax is None)
        if len(self) > _DRAWN and ax is None:
            panels[0, 0].figure.suptitle(f"The first {_DRAWN} of {len(self)} units")
        return panels


def _count_panels(result: Any, component: Any) -> int:
    """Return how many axes a unit's plot takes in a sequence; 0 for a lone one."""
    if not isinstance(result, Smoothed):
        return 2
    if component is None:
        return coordinates(result.means()).shape[1]
    return len(component) if isinstance(component, list | tuple | range) else 0


class PanelFiltered(ByUnit[Filtered]):
    """The filtering laws of each unit."""

    def apply(self, func: StateFunc) -> "PanelFiltered":
        """Return `Filtered.apply` of each unit."""
        return PanelFiltered(self._each(lambda laws: laws.apply(func)), self.by)


class PanelPaths(ByUnit[Trajectories]):
    """The `Trajectories` of each unit.

    Attributes
    ----------
    loglik, loglik_stderr : float or None
        From `smooth_series`: those of the whole panel.
    """

    def apply(self, func: StateFunc) -> "PanelPaths":
        """Return `Trajectories.apply` of each unit."""
        return PanelPaths({k: v.apply(func) for k, v in self.items()}, self.by)

    def filtered(self) -> PanelFiltered:
        """Return `Trajectories.filtered` of each unit."""
        return PanelFiltered(self._each(Trajectories.filtered), self.by)

    def most_probable(self) -> "PanelPaths":
        """Return `Trajectories.most_probable` of each unit."""
        return PanelPaths(self._each(Trajectories.most_probable), self.by)

    def observations(self, *, rng: Seed = None) -> "PanelPaths":
        """Return `Trajectories.observations` of each unit."""
        with global_stream(rng):
            return PanelPaths({k: v.observations() for k, v in self.items()}, self.by)

    @property
    def loglik(self) -> float | None:
        """See the class."""
        parts: list[Any] = [paths.loglik for paths in self.values()]
        return None if None in parts else float(sum(parts))

    @property
    def loglik_stderr(self) -> float | None:
        """See the class."""
        parts: list[Any] = [paths.loglik_stderr for paths in self.values()]
        return None if None in parts else float(np.linalg.norm(parts))
