"""What a scanner finds. Kernels import this, so it imports nothing that often changes."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner

MAX_BATCH_ROWS = 250_000
FULL = -1
UNSURE = np.inf
"""A value that only the careful reader can judge."""


class Found(NamedTuple):
    """Rows, each one's record, and for each label and row its span in the text.

    A label is a field that is not read as a feature: a key, a time or a series. An absent one ends
    at 0. The spans have room for one more than the rows.
    """

    rows: Floats
    records: Ints
    starts: Ints
    ends: Ints

    @staticmethod
    def room(rows: int, columns: int, labels: int) -> "Found":
        starts, ends = np.zeros((2, labels, rows + 1), np.int64)
        return Found(np.empty((rows, columns)), np.empty(rows, np.int64), starts, ends)


@inner
def begin_row(found: Found, row: int) -> None:
    for column in range(found.rows.shape[1]):
        found.rows[np.uint64(row), column] = np.nan
    for label in range(len(found.ends)):
        found.ends[label, np.uint64(row)] = 0
