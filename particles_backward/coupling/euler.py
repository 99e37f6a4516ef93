"""The Euler scheme, for single paths and coupled pairs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..base.arrays import Array, plain
from ..base.compiling import axes_of, jit
from ..reading.laws.parameters import as_array
from ..tracing import Trace, is_traced
from ..tracing.program import TILE, Program, copy_rows, play
from .reflection import MODIFIED, couple_gaussians


@dataclass(frozen=True)
class Euler:
    """`nsteps` steps of length `h` from time `start`."""

    drift: Callable[[float, Array], Any]
    diffusion: Callable[[float, Array], Any]
    start: float
    h: float
    nsteps: int

    def run(
        self, xp: Array, owner: Array, key: int, traced: Trace | None = None, s: int = 0
    ) -> tuple[Array, Array, bool]:
        """Move the rows of `xp`; the last ones are coupled to the rows `owner`.

        A coupled row is dropped when it meets its owner, so it costs nothing more.
        Returns the rows that are left, their owners, and whether noise was singular.
        Any `traced` coefficients are used, from their sub-step `s`, as far as they go.
        """
        x = plain(xp.reshape(len(xp), -1).T)
        axes, singular, done = axes_of(len(x)), False, 0
        if traced:
            sigma_shape = traced.results[1].shape[1:] or (1,)
            steps = traced.program, s, self.nsteps, sigma_shape
            done, x, owner, singular = _run(*steps, x, self.h, owner, axes, key)
        with np.errstate(all="ignore"):  # a path may blow up, and is dealt with later
            for step in range(done, self.nsteps):
                b, sigma = self.coefficients(step, x[0] if xp.ndim == 1 else x.T)
                x, owner, flag = _step(x, b, sigma, self.h, owner, axes, key + step)
                singular |= flag
        return plain(x.T).reshape(-1, *xp.shape[1:]), owner, singular

    def coefficients(self, step: int, x: Array) -> tuple[Array, Array]:
        """Return drift and diffusion, checked, with one path a column.

        `x` must be a view of its own, since it is made read-only.
        """
        time = self.start + step * self.h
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
def _run(
    program: Program,
    s: int,
    nsteps: int,
    sigma_shape: Any,
    x: Array,
    h: float,
    owner: Array,
    axes: Any,
    key: int,
) -> tuple[int, Array, Array, bool]:
    """Make as many steps as the program can, and count them."""
    d, singular, registers = len(axes), False, program.registers
    for step in range(nsteps):
        m = x.shape[1]
        b = np.empty((d, m))
        sigma = np.empty((*sigma_shape, m))
        rows = sigma.reshape(-1, m)
        for first in range(0, m, TILE):
            n = min(TILE, m - first)
            copy_rows(x, 0, first, registers, 0, 0, d, n)
            if not play(program, s + step, n, key, first):
                return step, x, owner, singular
            copy_rows(registers, d, 0, b, 0, first, d, n)
            copy_rows(registers, 2 * d, 0, rows, 0, first, len(rows), n)
        x, owner, flag = _step(x, b, sigma, h, owner, axes, key + step)
        singular |= flag
    return nsteps, x, owner, singular


@jit
def _step(
    x: Array, b: Array, sigma: Array, h: float, owner: Array, axes: Any, key: int
) -> tuple[Array, Array, bool]:
    d, m = x.shape
    mean = np.empty((d, m))
    for k in range(d):
        for i in range(m):
            mean[k, i] = x[k, i] + h * b[k, i]
    x, met, singular = couple_gaussians(
        mean, sigma, math.sqrt(h), owner, MODIFIED, axes, key
    )
    if not met.any():
        return x, owner, singular
    apart, single = np.flatnonzero(~met), m - len(owner)
    kept = np.empty((d, single + len(apart)))
    for k in range(d):
        for i in range(single):
            kept[k, i] = x[k, i]
        for p in range(len(apart)):
            kept[k, single + p] = x[k, single + apart[p]]
    return kept, owner[apart], singular
