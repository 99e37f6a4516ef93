"""Make sure that inputs take effect, since they are only set on a copy of a model."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model, Unit
from ...base.naming import label_at
from ..data.cells import first_culprit, is_text, spells_number
from ..data.clocks import RowNumbers
from ..data.panel import Panel, in_unit, require_on_clock, with_inputs
from ..data.series import Series, has_own_gaps
from ..data.times import gaps_per_unit
from ..laws.substeps import count_substeps, read_gaps
from .constructor import is_read_by_methods, require_only_stored
from .placing import require_even, require_no_slip
from .trials import outcome, reads_rows_from, run_through, unread


class Use(NamedTuple):
    """Some inputs, and the times at which a model runs with them: later, or from 0."""

    inputs: Mapping[str, Any]
    times: range


def read_panel_for(model: Model, panel: Panel) -> Panel:
    """Return a panel as a model takes it, or raise if it would misread a unit."""
    panel = panel.without_made_rows() if has_own_gaps(model) else panel
    check_text(model, panel.units)
    uses = {}
    for unit, data in panel.units.items():
        own = with_inputs(model, data.inputs)
        with in_unit(unit):
            if "dt" in data.inputs and count_substeps(model):
                _check_gaps(np.asarray(data.inputs["dt"]), data)
            if not has_own_gaps(own):
                require_on_clock(data)
            require_even(own, data)
            require_no_slip(own, data)
            _check_own_step(own, data)
            _check_blanks(model, data)
        uses[unit] = Use(data.inputs, range(len(data)))
    check_inputs(model, uses)
    return panel


def check_inputs(model: Model, uses: dict[Unit, Use]) -> None:
    """Raise if the constructor has a part in some inputs, or nothing has."""
    names = list(next(iter(uses.values())).inputs)
    # What the code names may be read only on a branch that a trial does not take.
    idle = {name for name in names if not is_read_by_methods(model, name)}
    for use in uses.values():
        idle = idle and unread(with_inputs(model, use.inputs), idle, use.times)
    for name in names:
        require_only_stored(model, name)
        if name in idle:
            raise ValueError(
                f"The model has no use for an input {name!r}. Inputs become "
                f"attributes, so its methods must read self.{name}. If they need not, "
                "leave it out."
            )


def check_text(model: Model, units: dict[Unit, Series]) -> None:
    """Raise for an input that is text, unless the model takes it for categories."""
    for name in next(iter(units.values())).inputs:
        texts = {
            k: np.asarray(v.inputs[name], object)
            for k, v in units.items()
            if is_text(v.inputs[name])
        }
        if not texts:
            continue
        # One bad cell makes text of a whole column, and so of the other units' too.
        words = (
            k for k, cells in texts.items() if not all(map(_may_be_number, cells.flat))
        )
        unit = next(words, next(iter(texts)))
        data = units[unit]
        dated = data.index if texts[unit].shape[:1] == (len(data),) else None
        found = f"The input {name!r} is text{first_culprit(texts[unit], dated)}."
        cure = "Convert it (pandas.to_numeric), and fill in what is missing."
        with in_unit(unit):
            try:
                run_through(with_inputs(model, data.inputs), range(len(data)))
            except (TypeError, ValueError) as error:
                if isinstance(error, TypeError) or "string" in str(error):
                    raise TypeError(f"{found} {cure}") from error
            if any(any(map(spells_number, cells.flat)) for cells in texts.values()):
                raise TypeError(
                    f"{found} {cure} If they name categories, write them as words."
                )


def _may_be_number(cell: Any) -> bool:
    return not isinstance(cell, str) or spells_number(cell)


def _check_blanks(model: Model, data: Series) -> None:
    """Raise for a blank cell that the model needs. At t=0 or in a gap it may not."""
    for name, rows in data.inputs.items():
        if data.moved and np.ndim(rows) and name not in data.own_step:
            _check_made_rows(model, name, data, data.moved.sources)
        if not (isinstance(rows, np.ndarray) and rows.ndim and rows.dtype.kind == "f"):
            continue
        is_blank = ~np.isfinite(rows)
        for t in np.unique(np.nonzero(is_blank[: len(data)])[0]).tolist():
            if not _is_lost(with_inputs(model, data.inputs), data, t):
                continue
            filled = {**data.inputs, name: np.where(is_blank, 1.0, rows)}
            if not _is_lost(with_inputs(model, filled), data, t):
                date = "" if data.index is None else f" ({label_at(data.index, t)})"
                raise ValueError(
                    f"Row {t}{date} of the input {name!r} holds {rows[t]}, and the "
                    "model needs it. Only observations may be missing. Fill it in."
                )


def _check_made_rows(model: Model, name: str, data: Series, sources: Array) -> None:
    """Raise if an input lacks a time that the data leave out, and it has a part."""
    rows = data.inputs[name]
    is_blank = (rows != rows).reshape(len(rows), -1).any(axis=1)
    made = np.flatnonzero(sources[: len(rows)] < 0)
    if not len(made := made[is_blank[made]]):
        return
    known, width = rows[~is_blank], coordinates(data.values[:1]).size
    fills = np.unique(known) if known.dtype.kind == "f" else known
    for fill in fills[0], fills[-1]:
        filled = rows.copy()
        filled[made] = fill
        for t in np.union1d(made, made + 1):
            a, b = (
                outcome(with_inputs(model, {**data.inputs, name: each}), int(t))
                for each in (rows, filled)
            )
            # In a gap nothing is seen, so only the state matters.
            stop = -width if t in made else None
            if b is not None and (
                a is None or not np.array_equal(a[:, :stop], b[:, :stop])
            ):
                when = data.timetable().name(made[made <= t][-1])
                raise ValueError(
                    f"The data leave out {when}, and the model needs the input "
                    f"{name!r} there. Put in that row, with the input and with NaN for "
                    "the observation."
                )


def _is_lost(model: Model, data: Series, t: int) -> bool:
    """Tell whether at `t` a part of the state, or of what was seen, is never finite."""
    draws = outcome(model, t)
    if draws is None:
        return False
    is_lost = ~np.isfinite(draws).any(axis=0)
    is_gap = np.isnan(coordinates(data.values[t : t + 1])[0])
    width = len(is_gap)
    return bool(is_lost[:-width].any() or (is_lost[-width:] & ~is_gap).any())


def _check_gaps(dt: Array, data: Series) -> None:
    """Raise unless a column of gaps is known to hold those after its rows."""
    T = len(data)
    is_column = dt.shape == (T,) and T > 1 and dt.dtype.kind in "iuf"
    if is_column and not (
        _fits_times(dt[:-1], data)
        or (dt[0] > 0 and not data.moved and (not dt[-1] > 0 or np.ptp(dt) == 0))
    ):
        raise ValueError(
            f"The input dt has a gap for each of the {T} rows. Each must lead to the "
            "next row, so end it with NaN. If it holds the time since the row before, "
            'move it up: table.groupby(unit)["dt"].shift(-1), or dt[1:].'
        )
    read_gaps(dt[: T - 1] if dt.ndim else dt)


def _fits_times(gaps: Array, data: Series) -> bool:
    """Tell whether some gaps are in proportion to those of the data's times."""
    if isinstance(data.clock, RowNumbers) or (len(gaps) < 2 and not data.moved):
        return False
    return gaps_per_unit(gaps, data.timetable().times.at[: len(data)]) is not None


def _check_own_step(model: Model, data: Series) -> None:
    """Raise if an input has rows between the data's, and is indexed by t regardless."""
    T = len(data)
    for name in data.own_step:
        if len(data.inputs[name]) > T and not reads_rows_from(model, name, T, T - 1):
            raise ValueError(
                f"The input {name!r} has dates between those of the data, yet the "
                f"model reads only its first {T} rows. If it reads {name}[t], pass "
                "one row for each of the data's, as with reindex or resample."
            )
