"""Let the ``rvs`` of a user's own law draw from our noise, so that it can be traced.

A copy of the method runs, in which ``np.random`` is a `_Random`. It does so on every
route, or a step that a program hands back to the real code would be drawn twice.
"""

import functools
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...base.arrays import Array
from ...base.interfaces import Law
from ...tracing import Noise, is_traced, names_in, with_globals, writes_globals
from .generator import Generator
from .own import Known, Place, replaced

# For functions of np.random: that of `Generator`, and its arguments before `size`.
_SAMPLERS = {
    **{k: (k, 0) for k in ("standard_normal", "random")},
    **{k: (k, 1) for k in ("exponential", "poisson")},
    **{k: (k, 2) for k in ("normal", "lognormal", "uniform", "gamma", "beta")},
    **{k: (k, 2) for k in ("binomial", "negative_binomial")},
    "random_sample": ("random", 0),
    "standard_exponential": ("exponential", 0),
    "standard_gamma": ("gamma", 1),
}
_BY_AXES = {"randn": "standard_normal", "rand": "random"}

# Code with these names needs the real stream, or the real global variables.
_NEED_THE_REAL = {"seed", "get_state", "set_state", "globals"}


def with_draws(law: Law, noise: Noise, xp: Array) -> Law:
    """Return a law whose own factors have been drawn, in a move from `xp`."""
    n = noise.n
    random = _Random(Generator(noise, xp, 0.0), n)

    def work(own: Law, place: Place) -> Law:
        names = _stand_ins(own.rvs, random)
        return Known(with_globals(own.rvs, names)(size=n)) if names else own

    return replaced(law, "rvs", work)


def _stand_ins(method: Any, random: "_Random") -> dict[str, Any]:
    """Return a value for each global name by which a method reaches ``np.random``."""
    names, found = names_in(method.__code__), dict[str, Any]()
    if names & _NEED_THE_REAL or writes_globals(method.__code__):
        return found  # a copy of it would not do
    for name in names & method.__globals__.keys():
        value = method.__globals__[name]
        if value is np.random:
            found[name] = random
        elif value is np and "random" in names:
            found[name] = _NumPy(random)
        elif sampler := _sampler_names().get(id(value)):
            found[name] = getattr(random, sampler)
    return found


@functools.cache
def _sampler_names() -> dict[int, str]:
    return {id(getattr(np.random, name)): name for name in (*_SAMPLERS, *_BY_AXES)}


class _NumPy:
    def __init__(self, random: "_Random") -> None:
        self.random = random

    def __getattr__(self, name: str) -> Any:
        return getattr(np, name)


class _Random:
    """``np.random``, but a valid draw with a row for each of `n` particles is ours."""

    def __init__(self, rng: Generator, n: int) -> None:
        self._rng, self._n = rng, n

    def __getattr__(self, name: str) -> Callable[..., Any]:
        if name in _BY_AXES:
            return lambda *axes: self._draw(_BY_AXES[name], size=axes or None)
        if name in _SAMPLERS:
            return functools.partial(self._draw, name)
        return getattr(np.random, name)

    def _draw(self, name: str, *args: Any, **kwargs: Any) -> Any:
        (ours, count), named = _SAMPLERS[name], dict(kwargs)
        sizes = [*args[count:], *([named.pop("size")] if "size" in named else [])]
        size, parameters = sizes[0] if sizes else None, args[:count]
        shapes = [getattr(p, "shape", ()) for p in (*parameters, *named.values())]
        shape: tuple[Any, ...]
        if size is None:
            shape = max(shapes, key=len, default=())
        else:
            shape = tuple(size) if type(size) in (tuple, list) else (size,)
        if len(sizes) < 2 and len(shape) in (1, 2) and self._is_n(shape[0]):
            with suppress(ValueError, TypeError):  # NumPy has the last word on these
                value = getattr(self._rng, ours)(*parameters, **named, size=shape)
                if is_traced(value) or value.shape == shape:
                    return value
        return getattr(np.random, name)(*args, **kwargs)

    def _is_n(self, length: Any) -> bool:
        if is_traced(self._n):
            return type(length) is type(self._n)
        return length == self._n
