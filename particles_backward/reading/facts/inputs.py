"""Make sure that inputs take effect, since they are only set on a copy of a model."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model, Unit
from ...base.sampling import global_stream
from ...base.warning import held_warnings, warn
from ..data.panel import in_unit, warn_by_unit, with_inputs
from ..data.rows import check_spacing
from ..data.series import Series, first_culprit, is_text, spells_number
from ..data.spacing import as_times, label_at
from ..data.units import other_steps
from ..laws.substeps import count_substeps
from .constructor import Constructor, Skipped
from .trials import outcome, reads_rows_from, run_through, unread


class Use(NamedTuple):
    """Some inputs, and the times at which a model runs with them: later, or from 0."""

    inputs: Mapping[str, Any]
    times: range


def check_units(model: Model, units: dict[Unit, Series]) -> None:
    """Raise or warn unless the units' rows and inputs are what the model takes."""
    _check_rows(model, units)
    if not next(iter(units.values())).inputs:
        return
    check_text(model, units)
    uses, warned = {}, {}
    for unit, data in units.items():
        inputs = dict(data.inputs)
        with in_unit(unit), held_warnings() as warned[unit]:
            if np.ndim(inputs.get("dt", 0)) == 1 and count_substeps(model):
                _check_gaps(np.asarray(inputs["dt"]), data)
                inputs["dt"] = inputs["dt"][: len(data) - 1]
            _check_finer(model, data)
            _check_blanks(model, data)
        uses[unit] = Use(inputs, range(len(data)))
    warn_by_unit(warned)
    check_inputs(model, uses)


def check_inputs(model: Model, uses: dict[Unit, Use]) -> None:
    """Raise or warn if the constructor has a part in some inputs, or nothing has."""
    constructor, skipped = Constructor(model), {}
    with global_stream(0):
        for unit, use in uses.items():
            with in_unit(unit):
                skipped[unit] = constructor.skipped(use.inputs, use.times.start > 0)
    lost = Skipped(*map(_merged, zip(*skipped.values())))
    names = list(next(iter(uses.values())).inputs)
    idle = {*names, *lost.stale, *lost.doubtful}
    for use in uses.values():
        idle = idle and unread(with_inputs(model, use.inputs), idle, use.times)
    _report(constructor.title, names, lost, idle)
    for name in names:
        if name in idle:
            _report_idle(model, name, constructor)


def _merged(lists: Iterable[tuple[str, ...]]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(name for names in lists for name in names))


def _report(title: str, names: list[str], lost: Skipped, idle: set[str]) -> None:
    inputs = " or ".join(map(repr, names))
    bypassed = "An input only replaces an attribute, and the constructor is not run"
    for name in (*lost.stale, *lost.doubtful):
        if name in idle:
            continue
        cure = (
            f"{bypassed}, so {name} would keep its old value. Compute it in the "
            f"methods or in a property, or pass {name} as an input too."
        )
        if name in lost.stale:
            raise ValueError(
                f"The constructor of {title} derives {name} from {inputs}. {cure}"
            )
        warn(
            f"derived attribute {name}",
            f"The constructor of {title} can derive {name} from {inputs}. {cure}",
        )
    for name in lost.altered:
        warn(
            f"altered input {name}",
            f"The constructor of {title} changes {name} before it stores it. "
            f"{bypassed}, so the methods get {name} as you pass it. Make that change "
            "in the methods instead.",
        )
    for name in lost.untried:
        warn(
            f"untried input {name}",
            f"The constructor of {title} takes {name}, and could not be tried on that "
            f"input. {bypassed}. If it derives anything from {name}, compute that in "
            "the methods instead.",
        )


def _report_idle(model: Model, name: str, constructor: Constructor) -> None:
    cure = f"Inputs become attributes, so its methods must read self.{name}"
    if name in constructor.named:
        cure += ". Its constructor is not run again"
    if not hasattr(model, name):
        raise ValueError(f"The model has no use for an input {name!r}. {cure}.")
    warn(
        f"unread input {name}",
        f"The model was not seen to read {name!r}, so that has no effect. {cure}.",
    )


def _check_rows(model: Model, units: dict[Unit, Series]) -> None:
    """Warn unless all rows are even steps, or the model has been given their gaps."""
    warned, indexes = {}, {}
    for unit, data in units.items():
        own = with_inputs(model, data.inputs)
        with held_warnings() as warned[unit]:
            check_spacing(data.index, own)
        has_gaps = "dt" in data.inputs or np.ndim(getattr(own, "dt", 0)) > 0
        if data.index is not None and not has_gaps:
            indexes[unit] = data.index
    if len(indexes) > 1:
        for unit, warning in other_steps(indexes).items():
            warned[unit] = warned[unit] or [warning]
    warn_by_unit(warned)


def check_text(model: Model, units: dict[Unit, Series]) -> None:
    """Raise if the model fails on an input that is text. It may name a category."""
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
            warn(
                f"text in {name}",
                f"In unit {unit!r}: {found} Some of it spells numbers, which the model "
                f"gets as text. {cure}",
            )


def _may_be_number(cell: Any) -> bool:
    return not isinstance(cell, str) or spells_number(cell)


def _check_blanks(model: Model, data: Series) -> None:
    """Raise for a blank cell that the model needs. At t=0 or in a gap it may not."""
    for name, rows in data.inputs.items():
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
    """Raise or warn if a column of gaps may hold those before its rows, not after."""
    if len(dt) != len(data) or len(dt) < 2 or dt.dtype.kind not in "iuf":
        return
    after, before = dt[:-1], dt[1:]
    if dt[0] > 0 and (
        _fits_dates(after, data) or not dt[-1] > 0 or (after == before).all()
    ):
        return
    found = (
        f"The input dt has a gap for each of the {len(dt)} rows, and dt[0] is taken to "
        "lead from the first row to the second. If it holds the time since the row "
        'before, move it up: table.groupby(unit)["dt"].shift(-1), or dt[1:].'
    )
    if not dt[0] > 0 or _fits_dates(before, data):
        raise ValueError(found)
    warn("a gap for each row", f"{found} If not, make its last value NaN.")


def _fits_dates(gaps: Array, data: Series) -> bool:
    """Tell whether uneven gaps are in proportion to those of the data's index."""
    if data.index is None or np.ptp(gaps) == 0:
        return False
    times = np.asarray(as_times(data.index).values)
    if times.dtype.kind not in "iufmM":
        return False
    steps = np.diff(times).astype(float)
    return np.allclose(gaps * steps[0], steps * gaps[0], atol=0)


def _check_finer(model: Model, data: Series) -> None:
    """Warn if an input has rows between the data's, and is indexed by t regardless."""
    own, T = with_inputs(model, data.inputs), len(data)
    for name in data.finer:
        if not reads_rows_from(own, name, T, T - 1):
            warn(
                f"finer input {name}",
                f"The input {name!r} has dates between those of the data, yet the "
                f"model reads only its first {T} rows. If it reads {name}[t], pass "
                "one row for each of the data's, as with reindex or resample.",
            )
