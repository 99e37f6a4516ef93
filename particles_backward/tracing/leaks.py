"""Stand-ins that a user's code kept, as in a log. Each then acts as a plain value."""

import gc
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from .standins import ARITHMETIC
from .tape import Tape

_set_class = vars(object)["__class__"].__set__  # stand-ins hide it behind a property


def close(tape: Tape) -> bool:
    """Turn what is left of a tape's stand-ins into `Kept` values. Tell if any was.

    The caller must hold none. Nearly always all are gone, and this costs nothing.
    """
    for generation in 1, 2:  # or they may merely be in a cycle that nothing refers to
        if all(ref() is None for ref in tape.stand_ins):
            return False
        gc.collect(generation)
    kept = [each for ref in tape.stand_ins if (each := ref()) is not None]
    for each, value in [(each, each.substitute()) for each in kept]:
        _set_class(each, Kept)
        each.__dict__ = {"_value": value}
    return bool(kept)


class Kept:
    """Passes every use on to a plain value. A copy or a pickle of it is that value."""

    _value: Any

    @property  # type: ignore[misc]
    def __class__(self) -> type:  # so that isinstance answers as for the value
        return type(self._value)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._value, name)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Any:
        return np.array(self._value, dtype)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return operator.getitem, ([self._value], 0)


def _pass_on(name: str, func: Callable[..., Any], reflected: bool = False) -> None:
    def use(self: Kept, *others: Any) -> Any:
        args = (vars(self)["_value"], *others)
        return func(*reversed(args)) if reflected else func(*args)

    setattr(Kept, f"__{name}__", use)


for _name in ARITHMETIC:
    _pass_on(_name, getattr(operator, f"__{_name}__"))
    _pass_on(f"r{_name}", getattr(operator, f"__{_name}__"), reflected=True)
for _name in "lt le gt ge eq ne neg pos abs invert index getitem setitem".split():  # noqa: SIM905
    _pass_on(_name, getattr(operator, _name))
for _use in (
    bool,
    int,
    float,
    complex,
    len,
    iter,
    hash,
    str,
    repr,
    format,
    round,
    divmod,
):
    _pass_on(_use.__name__, _use)
