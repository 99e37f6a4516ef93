"""From nodes to the interpreter's instructions, and the helpers that run them."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..base.arrays import Array
from ..base.compiling import inline, jit, lean
from ..base.foreign import address_of, call_for_int, float_loop
from ..base.structs import Floats, Ints, after, start_of, struct
from . import interpreter as ops
from .interpreter import STRIDE, TILE
from .rounding import quick_calls
from .tape import INPUT, SCALAR, UNSET, Node, Tape, Untraceable

# Nanoseconds for one particle, as measured. A ufunc takes from 0.5 to 25.
_PLAIN_COST = 0.5
_COSTS = {ops.CALL: 3, ops.NORMAL: 3, ops.POISSON: 12, ops.BINOMIAL: 12, ops.GAMMA: 15}
_COSTS |= {ops.EXP: 1, ops.LOG: 1}


class Program(NamedTuple):
    """A function of the particles, for the times from `first` on.

    Its inputs are the first registers, and its outputs follow them. It holds addresses
    in this process, so it must never be pickled.
    """

    interpreter: int
    first: int
    code: Array
    spans: Array  # for each time, its first line, their number, and its first constant
    table: Array  # for each time, the scalars that vary
    constants: Array
    registers: Array


class Listing(NamedTuple):
    """The instructions of one tape, and the scalars that they read."""

    code: Array
    constants: list[Any]
    columns: list[Any]  # the scalars that vary with time
    registers: int

    def mapped(self, func: Callable[[Any], Any]) -> "Listing":
        """Return it with `func` of each scalar."""
        constants, columns = map(func, self.constants), map(func, self.columns)
        return Listing(self.code, list(constants), list(columns), self.registers)

    def as_recorded(self) -> "Listing":
        """Return it with their values in the place of nodes."""
        return self.mapped(lambda each: each.detail if type(each) is Node else each)


def assemble(parts: Sequence[tuple[Any, Listing]], times: range) -> Program:
    """Join listings of values, whose own times cover `times` between them."""
    listings = [listing for _, listing in parts]
    spans = np.empty((len(times), 3), np.int64)
    table = np.zeros((len(times), max(len(each.columns) for each in listings)))
    line = 0
    constants: list[float] = []
    for own_times, listing in parts:
        rows = slice(None) if len(parts) == 1 else np.subtract(own_times, times.start)
        spans[rows] = line, len(listing.code), len(constants)
        for k, column in enumerate(listing.columns):
            table[rows, k] = column
        line += len(listing.code)
        constants += listing.constants
    return Program(
        ops.interpreter().address,
        times.start,
        np.concatenate([each.code for each in listings]),
        spans,
        table,
        np.array(constants, float),
        _registers(max(2, *(each.registers for each in listings))),
    )


def _registers(count: int) -> Array:
    """Return registers that start on a cache line."""
    memory = np.zeros(count * STRIDE + 8)
    skip = -start_of(memory) % 64 // 8
    return memory[skip : skip + count * STRIDE].reshape(count, STRIDE)


def for_thread(program: Program) -> Program:
    """Return the program with registers of its own."""
    return program._replace(registers=_registers(len(program.registers)))


def nanoseconds(program: Program) -> float:
    """Return roughly what a particle costs, at the program's last time."""
    first, length, _ = program.spans[-1].tolist()
    operations = program.code[first : first + length, 0].tolist()
    return sum(_COSTS.get(op, _PLAIN_COST) for op in operations)


def needed(outputs: Sequence[Node]) -> list[Node]:
    """Return all that the outputs are computed from, in order."""
    found, pending = set(outputs), list(outputs)
    for node in pending:
        for arg in node.args:
            if arg not in found:
                found.add(arg)
                pending.append(arg)
    return sorted(found, key=lambda node: node.serial)


def listed(tape: Tape, outputs: list[Node], inputs: int) -> Listing:
    """Return the instructions that compute some outputs, with nodes for scalars."""
    code: list[list[int]] = []
    constants: list[Any] = []
    columns: list[Node] = []
    place: dict[Node, int] = {}
    for k, node in enumerate(outputs):
        if node.op < 0 or node in place:  # it has no instruction that could write here
            copy = (ops.AFFINE, node, tape.one, tape.scalar(-0.0))
            node = tape.node(*((ops.FILL, node) if node.op == SCALAR else copy), key=k)
        place[node] = inputs + k
    nodes, fixed = needed(list(place)), inputs + len(outputs)
    lines = {node: (node.op, node.args) for node in nodes} | quick_calls(
        nodes, [*place]
    )
    last_use = {arg: node for node, (_, args) in lines.items() for arg in args}
    free: list[int] = []
    count = fixed
    for node in nodes:
        if node.op == UNSET:
            raise Untraceable("an entry of an empty array is read before it is set", ())
        if node.op == INPUT:
            place[node] = node.detail
        elif node.op == SCALAR and isinstance(node.detail, float):
            place[node] = len(constants)
            constants.append(node)
        elif node.op == SCALAR:
            columns.append(node)
            place[node] = -len(columns)
        else:
            if node not in place:
                place[node], count = (free.pop(), count) if free else (count, count + 1)
            op, args = lines[node]
            operands = [place[arg] for arg in args] + [-1] * (3 - len(args))
            code.append([op, place[node], *operands, *_detail(node, constants)])
            # Freed only now: loops fall back to scalar code if arrays overlap.
            done = {place[a] for a in args if last_use[a] is node and a.op >= 0}
            free += sorted(register for register in done if register >= fixed)
    return Listing(np.array(code), constants, columns, count)


def _detail(node: Node, constants: list[Any]) -> Any:
    if node.op == ops.CALL:
        return float_loop(node.detail)
    if node.op == ops.LOOKUP:
        constants += node.detail
        return len(constants) - len(node.detail), 0
    sampler = ops.SAMPLERS.get(node.op)
    return node.detail or 0, sampler.address if sampler else 0


@lean
def play(program: Program, t: int, n: int, key: int, first: int) -> bool:
    """Run the code of time `t` on the registers, and tell whether it could."""
    row, spans = t - program.first, program.spans
    arguments = (
        address_of(program.code) + 8 * ops.WIDTH * spans[row, 0],
        spans[row, 1],
        address_of(program.registers),
        address_of(program.constants) + 8 * spans[row, 2],
        address_of(program.table) + 8 * program.table.shape[1] * row,
        *(np.int64(n), np.uint64(key), np.int64(first)),
    )
    return call_for_int(program.interpreter, arguments) != 0


@struct
class Code(NamedTuple):
    """A program as a struct, with registers of its own."""

    interpreter: int
    first: int
    code: Ints
    spans: Ints
    table: Floats
    columns: int
    constants: Floats
    registers: Floats  # each begins `STRIDE` floats after the last


def code_of(program: Program) -> Code:
    """Return a program in the form that routines take."""
    interpreter, first, code, spans, table, constants, registers = for_thread(program)
    return Code(
        interpreter, first, code, spans, table, table.shape[1], constants, registers
    )


def reads_inputs(program: Program, count: int) -> bool:
    """Tell whether any instruction reads one of the first `count` inputs."""
    return any(
        0 <= operand < count and k not in ops.SCALARS.get(op, ())
        for op, _, *operands in program.code[:, :5].tolist()
        for k, operand in enumerate(operands)
    )


@inline
def play_code(code: Code, t: int, n: int, key: int, first: int) -> bool:
    """Do as `play` does."""
    row = t - code.first
    span = after(code.spans, 3 * row)
    arguments = (
        after(code.code, ops.WIDTH * span[0]),
        span[1],
        code.registers,
        after(code.constants, span[2]),
        after(code.table, code.columns * row),
        *(np.int64(n), np.uint64(key), np.int64(first)),
    )
    return call_for_int(code.interpreter, arguments) != 0


@lean
def load(registers: Array, at: int, X: Array, first: int, n: int) -> None:
    """Copy `n` states, from row `first` of `X`, into the registers from `at`."""
    for k in range(X.shape[1]):
        for i in range(n):
            registers[np.uint64(at + k), np.uint64(i)] = X[np.uint64(first + i), k]


@lean
def gather(registers: Array, X: Array, rows: Any, n: int) -> None:
    """Copy the states ``X[rows[:n]]`` into the first registers."""
    for k in range(X.shape[1]):
        for i in range(n):
            registers[k, np.uint64(i)] = X[np.uint64(rows[i]), k]


@lean
def store(registers: Array, at: int, X: Array, first: int, n: int) -> bool:
    """Do the reverse of `load`, and tell whether all values are finite."""
    finite = 0
    for k in range(X.shape[1]):
        for i in range(n):
            value = registers[np.uint64(at + k), np.uint64(i)]
            X[np.uint64(first + i), k] = value
            finite += abs(value) < np.inf
    return finite == n * X.shape[1]


@lean
def copy_rows(
    source: Array,
    row: int,
    first: int,
    target: Array,
    to: int,
    at: int,
    rows: int,
    n: int,
) -> None:
    """Copy `n` columns of some `rows`, from ``[row, first]`` on, to ``[to, at]`` on."""
    for k in range(rows):
        old, new = source[row + k, first:], target[to + k, at:]
        for i in range(n):
            new[i] = old[i]


@jit
def evaluate(program: Program, t: int, key: int, inputs: Array, out: Array) -> bool:
    """Fill ``out[k]`` from ``inputs[k]`` at time ``t + k``, with a row a particle.

    Draws at that time come from ``key + k``.
    """
    _, N, width = inputs.shape
    for k in range(len(inputs)):
        for first in range(0, N, TILE):
            n = min(TILE, N - first)
            load(program.registers, np.int64(0), inputs[k], first, n)
            if not play(program, t + k, n, key + k, first):
                return False
            store(program.registers, width, out[k], first, n)
    return True
