"""The components of a state, by name and by number, and a table of their bands."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.lib.recfunctions import unstructured_to_structured

from ..base.arrays import Array, floating
from ..base.interfaces import Labels
from ..base.naming import label_at
from .display.tables import Table, gap_after, shown_rows

# Components in the table that a notebook shows. `to_pandas` has them all.
_COLUMNS = 4

#: The ends of the band in a table.
BAND = (0.025, 0.975)


class Components:
    """The `coordinates` of states like those in `X`. Unnamed ones are ``stem[k]``.

    Observations may have the `names` of the data's columns.
    """

    def __init__(self, X: Array, stem: str, names: list[str] | None = None) -> None:
        self.dtype, self.shape = X.dtype, X.shape[1:]
        self.names = _names(stem, np.dtype((X.dtype, X.shape[1:])))
        if names and len(names) == len(self.names) and not X.dtype.names:
            self.names = names

    def number(self, component: int | str) -> int:
        """Return the place of a component that is given by its name or its place."""
        names = self.names
        if component not in names and component not in range(len(names)):
            raise ValueError(
                f"component must be below {len(names)} or among {names}, "
                f"not {component!r}."
            )
        return names.index(component) if isinstance(component, str) else component

    def shaped(self, values: Array) -> Array:
        """Give the last axis of some floats the shape, or the fields, of a state."""
        if self.dtype.names:
            return unstructured_to_structured(values, floating(self.dtype))
        return values.reshape(values.shape[:-1] + self.shape)

    def table(
        self, title: str, T: int, index: Labels | None, figures: Callable[[int], Array]
    ) -> Table:
        """Tabulate ``figures(t)``: a row of means, and one for each end of `BAND`."""
        names = self.names[:_COLUMNS]
        header = [f"{k} {part}" for k in names for part in ("mean", "2.5%", "97.5%")]
        rows = [
            [label_at(index, t), *figures(t).T[: len(names)].ravel()]
            for t in shown_rows(T)
        ]
        return Table(title, ["", *header], rows, gap_after(T))


def _names(stem: str, dtype: np.dtype[Any]) -> list[str]:
    if dtype.names:
        return [leaf for name in dtype.names for leaf in _names(name, dtype[name])]
    return [f"{stem}{list(k)}" if k else stem for k in np.ndindex(dtype.shape)]
