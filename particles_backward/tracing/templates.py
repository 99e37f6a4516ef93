"""Trace once for all parameter values, and for all data.

A template is a tape's program with its numbers left open. For a new model, only the
model's own methods run again, under a journal. If they do what they did before, the
recipe turns their numbers into the program's. Nothing of the old model is kept or
assumed, so a template is as good in a later run, and gives the bits of a new trace.
"""

import operator
import threading
from collections.abc import Sequence
from types import CodeType
from typing import Any, NamedTuple

import numpy as np

from ..base.turns import hold_over_forks
from .journal import Call, repeat
from .leaks import close
from .probes import no_hidden_effects
from .program import Listing
from .recipe import Numbers, Sources, Step, Values
from .reuse import reused
from .tables import Tables
from .tape import Node, Split, Tape
from .timed import Timed
from .times import attempt

# The tasks that are remembered, and the templates of each. A task needs one for each
# way through its code, as when some series have gaps.
_TASKS, _EACH = 64, 6

_known: dict[Any, list["Template"]] = {}
_lock = threading.Lock()
hold_over_forks(lambda: _lock)


class Template(NamedTuple):
    """What a tape has shown of all models that behave as its own did."""

    calls: list[Call]
    code: set[CodeType]  # the user's, as far as it ran
    real_t: bool
    remark: str | None
    fixed: Values
    recipe: list[Step]
    listing: Listing  # its scalars are floats, or the numbers of free nodes
    layout: list[tuple[Any, Any]]

    def fill(self, owners: Sequence[Any], due: Tape) -> Listing | None:
        """Return the listing of other owners at the times `due`, if it fits them."""
        given = self._ask(owners, due)
        if given is None:
            return None
        times = _as_range(due.times)
        rows = np.arange(times.start, times.stop) if type(times) is range else times
        values, sources = self.fixed.copy(), Sources(given, owners, np.asarray(rows))
        try:
            for step in self.recipe:
                if not step.run(values, sources):
                    return None
        except (IndexError, ValueError, ArithmeticError):  # a trace will say why
            return None
        return self.listing.mapped(lambda k: values[k] if type(k) is int else k)

    def _ask(self, owners: Sequence[Any], due: Tape) -> list[Numbers] | None:
        """Return the numbers that the model gives, if that is all that is new."""
        # A filter and its smoother ask the same of a model.
        answers: list[_Answer] = reused(_as_range(due.times), owners[:1], list)

        def answer(call: Call) -> list[Numbers] | None:
            used = [owners[k] for k in call.owners]
            found = (
                a.given
                for a in answers
                if a.call == call and all(map(operator.is_, a.owners, used))
            )
            return next(found, None)

        missing = [call for call in self.calls if answer(call) is None]
        if missing:
            found = self._repeat(missing, owners, due)
            if found is None:
                return None
            for call, given in zip(missing, found):
                answers.append(_Answer(call, [owners[k] for k in call.owners], given))
        return [numbers for call in self.calls for numbers in answer(call) or ()]

    def _repeat(self, calls: list[Call], owners: Sequence[Any], due: Tape) -> Any:
        """Make some calls, on code that a trace has checked against real calls."""

        def ask(tape: Tape, t: Timed, model: Any, *others: Any) -> Any:
            with no_hidden_effects(tape, model) as watch:
                given = [repeat(call, t) for call in calls]
            return given if watch.code <= self.code else None

        used = {k for call in calls for k in call.owners}
        owners = [owner if k in used else None for k, owner in enumerate(owners)]
        tape = Tape(due.times, due.splits, self.real_t or due.real_t)
        tape.crowded = due.crowded
        given = attempt(ask, owners, tape)
        if isinstance(tape.refusal, Split):  # a trace would end there too
            due.refusal = tape.refusal
        return None if close(tape) or tape.refusal else given


def _as_range(times: list[int]) -> Any:
    """Return rising times as a range, which is quick to compare, or else a tuple."""
    whole = range(times[0], times[-1] + 1)
    return whole if len(whole) == len(times) else tuple(times)


class _Answer(NamedTuple):
    call: Call
    owners: list[Any]
    given: list[Numbers]


def key_of(task: Any, owners: Sequence[Any]) -> Any:
    """Return what must be equal for two traces to share templates.

    A model's name only keeps those apart that are unlikely to fit.
    """
    return task, *[
        (type(owner).__qualname__, isinstance(owner, Tables) and owner.outline())
        for owner in owners
    ]


def recall(key: Any, owners: Sequence[Any], due: Tape) -> tuple[Listing, Any] | None:
    """Return a listing and the layout of its results, if any template fits."""
    for template in _known.get(key, ()):
        if listing := template.fill(owners, due):
            _put_first(key, template)
            due.remark = due.remark or template.remark
            return listing, template.layout
        if due.refusal:
            break
    return None


def remember(key: Any, tape: Tape, listing: Listing, layout: Any) -> None:
    """Keep the template of a tape whose listing of nodes has passed its checks."""
    if not tape.reusable:
        return

    def slot(scalar: Any) -> Any:
        if type(scalar) is not Node:
            return float(scalar)
        return scalar.serial if scalar.free else scalar.detail

    parts = (tape.calls, tape.code, tape.real_t, tape.remark, tape.fixed, tape.recipe)
    _put_first(key, Template(*parts, listing.mapped(slot), layout))


def _put_first(key: Any, template: Template) -> None:
    with _lock:
        others = [each for each in _known.pop(key, ()) if each is not template]
        _known[key] = [template, *others][:_EACH]
        if len(_known) > _TASKS:
            del _known[next(iter(_known))]


def forget() -> None:
    """Drop all templates, so that the next traces are made in full."""
    _known.clear()
