"""Trace a function over a range of times, and check the result against real calls."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array, coordinates
from .probes import Watch, fingerprint, shadow
from .program import Program, assemble, evaluate
from .symbols import Record, Symbol, arguments
from .tape import Split, Tape, Untraceable
from .timed import Timed

#: A traced function that draws must use this key, to be compared with its program.
KEY = 1

# Real particles in a check.
_ROWS = 8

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
    rows = np.arange(_ROWS) % len(samples[0])
    samples = [X[rows] for X in samples]
    inputs = np.hstack([coordinates(X) for X in samples])[None]

    def record(tape: Tape, t: Timed, *twins: Any) -> Any:
        results = func(*twins, t, *arguments(tape, samples))
        if not all(type(result) in (Symbol, Record) for result in results):
            tape.refuse("a result is not computed from the particles")
        nodes = [node for result in results for node in result.nodes()]
        return nodes, [(result.dtype, result.shape[1:]) for result in results]

    with np.errstate(all="ignore"):
        groups = list(over_times(record, owners, times))
        layout = groups[0][1][1]
        if any(other != layout for _, (_, other) in groups):
            raise Untraceable("the type or shape of a result changes with time", ())
        tapes = [(tape, nodes) for tape, (nodes, _) in groups]
        program = assemble(tapes, inputs.shape[2], times)
        for tape, nodes in tapes:
            for t, real in real_calls(func, owners, tape.times, samples):
                out = np.empty((1, _ROWS, len(nodes)))
                if not (
                    [(np.asarray(r).dtype, np.shape(r)[1:]) for r in real] == layout
                    and evaluate(program, t, KEY, inputs, out)
                    and _close(out[0], np.hstack([coordinates(r) for r in real]))
                ):
                    raise Untraceable(f"at t={t} a call differs from its record", ())
    return Trace(program, [np.empty((0, *shape), kind) for kind, shape in layout])


def over_times(
    record: Callable[..., Any], owners: Sequence[Any], times: range
) -> Iterator[tuple[Tape, Any]]:
    """Call ``record(tape, t, *owners)`` for each group of times that run alike."""
    pending = [list(times)]
    for group in pending:
        tape = Tape(group)
        try:
            twins = [shadow(owner, indexable=True) for owner in owners]
            result = record(tape, Timed(tape, group), *twins)
        except Untraceable as refusal:
            tape.refusal = tape.refusal or refusal
        except Exception as error:
            tape.refusal = tape.refusal or _failure(error)
        if tape.refusal is None:
            yield tape, result
            continue
        labels = tape.refusal.labels if isinstance(tape.refusal, Split) else None
        if labels is None or len(pending) + labels.max() > 2 * _MAX_GROUPS:
            raise tape.refusal
        pending += [np.array(group)[labels == k].tolist() for k in set(labels.tolist())]


def real_calls(
    func: Callable[..., Any],
    owners: Sequence[Any],
    times: Any,
    samples: Sequence[Array],
) -> list[tuple[int, Any]]:
    """Call `func` at the ends of `times`, and refuse what a record cannot repeat."""
    twins = [shadow(owner) for owner in owners]

    def call(t: int) -> tuple[int, Any]:
        return t, func(*twins, t, *[X.copy() for X in samples])

    try:
        with Watch() as watch:
            last = call(times[-1])
            before = fingerprint(twins[0])  # after one call, which may fill a cache
            first = call(times[0])
    except Exception as error:
        raise _failure(error) from None
    if watch.drew:
        raise Untraceable("the code draws random numbers", ())
    if watch.tests_type:
        raise watch.tests_type
    if changed := [k for k, v in fingerprint(twins[0]).items() if before.get(k) != v]:
        raise Untraceable(f"a call changes the attribute {changed[0]}", ())
    return [first, last]


def _failure(error: Exception) -> Untraceable:
    frames = list(traceback.walk_tb(error.__traceback__))[::-1]
    return Untraceable(f"a trial call raised {type(error).__name__}", frames)


def _close(found: Array, real: Array) -> bool:
    size = np.abs(real).max(axis=0, initial=0, where=np.isfinite(real))
    close = (found == real) | (np.abs(found - real) <= _TOLERANCE * size)
    return bool((close | (np.isnan(found) & np.isnan(real))).all())
