"""Whether a model's constructor does more with an input than store it.

An input is set on a copy of the model, whose constructor does not run again, so all
that it derives from the input would be stale. That is read off its bytecode: its
arguments are not known, and its source may not be.
"""

from types import FunctionType
from typing import Any

from ...base.interfaces import Model
from ...base.users import is_users_function
from ...tracing import codes_in, names_in
from .uses import OTHER, uses_in


def require_only_stored(model: Model, name: str) -> None:
    """Raise if the constructor does more than store an input, perhaps as an array."""
    for func in _constructors(type(model)):
        if not _only_stores(func, name):
            raise ValueError(
                f"The constructor of {type(model).__name__} does more with {name!r} "
                f"than store it, in {func.__qualname__}. An input only replaces an "
                "attribute, so what comes of it there would be stale. Write just "
                f"self.{name} = {name}, and do the rest in the methods, in a property, "
                "or before the constructor is called."
            )


def is_read_by_methods(model: Model, name: str) -> bool:
    """Tell whether the code of a model's class reads an attribute of some name."""
    members = [value for kind in type(model).__mro__ for value in vars(kind).values()]
    return any(
        source == ("attribute", name)
        for func in _functions(members)
        if func.__name__ != "__init__"
        for code in codes_in(func.__code__)
        for source, _ in uses_in(code)
    )


def _constructors(kind: type) -> list[FunctionType]:
    """Return the user's, with the methods and the functions that they name."""
    found = _functions([vars(each).get("__init__") for each in kind.__mro__])
    for func in found:
        names = names_in(func.__code__)
        named = [func.__globals__.get(name) for name in names]
        named += [vars(each).get(name) for each in kind.__mro__ for name in names]
        named += [vars(each).get("__init__") for each in named if type(each) is type]
        named += [getattr(func, "__wrapped__", None)]
        found += [each for each in _functions(named) if each not in found]
    return found


def _functions(members: list[Any]) -> list[FunctionType]:
    """Return the user's own, also from behind properties."""
    inner = [getattr(each, "__dict__", {}).get("func") for each in members]
    inner += [each.fget for each in members if isinstance(each, property)]
    inner += [e.__func__ for e in members if isinstance(e, staticmethod | classmethod)]
    return list(dict.fromkeys(filter(is_users_function, members + inner)))


def _only_stores(func: FunctionType, name: str) -> bool:
    uses, *nested = map(uses_in, codes_in(func.__code__))
    stored = ("attribute", name)
    same = {stored, ("text", name)}
    if func.__name__ == "__init__":
        # An argument of another name is the input too, if it is stored under this one.
        same |= {("variable", name)}
        same |= {
            source for source, use in uses if use == stored and source[0] == "variable"
        }
    uses |= {(source, OTHER) for each in nested for source, _ in each}
    return all(use in same for source, use in uses if source in same)
