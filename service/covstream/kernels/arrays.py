"""Arrays that grow."""

from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

_Scalar = TypeVar("_Scalar", bound=np.generic)


def lengthened(table: NDArray[_Scalar], rows: int) -> NDArray[_Scalar]:
    """The table with zero rows added, up to `rows`."""
    longer = np.zeros((rows, *table.shape[1:]), dtype=table.dtype)
    longer[: len(table)] = table
    return longer
