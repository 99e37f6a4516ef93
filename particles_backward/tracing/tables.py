"""Our own arrays by time, such as the data, as a traced function reads them."""

from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array
from .copies import shadow
from .recipe import Fetch, Numbers
from .symbols import DTYPES, WHOLE, shared
from .timed import IndexableArray, Timed


class Tables:
    """An owner that traced code reads only by its `outline`, and as ``a[t - k]``."""

    def outline(self) -> tuple[Any, ...]:
        """Return all but the values in its arrays. Subclasses add their flags."""
        return tuple(
            (name, value.dtype, value.shape[1:], _is_exact(value))
            for name, value in vars(self).items()
            if type(value) is np.ndarray
        )


def _is_exact(table: Array) -> bool:
    """Tell whether floats can hold its entries."""
    if table.dtype.kind == "i" and np.abs(table).max(initial=0) > WHOLE:
        return False
    return table.dtype in DTYPES


def twin_of(owner: Any, number: int) -> Any:
    """Return the `shadow` of a traced function's owner of some `number`."""
    twin = shadow(owner)
    if isinstance(owner, Tables):
        for name, table in vars(twin).items():
            if type(table) is IndexableArray and _is_exact(table):
                table.fetch = partial(_fetch, number, name)
    return twin


def _fetch(owner: int, name: str, table: Array, t: Timed) -> Any:
    tape, lag = t.tape, int(t.tape.times[0] - t.each[0])
    rows = Numbers(table[np.array(t.each)], True)
    tape.reusable &= np.array_equal(np.subtract(tape.times, lag), t.each)
    key = (owner, name, lag if tape.reusable else id(t.each))
    nodes = [tape.free(column, (key, k)) for k, column in enumerate(rows.columns())]
    tape.inputs.append(t.each)  # so that its id stays its own
    tape.recipe.append(Fetch(owner, name, lag, tape.slots(nodes)))
    return shared(tape, nodes, rows.shape, table.dtype)
