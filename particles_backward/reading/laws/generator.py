"""The `rng` that a simulator draws from: NumPy's methods, on our noise."""

import linecache
import sys
import traceback
from collections.abc import Callable
from typing import Any

import numpy as np
from particles import distributions as dists

from ...base.users import is_users
from ...tracing import WHOLE, Noise, as_one_step, is_traced, refuse_to_trace, spread
from .families import FAMILIES, Unusual, parameter
from .parameters import as_array

# In a trace, this length stands for the number of particles.
_MANY = 1_000_003

# Chances that should sum to 1 may miss by this much, as in NumPy.
_SLACK = 1e-12

# What a parameter must be: in words, and as the limits that `parameter` takes.
_TINY = float(np.finfo(float).tiny)
_SCALE = ("finite and not negative", 0.0)
_POSITIVE = ("finite and positive", _TINY)
_CHANCE = ("from 0 to 1", 0.0, 1.0)
_SOME_CHANCE = ("above 0 and at most 1", _TINY, 1.0)
_RATE = ("from 0 to 1e15", 0.0, WHOLE / 2)
_COUNT = ("a whole number and not negative", 0.0, WHOLE, True)


class _Invalid(ValueError):
    """A draw that cannot be made. It does not yet know its place."""


class Generator:
    """Draws for the particles `x` at a `time`, with the methods of NumPy's generator.

    Each method draws one value for each particle, even from scalar arguments. A `size`
    or an argument may add a second axis, as in ``size=x.shape``.
    """

    def __init__(self, noise: Noise, x: Any, time: Any) -> None:
        self._noise, self._x, self._time, self._calls = noise, x, time, 0

    def standard_normal(self, size: Any = None) -> Any:
        """Draw standard normal numbers."""
        return self._draw(_each, (_standard_normal, size))

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw normal numbers."""
        return self._draw(_each, (_normal, size), loc, scale)

    def lognormal(self, mean: Any = 0.0, sigma: Any = 1.0, size: Any = None) -> Any:
        """Draw numbers whose logarithms are normal."""
        return np.exp(self.normal(mean, sigma, size))

    def random(self, size: Any = None) -> Any:
        """Draw from [0, 1)."""
        return self.uniform(size=size)

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        """Draw from [low, high)."""
        return self._draw(_each, (_uniform, size), low, high)

    def exponential(self, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw waiting times of mean `scale`."""
        return self._draw(_each, (_exponential, size), scale)

    def gamma(self, shape: Any, scale: Any = 1.0, size: Any = None) -> Any:
        """Draw from gamma laws of mean ``shape * scale``."""
        return self._draw(_each, (_gamma, size), shape, scale)

    def beta(self, a: Any, b: Any, size: Any = None) -> Any:
        """Draw from beta laws."""
        return self._draw(_each, (_beta, size), a, b)

    def poisson(self, lam: Any = 1.0, size: Any = None) -> Any:
        """Draw counts of mean `lam`."""
        return self._draw(_each, (_poisson, size), lam)

    def binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        """Draw the successes in `n` trials."""
        return self._draw(_each, (_binomial, size), n, p)

    def negative_binomial(self, n: Any, p: Any, size: Any = None) -> Any:
        """Draw the failures before the n-th success."""
        return self._draw(_each, (_negative_binomial, size), n, p)

    def multinomial(self, n: Any, pvals: Any, size: Any = None) -> Any:
        """Share `n` among the columns of `pvals`. The last takes what is left."""
        return self._draw(_multinomial, (size,), n, pvals)

    def __getattr__(self, name: str) -> Any:
        methods = ", ".join(k for k in vars(Generator) if k[0] != "_")
        raise AttributeError(f"A simulator's rng has no {name}. It has {methods}.")

    def _draw(self, func: Callable[..., Any], form: Any, *args: Any) -> Any:
        call, self._calls = self._calls, self._calls + 1
        try:
            return as_one_step(self._x, func, self._noise, (call, *form), *args)
        except _Invalid as fault:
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


def _each(noise: Noise, form: Any, *arguments: Any) -> Any:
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


def _side_by_side(noise: Noise, rule: Any, values: list[Any], d: int) -> Any:
    def column(value: Any, k: int) -> Any:
        return value[..., k if value.shape[-1] > 1 else 0] if value.ndim else value

    draws = [rule(noise, *[column(value, k) for value in values]) for k in range(d)]
    return np.stack(draws, axis=1)


def _numbers(argument: Any, noise: Noise) -> Any:
    try:
        return as_array(argument, noise.n)
    except (Unusual, ValueError):
        raise _Invalid(
            "the arguments of rng must be numbers, or arrays of them."
        ) from None


def _shape(noise: Noise, size: Any, shapes: list[Any]) -> tuple[int, tuple[int, ...]]:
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


def _valid(noise: Noise, name: str, value: Any, kind: Any) -> Any:
    """Return a parameter, or say which of its values is not of its `kind`."""
    words, *limits = kind
    try:
        return parameter(noise, value, *limits)
    except Unusual:
        pass
    for each in np.ravel(value):
        try:
            parameter(noise, np.array([each]), *limits)
        except Unusual:
            break
    raise _Invalid(f"{name} must be {words}, and is {each:.15g}.")


def _standard_normal(noise: Noise) -> Any:
    return noise.normal()


def _normal(noise: Noise, loc: Any, scale: Any) -> Any:
    return loc + _valid(noise, "the scale", scale, _SCALE) * noise.normal()


def _uniform(noise: Noise, low: Any, high: Any) -> Any:
    return low + _valid(noise, "high - low", high - low, _SCALE) * noise.uniform()


def _exponential(noise: Noise, scale: Any) -> Any:
    sign, log_tail = noise.tail()
    log_half = log_tail - np.log(2.0)
    wait = -np.where(sign > 0, log_half, np.log1p(-np.exp(log_half)))
    # An infinite scale is the wait for an event of rate zero.
    return _valid(noise, "the scale", scale, ("not negative", 0.0, np.inf)) * wait


def _gamma(noise: Noise, shape: Any, scale: Any) -> Any:
    shape = np.maximum(_valid(noise, "the shape", shape, _SCALE), _TINY)
    return noise.gamma(shape) * _valid(noise, "the scale", scale, _SCALE)


def _beta(noise: Noise, a: Any, b: Any) -> Any:
    shapes = _valid(noise, "a", a, _POSITIVE), _valid(noise, "b", b, _POSITIVE)
    return FAMILIES[dists.Beta].draw(noise, *shapes)  # type: ignore[misc]


def _poisson(noise: Noise, lam: Any) -> Any:
    return noise.poisson(_valid(noise, "the rate lam", lam, _RATE))


def _binomial(noise: Noise, n: Any, p: Any) -> Any:
    size = _valid(noise, "the count n", n, _COUNT)
    return noise.binomial(size, _valid(noise, "the chance p", p, _CHANCE))


def _negative_binomial(noise: Noise, n: Any, p: Any) -> Any:
    size, p = (
        _valid(noise, "n", n, _POSITIVE),
        _valid(noise, "the chance p", p, _SOME_CHANCE),
    )
    return _poisson(noise, noise.gamma(size) * ((1 - p) / p))


def _multinomial(noise: Noise, form: Any, n: Any, pvals: Any) -> Any:
    """Draw each count from what the earlier ones have left."""
    call, size = form
    noise = noise.branch(call)
    n, pvals = _numbers(n, noise), _numbers(pvals, noise)
    if not pvals.ndim or len(_shape(noise, size, [n.shape, pvals.shape[:-1]])[1]) > 1:
        raise _Invalid(
            "pvals needs a column for each outcome, and n one number a particle."
        )
    left, mass, counts = _valid(noise, "the count n", n, _COUNT), 1.0, []
    for k in range(pvals.shape[-1] - 1):
        p = _valid(noise, "each of pvals", pvals[..., k], _CHANCE)
        counts.append(
            noise.binomial(left, np.minimum(p / np.maximum(mass, _TINY), 1.0))
        )
        left, mass = left - counts[-1], mass - p
    # Adding zero makes the checks part of a traced result.
    total = _valid(
        noise, "the sum of pvals", 1.0 - mass, ("at most 1", 0.0, 1.0 + _SLACK)
    )
    last = _valid(
        noise, "each of pvals", pvals[..., -1], (_CHANCE[0], -_SLACK, 1.0 + _SLACK)
    )
    rest = spread(left + 0.0 * (total + last), noise.n)
    return np.stack([*counts, rest.astype(np.int64) if noise.exact else rest], axis=1)
