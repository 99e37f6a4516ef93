"""Trial calls that show what a model needs, and what it has no use for."""

import copy
import inspect
from bisect import bisect_left
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...base.arrays import Array, coordinates
from ...base.interfaces import Model
from ...base.sampling import global_stream
from ...base.users import is_users
from ...base.warning import held_warnings
from ..calls import methods, simulation
from ..calls.joint import TRIAL_FAULTS
from ..data.panel import with_inputs
from ..data.series import Series

# States by which a change in a model is seen: enough for one in a law of counts.
_STATES = 100


@contextmanager
def trial() -> Iterator[None]:
    """Call a model without touching the user's random numbers, and in silence."""
    with global_stream(0), held_warnings(), np.errstate(all="ignore"):
        yield


def try_out(model: Model, data: Series, throughout: bool = False) -> bool:
    """Call the model's methods at the first times, or at all. Invalid values pass."""
    with global_stream(0), np.errstate(all="ignore"):
        try:
            x = methods.move(model, None, 0, None, 2)
            methods.observation(model, 0, None, x)
            for t in range(1, len(data) if throughout else min(2, len(data))):
                methods.move(model, None, t, x, 2)
                methods.observation(model, t, x, x)
        except (*TRIAL_FAULTS, NotImplementedError):
            return False
    return True


def runs_without(model: Model, name: str, data: Series) -> bool:
    """Tell whether a model has no attribute of some name, and does not miss it."""
    try:
        return not hasattr(model, name) and try_out(model, data, throughout=True)
    except Exception:
        return False


def run_through(model: Model, times: range) -> None:
    """Call the model's methods at some `times`, and let its errors out."""
    with trial():
        for _ in _calls(model, times):
            pass


def _calls(model: Model, times: range) -> Iterator[None]:
    """Draw at one time after another, since a law may not read until it is used."""
    first = methods.move(model, None, 0, None, 2)
    for t in times:
        xp, x = (first, simulation.move(model, t, first)) if t else (None, first)
        try:
            simulation.observe(model, t, xp, x)
        except NotImplementedError:  # it has only a density
            law = methods.observation(model, t, xp, x)
            law.logpdf(np.zeros(law.dim))
        yield


def unread(model: Model, names: set[str], times: range) -> set[str]:
    """Return those attributes that the model does without at all of some `times`."""
    left = set(names)

    def note(self: Model, name: str) -> Any:
        left.discard(name)
        frame = inspect.currentframe()
        if name == "__dict__" and frame and frame.f_back and is_users(frame.f_back):
            left.clear()
        return super(spy, self).__getattribute__(name)

    with trial():
        try:
            spy: Any = type(
                type(model).__name__, (type(model),), {"__getattribute__": note}
            )
            twin = copy.copy(model)
            twin.__class__ = spy
            for _ in _calls(twin, times):
                if not left:
                    break
        except Exception:  # it might have gone on to read any of them
            return set()
    return left


def outcome(model: Model, t: int, xp: Array | None = None) -> Array | None:
    """Return draws of states and observations at `t`, by one seed; None on an error."""
    with trial():
        try:
            x = (
                methods.move(model, None, 0, None, _STATES)
                if xp is None
                else xp[:_STATES]
            )
            xp, x = (x, simulation.move(model, t, x)) if t else (None, x)
            y = simulation.observe(model, t, xp, x)
        except Exception:
            return None
    return np.hstack([coordinates(x), coordinates(y)])


def differ(a: Array | None, b: Array | None) -> bool:
    """Tell whether two results of `outcome` differ. An error differs from anything."""
    return a is None or b is None or not np.array_equal(a, b, equal_nan=True)


def reads_rows_from(
    model: Model, name: str, start: int, t: int, xp: Array | None = None
) -> bool:
    """Tell whether an attribute's rows from `start` on play a part at time `t`."""
    rows = np.asarray(getattr(model, name))
    others = np.concatenate([rows[:start], unlike(rows)[start:]])
    usual, *changed = (
        outcome(with_inputs(model, {name: each}), t, xp)
        for each in (rows, rows[:start], others)
    )
    return any(differ(usual, each) for each in changed)


def first_time_that_reads(
    model: Model, name: str, row: int, now: int, earliest: float
) -> int:
    """Return the time from which an attribute's rows from `row` on play a part.

    That may be before their own. It is looked for from `now` back past the `earliest`.
    """
    shorter, t = with_inputs(model, {name: getattr(model, name)[:row]}), min(row, now)
    while t > 0 and t >= earliest and _differs_at(shorter, model, t - 1):
        t -= 1
    return t


def has_own_step(model: Model, name: str, T: int) -> bool:
    """Tell whether an attribute is read at another pace than a row for each time."""
    rows = getattr(model, name)
    if T < 3 or len(rows) in (T - 1, T):
        return False

    def needed(t: int) -> int:
        def suffice(n: int) -> bool:
            return not _differs_at(with_inputs(model, {name: rows[:n]}), model, t)

        return bisect_left(range(len(rows)), True, key=suffice)

    first, last = needed(1), needed(T - 1)
    return bool(first and last) and last - first != T - 2


def _differs_at(shorter: Model, model: Model, t: int) -> bool:
    try:
        run_through(shorter, range(t, t + 1))
    except (LookupError, ValueError):
        return True
    usual = outcome(model, t)
    return usual is not None and differ(usual, outcome(shorter, t))


def unlike(rows: Array) -> Array:
    """Return as many rows, with values that are not among these."""
    if rows.dtype.kind == "b":
        return ~rows
    if rows.dtype.kind not in "iuf":
        return rows
    return np.full_like(rows, 2 * np.abs(np.nan_to_num(rows)).max(initial=0) + 1)
