"""Trace a function over a range of times, and check the result against real calls."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates, quiet
from . import templates
from .probes import no_hidden_effects
from .program import Listing, Program, assemble, evaluate, listed
from .reuse import reused
from .slopes import Slopes
from .symbols import Record, Symbol, arguments
from .tape import Tape, Untraceable
from .timed import Timed
from .times import over_times

#: A traced function that draws must use this key, to be compared with its program.
KEY = 1

# Real particles in a check.
_ROWS = 8

# The times at which the record of code that uses t is compared with a real call. Each
# adds about a tenth to the cost of a trace.
_CHECKS = 5

# Sums in another order differ by far less than this, and a wrong record by far more.
_TOLERANCE = 1e-9

_remarks: ContextVar[list[str] | None] = ContextVar("remarks", default=None)


class Trace(NamedTuple):
    """A program, and an empty array like each of its results."""

    program: Program
    results: list[Array]


def trace(
    func: Callable[..., Sequence[Any]],
    owners: Sequence[Any],
    times: range,
    samples: Sequence[Array],
    slopes: Slopes | None = None,
) -> Trace:
    """Record ``func(*owners, t, *states)``, which returns arrays with a row a particle.

    `func` sees copies of the `owners`, and states like `samples`, which must be finite.
    It must not write to the states. Raises `Untraceable`, with the reason.
    """
    task = (func, slopes, *[(X.dtype, X.shape[1:]) for X in samples])
    make = partial(_trace, func, owners, times, samples, slopes, task)
    found, remarks = reused((task, times), owners, make)
    if (heard := _remarks.get()) is not None:
        heard += remarks
    return found


@contextmanager
def slow_lines() -> Iterator[list[str]]:
    """Yield a list of the lines that a block's traces had to run once for each time."""
    heard: list[str] = []
    token = _remarks.set(heard)
    try:
        yield heard
    finally:
        _remarks.reset(token)


class _Recording(NamedTuple):
    listing: Listing
    layout: list[tuple[Any, Any]]  # the dtype and the shape of each result
    real: dict[int, list[Array]]  # real calls' results by time; none from a template


def _trace(
    func: Callable[..., Sequence[Any]],
    owners: Sequence[Any],
    times: range,
    samples: Sequence[Array],
    slopes: Slopes | None,
    task: Any,
) -> tuple[Trace, list[str]]:
    # At a lone time, t is a plain number. So such a template serves no other range.
    key = templates.key_of((task, len(times) == 1), owners)

    def recall(tape: Tape) -> _Recording | None:
        found = templates.recall(key, owners, tape)
        return found and _Recording(*found, {})

    with quiet():
        groups = list(
            over_times(partial(_record, func, samples, slopes), owners, times, recall)
        )
        layout = groups[0][1].layout
        if any(found.layout != layout for _, found in groups):
            raise Untraceable("the type or shape of a result changes with time", ())
        parts = [(tape.times, found.listing.as_recorded()) for tape, found in groups]
        program = assemble(parts, times)
        for tape, found in groups:
            if found.real:
                _check(program, samples, found, tape)
            if found.real and (len(tape.times) > 1 or len(times) == 1):
                templates.remember(key, tape, found.listing, layout)
    results = [np.empty((0, *shape), kind) for kind, shape in layout]
    return Trace(program, results), [tape.remark for tape, _ in groups if tape.remark]


def _record(
    func: Callable[..., Sequence[Any]],
    samples: Sequence[Array],
    slopes: Slopes | None,
    tape: Tape,
    t: Timed,
    *twins: Any,
) -> _Recording:
    states = arguments(tape, samples)
    inputs = sum(len(each.nodes()) for each in states)
    results = func(*twins, t, *states)
    if not all(type(result) in (Symbol, Record) for result in results):
        tape.refuse("a result is not computed from the particles")
    nodes = [node for result in results for node in result.nodes()]
    nodes += slopes.nodes(tape, nodes) if slopes else []
    layout = [(result.dtype, result.shape[1:]) for result in results]
    if tape.refusal:
        tape.refuse(tape.refusal)

    def call(time: int) -> list[Array]:
        return list(map(np.asarray, func(*twins, time, *_few(samples))))

    last, *others = _times_to_check(tape)
    # The first call may have filled a cache. This one must leave no mark.
    with no_hidden_effects(tape, twins[0]):
        real = {last: call(last)}
    real |= {time: call(time) for time in others}
    return _Recording(listed(tape, nodes, inputs), layout, real)


def _few(samples: Sequence[Array]) -> list[Array]:
    """Return new arrays with `_ROWS` rows of each."""
    return [X[np.arange(_ROWS) % len(samples[0])] for X in samples]


def _times_to_check(tape: Tape) -> list[int]:
    """Return the last time, those at which inputs are least and greatest, and others.

    Code that never used `t` has no inputs, and is the same at all times.
    """
    if not tape.users_inputs:
        return [tape.times[-1]]
    rows = {len(tape.times) - 1: None}
    for values in tape.users_inputs:
        if values is not tape.times and len(rows) < _CHECKS:
            sizes = _sizes(values)
            rows |= dict.fromkeys([int(sizes.argmin()), int(sizes.argmax())])
    rows |= dict.fromkeys(k * len(tape.times) // _CHECKS for k in range(_CHECKS))
    return [tape.times[row] for row in rows][:_CHECKS]


def _sizes(values: Any) -> Array:
    """Sum an input's entries at each time."""
    if type(values) is not np.ndarray and np.ndim(values[0]):
        values = [value.sum() for value in values]  # their shapes may differ
    return coordinates(np.asarray(values)).sum(axis=1)


def _check(
    program: Program, samples: Sequence[Array], found: _Recording, tape: Tape
) -> None:
    """Raise unless the program repeats the real calls."""
    inputs = _side_by_side(_few(samples))[None]
    for t, real in found.real.items():
        out = np.empty_like(_side_by_side(real))[None]
        if not (
            [(result.dtype, result.shape[1:]) for result in real] == found.layout
            and evaluate(program, t, KEY, inputs, out)
            and _close(out[0], _side_by_side(real))
        ):
            refusal = Untraceable(f"at t={t} a call differs from its record", ())
            refusal.place = tape.origin
            raise refusal


def _side_by_side(arrays: Sequence[Array]) -> Array:
    return np.concatenate([coordinates(a) for a in arrays], axis=1)


def _close(found: Array, real: Array) -> bool:
    if (found == real).all():
        return True
    size = np.abs(real).max(axis=0, initial=0, where=np.isfinite(real))
    close = (found == real) | (np.abs(found - real) <= _TOLERANCE * size)
    return bool((close | (np.isnan(found) & np.isnan(real))).all())
