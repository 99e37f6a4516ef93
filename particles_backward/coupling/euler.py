"""The Euler scheme, for single paths and coupled pairs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from ..base.arrays import Array, plain, same_rows, same_states
from ..base.compiling import inline, jit
from ..reading.laws.parameters import as_array
from ..tracing import Trace, is_traced
from ..tracing.program import TILE, Program, copy_rows, load, play, store
from .reflection import MODIFIED, couple_gaussians, coupler

#: Pairs that are moved together: both their sides fit in a program's registers.
PAIRS = TILE // 2

#: How a program's move ends, from the best way to the worst.
MOVED, SINGULAR, FAILED = range(3)

# With no fused multiply-adds, real calls give the very bits that a program does. So a
# seed fixes a move whether or not its trace was at hand.
_UNFUSED = {"nogil": True, "error_model": "numpy"}

# The relative error of a time: that of a sum of a million gaps is at most this.
_ROUNDING = 1e-10


def time_after(start: Array | float, steps: Array | int, h: Array | float) -> Array:
    """Return the time some steps on. Rounding never leaves it just below a whole one.

    A model may look up the day's input at ``int(t)``.
    """
    time = np.add(start, np.multiply(steps, h))
    return np.maximum(time, np.floor(np.multiply(time, 1 + _ROUNDING)))


@dataclass(frozen=True)
class Euler:
    """`nsteps` steps of length `h` from time `start`."""

    drift: Callable[[float, Array], Any]
    diffusion: Callable[[float, Array], Any]
    start: float
    h: float
    nsteps: int

    def run(
        self, xp: Array, n: int, key: int, traced: Trace | None, s: int
    ) -> tuple[Array, bool]:
        """Move the rows of `xp`, of which row ``n + i`` is coupled to row i.

        A pair that has met is simulated once. Returns the new states, and whether noise
        was singular. Any `traced` moments are used, from their sub-step `s`.
        """
        couples = coupler() if len(xp) > n else 0  # single paths need not compile it
        x = plain(xp.reshape(len(xp), -1))
        if traced:
            steps = traced.program, count_factors(traced), s, self.nsteps
            moved = x.copy()
            outcome = run_program(couples, *steps, moved, n, key, 0, n)
            if outcome != FAILED:
                return moved.reshape(xp.shape), outcome == SINGULAR
        x, singular = self._run_by_calls(couples, x, xp.ndim, n, key)
        return x.reshape(xp.shape), singular

    def _run_by_calls(
        self, couples: int, xp: Array, ndim: int, n: int, key: int
    ) -> tuple[Array, bool]:
        pairs, singular = len(xp) - n, False
        owner = np.empty(0, np.int64)
        if pairs:
            owner = np.flatnonzero(~same_states(xp[:pairs], xp[n:]))
        x = plain(np.concatenate([xp[:n], xp[n + owner]]).T)
        with np.errstate(all="ignore"):  # a path may blow up, and is dealt with later
            for step in range(self.nsteps):
                b, sigma = self.coefficients(step, x[0] if ndim == 1 else x.T)
                x, owner, flag = _step(couples, x, b, sigma, self.h, owner, key + step)
                singular |= flag
        moved = np.concatenate([x.T[:n], x.T[:pairs]])
        moved[n + owner] = x.T[n:]
        return plain(moved), singular

    def coefficients(self, step: int, x: Array) -> tuple[Array, Array]:
        """Return drift and diffusion, checked, with one path a column.

        `x` must be a view of its own, since it is made read-only.
        """
        time = float(time_after(self.start, step, self.h))
        x.setflags(write=False)
        b, sigma = checked_coefficients(
            time, x, self.drift(time, x), self.diffusion(time, x)
        )
        b, sigma = (
            a if a.ndim else np.full(x.shape, a, dtype=float) for a in (b, sigma)
        )
        if x.ndim == 1:
            return plain(b[None]), plain(sigma.reshape(1, -1))
        return plain(b.T), plain(
            sigma.T if sigma.ndim == 2 else sigma.transpose(1, 2, 0)
        )


def euler_step(x: Any, h: Any, b: Any, sigma: Any, z: Any) -> Any:
    """Return the states after a step with noise `z`, in code that can be traced."""
    if sigma.ndim < 3:
        shock = sigma * z
    elif x.ndim == 1:
        shock = sigma[:, 0, 0] * z
    else:
        shock = np.einsum("nij,nj->ni", sigma, z)
    return x + h * b + np.sqrt(h) * shock


def euler_mean(time: Any, h: Any, x: Any, b: Any, sigma: Any) -> Any:
    """Return the mean of a step, in code that can be traced."""
    return x + h * checked_coefficients(time, x, b, sigma)[0]


def euler_factor(time: Any, h: Any, x: Any, b: Any, sigma: Any) -> Any:
    """Return its noise factor, with a row a particle even if it is constant."""
    sigma = checked_coefficients(time, x, b, sigma)[1]
    return np.sqrt(h) * (sigma if sigma.ndim else sigma + np.zeros_like(x))


def count_factors(traced: Trace) -> int:
    """Return the entries of a noise factor, given a trace of a step's moments."""
    return math.prod(traced.results[1].shape[1:])


def checked_coefficients(time: Any, x: Any, b: Any, sigma: Any) -> tuple[Any, Any]:
    """Return the drift and the diffusion as arrays, if their shapes fit the states."""
    b, sigma = (as_array(value, x.shape[0]) for value in (b, sigma))
    shape = _lengths(x)
    full = shape + shape[1:] if x.ndim == 2 else (*shape, 1, 1)
    for name, value, shapes in (
        ("drift", b, [shape]),
        ("diffusion", sigma, [shape, full]),
    ):
        if value.ndim and _lengths(value) not in shapes:
            raise ValueError(
                f"At time {time:g}, {name} returned shape {value.shape}. It must "
                f"return a scalar, or shape {' or '.join(map(str, shapes))}, with one "
                "entry for each row of x. np.broadcast_to repeats a constant."
            )
    return b, sigma


def _lengths(a: Any) -> tuple[Any, ...]:
    """Return a shape that can be compared, even in a trace."""
    if type(a) is np.ndarray:
        return a.shape
    return tuple("n" if is_traced(k) else k for k in a.shape)


@jit
def run_program(
    coupler: int,
    program: Program,
    factors: int,
    s: int,
    nsteps: int,
    x: Array,
    n: int,
    key: int,
    start: int,
    stop: int,
) -> int:
    """Do as `Euler.run` does, in place, for some leading rows and their pairs."""
    d, registers = x.shape[1], program.registers
    states, mean = registers[:d], registers[d : 2 * d]
    sigma = registers[2 * d : 2 * d + factors]
    outcome, owners = MOVED, np.empty(PAIRS, np.int64)
    size = PAIRS if len(x) > n else TILE
    for first in range(start, stop, size):
        m = min(size, stop - first)
        pairs, apart = min(m, len(x) - n - first), 0
        load(registers, np.int64(0), x, first, m)
        for i in range(pairs):
            owners[apart] = i
            for k in range(d):
                states[k, m + apart] = x[n + first + i, k]
            apart += not same_rows(x, first + i, n + first + i)
        for j in range(nsteps):
            if not play(program, s + j, m + apart, key + j, first):
                return FAILED
            apart, singular = _draw(
                coupler, mean, sigma, m, owners[:apart], key + j, first, states
            )
            outcome = SINGULAR if singular else outcome
        store(registers, np.int64(0), x, first, m)
        store(registers, np.int64(0), x, n + first, pairs)
        for p in range(apart):
            for k in range(d):
                x[n + first + owners[p], k] = states[k, m + p]
    return outcome


@partial(jit, options=_UNFUSED)
def _step(
    coupler: int, x: Array, b: Array, sigma: Array, h: float, owner: Array, key: int
) -> tuple[Array, Array, bool]:
    """Make one step from real calls' coefficients, with one path a column."""
    d, m = x.shape
    n, rows = m - len(owner), sigma.reshape(-1, m)
    mean, factor, new = np.empty((d, m)), np.empty(rows.shape), np.empty((d, m))
    for k in range(d):
        for i in range(m):
            mean[k, i] = x[k, i] + h * b[k, i]
    for k in range(len(rows)):
        for i in range(m):
            factor[k, i] = math.sqrt(h) * rows[k, i]
    apart, singular = _draw(coupler, mean, factor, n, owner, key, np.int64(0), new)
    kept = np.empty((d, n + apart))
    copy_rows(new, 0, 0, kept, 0, 0, d, n + apart)
    return kept, owner[:apart], singular


@inline
def _draw(
    coupler: int,
    mean: Array,
    sigma: Array,
    n: int,
    owner: Array,
    key: int,
    first: int,
    x: Array,
) -> tuple[int, bool]:
    """Draw into `x`. Drop met pairs from `x` and `owner`, and count the rest."""
    met, singular = couple_gaussians(
        coupler, MODIFIED, mean, sigma, n, owner, key, first, x
    )
    apart = 0
    for p in range(len(owner)):
        owner[apart] = owner[p]
        for k in range(len(x)):
            x[k, n + apart] = x[k, n + p]
        apart += not met[p]
    return apart, singular
