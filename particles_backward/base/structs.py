"""Named tuples that Python and compiled routines share by address.

In Python their fields hold arrays, and in compiled code pointers to the same memory.
Passing an array to numba takes 0.3 microseconds, and a backward step has thirty. A
struct is `Packed` once, and is then passed as one integer.
"""

import ctypes
import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any, Generic, TypeAlias, TypeVar

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.extending import intrinsic

from .arrays import Array
from .compiling import callback

Floats: TypeAlias = Annotated[Array, "float64"]
Ints: TypeAlias = Annotated[Array, "int64"]
Indices: TypeAlias = Annotated[Array, "int32"]
#: Any object. Compiled code sees the address of a `Packed` struct, a routine's code or
#: a Python callable, and zero for None.
Address: TypeAlias = Annotated[Any, "address"]

S = TypeVar("S", bound=type)
F = TypeVar("F", bound=tuple[Any, ...])

_DTYPES = {Floats: np.dtype(float), Ints: np.dtype("i8"), Indices: np.dtype("i4")}
_TYPES: dict[object, types.Type] = {
    int: types.int64,
    Address: types.int64,
    Floats: types.CPointer(types.float64),
    Ints: types.CPointer(types.int64),
    Indices: types.CPointer(types.int32),
}


def struct(kind: S) -> S:
    """Mark a named tuple of integers, addresses, arrays and other structs."""
    fields = [_TYPES[annotation] for annotation in kind.__annotations__.values()]
    _TYPES[kind] = types.BaseTuple.from_types(fields, kind)
    return kind


class Routine:
    """A function that is compiled once, on first use, and called by its address.

    numba would otherwise optimise it anew inside each caller. Its parameters are
    annotated as the fields of a struct. It returns an integer, or zero if it raises.
    """

    def __init__(self, func: Callable[..., int]) -> None:
        self._compile = callback(func, _signature(func), as_numpy=False)

    @functools.cached_property
    def address(self) -> int:
        """Where its code is."""
        return self._compile().address


class Packed(Generic[F]):
    """A struct, laid out at an `address`. It keeps all that it refers to alive."""

    def __init__(self, fields: F) -> None:
        self.fields, self._words = fields, np.array(_words(fields), np.int64)
        self.address = start_of(self._words)


def _words(fields: tuple[Any, ...]) -> list[int]:
    words: list[int] = []
    for value, read in zip(fields, _readers(type(fields))):
        if read is _words:
            words += _words(value)
        else:
            words.append(read(value))
    return words


@functools.cache
def _readers(kind: type) -> list[Callable[[Any], Any]]:
    plain: dict[object, Callable[[Any], int]] = {int: int, Address: _address}
    plain |= {k: functools.partial(_checked_start, v) for k, v in _DTYPES.items()}
    return [plain.get(each, _words) for each in kind.__annotations__.values()]


def _address(value: object) -> int:
    if isinstance(value, Packed | Routine):
        return value.address
    return 0 if value is None else id(value)


def _checked_start(dtype: np.dtype[Any], a: Array) -> int:
    assert a.dtype == dtype
    return start_of(a) if a.size else 0


def start_of(a: Array) -> int:
    """Return the address of an array, which must be contiguous and writable."""
    return ctypes.addressof(ctypes.c_char.from_buffer(a))  # type: ignore[arg-type]


def _signature(func: Callable[..., int]) -> Any:
    parameters = inspect.signature(func).parameters.values()
    return types.int64(*[_TYPES[parameter.annotation] for parameter in parameters])


def caller(like: Callable[..., int]) -> Any:
    """Return ``call(address, arguments)``, for routines with the parameters of `like`.

    An array may be passed for a pointer.
    """
    due = _signature(like).args

    def typer(context: Any, address: Any, arguments: Any) -> Any:
        found = [
            types.CPointer(kind.dtype) if isinstance(kind, types.Array) else kind
            for kind in map(types.unliteral, arguments)
        ]
        if found != list(due):
            raise TypeError(f"{like.__name__} takes {due}, not {found}.")

        def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [
                _data(context, builder, kind, builder.extract_value(args[1], k))
                for k, kind in enumerate(arguments)
            ]
            code = ir.FunctionType(ir.IntType(64), [value.type for value in values])
            return builder.call(builder.inttoptr(args[0], code.as_pointer()), values)

        return types.int64(address, arguments), generate

    return intrinsic(typer)


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, types.Array):
        return context.make_array(kind)(context, builder, value).data
    return value


def _type_unpack(context: Any, address: Any, kind: Any) -> Any:
    found = _TYPES[kind.instance_class]

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        layout = context.get_value_type(found).as_pointer()
        return builder.load(builder.inttoptr(args[0], layout))

    return found(address, kind), generate


def _type_after(context: Any, start: Any, count: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.gep(args[0], [args[1]])

    return start(start, types.int64), generate


def _type_touch(context: Any, entry: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        byte = builder.bitcast(args[0], ir.IntType(8).as_pointer())
        builder.load_atomic(byte, "monotonic", 1)  # unlike a plain one, it is kept
        return context.get_dummy_value()

    return types.void(entry), generate


#: ``touch(pointer)`` reads an entry, only to bring it into the cache.
touch: Any = intrinsic(_type_touch)
#: ``unpack(address, Kind)`` is the struct that was `Packed` there.
unpack: Any = intrinsic(_type_unpack)
#: ``after(pointer, n)`` points n entries further on.
after: Any = intrinsic(_type_after)
#: ``as_array(pointer, shape)`` is a view that can be sliced.
as_array: Any = carray
