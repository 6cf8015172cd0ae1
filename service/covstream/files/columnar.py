"""Blocks whose columns are Arrow arrays, as those of a Parquet file are.

Arrays reach NumPy through their buffers, as pyarrow's own conversions import pandas if it is there.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from covstream.decode.times.parser import EARLIEST_MS, LATEST_MS, UNREAD, Times
from covstream.files.table import Block, Column
from covstream.kernels.jit import Floats, Ints

_TICKS_A_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_LONGEST_TIME = 1000


def as_matrix(arrays: Sequence[pa.Array]) -> Floats:
    """Arrays of float64 side by side, with NaN for null."""
    batch = pa.RecordBatch.from_arrays(arrays, [""] * len(arrays))
    return np.asarray(batch.to_tensor(null_to_nan=True))


def _values(array: pa.Array, dtype: type, extra: int = 0) -> Any:
    return np.frombuffer(array.buffers()[1], dtype)[array.offset :][: len(array) + extra]


class Columns(Block):
    """Rows as one array for each column's index, and the plan's numbers if they are plain."""

    def __init__(self, arrays: dict[int, pa.Array], numbers: Floats | None, lines: Ints) -> None:
        self.lines = lines
        self._arrays, self._numbers = arrays, numbers

    def _cells(self, column: Column) -> list[Any]:
        return as_cells(self._arrays[column.index])

    def numbers(self) -> Floats | None:
        return self._numbers

    def coded(self, column: Column) -> tuple[list[Any], Ints]:
        if column.constant is None:
            with suppress(pa.ArrowNotImplementedError):  # as for a UUID
                return _coded(self._arrays[column.index].dictionary_encode())
        return super().coded(column)

    def event_times(self, columns: Sequence[Column], times: Times) -> Ints:
        if any(column.constant is not None for column in columns):
            return super().event_times(columns, times)
        array, *others = (_spelt_out(self._arrays[column.index]) for column in columns)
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
            ms = np.where((ms >= EARLIEST_MS) & (ms <= LATEST_MS), ms, UNREAD)
            return ms if array.type.tz else times.from_wall(ms)
        if array.type in (pa.int64(), pa.float64()):
            dtype = np.int64 if array.type == pa.int64() else np.float64
            return times.read_numbers(_values(array, dtype))
        return super().event_times(columns, times)


def _spelt_out(array: pa.Array) -> pa.Array:
    """A column of times in a form that is read in bulk."""
    if pa.types.is_date(array.type):
        return array.cast(pa.string())
    if pa.types.is_dictionary(array.type) and array.type.value_type == pa.string():
        sizes = np.diff(_values(array.dictionary, np.int32, extra=1))
        if sizes.max(initial=0) <= _LONGEST_TIME:  # or each row would have a copy of a long text
            return array.dictionary_decode()
    return array


def _coded(array: pa.DictionaryArray) -> tuple[list[Any], Ints]:
    indices = array.indices
    if indices.type == pa.int32() and not indices.null_count:
        cells, codes = array.dictionary, _values(indices, np.int32).astype(np.int64)
        if len(cells) <= len(codes):
            return as_cells(cells), codes
    # The dictionary may be that of many batches.
    used = indices.dictionary_encode(null_encoding="encode")
    codes = _values(used.indices, np.int32).astype(np.int64)
    return as_cells(array.dictionary.take(used.dictionary)), codes


def _as_text(times: pa.Array) -> pa.Array:
    try:
        return times.cast(pa.string())
    except pa.ArrowInvalid:  # its zone is not known here
        return times.cast(pa.timestamp(times.type.unit, "+00:00")).cast(pa.string())


def as_cells(array: pa.Array) -> list[Any]:
    """Times come as text, which has room for any year."""
    if pa.types.is_dictionary(array.type):
        distinct, codes = _coded(array)
        return [distinct[code] for code in codes.tolist()]
    if pa.types.is_temporal(array.type):
        array = _as_text(array)
    if pa.types.is_decimal(array.type):  # through text, for the nearest float64
        array = array.cast(pa.string()).cast(pa.float64())
    cells: list[Any] = array.to_pylist()
    return cells
