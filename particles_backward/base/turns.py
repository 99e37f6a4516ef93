"""Threads take turns with what a process has only one of.

Those are ``np.random``, which `particles` and users' laws draw from, and the filters of
`warnings`. A plain lock would not do: a thread may wait for others during its turn, and
they must then go ahead.
"""

import os
import sys
import threading
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba.core.compiler_lock import global_compiler_lock

from .users import is_users

# Seconds between looks at what the holder is doing. No one sees so short a delay.
_POLL = 0.02

# The functions in which a thread waits for others, and the packages that lead there.
_WAITS = {
    ("threading", "wait"),
    ("threading", "join"),
    ("threading", "_wait_for_tstate_lock"),
    ("selectors", "select"),
    ("joblib.parallel", "_retrieve"),
}
_POOLS = {*sys.stdlib_module_names, "joblib"}


class Thread(NamedTuple):
    """The name of a thread, which can be sent to another process."""

    process: int
    ident: int


def this_thread() -> Thread:
    """Return the name of the thread that calls."""
    return Thread(os.getpid(), threading.get_ident())


_holders: list[Thread] = []  # the last has the turn, and the others wait for it
_change = threading.Condition()


class turn:
    """Keep other threads waiting. A worker may use the turn of its `employer`."""

    def __init__(self, employer: Thread | None = None) -> None:
        self.employer = employer

    def __enter__(self) -> None:
        self.me = me = this_thread()
        self.is_nested = _holders[-1:] == [me]  # as most are, which need no lock
        if self.is_nested:
            return
        with _change:
            while _holders and _holders[-1] not in (me, self.employer):
                if _user_waits_in(_holders[-1]):
                    break
                _change.wait(_POLL)
            _holders.append(me)

    def __exit__(self, *error: object) -> None:
        if self.is_nested:
            return
        with _change:
            places = [k for k, holder in enumerate(_holders) if holder == self.me]
            if places:  # a forked child has none
                del _holders[places[-1]]
            _change.notify_all()


def _user_waits_in(thread: Thread) -> bool:
    """Tell whether the user's code, as in a run of `replicate`, waits for threads."""
    top = sys._current_frames().get(thread.ident)
    if not top or (top.f_globals.get("__name__"), top.f_code.co_name) not in _WAITS:
        return False
    for frame, _ in traceback.walk_stack(top):
        if frame.f_code is threading.Thread.start.__code__:  # it is back at once
            return False
        if frame.f_globals.get("__name__", "").partition(".")[0] not in _POOLS:
            return is_users(frame)
    return False


def _forget_threads() -> None:
    """Start afresh in a forked child, where no thread is left to end its turn."""
    global _change
    _change = threading.Condition()
    _holders.clear()


def hold_over_forks(lock: Callable[[], Any]) -> None:
    """Fork only while no other thread has a lock, which the child would never get.

    Locks are taken in the reverse order of these calls.
    """
    held: list[Any] = []

    def take() -> None:
        (each := lock()).acquire()
        held.append(each)

    def give() -> None:
        held.pop().release()

    if hasattr(os, "register_at_fork"):
        os.register_at_fork(before=take, after_in_parent=give, after_in_child=give)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_threads)

# A compiled pass holds the lock of np.random throughout, and may compile meanwhile.
hold_over_forks(lambda: global_compiler_lock)
hold_over_forks(lambda: np.random.get_bit_generator().lock)
