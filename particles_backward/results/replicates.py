"""The result of independent runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array
from .display.tables import Table, gap_after, shown_rows
from .result import Result

#: What `failures` says of a run that Ctrl-C cut off, through no fault of its own.
INTERRUPTED = "Interrupted."


@dataclass(repr=False, eq=False)
class Replicates(Result):
    """The outcome of `replicate`.

    Attributes
    ----------
    values : array, or list
        What the finished runs returned, in order: one array if they are numbers of one
        shape.
    failures : dict
        The traceback of each run that did not finish, by its number.
    mean, stderr : float or array
        They raise if any run failed, or if the runs share random numbers.
    """

    values: Any
    failures: dict[int, str]
    #: Why the runs may share random numbers, if they were seen to.
    shared: str | None = None

    def _flaw(self) -> str | None:
        """Tell why the values are no sample of independent runs."""
        if failed := [k for k, why in self.failures.items() if why != INTERRUPTED]:
            first = min(failed)
            return (
                f"{len(failed)} of the runs failed, and the mean of the others "
                f"may be biased. The first was run {first}:\n{self.failures[first]}"
            )
        if len(self.values) > 1 and (self.values == self.values[0]).all():
            return (
                "All runs returned the same value. If func sets a seed, or reuses a "
                "filter that was run outside it, stop it doing so."
            )
        return self.shared

    def _numbers(self) -> Array:
        if not isinstance(self.values, np.ndarray):
            raise TypeError(
                "The runs did not return numbers of one shape, so they have no mean. "
                "They are in .values."
            )
        if flaw := self._flaw():
            raise ValueError(f"There is no mean, though .values has the values. {flaw}")
        return self.values

    def _has_mean(self) -> bool:
        return isinstance(self.values, np.ndarray) and not self._flaw()

    @property
    def mean(self) -> Any:
        """The mean over runs."""
        return self._numbers().mean(axis=0)

    @property
    def stderr(self) -> Any:
        """The standard error of `mean`. It does not cover the bias of a finite N."""
        values = self._numbers()
        if len(values) < 2:
            return np.full(values.shape[1:], np.nan)[()]
        return values.std(axis=0, ddof=1) / np.sqrt(len(values))

    def _count(self) -> str:
        failed = f", {len(self.failures)} more failed" if self.failures else ""
        return f"{len(self.values)} runs{failed}"

    def _table(self) -> Table | None:
        if not self._has_mean():
            return None
        places = list(np.ndindex(self.values.shape[1:]))
        chosen = [places[k] for k in shown_rows(len(places))]
        mean, stderr = np.asarray(self.mean), np.asarray(self.stderr)
        rows = [[str(list(k)) if k else "", mean[k], stderr[k]] for k in chosen]
        return Table(
            self._count(), ["", "mean", "stderr"], rows, gap_after(len(places))
        )

    def __repr__(self) -> str:
        text = self._count()
        if self._has_mean():
            with np.printoptions(precision=4, threshold=8):
                text += f", mean={np.array(self.mean)}, stderr={np.array(self.stderr)}"
        return f"Replicates({text})"
