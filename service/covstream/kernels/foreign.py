"""Calls C functions, and reads their memory, inside a kernel. Nothing here is checked.

A function comes as its address, since Numba cannot cache a kernel that names one from ctypes.
Every argument is a 64-bit integer or a pointer, which 64-bit platforms pass alike.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from covstream.kernels.lanes import address

_BYTE, _INT, _WORD = ir.IntType(8), ir.IntType(32), ir.IntType(64)


def _caller(result: Any) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def call(_: Any, function: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = cgutils.unpack_tuple(builder, args[1])
            kind = ir.FunctionType(result, [_WORD] * len(values))
            returned = builder.call(builder.inttoptr(args[0], kind.as_pointer()), values)
            if isinstance(result, ir.VoidType):
                return _WORD(0)
            return builder.sext(returned, _WORD)

        return types.int64(types.int64, types.UniTuple(types.int64, len(arguments))), emit

    return call


def _loader(kind: Any) -> Any:
    @intrinsic  # type: ignore[untyped-decorator]
    def load(_: Any, at: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.sext(builder.load(builder.inttoptr(args[0], kind.as_pointer())), _WORD)

        return types.int64(types.int64), emit

    return load


call_void, call_int, call_word = map(_caller, (ir.VoidType(), _INT, _WORD))
"""`call_int(function, (a, b))` is C's `int function(a, b)`."""
byte_at, int_at, word_at = map(_loader, (_BYTE, _INT, _WORD))
"""The signed integer of 8, 32 or 64 bits at an address."""


@intrinsic  # type: ignore[untyped-decorator]
def address_of(_: Any, array: Any, at: Any) -> Any:
    """The address of `array[at]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.ptrtoint(address(context, builder, array, args[0], args[1], _BYTE), _WORD)

    return types.int64(array, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def copy_memory(_: Any, target: Any, source: Any, size: Any) -> Any:
    """Copy `size` bytes from one address to another."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, of = (builder.inttoptr(at, _BYTE.as_pointer()) for at in args[:2])
        cgutils.raw_memcpy(builder, to, of, args[2], 1)
        return context.get_dummy_value()

    return types.none(types.int64, types.int64, types.int64), emit
