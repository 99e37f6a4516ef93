"""How a tape's scalars follow from a model's numbers, so that others can be put in.

A recipe is a list of steps. Each reads and writes `values`, which holds a float or a
column of floats for each scalar node, and tells whether the program still stands.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array

Values = dict[int, Any]


class Numbers(NamedTuple):
    """An array that the particles meet. If it is `timed`, its first axis is time."""

    array: Array
    timed: bool

    @property
    def shape(self) -> tuple[int, ...]:
        """Its shape at one time."""
        return self.array.shape[self.timed :]

    def columns(self) -> Array:
        """Return a row for each entry, with its value at each time."""
        return np.ascontiguousarray(self.array.reshape(len(self.array), -1).T, float)

    def entries(self) -> list[Any]:
        """Return each entry as a float, or as a column if it varies."""
        if not self.array.ndim:
            return [float(self.array)]
        if not self.timed:
            return self.array.astype(float).ravel().tolist()
        columns = self.columns()
        bits = columns.view(np.int64)
        varies = (bits != bits[:, :1]).any(axis=1)
        return [c if v else float(c[0]) for c, v in zip(columns, varies)]


class Sources(NamedTuple):
    """Where a recipe finds its numbers."""

    given: list[Numbers]  # by the model's own code, in the order of their use
    owners: Sequence[Any]
    times: Array


def mark(value: Any) -> Any:
    """Return what is equal only for scalars with the same bits."""
    return value.tobytes() if type(value) is np.ndarray else value.hex()


def as_scalar(value: Any) -> Any:
    """Return a result of NumPy's as a float, or as a column of floats."""
    is_column = type(value) is np.ndarray and value.ndim
    return value.astype(float, copy=False) if is_column else float(value)


class Fold(NamedTuple):
    """Arithmetic on scalars."""

    func: Callable[..., Any]
    args: list[int]
    out: int

    def run(self, values: Values, sources: Sources) -> bool:
        """Work out the result."""
        values[self.out] = as_scalar(self.func(*[values[k] for k in self.args]))
        return True


class Guard(NamedTuple):
    """A decision that was taken on a scalar."""

    test: Callable[[Any], Any]
    arg: int
    outcome: Any

    def run(self, values: Values, sources: Sources) -> bool:
        """Tell whether it goes the same way."""
        return self.test(values[self.arg]) == self.outcome


class Place(NamedTuple):
    """The nodes that the entries of some numbers went to."""

    nodes: list[int]
    varies: list[bool]

    def fill(self, values: Values, entries: list[Any]) -> bool:
        """Put in new entries. Those of nodes that have a value must agree with it."""
        for node, varies, entry in zip(self.nodes, self.varies, entries):
            if node in values:
                if mark(values[node]) != mark(entry):
                    return False
            elif varies or type(entry) is float:
                values[node] = entry
            else:
                return False
        return True


class GivenNumbers(NamedTuple):
    """Numbers that the model's code gave."""

    number: int
    place: Place

    def run(self, values: Values, sources: Sources) -> bool:
        """Take those that it has given this time."""
        return self.place.fill(values, sources.given[self.number].entries())


class Derived(NamedTuple):
    """A function of a whole array of scalars, such as the inverse of a matrix."""

    func: Callable[[Array], Array]
    args: Array
    shape: tuple[int, ...]
    place: Place

    def run(self, values: Values, sources: Sources) -> bool:
        """Work it out anew."""
        entries = [values[k] for k in self.args.flat]
        result = self.func(np.reshape(entries, self.args.shape))
        fits = result.shape == self.shape
        return fits and self.place.fill(values, result.ravel().tolist())


class Fetch(NamedTuple):
    """The rows of one of our own tables, such as the data, at the times less a lag."""

    owner: int
    name: str
    lag: int
    nodes: list[int]

    def run(self, values: Values, sources: Sources) -> bool:
        """Read them from the new owner."""
        table = getattr(sources.owners[self.owner], self.name)
        rows = Numbers(table.take(sources.times - self.lag, axis=0), True)
        values.update(zip(self.nodes, rows.columns()))
        return True


Step = Fold | Guard | GivenNumbers | Derived | Fetch
