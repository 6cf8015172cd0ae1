"""Whole rows of a C-contiguous array of any type and shape, copied or zeroed inside a kernel.

Numba's own slice assignment takes far longer to compile, and has no zero for a record.
"""

from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic


def _row(context: Any, builder: Any, kind: Any, table: Any, row: Any) -> tuple[Any, Any]:
    """Emit a row's address and its size in bytes."""
    array = context.make_array(kind)(context, builder, table)
    size = builder.extract_value(array.strides, 0)
    return cgutils.pointer_add(builder, array.data, builder.mul(row, size), cgutils.voidptr_t), size


@intrinsic  # type: ignore[untyped-decorator]
def copy_row(_: Any, table: Any, target: Any, source: Any) -> Any:
    """`table[target] = table[source]`"""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, size = _row(context, builder, table, args[0], args[1])
        of, _ = _row(context, builder, table, args[0], args[2])
        cgutils.raw_memmove(builder, to, of, size, 1)
        return context.get_dummy_value()

    return (types.none(table, types.int64, types.int64), emit) if table.is_c_contig else None


@intrinsic  # type: ignore[untyped-decorator]
def clear_row(_: Any, table: Any, row: Any) -> Any:
    """Set every byte of `table[row]` to zero."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        cgutils.memset(builder, *_row(context, builder, table, *args), 0)
        return context.get_dummy_value()

    return (types.none(table, types.int64), emit) if table.is_c_contig else None
