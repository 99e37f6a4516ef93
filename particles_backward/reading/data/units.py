"""What shows only when the units of a panel are compared: their names and steps."""

import re
import unicodedata

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Unit
from .calendar import read_clock
from .clocks import Clock, NoPlace
from .series import Series
from .table import MANY, SortedRows, clock_of

_TOTAL = re.compile(r"(grand|sub)?(totals?|sum):?")


def require_distinct(units: dict[Unit, Series]) -> None:
    """Raise for one unit that is spelt in two ways, and for a total among the units."""
    spellings: dict[str, list[Unit]] = {}
    for name in units:
        spellings.setdefault(_plain(name), []).append(name)
    if twins := [names for names in spellings.values() if len(names) > 1]:
        more = f", as do {len(twins) - 1} more sets of names" if twins[1:] else ""
        raise ValueError(
            f"The units {' and '.join(map(repr, twins[0]))} differ only by case or "
            f"spaces, or the like{more}. If they are one, spell them alike, as with "
            ".str.strip().str.lower(). If not, give them names that differ by more."
        )
    totals = [names[0] for key, names in spellings.items() if _TOTAL.fullmatch(key)]
    cure = "give it another name"
    if not totals and _last_is_total([series.values for series in units.values()]):
        totals, cure = list(units)[-1:], "put it before the others"
    if totals and len(units) > 1:
        raise ValueError(
            f"The unit {totals[0]!r} looks like the total of the others. If it is, "
            f"drop its rows. If not, {cure}."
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


def clocks_of(units: dict[Unit, SortedRows], own_gaps: bool) -> dict[Unit, Clock]:
    """Return each unit's clock. All have one step, since they share a model.

    A short unit cannot show by itself that it leaves out rows.
    """
    if not units:
        return {}
    first, *_ = kinds = {rows.times.kind: name for name, rows in units.items()}
    if len(kinds) > 1:
        other = list(kinds)[1]
        raise ValueError(
            f"Unit {kinds[first]!r} is labelled by {first}, and unit {kinds[other]!r} "
            f"by {other}. Give all units the same kind of index."
        )
    long = {} if own_gaps else {k: v for k, v in units.items() if len(v.times) > 1}
    own = {name: _own_clock(rows) for name, rows in long.items()}
    steps = {(type(c), getattr(c, "step", None)): name for name, c in own.items()}
    are_even = bool(own) and all(clock.is_even for clock in own.values())
    if are_even and len(steps) == 1:
        return {name: own.get(name, next(iter(own.values()))) for name in units}
    clock = clock_of(list(units.values()), own_gaps)
    if are_even and not clock.is_even:
        a, b = (
            f"unit {name!r} from {long[name].times.label(0)} to "
            f"{long[name].times.label(1)}"
            for name in list(steps.values())[:2]
        )
        raise ValueError(
            f"The units have different steps: {a}, and {b}. Give all one step, with "
            "rows of NaN for those left out, or give each unit its gaps as an input "
            "dt. If each row is one step whenever it was, drop the index."
        )
    return dict.fromkeys(units, clock)


def _own_clock(rows: SortedRows) -> Clock:
    try:
        return read_clock([rows.times])
    except NoPlace:  # beside the others, it may show its calendar
        return Clock()
