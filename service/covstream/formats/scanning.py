"""Looks at many bytes of a text at once, inside a kernel."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

Text = NDArray[np.uint8]
SPAN = 32
PADDING = bytes(SPAN)
"""What must follow a text, as it is read a span at a time."""

_WORD = ir.IntType(64)
_BYTES = ir.VectorType(ir.IntType(8), SPAN)


def _address(context: Any, builder: Any, kind: Any, text: Any, at: Any, of: Any) -> Any:
    data = context.make_array(kind)(context, builder, text).data
    return builder.bitcast(builder.gep(data, [at]), of.as_pointer())


@intrinsic  # type: ignore[untyped-decorator]
def eight_bytes(_: Any, text: Any, at: Any) -> Any:
    """The little-endian word that starts at `text[at]`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, text, *args, of=_WORD), align=1)

    return types.uint64(text, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def non_digits(_: Any, text: Any, at: Any) -> Any:
    """Bit i is set unless `text[at + i]` is a digit; from bit SPAN on, all are set."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        span = builder.load(_address(context, builder, text, *args, of=_BYTES), align=1)
        digits = builder.icmp_unsigned("<", builder.sub(span, _BYTES(ord("0"))), _BYTES(10))
        return builder.not_(builder.zext(builder.bitcast(digits, ir.IntType(SPAN)), _WORD))

    return types.uint64(text, types.int64), emit
