"""Arrays that grow."""

import math
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

_Scalar = TypeVar("_Scalar", bound=np.generic)


def lengthened(table: NDArray[_Scalar], rows: int) -> NDArray[_Scalar]:
    """The table with zero rows added, up to `rows`."""
    longer = np.zeros((rows, *table.shape[1:]), dtype=table.dtype)
    longer[: len(table)] = table
    return longer


def row_bytes(*tables: NDArray[Any]) -> int:
    """The size of one row of each table, even of those that have none yet."""
    return sum(table.itemsize * math.prod(table.shape[1:]) for table in tables)
