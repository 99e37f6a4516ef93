"""Keep whole traces, within a block of code in which no model can change.

Outside one, a trace may still come from a template, for which the model is asked again.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from ..base.arrays import Array
from .tape import Untraceable

R = TypeVar("R")

# The latest traces that are kept: enough for a model's pilots and two twisted filters.
_KEPT = 16

_scope: ContextVar[tuple[Any, dict[Any, Any]] | None] = ContextVar(
    "scope", default=None
)


@contextmanager
def reusing_traces(theta: Array | None = None) -> Iterator[None]:
    """Ask each thing only once of the same owners.

    A block for some parameters `theta` joins an outer one for the same.
    """
    key, outer = None if theta is None else theta.tobytes(), _scope.get()
    joins = key and outer and outer[0] == key
    token = _scope.set(outer if joins else (key, {}))
    try:
        yield
    finally:
        _scope.reset(token)


def reused(task: Any, owners: Sequence[Any], make: Callable[[], R]) -> R:
    """Return ``make()``, or what it gave or raised for this task and these owners."""
    scope = _scope.get()
    if scope is None:
        return make()
    traces = scope[1]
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
