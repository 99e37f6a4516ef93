"""Calls through function pointers.

numba optimises a function anew inside each compiled caller. Behind a pointer it is
compiled once, and the loops that NumPy itself ships need no compiling at all.
"""

import ctypes
import functools
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from .compiling import inline


def _caller(result: Any) -> Any:
    def typer(context: Any, address: Any, arguments: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.extract_value(args[1], k) for k in range(len(arguments))]
            void = result is types.void
            returned = ir.VoidType() if void else context.get_value_type(result)
            kind = ir.FunctionType(returned, [value.type for value in values])
            value = builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
            return context.get_dummy_value() if void else value

        return result(address, arguments), generate

    return intrinsic(typer)


def _type_pointer(context: Any, address: Any, like: Any) -> Any:
    pointer = types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.inttoptr(args[0], context.get_value_type(pointer))

    return pointer(address, like), generate


#: ``call(address, arguments)``. Pointers are passed as 64-bit integers.
call, call_for_int, call_for_float = map(
    _caller, (types.void, types.int64, types.float64)
)
#: ``pointer(address, np.float64)`` can be indexed like an array, with no checks.
pointer: Any = intrinsic(_type_pointer)


@inline
def address_of(a: Any) -> Any:
    """Return the address of an array's data. The caller must keep the array alive."""
    return np.int64(a.ctypes.data)


class _UfuncHead(ctypes.Structure):
    """The first fields of PyUFuncObject, from NumPy's public ufuncobject.h."""

    _fields_ = [
        ("object", ctypes.c_byte * object.__basicsize__),
        *((name, ctypes.c_int) for name in ("nin", "nout", "nargs", "identity")),
        ("functions", ctypes.POINTER(ctypes.c_int64)),
        ("data", ctypes.POINTER(ctypes.c_int64)),
        ("ntypes", ctypes.c_int),
    ]


@functools.cache
def float_loop(ufunc: np.ufunc) -> tuple[int, int] | None:
    """Return the address of a ufunc's float64 loop and of its data, if it has one."""
    signature = "d" * ufunc.nin + "->d"
    if signature not in ufunc.types or ufunc.signature:
        return None
    head = _UfuncHead.from_address(id(ufunc))
    known = (ufunc.nin, ufunc.nout, ufunc.nargs, ufunc.ntypes)
    if (head.nin, head.nout, head.nargs, head.ntypes) != known or not head.functions:
        return None
    k = ufunc.types.index(signature)
    loop, data = head.functions[k], head.data[k] if head.data else 0
    return (loop, data) if loop else None
