"""The objects that a function can reach, found without calling it."""

import dis
import gc
import sys
from collections.abc import Iterable
from contextlib import suppress
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

# Objects of these packages lead to loggers, threads and shells, and from there to the
# whole process. The exceptions are containers and wrappers.
_SEALED = (
    sys.stdlib_module_names | {"numpy", "numba", "pandas", "matplotlib", "IPython"}
) - {"builtins", "collections", "functools", "itertools", "types"}
_SEALED |= {"joblib", "dask", "distributed"}

# The code of these packages keeps no generator, though their objects may be given one.
_LIBRARIES = (
    _SEALED | sys.stdlib_module_names | {"scipy", "particles", "particles_backward"}
)

_ATOMS = {int, float, complex, bool, bytes, type(None), np.float64, np.ndarray}
_IMPORT = dis.opmap["IMPORT_NAME"]


def reachable(root: Any) -> list[Any]:
    """List what `root` leads to, in an order that a copy in another process shares.

    That is contents, attributes, classes, closures, defaults, and the constants and
    globals that code names. Numbers and arrays are left out.
    """
    found: dict[int, Any] = {}
    stack = [root]
    while stack:
        item = stack.pop()
        if type(item) not in _ATOMS and id(item) not in found:
            found[id(item)] = item
            stack.extend(_parts(item))
    return list(found.values())


def _parts(item: Any) -> Iterable[Any]:
    kind = type(item)  # unlike isinstance, this asks nothing of a proxy
    if kind is FunctionType:
        return _function_parts(item)
    if kind is CodeType:
        return item.co_consts
    if issubclass(kind, type):
        if _package(item.__module__) in _LIBRARIES:
            return ()
        # Sorted, as a class that was sent to a worker is rebuilt in another order.
        names = sorted(vars(item), key=str)
        return [*item.__bases__, *(vars(item)[name] for name in names)]
    if issubclass(kind, ModuleType) or _package(kind.__module__) in _SEALED:
        return ()
    if issubclass(kind, dict):
        return [kind, *item, *dict.values(item), getattr(item, "__dict__", None)]
    if kind.__dictoffset__:
        # Until it is asked for, an object has no dict, and lists its values otherwise.
        getattr(item, "__dict__", None)
    return [kind, *gc.get_referents(item)]


def _function_parts(func: Any) -> list[Any]:
    parts = [func.__closure__, func.__defaults__, func.__kwdefaults__, vars(func)]
    if _package(func.__globals__.get("__name__")) in _LIBRARIES:
        return parts
    names = [name for code in _nested(func.__code__) for name in code.co_names]
    named = [func.__globals__.get(name) for name in names]
    named += gc.get_referents(*func.__closure__ or ())
    named += _imports(func.__code__, func.__globals__.get("__package__"))
    opened = set()
    for value in named:  # it grows, so as to follow `package.module.rng`
        if type(value) is ModuleType and value not in opened:
            opened.add(value)
            if _package(value.__name__) not in _LIBRARIES:
                named += [vars(value).get(name) for name in names]
    return [*parts, func.__code__, *named]


def _nested(code: CodeType) -> list[CodeType]:
    inner = (c for c in code.co_consts if isinstance(c, CodeType))
    return [code, *(nested for c in inner for nested in _nested(c))]


def _imports(code: CodeType, package: str | None) -> list[ModuleType]:
    """Run the imports in a function's body, which a new worker has yet to do."""
    modules = []
    for nested in _nested(code):
        if _IMPORT not in nested.co_code[::2]:
            continue
        steps = [s for s in dis.get_instructions(nested) if s.opname != "EXTENDED_ARG"]
        for level, members, step in zip(steps, steps[1:], steps[2:]):
            if step.opcode == _IMPORT and _package(step.argval) not in _LIBRARIES:
                with suppress(Exception):  # the function may never get that far
                    scope = {"__package__": package}
                    modules.append(
                        __import__(step.argval, scope, {}, members.argval, level.argval)
                    )
    return modules


def _package(module: Any) -> str:
    return str(module).partition(".")[0]
