"""Growing, sorting and gathering arrays."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Floats, Ints, kernel

_Scalar = TypeVar("_Scalar", bound=np.generic)
_CACHE_LINE = 64


def lengthened(table: NDArray[_Scalar], rows: int) -> NDArray[_Scalar]:
    """The table with zero rows added, up to `rows`. It starts a cache line, for SIMD."""
    memory = np.zeros(rows * row_bytes(table) + _CACHE_LINE, np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    longer: NDArray[_Scalar] = np.ndarray((rows, *table.shape[1:]), table.dtype, memory, start)
    longer[: len(table)] = table
    return longer


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    """The arrays end to end, with no copy if there is only one."""
    return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=parts[0].dtype)


def row_bytes(*tables: NDArray[Any]) -> int:
    """The size of one row of each table, even of those that have none yet."""
    return sum(table.itemsize * math.prod(table.shape[1:]) for table in tables)


@kernel
def by_stream(streams: Ints, stream_count: int) -> tuple[Ints, Ints]:
    """Counting sort: the stable order by stream, and where each stream starts in it."""
    starts = np.zeros(stream_count + 1, dtype=np.int64)
    for stream in streams:
        starts[stream + 1] += 1
    for stream in range(stream_count):
        starts[stream + 1] += starts[stream]
    filled, order = starts.copy(), np.empty(len(streams), dtype=np.int64)
    for i in range(len(streams)):
        order[filled[streams[i]]] = i
        filled[streams[i]] += 1
    return order, starts


@kernel
def gather(values: Floats, starts: Ints, sizes: Ints) -> Floats:
    """These stretches of the values, end to end."""
    gathered, at = np.empty(sizes.sum()), 0
    for i in range(len(starts)):
        for j in range(starts[i], starts[i] + sizes[i]):
            gathered[at] = values[j]
            at += 1
    return gathered
