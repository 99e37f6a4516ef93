"""Functions of pairs whose values come from a program, or from Python."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...base.arrays import Array, all_pairs, take
from ...base.callbacks import call_python
from ...base.structs import (
    Address,
    Floats,
    Ints,
    Packed,
    Routine,
    after,
    struct,
    unpack,
)
from ...tracing.program import STRIDE, TILE, Code, Program, code_of, play_code
from ..blocks.clouds import Window
from ..blocks.step import (
    DONE,
    ERROR,
    EVERY,
    INVALID,
    RAISED,
    UNFINISHED,
    Function,
    Step,
)

#: Pairs that a kernel takes at once from compiled code. They stay in the first cache.
BATCH = 4 * TILE

#: NumPy is quickest on about this many pairs, whose temporaries stay in the cache.
CALLED_BATCH = 2**13

#: ``answer(t, xp, x)`` gives a row of values for each pair, or else None.
Answer = Callable[[int, Array, Array], Array | None]


@struct
class _Traced(NamedTuple):
    code: Code
    width: int


def traced(program: Program, width: int = 1) -> Function:
    """Return a program of ``(xp, x)`` as a function, for one thread."""
    return Function(_by_program, Packed(_Traced(code_of(program), width)), BATCH)


@Routine
def _by_program(
    data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    code, width = unpack(data, _Traced)
    Xp, x, d = step.past.X, step.x, step.now.d
    is_rows, first = js[0] == EVERY, 0
    while first < n:
        i, j = divmod(first, step.past.N) if is_rows else (0, 0)  # where a tile starts
        size = min(TILE, step.past.N - j if is_rows else n - first)
        for c in range(d):
            old = after(code.registers, c * STRIDE)
            new = after(code.registers, (d + c) * STRIDE)
            if is_rows:
                own = x[targets[i] * d + c]
                for q in range(size):
                    old[q], new[q] = Xp[(j + q) * d + c], own
            else:
                for q in range(size):
                    old[q] = Xp[js[first + q] * d + c]
                    new[q] = x[targets[first + q] * d + c]
        if not play_code(code, step.t, size, 0, 0):
            return INVALID
        for c in range(width):
            values = after(code.registers, (2 * d + c) * STRIDE)
            for q in range(size):
                out[c * n + first + q] = values[q]
        first += size
    return DONE


@struct
class _Called(NamedTuple):
    reply: Address
    room: int
    width: int
    head: Ints  # the place of the step, and the number of pairs
    js: Ints
    particles: Ints
    values: Floats


def called(answer: Answer, window: Window, pairs: int, width: int = 1) -> Function:
    """Return Python code as a function, which takes at least so many `pairs` a call."""
    room = max(pairs, CALLED_BATCH, window.before.states.shape[1])
    head, (js, particles) = np.empty(2, np.int64), np.empty((2, room), np.int64)
    values = np.empty((room, width))

    def reply() -> None:
        k, n = head.tolist()
        t, (Xp, X) = window.clouds.first + k, window.states(k)
        if js[0] == EVERY:
            found = answer(t, *all_pairs(Xp, take(X, particles[: n // len(Xp)])))
        else:
            found = answer(t, take(Xp, js[:n]), take(X, particles[:n]))
        if found is None:
            head[1] = 0
        else:
            values[:n] = found

    mail = _Called(reply, room, width, head, js, particles, values)
    return Function(_by_call, Packed(mail), room)


@Routine
def _by_call(
    data: int, step: Step, js: Ints, targets: Ints, n: int, out: Floats
) -> int:
    mail = unpack(data, _Called)
    each = step.past.N if js[0] == EVERY else 1  # the pairs that a target stands for
    room = mail.room // each * each
    for first in range(0, n, room):
        size, some = min(room, n - first), after(targets, first // each)
        mail.head[0], mail.head[1] = step.k, size
        for q in range(size // each):
            mail.particles[q] = step.rows[some[q]]
        mail.js[0] = EVERY
        for q in range(0 if js[0] == EVERY else size):
            mail.js[q] = js[first + q]
        if not call_python(mail.reply, after(step.signals, ERROR)):
            return RAISED
        if not mail.head[1]:
            return UNFINISHED
        for c in range(mail.width):
            for q in range(size):
                out[c * n + first + q] = mail.values[q * mail.width + c]
    return DONE
