"""Watch real calls for what a stand-in cannot see."""

import dis
import functools
import random
import sys
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from types import BuiltinMethodType, CodeType, FrameType, MethodType
from typing import Any

import numpy as np

from ..base.sampling import stream_mark
from ..base.turns import turn
from ..base.users import is_users
from .standins import StandIn
from .tape import NeedsInteger, Tape, Untraceable

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_PLAIN = (int, float, complex, str, bytes, type(None), np.generic)
# With these, code can ask what an object is, and a stand-in would answer for itself.
_INSPECTORS = {"id", "is_", "is_not", "getattr", "hasattr", "dir", "vars"}
_INSPECTORS |= {"Iterable", "Sized", "Container", "Collection", "Hashable"}
_OTHERS: set[str] = set()  # modules that have run under a watch, and are not the user's


def fingerprint(owner: Any) -> dict[str, Any]:
    """Return for each attribute a value that changes when the attribute does."""
    return {
        name: _mark(value) for name, value in getattr(owner, "__dict__", {}).items()
    }


def _mark(value: Any, depth: int = 2) -> Any:
    if issubclass(type(value), StandIn):
        return id(value)
    if isinstance(value, _PLAIN):
        return value if value == value else "nan"
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return value.shape, zlib.crc32(value.tobytes())
    if not depth:
        return None
    if isinstance(value, list | tuple):
        return [_mark(item, depth - 1) for item in value]
    if hasattr(value, "to_numpy"):
        return _mark(value.to_numpy(), depth)
    members = value if isinstance(value, dict) else getattr(value, "__dict__", {})
    return [_mark(item, depth - 1) for item in members.values()]


def _state(generator: Any) -> str:
    if isinstance(generator, np.random.Generator):
        return repr(generator.bit_generator.state)
    if isinstance(generator, np.random.RandomState):
        return repr(_mark(generator.get_state()))
    return repr(generator.getstate())


@functools.lru_cache(maxsize=256)
def _inspects(code: CodeType) -> int | None:
    """Return a line at which code can look at an object's identity or attributes."""
    steps = list(dis.get_instructions(code))
    for before, step in zip([*steps[:1], *steps], steps):
        is_none = before.opname == "LOAD_CONST" and before.argval is None
        compares = step.opname == "IS_OP" and (step.is_jump_target or not is_none)
        if compares or (step.opcode in dis.hasname and step.argval in _INSPECTORS):
            starts = dis.findlinestarts(code)
            return [line for at, line in starts if line and at <= step.offset][-1]
    return None


def _own_attributes(owner: Any) -> Any:
    """Return an object's ``__dict__``, without running any ``__getattr__``."""
    try:
        return object.__getattribute__(owner, "__dict__")
    except AttributeError:
        return {}


class Watch:
    """Notes whether the user's code in a block can test types, or draws at random.

    Attributes
    ----------
    tests_type : Untraceable or None
        ``type(x)`` is the one use that no stand-in can notice or imitate.
    inspects : Untraceable or None
        Where the code could tell a stand-in from a number, as by ``is``.
    code : set
        The user's code that ran.
    drew : bool
        Whether ``np.random`` moved on, or a generator within the code's reach.
    """

    def __init__(self, generators: bool = True) -> None:
        self.tests_type: Untraceable | None = None
        self.inspects: Untraceable | None = None
        self.drew, self._generators = False, generators
        self.code: set[CodeType] = set()
        self._states: dict[Any, str] = {}

    def __enter__(self) -> "Watch":
        self._turn = turn()  # or another thread's draws would pass for the code's
        self._turn.__enter__()
        self._stream, self._tracer = stream_mark(), sys.gettrace()
        sys.settrace(self._see)
        return self

    def stop_reading(self) -> None:
        """Look at no more code, which is slow, but still watch the generators found."""
        sys.settrace(self._tracer)

    def __exit__(self, *error: Any) -> None:
        self.stop_reading()
        self.drew = stream_mark() != self._stream
        self._turn.__exit__(None, None, None)
        self.drew |= any(_state(g) != state for g, state in self._states.items())

    def _see(self, frame: FrameType, event: str, arg: Any) -> None:
        # This runs at every call of every function, so it leaves as soon as it can.
        if frame.f_globals.get("__name__") in _OTHERS:
            return
        if not is_users(frame):
            _OTHERS.add(frame.f_globals["__name__"])
            return
        if frame.f_code in self.code:
            return
        self.code.add(frame.f_code)
        if not self.inspects and (line := _inspects(frame.f_code)):
            self.inspects = NeedsInteger(
                "the code asks what a value is", [(frame, line)]
            )
        names = frame.f_code.co_names
        named = [frame.f_globals.get(name) for name in names]
        if "type" in names or any(value is type for value in named):
            self.tests_type = Untraceable(
                "the code calls type", [(frame, frame.f_lineno)]
            )
        if self._generators:
            own = _own_attributes(frame.f_locals.get("self"))
            # NumPy makes normals two at a time, and the second leaves the stream as is.
            spelt = {"random", "rvs"} & {frame.f_code.co_name, *names}
            if spelt or any(value is np.random for value in named):
                named.append(np.random.normal)
            for value in (*named, *frame.f_locals.values(), *map(own.get, names)):
                value = random.random if value is random else value
                if type(value) in (MethodType, BuiltinMethodType):
                    value = getattr(value, "__self__", None)
                if issubclass(type(value), _GENERATORS) and value not in self._states:
                    self._states[value] = _state(value)


@contextmanager
def watched(tape: Tape) -> Iterator[Watch]:
    """Refuse a trace if the block's code draws at random, or tests types."""
    with Watch() as watch:
        yield watch
    if watch.drew:
        tape.refuse(Untraceable("the code draws random numbers", ()))
    if watch.tests_type:
        tape.refuse(watch.tests_type)


@contextmanager
def no_hidden_effects(tape: Tape, owner: Any) -> Iterator[Watch]:
    """Refuse the trace if the block's real call does what no stand-in can see.

    The stand-ins ran the same code as this call, up to the first place where the code
    told them from the real thing. So the watch sees that place, if there is one.
    """
    before = fingerprint(owner)
    with watched(tape) as watch:
        yield watch
    tape.code |= watch.code
    if changed := [k for k, v in fingerprint(owner).items() if before.get(k) != v]:
        tape.refuse(Untraceable(f"a call changes the attribute {changed[0]}", ()))
    if watch.inspects and not tape.real_t and len(tape.times) > 1:
        tape.refuse(watch.inspects)
