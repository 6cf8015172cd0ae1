"""Blocks whose columns are Arrow arrays.

Arrays reach NumPy through their buffers, as pyarrow's own conversions import pandas if it is there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from covstream.decode.times import EARLIEST_MS, LATEST_MS, UNREAD, Times
from covstream.files.table import Block, Column
from covstream.kernels.jit import Floats, Ints

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}


def as_matrix(arrays: Sequence[pa.Array]) -> Floats:
    """Arrays of float64 side by side, each contiguous, with NaN for null."""
    batch = pa.RecordBatch.from_arrays(arrays, [""] * len(arrays))
    return np.asarray(batch.to_tensor(null_to_nan=True, row_major=False))


def _values(array: pa.Array, dtype: type, extra: int = 0) -> Any:
    return np.frombuffer(array.buffers()[1], dtype)[array.offset :][: len(array) + extra]


def is_empty(array: pa.Array) -> bool:
    """Whether a string array holds no text."""
    offsets = _values(array, np.int32, extra=1)
    return bool(offsets[0] == offsets[-1])


class Columns(Block):
    """Rows as one array for each column's index, and the plan's numbers if they are plain."""

    def __init__(self, arrays: dict[int, pa.Array], numbers: Floats | None, lines: Ints) -> None:
        self.lines = lines
        self._arrays, self._numbers = arrays, numbers

    def cells(self, column: Column) -> list[Any]:
        return as_cells(self._arrays[column.index])

    def numbers(self) -> Floats | None:
        return self._numbers

    def coded(self, column: Column) -> tuple[list[Any], Ints]:
        array = self._arrays[column.index]
        if not pa.types.is_dictionary(array.type) and not pa.types.is_nested(array.type):
            array = array.dictionary_encode(null_encoding="encode")
        if array.null_count or getattr(array.type, "index_type", None) != pa.int32():
            return super().coded(column)
        return as_cells(array.dictionary), _values(array.indices, np.int32).astype(np.int64)

    def event_times(self, columns: Sequence[Column], times: Times) -> Ints:
        array, *others = (self._arrays[column.index] for column in columns)
        if others and all(part.type == pa.string() for part in (array, *others)):
            from pyarrow import compute

            array, others = compute.binary_join_element_wise(array, *others, " "), []
        if others or array.null_count:
            return super().event_times(columns, times)
        if array.type == pa.string():
            offsets = _values(array, np.int32, extra=1).astype(np.int64)
            text = np.frombuffer(array.buffers()[2], np.uint8)
            return times.read_texts(text, offsets[:-1], offsets[1:])
        if pa.types.is_timestamp(array.type):
            ticks, rate = _values(array, np.int64), _TICKS_A_SECOND[array.type.unit]
            ms = ticks * 1000 if rate == 1 else ticks // (rate // 1000)
            return np.where((ms >= EARLIEST_MS) & (ms <= LATEST_MS), ms, UNREAD)
        if array.type in (pa.int64(), pa.float64()):
            dtype = np.int64 if array.type == pa.int64() else np.float64
            return times.read_numbers(_values(array, dtype))
        return super().event_times(columns, times)


def as_cells(array: pa.Array) -> list[Any]:
    if pa.types.is_timestamp(array.type) and array.type.unit == "ns":  # which no datetime holds
        array = array.cast(pa.timestamp("us", array.type.tz), safe=False)
    if pa.types.is_decimal(array.type):  # through text, for the nearest float64
        array = array.cast(pa.string()).cast(pa.float64())
    cells: list[Any] = array.to_pylist()
    return cells
