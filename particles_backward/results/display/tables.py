"""Small tables, as text for a terminal and as HTML for a notebook."""

from collections.abc import Sequence
from html import escape
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import DataFrame, Labels
from ...base.naming import name_span

# A long table shows this many rows at each end.
_ENDS = 4

# A message names this many spans of times, and joins those that are no further apart.
_SPANS_NAMED, _APART = 3, 20


def shown_rows(n: int) -> list[int]:
    """Return the rows of a table of `n` that are shown."""
    return list(range(n)) if n <= 3 * _ENDS else [*range(_ENDS), *range(n - _ENDS, n)]


def gap_after(n: int) -> int | None:
    """Return how many of the `shown_rows` come before those that are left out."""
    return None if n <= 3 * _ENDS else _ENDS


def name_spans(
    labels: Labels | Sequence[Any] | None, times: Array, scores: Array
) -> str:
    """Name the clusters of some sorted `times` that score most, and count the rest."""
    spans = np.split(np.arange(len(times)), np.flatnonzero(np.diff(times) > _APART) + 1)
    worst = sorted(spans, key=lambda span: -scores[span].sum())[:_SPANS_NAMED]
    names = [
        name_span(labels, *times[span[[0, -1]]]) for span in sorted(worst, key=min)
    ]
    more = len(spans) - len(worst)
    return ", ".join(names) + (f" and {more} more" if more else "")


class Table(NamedTuple):
    """Rows that each begin with a name, under a title and above some notes."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    gap: int | None = None
    notes: Sequence[str] = ()
    digits: int = 4

    def _cells(self) -> list[list[str]]:
        rows = [[name, *map(self._number, figures)] for name, *figures in self.rows]
        if self.gap:
            rows.insert(self.gap, ["..."] * len(self.header))
        return [list(self.header), *rows]

    def _number(self, value: Any) -> str:
        whole = 10 ** (self.digits - 1) <= abs(value) < 1e9
        return f"{value:.0f}" if whole else f"{value:.{self.digits}g}"

    def text(self) -> str:
        """Return it in aligned columns."""
        cells = self._cells()
        first, *widths = (max(map(len, column)) for column in zip(*cells))
        lines = [
            name.ljust(first)
            + "".join(c.rjust(max(w, 7) + 2) for c, w in zip(rest, widths))
            for name, *rest in cells
        ]
        return "\n".join(filter(None, [self.title, *lines, *self.notes]))

    def html(self) -> str:
        """Return it for a notebook."""
        header, *rows = ([escape(cell) for cell in row] for row in self._cells())
        head = "".join(f"<th>{cell}</th>" for cell in header)
        body = "".join(
            f"<tr><th>{name}</th>{''.join(f'<td>{cell}</td>' for cell in rest)}</tr>"
            for name, *rest in rows
        )
        title = f"<p><b>{escape(self.title)}</b></p>" if self.title else ""
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        table = f"<table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table>"
        return f"<div>{title}{table}{notes}</div>"


def data_frame(values: Array | dict[str, Array], **axes: Any) -> DataFrame:
    """Return a DataFrame."""
    import pandas as pd

    return pd.DataFrame(values, **axes)


def frame_by_time(
    figures: Array, index: Labels | None, names: list[str], parts: Sequence[str]
) -> DataFrame:
    """Tabulate (T, names, parts) `figures`. A lone name is left out of the columns."""
    import pandas as pd

    pairs = pd.MultiIndex.from_product([names, parts])
    columns = pairs if len(names) > 1 else parts
    return data_frame(figures.reshape(len(figures), -1), index=index, columns=columns)
