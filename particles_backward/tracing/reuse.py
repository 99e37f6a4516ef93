"""Keep whole traces, within a block of code in which no model can change.

Outside one, a trace may still come from a template, for which the model is asked again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from .tape import Untraceable

R = TypeVar("R")

# The latest traces that are kept: enough for a model's pilots and two twisted filters.
_KEPT = 16

_traces: ContextVar[dict[Any, Any] | None] = ContextVar("traces", default=None)


@contextmanager
def reusing_traces(known: dict[Any, Any] | None = None) -> Iterator[dict[Any, Any]]:
    """Ask each thing only once of the same owners, and yield all that is asked.

    Outside any other such block, it starts from what an earlier one has `known`.
    """
    traces = _traces.get()
    token = _traces.set(traces := dict(known or {}) if traces is None else traces)
    try:
        yield traces
    finally:
        _traces.reset(token)


def reused(task: Any, owners: Sequence[Any], make: Callable[[], R]) -> R:
    """Return ``make()``, or what it gave or raised for this task and these owners."""
    traces = _traces.get()
    if traces is None:
        return make()
    key = (task, *map(id, owners))
    if key in traces:
        outcome, _ = traces.pop(key)
    else:
        try:
            outcome = make()
        except Untraceable as refusal:
            outcome = refusal.fresh()
    traces[key] = (outcome, owners)  # so that their ids stay theirs
    if len(traces) > _KEPT:
        del traces[next(iter(traces))]
    if isinstance(outcome, Untraceable):
        raise outcome.fresh()
    return outcome
