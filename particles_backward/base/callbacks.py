"""Calls from compiled code back to Python, for a user's function or for Ctrl-C.

An exception cannot cross compiled code. It is put by in three words, and `raise_from`
raises it once that code has returned.
"""

import ctypes
from typing import Any

from numba import types

from .compiling import inline
from .structs import Ints, after

_external: Any = types.ExternalFunction
_WORD, _WORDS = types.int64, types.CPointer(types.int64)
_take_lock = _external("PyGILState_Ensure", types.int32())
_free_lock = _external("PyGILState_Release", types.void(types.int32))
_call = _external("PyObject_CallObject", _WORD(_WORD, _WORD))
_let_go = _external("Py_DecRef", types.void(_WORD))
_run_handlers = _external("PyErr_CheckSignals", types.int32())
_put_by = _external("PyErr_Fetch", types.void(_WORDS, _WORDS, _WORDS))
_restore = ctypes.PYFUNCTYPE(None, *[ctypes.c_void_p] * 3)(
    ("PyErr_Restore", ctypes.pythonapi)
)


@inline
def call_python(func: int, error: Ints) -> bool:
    """Call the object at an address with no arguments. Tell whether it returned."""
    lock = _take_lock()
    result = _call(func, 0)
    if result:
        _let_go(result)
    else:
        _put_by(error, after(error, 1), after(error, 2))
    _free_lock(lock)
    return result != 0


@inline
def is_interrupted(error: Ints) -> bool:
    """Run the handlers of any signals, and tell whether one raised."""
    lock = _take_lock()
    raised = _run_handlers() != 0
    if raised:
        _put_by(error, after(error, 1), after(error, 2))
    _free_lock(lock)
    return raised


def raise_from(error: Ints) -> None:
    """Raise the exception that was put by, if there is one."""
    words, error[:] = error.tolist(), 0
    if words[0]:
        _restore(*words)
