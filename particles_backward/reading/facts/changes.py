"""Notice a model that was changed between filtering and smoothing."""

import copy
import operator
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from particles import smoothing

from ...base.arrays import Array, quiet
from ...base.interfaces import Model
from ...base.sampling import global_stream
from ...tracing import fingerprint, without_xp
from ..calls import methods
from ..calls.errors import dated
from ..calls.forward import followed
from ..data.cells import is_pandas
from ..data.panel import with_inputs
from ..data.series import Series, series_of
from .soundness import differ_in_law, draws_at_random
from .trials import differ, outcome

#: ``pairs(t, n)`` returns up to n of the filter's moves to time t, as ``(xp, x)``.
Pairs = Callable[[int, int], tuple[Array, Array]]

# The moves of this many times are drawn again, and at most this many of each.
_TIMES, _MOVES = 4, 1000


class Version:
    """A model as it was from time `first` on.

    A copy of its attributes tells which have changed. A few values of its density
    stand witness to what a copy cannot hold, such as global variables.
    """

    def __init__(self, fk: Any, first: int, X: Array, before: "Version | None") -> None:
        self.first, self.seen = first, dict(vars(fk.ssm))
        self.ssm = copy.copy(fk.ssm)
        for name, value in self.seen.items():
            if before and before.seen.get(name) is value:
                vars(self.ssm)[name] = vars(before.ssm)[name]
            elif isinstance(value, np.ndarray | list | dict) or hasattr(value, "iloc"):
                vars(self.ssm)[name] = value.copy()
        self.data = series_of(fk) if hasattr(fk, "data") else None
        self.points = (X[:4].copy(), X[-4:].copy())
        self.witness = _log_density(copy.copy(self.ssm), None, first, *self.points)

    def is_of(self, attributes: dict[str, Any]) -> bool:
        """Tell whether a model has the very same attributes."""
        same = map(operator.is_, self.seen.values(), attributes.values())
        return len(self.seen) == len(attributes) and all(same)

    def model(self) -> Model:
        """Return a copy of it, with the rows that its inputs have gained in place."""
        ssm = copy.copy(self.ssm)
        for name, now in self.seen.items():
            then = vars(ssm).get(name, now)
            if isinstance(then, dict):
                vars(ssm)[name] = now | then
            elif (isinstance(then, list) or is_pandas(then)) and len(now) > len(then):
                vars(ssm)[name] = rows = now.copy()
                getattr(rows, "iloc", rows)[: len(then)] = then
        return ssm


def note_model(smc: Any) -> None:
    """Keep with a filter's history the model of its current step, if that is new."""
    hist, now = smc.hist, getattr(getattr(smc.fk, "ssm", None), "__dict__", None)
    stored = isinstance(hist, smoothing.RollingParticleHistory)
    stored = stored and getattr(hist, "is_public", True)
    if not (stored and smc.t and now is not None and type(smc.X) is np.ndarray):
        return
    versions = vars(hist).setdefault("versions", [])
    last = versions[-1] if versions else None
    if not (last and last.is_of(now)):
        versions.append(Version(smc.fk, smc.t, smc.X, last))
        while len(versions) > 1 and versions[1].first <= smc.t - len(hist.X):
            del versions[0]  # it has left a rolling history


def note_arrivals(smc: Any, replaced: dict[str, Any], undo: ExitStack) -> None:
    """Have the last version share longer data, and the successors of some inputs.

    A new version would copy them whole.
    """
    for last in getattr(smc.hist, "versions", [])[-1:]:
        undo.callback(vars(last).update, dict(vars(last)))
        names = [name for name, old in replaced.items() if last.seen.get(name) is old]
        longer = {name: getattr(smc.fk.ssm, name) for name in names}
        last.seen, last.ssm = last.seen | longer, with_inputs(last.ssm, longer)
        last.data = series_of(smc.fk)


def changed_since(smc: Any, t: int) -> bool:
    """Tell whether a filter's model is not the one that made its steps from `t` on."""
    versions, ssm = getattr(smc.hist, "versions", []), smc.fk.ssm
    stops = [version.first for version in versions[1:]] + [smc.t]
    return any(
        differ(outcome(version.model(), stop - 1), outcome(ssm, stop - 1))
        for version, stop in zip(versions, stops)
        if stop > t and not version.is_of(vars(ssm))
    )


def drop_versions(smc: Any, t: int, undo: ExitStack) -> None:
    """Forget those that began at time `t` or later."""
    if isinstance(smc.hist, smoothing.RollingParticleHistory):
        versions = vars(smc.hist).setdefault("versions", [])
        undo.callback(versions.__setitem__, slice(None), list(versions))
        versions[:] = [version for version in versions if version.first < t]


def _log_density(ssm: Any, data: Series | None, t: int, xp: Array, x: Array) -> Any:
    """Return all that smoothing takes from the model; NaN for what cannot be had."""
    values = np.full((2, len(x)), np.nan)
    with quiet(), suppress(Exception):
        values[0] = methods.log_transition(ssm, t, xp, x.copy())
        if data is not None and without_xp(ssm.PY, t, x) is None:
            values[1] = methods.log_observation(ssm, data, t, xp.copy(), x.copy())
    return values


def require_unchanged(
    fk: Any, versions: list[Version], times: range, pairs: Pairs
) -> None:
    """Raise if the model's density at `times` is not what the filter had."""
    now, data = fingerprint(fk.ssm), series_of(fk) if hasattr(fk, "data") else None
    stops = [version.first for version in versions[1:]] + [times.stop]
    for version, stop in zip(versions, stops):
        if stop <= times.start:
            continue
        model = version.model()
        then = fingerprint(model)
        changed = [name for name in then | now if then.get(name) != now.get(name)]
        swapped = bool(data and version.data and data.values is not version.data.values)
        probes = [_Probe(version.first, *version.points, None, version.witness)]
        if changed or swapped or type(fk.ssm) is not type(version.ssm):
            for t in range(max(version.first, times.start), stop):
                xp, x = pairs(t, 4)
                seen = version.data if version.data and t < len(version.data) else data
                old = _log_density(copy.copy(model), seen, t, xp, x)
                probes.append(_Probe(t, xp, x, data, old))
        if (when := _first_change(fk.ssm, probes)) is not None:
            raise ValueError(
                f"The model has changed since the filter ran at t={when}: "
                f"{_describe(changed, version.ssm, fk.ssm, swapped)}. Smoothing would "
                "mix two models. Undo the change, or run a new filter."
            )


class _Probe(NamedTuple):
    """Some pairs of states, and the `old` values of `_log_density` at them."""

    t: int
    xp: Array
    x: Array
    data: Series | None
    old: Array


def _first_change(ssm: Any, probes: list[_Probe]) -> int | None:
    """Return the first time at which the model gives other values than it did."""
    for t, xp, x, data, old in probes:
        new = _log_density(copy.copy(ssm), data, t, xp, x)
        if old.tobytes() == new.tobytes():
            continue
        if draws_at_random(partial(_log_density, ssm, None), t, xp, x):
            return None  # that has an error of its own
        if not np.allclose(old, new, rtol=1e-9, atol=0, equal_nan=True):
            return t
    return None


def _describe(names: list[str], old: Any, new: Any, swapped: bool) -> str:
    def one(name: str) -> str:
        before, after = getattr(old, name, None), getattr(new, name, None)
        if np.isscalar(before) and np.isscalar(after):
            return f"{name} was {before!s} and is now {after!s}"
        return f"{name} differs"

    return (
        ", ".join([*map(one, names), *["its data differ"] * swapped])
        or "a variable that it reads differs"
    )


def compare_moves(fk: Any, times: range, pairs: Pairs, size: int) -> None:
    """Raise if the model would not make the filter's moves, given `size` at a time.

    This is for a filter that kept no record of its model.
    """
    if followed(fk, "M") is None or not times:
        return
    moves = []
    with global_stream(0):
        for t in sorted({times[k * len(times) // _TIMES] for k in range(_TIMES)}):
            xp, x = pairs(t, min(size, _MOVES))
            with dated(t, "the model"):
                moves.append((xp, x, fk.M(t, xp.copy())))
    if differ_in_law(moves):
        raise ValueError(
            "The model would not make the moves that the filter made, so it has "
            "changed since. Smoothing would mix two models. Undo the change, or run a "
            "new filter."
        )
