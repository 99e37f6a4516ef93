"""The one compiled interpreter, which plays any program on a tile of particles.

An instruction is a row ``(operation, out, a, b, c, detail, data)``. Operands are
registers of `TILE` floats, but for the scalars that the list below marks ``s``.
Arithmetic rounds as NumPy's does, and other functions run NumPy's or SciPy's own
loops, so a program repeats the code that it was traced from. `rounding` has the one
exception.
"""

import math
from typing import Any

import numpy as np

from ..base import variates
from ..base.compiling import callback, inline
from ..base.foreign import call, pointer
from ..base.sampling import bits, fill_normal, uniform
from ..base.structs import Floats, Routine, caller
from ..base.vectormath import exp_negative, log_positive

#: Particles in a tile: enough to hide the cost of an instruction, in the first cache.
TILE = 256
#: Floats from one register to the next. The gap spreads them over the cache's sets.
STRIDE = TILE + 8

(
    FILL,  # s
    AFFINE,  # a * s + s
    AXPY,  # a * s + c
    MULTIPLY,
    DIVIDE,
    LESS,
    AT_MOST,
    EQUAL,
    WHERE,
    WITHIN,  # a, which must lie from s to s
    LOOKUP,  # entry a of the constants that begin at `detail`
    CALL,  # the ufunc loop at `detail`, with its `data`
    EXP,
    LOG,
    UNDO,  # the log of a, which is exp(b)
    NUMBER,  # of each particle
    POISSON,  # the quantile at normal a, for rate b
    BINOMIAL,  # the same for size b and chance c
    NORMAL,  # from here on, draws from stream number `detail`
    UNIFORM,
    GAMMA,  # of shape b, from normal a
) = range(21)

#: The operands that are scalars, by position.
SCALARS = {FILL: (0,), AFFINE: (1, 2), AXPY: (1,), WITHIN: (1, 2)}
WIDTH, DETAIL = 7, 5

# Loops run to a multiple of this, which spares them a remainder. The excess is unused.
_LANES = 16


# Within this, an exponential neither overflows nor loses digits to underflow.
_USUAL = 700.0


def _sample(
    stream: int, first: int, z: Floats, b: Floats, c: Floats, out: Floats, n: int
) -> int:
    """Fill `out` with draws, for the particles numbered from `first`."""
    variates.fill_gamma(np.uint64(stream), first, z, b, out, n)
    return 1


def _count(
    is_poisson: int, first: int, z: Floats, b: Floats, c: Floats, out: Floats, n: int
) -> int:
    variates.fill_counts(z, b, c, out, n, is_poisson != 0)
    return 1


_call_sampler, _counts = caller(_sample), Routine(_count)
#: These take seconds to compile, so an instruction brings its own as its `data`.
SAMPLERS = {POISSON: _counts, BINOMIAL: _counts, GAMMA: Routine(_sample)}


@inline
def _scalar(k: int, constants: Any, row: Any) -> float:
    return constants[k] if k >= 0 else row[-1 - k]


def _play(
    code_at: int,
    length: int,
    registers_at: int,
    constants_at: int,
    row_at: int,
    n: int,
    key: Any,
    first: int,
) -> int:
    """Run on `n` particles, numbered from `first`. Return 0 if a WITHIN fails."""
    constants, row = pointer(constants_at, np.float64), pointer(row_at, np.float64)
    padded, size = (n + _LANES - 1) & -_LANES, 8 * STRIDE
    for line in range(length):
        code = pointer(code_at + 8 * WIDTH * line, np.int64)
        op, detail = code[0], code[DETAIL]
        out = pointer(registers_at + size * code[1], np.float64)
        a = pointer(registers_at + size * code[2], np.float64)
        b = pointer(registers_at + size * code[3], np.float64)
        c = pointer(registers_at + size * code[4], np.float64)
        if op == FILL:
            s = _scalar(code[2], constants, row)
            for i in range(padded):
                out[i] = s
        elif op == AFFINE:
            s, r = _scalar(code[3], constants, row), _scalar(code[4], constants, row)
            for i in range(padded):
                out[i] = a[i] * s + r
        elif op == AXPY:
            s = _scalar(code[3], constants, row)
            for i in range(padded):
                out[i] = a[i] * s + c[i]
        elif op == MULTIPLY:
            for i in range(padded):
                out[i] = a[i] * b[i]
        elif op == DIVIDE:
            for i in range(padded):
                out[i] = a[i] / b[i]
        elif op <= EQUAL:
            below, level = op != EQUAL, op != LESS
            for i in range(padded):
                true = (below & (a[i] < b[i])) | (level & (a[i] == b[i]))
                out[i] = 1.0 if true else 0.0
        elif op == WHERE:
            for i in range(padded):
                yes, no = b[i], c[i]
                out[i] = yes if a[i] != 0.0 else no
        elif op == WITHIN:
            s, r = _scalar(code[3], constants, row), _scalar(code[4], constants, row)
            inside = 0
            for i in range(n):
                inside += (s <= a[i]) & (a[i] <= r)
                out[i] = a[i] + 0.0  # whole numbers have no negative zero
            if inside < n:
                return 0
        elif op == LOOKUP:
            for i in range(n):
                out[i] = constants[detail + np.int64(a[i])]
        elif op == CALL:
            # The gap after a register holds the loop's arguments: 4 pointers, then
            # the length. That after the next register holds their steps.
            frame_at = registers_at + 8 * TILE
            frame = pointer(frame_at, np.int64)
            steps = pointer(frame_at + size, np.int64)
            for k in range(4):
                used = k < 3 and code[2 + k] >= 0
                frame[k] = registers_at + size * (code[2 + k] if used else code[1])
                steps[k] = 8
            frame[4] = n
            call(detail, (frame_at, frame_at + 32, frame_at + size, code[6]))
        elif op == EXP:
            unusual = 0
            for i in range(padded):
                out[i] = exp_negative(a[i])
                unusual += not abs(a[i]) < _USUAL
            for i in range(n if unusual else 0):
                out[i] = out[i] if abs(a[i]) < _USUAL else math.exp(a[i])
        elif op == LOG:
            unusual = 0
            for i in range(padded):
                out[i] = log_positive(a[i])
                unusual += out[i] != out[i]
            for i in range(n if unusual else 0):
                out[i] = out[i] if out[i] == out[i] else math.log(a[i])
        elif op == UNDO:
            unusual = 0
            for i in range(padded):
                out[i] = b[i]
                unusual += not abs(b[i]) < _USUAL
            for i in range(n if unusual else 0):
                out[i] = b[i] if abs(b[i]) < _USUAL else math.log(a[i])
        elif op == NORMAL:
            fill_normal(bits(key, detail), first, out, n)
        elif code[6]:
            head = (
                np.int64(bits(key, detail)) if op == GAMMA else np.int64(op == POISSON)
            )
            if not _call_sampler(
                code[6], (head, first, a, b, b if op == POISSON else c, out, n)
            ):
                return 0
        else:
            stream = bits(key, detail)
            for i in range(n):
                own = bits(stream, first + i)
                out[i] = first + i if op == NUMBER else uniform(own, 0)
    return 1


#: Compiles the interpreter, or loads it. Drivers call it by its ``address``.
interpreter = callback(_play, "i8(i8, i8, i8, i8, i8, i8, u8, i8)")
