"""The user's additive function, called with care."""

from collections.abc import Callable
from inspect import ismethod
from types import MethodType
from typing import Any, TypeAlias

import numpy as np

from ...base.arrays import Array, all_finite
from ...tracing import Untraceable, call, consulted, trace, without_xp
from ...tracing.program import Program
from .errors import date_error

AddFunc: TypeAlias = Callable[[int, Any, Array], Any]  # the user's own


class Additive:
    """Evaluates terms as (n, k) arrays of floats, of one shape throughout."""

    def __init__(self) -> None:
        self.shape: tuple[int, ...] | None = None

    def terms(self, func: AddFunc, t: int, xp: Array | None, x: Array) -> Array:
        """Return ``func(t, xp, x)``, which may write to its arguments."""
        try:
            values = func(t, xp, x)
        except (TypeError, ValueError, IndexError) as error:
            raise ValueError(
                f"At t={t}, add_func(t, xp, x) failed: {error}. It gets arrays with "
                "one particle a row, and xp is None at t=0."
            ) from error
        except Exception as error:
            date_error(error, t, "add_func")
            raise
        return self.checked(np.asarray(values), t, len(x))

    def write_without_xp(self, func: AddFunc, t: int, x: Array, out: Array) -> bool:
        """Write the terms if they do not depend on the previous state, and say so."""
        values = without_xp(func, t, x)
        if values is None:
            return False
        values = np.asarray(values)
        if values.shape != out.shape or values.dtype.kind not in "iubf":
            self.checked(values, t, len(x))  # it says what is wrong
        out[...] = values
        return True

    def checked(self, values: Array, t: int, n: int) -> Array:
        """Return what `add_func` gave for `n` particles as terms, or raise."""
        if values.shape[:1] != (n,) or values.dtype.kind not in "iubf":
            raise ValueError(
                f"At t={t}, add_func returned {values.dtype} values of shape "
                f"{values.shape} for {n} particles. It must be vectorised, and return "
                "real numbers of shape (n,) or (n, ...): x[:, 0] for a coordinate, "
                "np.zeros(len(x)) for no term."
            )
        if self.shape is None:
            self.shape = values.shape[1:]
        if values.shape[1:] != self.shape:
            raise ValueError(
                f"At t={t}, add_func gave each particle a value of shape "
                f"{values.shape[1:]}, and {self.shape} before. Keep one shape "
                "throughout, at t=0 too."
            )
        return values.astype(float, copy=False).reshape(n, -1)

    def estimate(self, flat: Array, t: int) -> Array:
        """Give an estimate its shape, and refuse one that is not finite."""
        if not all_finite(flat):
            raise not_finite(t)
        return flat.reshape(self.shape or ())[()]

    def traced(self, func: AddFunc, times: range, X: Array) -> Program:
        """Return `terms` for some `times`, given states; or raise `Untraceable`."""
        # A method gets a copy of its model, as PX does.
        owner, func = (func.__self__, func.__func__) if ismethod(func) else (None, func)
        program, (result,) = trace(_terms, [owner, (func,)], times, [X, X])
        if result.shape[1:] != self.shape:
            raise Untraceable("add_func changes its shape", ())
        return program


def not_finite(t: int) -> ValueError:
    """Return the error for an estimate that is NaN or infinite."""
    return ValueError(
        f"At t={t}, add_func is NaN or infinite for a particle of positive "
        "weight. Check it at that time, and for missing data."
    )


@consulted
def _terms(
    owner: object, held: tuple[AddFunc], t: int, xp: Array, x: Array
) -> list[Array]:
    (func,) = held
    bound = func if owner is None else MethodType(func, owner)
    return [call(bound, t, xp, x, copies=True)]
