"""Handles many bytes of a text at once, inside a kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic
from numpy.typing import NDArray

from covstream.kernels.jit import inner
from covstream.kernels.lanes import address, repeated

Text = NDArray[np.uint8]
SPAN = 32
PADDING = bytes(SPAN)
"""What must follow a text, as it is read a span at a time."""

_WORD = ir.IntType(64)
_BYTES = ir.VectorType(ir.IntType(8), SPAN)


def _address(context: Any, builder: Any, kind: Any, place: Any, of: Any) -> Any:
    """Under NUMBA_BOUNDSCHECK, which does not see raw loads itself, both ends are checked."""
    text, at = place
    if context.enable_boundscheck:
        size = context.make_array(kind)(context, builder, text).nitems
        last = builder.add(at, _WORD(context.get_abi_sizeof(of) - 1))
        for index in at, last:
            cgutils.do_boundscheck(context, builder, index, size)
    return address(context, builder, kind, text, at, of)


@intrinsic  # type: ignore[untyped-decorator]
def eight_bytes(_: Any, text: Any, at: Any) -> Any:
    """The little-endian word that starts at `text[at]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, text, args, _WORD), align=1)

    return types.uint64(text, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def outside(_: Any, text: Any, at: Any, least: Any, count: Any) -> Any:
    """Bit i is set unless `0 <= text[at + i] - least < count`; from bit SPAN on, all are set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        span = builder.load(_address(context, builder, text, args[:2], _BYTES), align=1)
        low, many = (repeated(builder, value, SPAN) for value in args[2:])
        inside = builder.icmp_unsigned("<", builder.sub(span, low), many)
        return builder.not_(builder.zext(builder.bitcast(inside, ir.IntType(SPAN)), _WORD))

    return types.uint64(text, types.int64, types.uint8, types.uint8), emit


@intrinsic  # type: ignore[untyped-decorator]
def copy_span(_: Any, target: Any, to: Any, text: Any, at: Any) -> Any:
    """Copy SPAN bytes from `text[at]` on to `target[to]` on."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        span = builder.load(_address(context, builder, text, args[2:], _BYTES), align=1)
        builder.store(span, _address(context, builder, target, args[:2], _BYTES), align=1)
        return context.get_dummy_value()

    return types.none(target, types.int64, text, types.int64), emit


@inner
def same_bytes(known: Text, a: int, text: Text, b: int, size: int) -> bool:
    """Whether `known[a:]` repeats at `text[b:]`. It reads no word past the first that differs."""
    while size > 8 and eight_bytes(known, a) == eight_bytes(text, b):
        a, b, size = a + 8, b + 8, size - 8
    difference = eight_bytes(known, a) ^ eight_bytes(text, b)
    return bool(size <= 8 and difference << np.uint64(64 - 8 * size) == 0)
