"""Eight float64s as one SIMD value inside a kernel, on whatever vector unit the CPU has.

The compiler vectorises only long loops well, and a row of features is a short one. Arrays are
C-contiguous and indexed flat. `+`, `-` and `*` work lane by lane.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

LANES = 8
_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
_INDICES = ir.VectorType(ir.IntType(64), LANES)


class _Lanes(types.Type):  # type: ignore[misc]
    pass


_lanes = _Lanes("Lanes")
register_model(_Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def repeated(builder: Any, value: Any, lanes: int = LANES) -> Any:
    """Emit a vector with one value in every lane."""
    first = builder.insert_element(ir.VectorType(value.type, lanes)(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), lanes)(None))


def _call(builder: Any, name: str, result: Any, *args: Any) -> Any:
    kind = ir.FunctionType(result, [arg.type for arg in args])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)


def address(context: Any, builder: Any, kind: Any, array: Any, at: Any, pointee: Any) -> Any:
    """Emit the address of `array[at]`, as a pointer to `pointee`. `kind` is the array's type."""
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [at]), pointee.as_pointer())


def _place(context: Any, builder: Any, signature: Any, args: Any) -> tuple[Any, Any, Any]:
    """The address, alignment and mask that (array, at, first, end) stand for."""
    array, at, first, end = args[:4]
    lanes = _INDICES(list(range(LANES)))
    mask = builder.and_(
        builder.icmp_signed(">=", lanes, repeated(builder, first)),
        builder.icmp_signed("<", lanes, repeated(builder, end)),
    )
    return address(context, builder, signature.args[0], array, at, _VECTOR), ir.IntType(32)(8), mask


@intrinsic  # type: ignore[untyped-decorator]
def load(_: Any, array: Any, at: Any, first: Any, end: Any) -> Any:
    """Lane i is `array[at + i]` where `first <= i < end`; the others are 0, and are not read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(context, builder, signature, args)
        return _call(builder, "llvm.masked.load.v8f64.p0", _VECTOR, *place, _VECTOR(None))

    return _lanes(array, *[types.int64] * 3), emit


@intrinsic  # type: ignore[untyped-decorator]
def store(_: Any, array: Any, at: Any, first: Any, end: Any, value: Any) -> Any:
    """Set `array[at + i]` to lane i where `first <= i < end`."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = _place(context, builder, signature, args)
        _call(builder, "llvm.masked.store.v8f64.p0", ir.VoidType(), args[4], *place)
        return context.get_dummy_value()

    return types.none(array, *[types.int64] * 3, _lanes), emit


@intrinsic  # type: ignore[untyped-decorator]
def spread(_: Any, value: Any) -> Any:
    """One number in every lane."""
    return _lanes(types.float64), lambda _, builder, __, args: repeated(builder, args[0])


@intrinsic  # type: ignore[untyped-decorator]
def multiply_add(_: Any, a: Any, b: Any, c: Any) -> Any:
    """`a * b + c`, in one step where the CPU can."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _call(builder, "llvm.fmuladd.v8f64", _VECTOR, *args)

    return _lanes(_lanes, _lanes, _lanes), emit


@intrinsic  # type: ignore[untyped-decorator]
def prefetch(_: Any, array: Any, at: Any) -> Any:
    """Start bringing `array[at]` into the cache. It need not exist."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        start = address(context, builder, array, args[0], args[1], ir.IntType(8))
        for_reading, to_keep, as_data = map(ir.IntType(32), (0, 3, 1))
        _call(builder, "llvm.prefetch.p0", ir.VoidType(), start, for_reading, to_keep, as_data)
        return context.get_dummy_value()

    return types.none(array, types.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def copy_values(_: Any, target: Any, source: Any) -> Any:
    """`target[:] = source[: len(target)]`, which Numba compiles and runs far more slowly."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        to, of = (context.make_array(target)(context, builder, array) for array in args)
        cgutils.raw_memmove(builder, to.data, of.data, to.nitems, to.itemsize)
        return context.get_dummy_value()

    alike = target.dtype == source.dtype and target.ndim == source.ndim == 1
    return (
        (types.none(target, source), emit)
        if alike and target.is_c_contig and source.is_c_contig
        else None
    )


def _define(operation: Callable[[Any, Any], Any], instruction: str) -> None:
    type_callable(operation)(lambda _: lambda a, b: _lanes if a == b == _lanes else None)
    lower_builtin(operation, _Lanes, _Lanes)(
        lambda _, builder, __, args: getattr(builder, instruction)(*args)
    )


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
