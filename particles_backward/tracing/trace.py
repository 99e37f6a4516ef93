"""Trace a function over a range of times, and check the result against real calls."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates
from .leaks import close
from .probes import fingerprint, shadow, watched
from .program import Program, assemble, evaluate, listed
from .reuse import reused
from .symbols import Record, Symbol, arguments
from .tape import NeedsInteger, Node, Split, Tape, Untraceable
from .timed import Timed

#: A traced function that draws must use this key, to be compared with its program.
KEY = 1

# Real particles in a check.
_ROWS = 8

# The times at which the record of code that uses t is compared with a real call. Each
# adds about a tenth to the cost of a trace.
_CHECKS = 5

# Branches on time that get a program each. Beyond this, calls are quicker.
_MAX_GROUPS = 64

# Sums in another order differ by far less than this, and a wrong record by far more.
_TOLERANCE = 1e-9


class Trace(NamedTuple):
    """A program, and an empty array like each of its results."""

    program: Program
    results: list[Array]


def trace(
    func: Callable[..., Sequence[Any]],
    owners: Sequence[Any],
    times: range,
    samples: Sequence[Array],
) -> Trace:
    """Record ``func(*owners, t, *states)``, which returns arrays with a row a particle.

    `func` sees copies of the `owners`, and states like `samples`, which must be finite.
    It must not write to the states. Raises `Untraceable`, with the reason.
    """
    task = (func, times, *[(X.dtype, X.shape[1:]) for X in samples])
    return reused(task, owners, partial(_trace, func, owners, times, samples))


def _trace(
    func: Callable[..., Sequence[Any]],
    owners: Sequence[Any],
    times: range,
    samples: Sequence[Array],
) -> Trace:
    rows = np.arange(_ROWS) % len(samples[0])
    samples = [X[rows] for X in samples]
    inputs = _side_by_side(samples)[None]

    def record(tape: Tape, t: Timed, *twins: Any) -> _Recording:
        results = func(*twins, t, *arguments(tape, samples))
        if not all(type(result) in (Symbol, Record) for result in results):
            tape.refuse("a result is not computed from the particles")
        nodes = [node for result in results for node in result.nodes()]
        layout = [(result.dtype, result.shape[1:]) for result in results]
        if tape.refusal:
            tape.refuse(tape.refusal)

        def call(time: int) -> list[Array]:
            return list(
                map(np.asarray, func(*twins, time, *[X.copy() for X in samples]))
            )

        last, *others = _times_to_check(tape)
        # The first call may have filled a cache. This one must leave no mark.
        with no_hidden_effects(tape, twins[0]):
            real = {last: call(last)}
        return _Recording(nodes, layout, real | {time: call(time) for time in others})

    with np.errstate(all="ignore"):
        groups = list(over_times(record, owners, times))
        layout = groups[0][1].layout
        if any(found.layout != layout for _, found in groups):
            raise Untraceable("the type or shape of a result changes with time", ())
        parts = [
            (
                np.array(tape.times),
                listed(tape, found.nodes, inputs.shape[2]).as_recorded(),
            )
            for tape, found in groups
        ]
        program = assemble(parts, times)
        for tape, found in groups:
            _check(program, inputs, found, tape)
    return Trace(program, [np.empty((0, *shape), kind) for kind, shape in layout])


class _Recording(NamedTuple):
    nodes: list[Node]
    layout: list[tuple[Any, Any]]  # the dtype and the shape of each result
    real: dict[int, list[Array]]  # the results of real calls, by time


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


def _check(program: Program, inputs: Array, found: _Recording, tape: Tape) -> None:
    """Raise unless the program repeats the real calls."""
    out = np.empty((1, _ROWS, len(found.nodes)))
    for t, real in found.real.items():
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


def over_times(
    record: Callable[..., Any], owners: Sequence[Any], times: range
) -> Iterator[tuple[Tape, Any]]:
    """Call ``record(tape, t, *owners)`` for each group of times that run alike."""
    pending = [Tape(list(times))]
    for tape in pending:
        result = _attempt(record, owners, tape)
        if close(tape):
            tape.refusal = NeedsInteger("the code keeps its arguments", ())
            tape.refusal.place = tape.origin
        if tape.refusal is None:
            yield tape, result
        elif isinstance(tape.refusal, NeedsInteger) and not tape.real_t:
            pending.append(Tape(tape.times, tape.splits, real_t=True))
        elif isinstance(tape.refusal, Split) and (
            len(pending) + tape.refusal.labels.max() <= 2 * _MAX_GROUPS
        ):
            pending += _parts(tape, tape.refusal.labels)
        else:
            raise tape.refusal.fresh()


def _attempt(record: Callable[..., Any], owners: Sequence[Any], tape: Tape) -> Any:
    """Return what `record` does, or leave on the tape why it could not."""
    try:
        return record(tape, Timed(tape, tape.times), *map(shadow, owners))
    except Untraceable as refusal:
        tape.refusal = tape.refusal or refusal.fresh()
    except Exception as error:
        tape.refusal = tape.refusal or _failure(error)
    return None


def _parts(tape: Tape, labels: Array) -> list[Tape]:
    times = np.array(tape.times)
    groups = [times[labels == k].tolist() for k in range(labels.max() + 1)]
    return [Tape(group, tape.splits + 1, tape.real_t) for group in groups]


@contextmanager
def no_hidden_effects(tape: Tape, owner: Any) -> Iterator[None]:
    """Refuse the trace if the block's real call does what no stand-in can see.

    The stand-ins ran the same code as this call, up to the first place where the code
    told them from the real thing. So the watch sees that place, if there is one.
    """
    before = fingerprint(owner)
    with watched(tape) as watch:
        yield
    if changed := [k for k, v in fingerprint(owner).items() if before.get(k) != v]:
        tape.refuse(Untraceable(f"a call changes the attribute {changed[0]}", ()))
    if watch.inspects and not tape.real_t and len(tape.times) > 1:
        tape.refuse(NeedsInteger("the code asks what a value is", ()))


def _failure(error: Exception) -> Untraceable:
    frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    return Untraceable(f"a trial call raised {type(error).__name__}", frames)


def _close(found: Array, real: Array) -> bool:
    if (found == real).all():
        return True
    size = np.abs(real).max(axis=0, initial=0, where=np.isfinite(real))
    close = (found == real) | (np.abs(found - real) <= _TOLERANCE * size)
    return bool((close | (np.isnan(found) & np.isnan(real))).all())
