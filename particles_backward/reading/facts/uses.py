"""What some code does with each value that it loads, by following its stack.

Python's instructions differ between versions, so only a few are known by name. Any
other that takes a value counts as an `OTHER` use of it.
"""

import dis
from collections.abc import Iterator
from types import CodeType
from typing import Any, NamedTuple

#: Where a value comes from or goes, as ("variable", "u") or ("attribute", "u").
Place = tuple[str, Any]
OTHER: Place = ("other", None)

# These return their first argument as an array, or the entry that it names.
_KEEP = {"asarray", "array", "asanyarray", "ascontiguousarray", "get", "pop"}

_KINDS = dict.fromkeys(["FAST", "DEREF", "CLOSURE"], "variable")
_KINDS |= dict.fromkeys(["ATTR", "METHOD", "SUPER"], "attribute")
_KINDS |= {"GLOBAL": "global", "CONST": "text"}

_NOTHING = ("PRECALL", "KW_NAMES", "EXTENDED_ARG", "NOP", "RESUME")
_KEYWORDS = ("BUILD_MAP", "BUILD_CONST_KEY_MAP", "DICT_MERGE")

# For each value on the stack, the places that it may have come from.
_Stack = tuple[frozenset[Place], ...]
_UNKNOWN: frozenset[Place] = frozenset()


class _Instruction(NamedTuple):
    """An instruction, its `effect` on the stack's height, and the `offset` it is at."""

    op: str
    arg: Any
    effect: int
    offset: int
    jumps: bool = False


def uses_in(code: CodeType) -> set[tuple[Place, Place]]:
    """Return where each value is from, and where it is stored as it is or as an array.

    To compare it with None, or to hand it to an ``__init__``, is no use of it.
    """
    steps, uses = list(_steps(code)), set()
    numbers = {step.offset: k for k, step in reversed(list(enumerate(steps)))}
    # No jump leads to the handler of an exception.
    starts = [0, *(k for k, step in enumerate(steps) if step.op == "PUSH_EXC_INFO")]
    pending: list[tuple[int, _Stack]] = [(k, ()) for k in starts]
    seen = set(pending)
    for k, stack in pending:
        op, arg, *_, jumps = step = steps[k]
        stack, found = _after(step, stack)
        uses |= found
        stops = op.startswith(("RETURN", "RAISE", "RERAISE", "JUMP")) and "IF" not in op
        for j in [k + 1] * (not stops) + ([numbers.get(arg, k + 1)] if jumps else []):
            if (state := (j, stack[-code.co_stacksize :])) not in seen:
                seen.add(state)
                pending.append(state)
    return uses


def _after(
    step: _Instruction, stack: _Stack
) -> tuple[_Stack, set[tuple[Place, Place]]]:
    """Return the stack after a step, and the uses that the step makes."""
    op, arg, effect = step[:3]
    verb, _, noun = op.partition("_")
    place = (_KINDS.get(noun.partition("_")[0], "other"), arg)
    n = _taken_by(step)
    stack = (_UNKNOWN,) * (n - len(stack)) + stack
    rest, taken = stack[: len(stack) - n], stack[len(stack) - n :]
    names = {name for value in taken[:2] for kind, name in value if kind != "text"}
    kept, used = _UNKNOWN, _UNKNOWN.union(*taken)
    if op == "SWAP" or verb == "ROT" or op == "REVERSE":
        moved = {"SWAP": (*taken[-1:], *taken[1:-1], taken[0]), "REVERSE": taken[::-1]}
        return rest + moved.get(op, (taken[-1], *taken[:-1])), set()
    if op in ("COPY", "DUP_TOP"):
        return (*stack, taken[0]), set()
    if verb == "STORE" and place[0] != "other":
        owner = {(each, OTHER) for value in taken[1:] for each in value}
        return rest, owner | {(each, place) for each in taken[0]}
    if verb == "LOAD" and isinstance(arg, str):
        kept = frozenset([place])
    elif (
        op == "IS_OP"
        or op.endswith("_NONE")
        or (verb == "CALL" and "__init__" in names)
    ):
        used = _UNKNOWN
    elif op in _KEYWORDS:
        kept, used = used, _UNKNOWN
    elif op == "BINARY_SUBSCR" and {kind for kind, _ in taken[1]} == {"text"}:
        kept, used = taken[1], taken[0]
    elif verb == "CALL" and names & _KEEP:
        given = [v for v in taken if v and not _KEEP & {name for _, name in v}]
        kept, used = _UNKNOWN.union(*given[:1]), _UNKNOWN.union(*given[1:])
    left = (*[_UNKNOWN] * (n + effect - 1), kept)[: n + effect]  # a call's may be NULL
    return rest + left, {(each, OTHER) for each in used}


def _taken_by(step: _Instruction) -> int:
    """Return how many values a step takes off the stack. Most leave one."""
    op, arg, effect = step[:3]
    known = {"LOAD_ATTR": 1, "LOAD_METHOD": 1, "LOAD_SUPER_ATTR": 3, "ROT_TWO": 2}
    known |= {"ROT_THREE": 3, "SWAP": arg, "COPY": arg, "REVERSE": arg}
    if op in known or op.startswith(("LOAD", "PUSH")):
        return known.get(op, 0)
    if op.startswith(("UNPACK", "DUP", "FOR_ITER")):
        return 1
    return max(-effect + (not op.startswith(("STORE", "POP", "JUMP"))), 0)


def _steps(code: CodeType) -> Iterator[_Instruction]:
    """Yield the instructions, in one form for all versions of Python."""
    found = list(dis.get_instructions(code))
    effect, offset = 0, None
    for k, each in enumerate(found):
        op, arg = each.opname, each.argval
        effect += dis.stack_effect(each.opcode, each.arg, jump=False)
        offset = each.offset if offset is None else offset
        pair = [step.opname for step in found[k - 1 : k + 2]]
        if op in _NOTHING or pair[1:] == ["BUILD_TUPLE", "UNPACK_SEQUENCE"]:
            continue
        if pair[:2] == ["BUILD_TUPLE", "UNPACK_SEQUENCE"]:  # as in a, b = c, d
            yield _Instruction("REVERSE", arg, 0, offset)
        elif op.count("FAST") == 2:  # two in one
            for verb, name in zip(op.split("_")[::2], arg):
                yield _Instruction(
                    f"{verb}_FAST", name, 1 if verb == "LOAD" else -1, offset
                )
        else:
            yield _Instruction(
                op, arg, effect, offset, each.opcode in dis.hasjrel + dis.hasjabs
            )
        effect, offset = 0, None
