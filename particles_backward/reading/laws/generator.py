"""The `rng` that a simulator draws from: NumPy's methods, on our noise."""

import linecache
import sys
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ...base.arrays import Array
from ...base.users import is_users
from ...tracing import Noise, as_one_step, is_traced, refuse_to_trace, spread
from . import formulas
from .parameters import as_array
from .ranges import CHANCE, COUNT, SCALE, TINY, OutOfRange, Range, Unusual, parameter

# In a trace, this length stands for the number of particles.
_MANY = 1_000_003

# Chances that should sum to 1 may miss by this much, as in NumPy.
_SLACK = 1e-12
_TOTAL = Range("at most 1", 0.0, 1.0 + _SLACK)
_LAST_CHANCE = CHANCE._replace(low=-_SLACK, high=1.0 + _SLACK)

# An infinite scale is the wait for an event of rate zero.
_WAIT = Range("not negative", 0.0, np.inf)

Size = int | Sequence[int] | None


class _Invalid(ValueError):
    """A draw that cannot be made. It does not yet know its place."""


class Generator:
    """Draws for the particles `x` at a `time`, with the methods of NumPy's generator.

    Each method draws one value for each particle, even from scalar arguments. A `size`
    or an argument may add a second axis, as in ``size=x.shape``.
    """

    def __init__(self, noise: Noise, x: Array, time: float) -> None:
        self._noise, self._x, self._time, self._calls = noise, x, time, 0

    def standard_normal(self, size: Size = None) -> Array:
        """Draw standard normal numbers."""
        return self._draw(_each, (_standard_normal, size))

    def normal(
        self, loc: ArrayLike = 0.0, scale: ArrayLike = 1.0, size: Size = None
    ) -> Array:
        """Draw normal numbers."""
        return self._draw(_each, (formulas.draw_normal, size), loc, scale)

    def lognormal(
        self, mean: ArrayLike = 0.0, sigma: ArrayLike = 1.0, size: Size = None
    ) -> Array:
        """Draw numbers whose logarithms are normal."""
        return np.exp(self.normal(mean, sigma, size))

    def random(self, size: Size = None) -> Array:
        """Draw from [0, 1)."""
        return self.uniform(size=size)

    def uniform(
        self, low: ArrayLike = 0.0, high: ArrayLike = 1.0, size: Size = None
    ) -> Array:
        """Draw from [low, high)."""
        return self._draw(_each, (_uniform, size), low, high)

    def exponential(self, scale: ArrayLike = 1.0, size: Size = None) -> Array:
        """Draw waiting times of mean `scale`."""
        return self._draw(_each, (_exponential, size), scale)

    def gamma(
        self, shape: ArrayLike, scale: ArrayLike = 1.0, size: Size = None
    ) -> Array:
        """Draw from gamma laws of mean ``shape * scale``."""
        return self._draw(_each, (_gamma, size), shape, scale)

    def beta(self, a: ArrayLike, b: ArrayLike, size: Size = None) -> Array:
        """Draw from beta laws."""
        return self._draw(_each, (formulas.draw_beta, size), a, b)

    def poisson(self, lam: ArrayLike = 1.0, size: Size = None) -> Array:
        """Draw counts of mean `lam`."""
        return self._draw(_each, (formulas.draw_poisson, size), lam)

    def binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Array:
        """Draw the successes in `n` trials."""
        return self._draw(_each, (formulas.draw_binomial, size), n, p)

    def negative_binomial(self, n: ArrayLike, p: ArrayLike, size: Size = None) -> Array:
        """Draw the failures before the n-th success."""
        return self._draw(_each, (formulas.draw_negative_binomial, size), n, p)

    def multinomial(self, n: ArrayLike, pvals: ArrayLike, size: Size = None) -> Array:
        """Share `n` among the columns of `pvals`. The last takes what is left."""
        return self._draw(_multinomial, (size,), n, pvals)

    def __getattr__(self, name: str) -> Any:
        methods = ", ".join(k for k in vars(Generator) if k[0] != "_")
        raise AttributeError(f"A simulator's rng has no {name}. It has {methods}.")

    def _draw(
        self, func: Callable[..., Array], form: tuple[Any, ...], *args: ArrayLike
    ) -> Array:
        call, self._calls = self._calls, self._calls + 1
        try:
            return as_one_step(self._x, func, self._noise, (call, *form), *args)
        except (_Invalid, OutOfRange) as fault:
            refuse_to_trace(self._noise.n, str(fault))
            where = f"At time {self._time:g}, {_users_line()}"
            raise ValueError(f"{where}: {fault}") from None


def _users_line() -> str:
    for frame, line in traceback.walk_stack(sys._getframe()):
        if is_users(frame):
            name = frame.f_code.co_filename
            code = linecache.getline(name, line).strip()
            return f"on line {line} of {name}" + (f" ({code})" if code else "")
    return "in advance"


def _each(noise: Noise, form: tuple[Any, ...], *arguments: ArrayLike) -> Array:
    """Apply a rule for one value a particle to each column that the arguments have."""
    call, rule, size = form
    noise = noise.branch(call)
    values = [_numbers(argument, noise) for argument in arguments]
    n, shape = _shape(noise, size, [value.shape for value in values])
    if len(shape) == 1:
        return rule(noise, *values)
    if shape[0] == n:
        return _side_by_side(noise, rule, values, shape[1])
    turned = [value[:, None] if value.ndim == 1 else value.T for value in values]
    return _side_by_side(noise, rule, turned, shape[0]).T


def _side_by_side(
    noise: Noise, rule: Callable[..., Array], values: list[Array], d: int
) -> Array:
    def column(value: Array, k: int) -> Array:
        return value[..., k if value.shape[-1] > 1 else 0] if value.ndim else value

    draws = [rule(noise, *[column(value, k) for value in values]) for k in range(d)]
    return np.stack(draws, axis=1)


def _numbers(argument: ArrayLike, noise: Noise) -> Array:
    try:
        return as_array(argument, noise.n)
    except (Unusual, ValueError):
        raise _Invalid(
            "the arguments of rng must be numbers, or arrays of them."
        ) from None


def _shape(noise: Noise, size: Size, shapes: list[Any]) -> tuple[int, tuple[int, ...]]:
    """Return the number of particles, and the shape of a draw, which must have it."""
    n = _MANY if is_traced(noise.n) else noise.n
    if size is not None:
        shapes = [*shapes, size if type(size) in (tuple, list) else (size,)]
    plain = [tuple(n if is_traced(k) else k for k in each) for each in shapes]
    if all(each in ((), (n,)) for each in plain):  # as it nearly always is
        return n, (n,)
    shape = np.broadcast_shapes(*plain)
    if n not in shape and shape[0] == 1:
        shape = (n, *shape[1:])
    if len(shape) > 2 or n not in shape:
        raise _Invalid(
            f"rng draws for every particle at once, and shape {shape} does not fit {n} "
            "particles. For several columns, pass size=x.shape or the like. To move "
            "only some particles, draw for all and choose with np.where."
        )
    return n, shape


def _standard_normal(noise: Noise) -> Array:
    return noise.normal()


def _uniform(noise: Noise, low: Array, high: Array) -> Array:
    return formulas.draw_uniform(noise, low, high - low)


def _exponential(noise: Noise, scale: Array) -> Array:
    sign, log_tail = noise.tail()
    log_half = log_tail - np.log(2.0)
    wait = -np.where(sign > 0, log_half, np.log1p(-np.exp(log_half)))
    return parameter(noise, "the scale", scale, _WAIT) * wait


def _gamma(noise: Noise, shape: Array, scale: Array) -> Array:
    """Unlike the family, NumPy allows a shape of zero."""
    shape = np.maximum(parameter(noise, "the shape", shape, SCALE), TINY)
    return noise.gamma(shape) * parameter(noise, "the scale", scale, SCALE)


def _multinomial(noise: Noise, form: tuple[Any, ...], n: Array, pvals: Array) -> Array:
    """Draw each count from what the earlier ones have left."""
    call, size = form
    noise = noise.branch(call)
    n, pvals = _numbers(n, noise), _numbers(pvals, noise)
    if not pvals.ndim or len(_shape(noise, size, [n.shape, pvals.shape[:-1]])[1]) > 1:
        raise _Invalid(
            "pvals needs a column for each outcome, and n one number a particle."
        )
    left, counts = parameter(noise, "the count n", n, COUNT), []
    mass: Any = 1.0  # then one for each particle, if the chances differ
    for k in range(pvals.shape[-1] - 1):
        p = parameter(noise, "each of pvals", pvals[..., k], CHANCE)
        counts.append(noise.binomial(left, np.minimum(p / np.maximum(mass, TINY), 1.0)))
        left, mass = left - counts[-1], mass - p
    # Adding zero makes the checks part of a traced result.
    total = parameter(noise, "the sum of pvals", 1.0 - mass, _TOTAL)
    last = parameter(noise, "each of pvals", pvals[..., -1], _LAST_CHANCE)
    rest = spread(left + 0.0 * (total + last), noise.n)
    return np.stack([*counts, rest.astype(np.int64) if noise.exact else rest], axis=1)
