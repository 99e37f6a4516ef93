"""Random draws that are the same whether a sampler runs on arrays or is traced."""

import functools
from typing import Any

import numpy as np

from ..base.arrays import Array
from ..base.compiling import jit
from ..base.sampling import bits, normal
from . import interpreter as ops
from .program import Program, assemble, evaluate, listed
from .symbols import FLOAT, INT, Count, arguments, blank, lift, spread
from .tape import Tape

# Streams for each branch.
_BRANCH = 2**16


class Noise:
    """Independent draws for `n` particles, from the numbered streams of one key."""

    #: Whether draws have their true laws, and so need valid parameters.
    exact = True

    def __init__(self, n: Any, key: int) -> None:
        self.n, self.key, self._streams = n, key, 0

    def branch(self, k: int) -> "Noise":
        """Return noise for the k-th call of some code, whatever earlier ones drew."""
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _streams=(k + 1) * _BRANCH)
        return twin

    def normal(self, d: int | None = None) -> Any:
        """Draw standard normals of shape (n,), or (d, n)."""
        if type(self.n) is Count:
            rows = [self._draw(ops.NORMAL, FLOAT) for _ in range(d or 1)]
            return np.stack(rows) if d else rows[0]
        out = np.empty((d or 1, self.n))
        _fill_normal(self.key, self._streams, out)
        self._streams += len(out)
        return out if d else out[0]

    def uniform(self) -> Any:
        """Draw from [0, 1)."""
        return self._draw(ops.UNIFORM, FLOAT)

    def tail(self) -> tuple[Any, Any]:
        """Draw a sign, and the log of a uniform: both tails of a symmetric law."""
        u = 2 * (self.uniform() + 2.0**-53) - 1
        return np.sign(u), np.log1p(-abs(u))

    def outcome(self, p: Any, edges: Any, total: Any) -> Any:
        """Draw by chances `p`, given their cumulative sums and their total."""
        return (edges <= (self.uniform() * total)[:, None]).sum(axis=1)

    def student(self, df: Any) -> Any:
        """Draw from Student's laws."""
        return self.normal() * np.sqrt(df / 2 / self.gamma(df / 2))

    def gamma(self, shape: Any) -> Any:
        """Draw from gamma laws of scale 1. Shapes must be positive and finite."""
        return self._draw(ops.GAMMA, FLOAT, self.normal(), shape)

    def poisson(self, rate: Any) -> Any:
        """Draw counts. Rates must be finite, and not negative."""
        return self._draw(ops.POISSON, INT, self.normal(), rate)

    def binomial(self, n: Any, p: Any) -> Any:
        """Draw counts. `n` must be whole, and `p` from 0 to 1."""
        return self._draw(ops.BINOMIAL, INT, self.normal(), n, p)

    def numbers(self) -> Any:
        """Return the number of each particle, from 0."""
        if type(self.n) is Count:
            return blank(self.n.tape, INT, (), lambda: self.n.tape.node(ops.NUMBER))
        return np.arange(self.n)

    def empty(self, dtype: Any) -> Any:
        """Return particles of a structured dtype, to be filled in."""
        if type(self.n) is Count:
            return blank(self.n.tape, dtype, ())
        return np.empty(self.n, dtype)

    def _draw(self, op: int, kind: Any, *parameters: Any) -> Any:
        stream, self._streams = self._streams, self._streams + 1
        if type(self.n) is Count:
            tape = self.n.tape
            nodes = [lift(tape, spread(p, self.n)).nodes()[0] for p in parameters]
            return blank(tape, kind, (), lambda: tape.node(op, *nodes, detail=stream))
        inputs, out = np.empty((1, self.n, len(parameters))), np.empty((1, self.n, 1))
        for k, parameter in enumerate(parameters):
            inputs[0, :, k] = parameter
        program = _lone_draw(op, len(parameters))
        code = program.code.copy()
        code[:, ops.DETAIL] = stream
        program = program._replace(
            code=code, registers=np.empty_like(program.registers)
        )
        evaluate(program, 0, self.key, inputs, out)
        return out.ravel().astype(kind, copy=False)


@functools.cache
def _lone_draw(op: int, inputs: int) -> Program:
    tape = Tape(range(1))
    (parameters,) = arguments(tape, [np.empty((1, inputs))])
    draw = tape.node(op, *parameters.nodes())
    return assemble([(range(1), listed(tape, [draw], inputs).as_recorded())], range(1))


@jit
def _fill_normal(key: int, first: int, out: Array) -> None:
    for k in range(len(out)):
        stream = bits(key, first + k)
        for i in range(out.shape[1]):
            out[k, i] = normal(stream, i)
