"""Take a filter back to an earlier time, and undo that and all that follows it."""

from collections import deque
from collections.abc import MutableSequence
from contextlib import ExitStack
from typing import Any

from particles import collectors, smoothing

from ..base.interfaces import Filter
from ..reading.calls.forward import collectors_of
from ..reading.facts.changes import changed_since, drop_versions
from .history import STATE, BlockHistory, State

#: These look at the present time alone, so their summaries are all that they keep.
FORGETFUL = collectors.ESSs, collectors.LogLts, collectors.Rs_flags, collectors.Moments


def depth_of(smc: Filter) -> float:
    """Return how many steps it keeps in its history."""
    if isinstance(smc.hist, smoothing.ParticleHistory):
        return float("inf")
    if not isinstance(smc.hist, smoothing.RollingParticleHistory):
        return 0
    return smc.hist.X.maxlen


def states_of(smc: Filter) -> deque[State]:
    """Return those of its stored times, and of the time before them."""
    if isinstance(smc.hist, BlockHistory):
        smc.hist.unpack()
    if "_states" not in vars(smc):
        depth = depth_of(smc)
        vars(smc)["_states"] = deque(
            maxlen=None if depth == float("inf") else int(depth) + 1
        )
    return vars(smc)["_states"]


def go_back(smc: Filter, t: int, undo: ExitStack) -> None:
    """Make `t` the next time of a filter and its collectors, or 0 if they cannot.

    Whatever they do from then on can be undone, even if they had only come to `t`.
    """
    steps, everyone = max(smc.t - t, 0), collectors_of(smc)
    ours = [each for each in everyone if getattr(each, "runs_in_blocks", False)]
    others = [each for each in everyone if each not in ours]
    for each in others if steps else ():
        if type(each) not in FORGETFUL:
            raise ValueError(
                f"A late row sends the filter back, and {type(each).__name__} cannot "
                "follow it. Collect with pb.IMHP, or run a new filter."
            )
    states = states_of(smc)
    if steps and not (
        len(states) > steps and all(each.depth >= steps for each in ours)
    ):
        if t and changed_since(smc, 0):
            raise ValueError(
                f"No sums are kept from as far back as t={t}, so the filter would have "
                "to start again, and its model has been changed on the way. Leave that "
                "row out, or run a new filter."
            )
        steps = smc.t
    fields = dict(vars(smc))
    for each in ours:  # they are restored after the filter, whose particles they copy
        each.prepare_undo(smc, steps, undo)
    undo.callback(_restore, smc, fields)
    for each in others:
        undo.callback(_restore, each, dict(vars(each)))
        cut(each.summary, steps, undo)
    cut(states, steps, undo)
    _cut_history(smc, steps, undo)
    if steps:
        _set_state(smc, smc.t - steps, states)
        for each in ours:
            each.go_back(smc)


def _set_state(smc: Filter, t: int, states: deque[State]) -> None:
    if t:
        vars(smc).update(zip(STATE, states[-1]))
        vars(smc).update(t=t, log_mean_w=smc.wgts.log_mean)
        return
    vars(smc).update(dict.fromkeys(["X", "Xp", "A", "aux", "partners"]))
    vars(smc).update(t=0, logLt=0.0, rs_flag=False, wgts=type(smc.wgts)())
    vars(smc).pop("h_order", None)  # of SQMC, whose history stores it if it is there


def _cut_history(smc: Filter, steps: int, undo: ExitStack) -> None:
    drop_versions(smc, smc.t - steps, undo)
    for name, rows in getattr(smc.hist, "__dict__", {}).items():
        if isinstance(rows, list | deque) and name != "versions":
            cut(rows, steps, undo)
        elif isinstance(rows, dict):  # a partial history
            undo.callback(_drop_from, rows, smc.t)


def cut(rows: MutableSequence[Any], n: int, undo: ExitStack) -> None:
    """Drop the last `n` of some rows. Undoing also drops any that are added."""
    if getattr(rows, "maxlen", None):  # it may lose its first ones too
        undo.callback(_put_back, rows, 0, list(rows))
    last = [rows.pop() for _ in range(min(n, len(rows)))][::-1]
    if not getattr(rows, "maxlen", None):
        undo.callback(_put_back, rows, len(rows), last)


def _put_back(rows: MutableSequence[Any], kept: int, last: list[Any]) -> None:
    while len(rows) > kept:
        rows.pop()
    rows.extend(last)


def _drop_from(by_time: dict[int, Any], first: int) -> None:
    for t in [t for t in by_time if t >= first]:
        del by_time[t]


def _restore(owner: object, fields: dict[str, Any]) -> None:
    vars(owner).clear()
    vars(owner).update(fields)
