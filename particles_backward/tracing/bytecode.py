"""What the bytecode of a user's function shows of the names in it."""

import dis
import functools
from collections.abc import Iterator
from types import CodeType

_CALLS = ("PRECALL", "CALL", "CALL_FUNCTION")  # by the version of Python
_PUSHES = {name for name in dis.opmap if name.startswith(("LOAD_FAST", "LOAD_CONST"))}
_PUSHES |= {"LOAD_GLOBAL", "LOAD_DEREF", "LOAD_SMALL_INT", "PUSH_NULL"}


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions and comprehensions within it."""
    yield code
    for constant in code.co_consts:
        if type(constant) is CodeType:
            yield from codes_in(constant)


@functools.lru_cache(maxsize=256)
def names_in(code: CodeType) -> frozenset[str]:
    """Return the names of the globals and attributes that some code uses."""
    return frozenset(name for inner in codes_in(code) for name in inner.co_names)


@functools.lru_cache(maxsize=256)
def only_calls(code: CodeType, name: str) -> bool:
    """Tell whether a global's every use is a call with one argument.

    Code that says ``astype(int)`` or ``isinstance(t, int)`` needs the real type.
    """
    for inner in codes_in(code):
        steps = list(dis.get_instructions(inner))
        for k, step in enumerate(steps):
            named = step.opname.endswith(("_GLOBAL", "_NAME")) and step.argval == name
            if named and not ("LOAD" in step.opname and _is_call(steps[k + 1 :])):
                return False
    return True


def _is_call(steps: list[dis.Instruction]) -> bool:
    """Tell whether the first use of what is on top of the stack is to call it."""
    above = 0
    for step in steps:
        if step.opname in _CALLS and step.arg == above == 1:
            return True
        reads_it = not above and step.opname not in _PUSHES
        if reads_it or step.opcode in dis.hasjrel or step.opcode in dis.hasjabs:
            return False
        above += dis.stack_effect(step.opcode, step.arg)
        if above <= 0:
            return False
    return False


@functools.lru_cache(maxsize=256)
def writes_globals(code: CodeType) -> bool:
    """Tell whether some code does, so that a copy would write to other variables."""
    steps = (step for inner in codes_in(code) for step in dis.get_instructions(inner))
    return any(step.opname in ("STORE_GLOBAL", "DELETE_GLOBAL") for step in steps)


@functools.lru_cache(maxsize=256)
def rebinds(code: CodeType) -> bool:
    """Tell whether some code assigns to an enclosed variable."""
    steps = (step for inner in codes_in(code) for step in dis.get_instructions(inner))
    return any(
        s.opname == "STORE_DEREF" and s.argval in code.co_freevars for s in steps
    )
