"""The ranges of parameters that our rules cover, checked on arrays or in a trace."""

from typing import NamedTuple

import numpy as np

from ...base.arrays import Array
from ...tracing import WHOLE, Noise, is_traced, within

TINY, HUGE = float(np.finfo(float).tiny), float(np.finfo(float).max)


class Range(NamedTuple):
    """What a sampler's parameter must be: in words, and in numbers."""

    words: str
    low: float
    high: float = HUGE
    is_whole: bool = False


SCALE = Range("finite and not negative", 0.0)
POSITIVE = Range("finite and positive", TINY)
CHANCE = Range("from 0 to 1", 0.0, 1.0)
COUNT = Range("a whole number and not negative", 0.0, WHOLE, is_whole=True)


class Unusual(Exception):
    """A rule does not cover these parameters, so the law's own method must run."""


class OutOfRange(Unusual):
    """Its arguments are a parameter's name, its values, and the `Range` that is due."""

    def __str__(self) -> str:
        name, values, due = self.args
        values = np.ravel(values)
        fits = (due.low <= values) & (values <= due.high)
        if due.is_whole:
            fits &= np.floor(values) == values
        return f"{name} must be {due.words}, and is {values[fits.argmin()]:.15g}."


def require(value: Array, low: float, high: float = HUGE) -> Array:
    """Return `value`, which must lie in a range."""
    if is_traced(value):
        return within(value, low, high)
    scalar = isinstance(value, float)
    if not (
        low <= value <= high if scalar else low <= value.min() <= value.max() <= high
    ):
        raise Unusual
    return value


def parameter(noise: Noise, name: str, value: Array, due: Range) -> Array:
    """`require` a sampler's parameter. For noise that is not exact, clip it instead."""
    if not noise.exact:
        return np.clip(value, due.low, due.high)
    checked = (
        np.where(np.floor(value) == value, value, np.nan) if due.is_whole else value
    )
    try:
        return require(checked, due.low, due.high)
    except Unusual:
        raise OutOfRange(name, value, due) from None
