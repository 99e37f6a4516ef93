"""What shows only when the units of a panel are compared: their names and steps."""

import re
import unicodedata

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Labels, Unit
from ...base.warning import Held, warn
from .rows import CLOSED_UP, MANY
from .series import Series
from .spacing import as_times, label_at, spacing_of

# Steps within this ratio count as the same: months have from 28 to 31 days.
_SAME_STEP = 1.15

_TOTAL = re.compile(r"(grand|sub)?(totals?|sum):?")


def check_names(units: dict[Unit, Series]) -> None:
    """Warn of one unit that is spelt in two ways, and of a total among the units."""
    spellings: dict[str, list[Unit]] = {}
    for name in units:
        spellings.setdefault(_plain(name), []).append(name)
    if twins := [names for names in spellings.values() if len(names) > 1]:
        more = f", as do {len(twins) - 1} more sets of names" if twins[1:] else ""
        warn(
            "units spelt alike",
            f"The units {' and '.join(map(repr, twins[0]))} differ only by case or "
            f"spaces, or the like{more}. They are taken as separate series. If they "
            "are one, spell them alike, as with .str.strip().str.lower().",
        )
    totals = [names[0] for key, names in spellings.items() if _TOTAL.fullmatch(key)]
    if not totals and _last_is_total([series.values for series in units.values()]):
        totals = list(units)[-1:]
    if totals and len(units) > 1:
        warn(
            "totals unit",
            f"The unit {totals[0]!r} looks like the total of the others, and is taken "
            "as a series of its own. If it is a total, drop its rows.",
        )


def _plain(name: Unit) -> str:
    """Drop case, spaces, unseen characters and a last full stop."""
    letters = "".join(unicodedata.normalize("NFKC", str(name)).casefold().split())
    return "".join(c for c in letters if c.isprintable()).rstrip(".")


def _last_is_total(values: list[Array]) -> bool:
    """Tell whether it is the sum of all other rows, or that of the units at each t."""
    *others, last = values
    is_alike = all(
        isinstance(each, np.ndarray)
        and each.dtype.kind in "if"
        and each.shape[1:] == last.shape[1:]
        for each in values
    )
    if len(others) < 2 or not is_alike:
        return False
    if len(last) == 1:
        terms = np.concatenate(others)[:, None]
    elif all(len(each) == len(last) for each in others):
        terms = np.array(others)
    else:
        return False
    terms = np.nan_to_num(terms)
    is_sum = np.allclose(terms.sum(axis=0), last, rtol=1e-9, atol=0)
    return is_sum and np.count_nonzero(terms) >= MANY


def other_steps(indexes: dict[Unit, Labels]) -> dict[Unit, Held]:
    """Return a warning for each unit whose step is not that of the finest regular one.

    A short unit cannot show by itself that it leaves out rows.
    """
    times = {name: as_times(index) for name, index in indexes.items()}
    steps = _steps(times)
    by_step = sorted(steps, key=lambda name: (steps[name].min(), -len(steps[name])))
    regular = (name for name in by_step if spacing_of(times[name]))
    if (finest := next(regular, None)) is None:
        return {}
    step, found = steps[finest].min(), {}
    for name, own in steps.items():
        is_odd = np.abs(np.log(own / step)) > np.log(_SAME_STEP)
        # A regular unit with this step has been judged by its own calendar.
        if not is_odd.any() or (not is_odd.all() and spacing_of(times[name])):
            continue
        row, usual = int(is_odd.argmax()), int(steps[finest].argmin())
        found[name] = Held(
            "other step",
            f"The data step from {_span(times[name], row)}, and those of unit "
            f"{finest!r} from {_span(times[finest], usual)}. {CLOSED_UP} Give all "
            "units one step, with rows of NaN for those left out, or give a simulator "
            "each unit's gaps as an input dt.",
        )
    return found


def _span(times: Labels, row: int) -> str:
    return f"{label_at(times, row)} to {label_at(times, row + 1)}"


def _steps(times: dict[Unit, Labels]) -> dict[Unit, Array]:
    """Return the lengths of each unit's steps: in days, if any unit has dates."""
    values = {}
    for name, index in times.items():
        if index.dtype.name.startswith("period"):
            index = index.to_timestamp()
        if len(index) > 1 and index.dtype.kind in "iufmM" and not index.hasnans:
            values[name] = np.asarray(index.values)
    dates = {name: each for name, each in values.items() if each.dtype.kind == "M"}
    steps = {name: np.diff(each) for name, each in (dates or values).items()}
    for name, each in steps.items():
        is_span = each.dtype.kind == "m"
        steps[name] = np.abs(each / np.timedelta64(1, "D") if is_span else each)
    days = {name: each.astype("datetime64[D]") for name, each in dates.items()}
    if days and np.is_busday(np.concatenate(list(days.values()))).all():
        for name, each in days.items():  # from Friday to Monday is then one day
            is_weekend = np.busday_count(each[:-1], each[1:]) == 1
            steps[name] = steps[name] - 2 * (is_weekend & (steps[name] > 2.5))
    return {name: each for name, each in steps.items() if each.all()}
