"""A pool of summaries, so that a stream takes only as many as it has filled.

Row 0 is never handed out: it stays the empty summary, and id 0 means none. `free[0]` counts the
free ids that follow it.
"""

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints, inner
from covstream.kernels.lanes import LANES, prefetch

_MOST_FETCHED = 256
_MOVED_BYTES = 16 << 20
_LONGEST_STRIDE = 1 << 30  # bytes of address space


@inner
def held(pool: Floats, free: Ints, ids: Ints, place: int) -> int:
    """The id at `ids[place]`, which gets an empty summary if it has none. One must be free."""
    if ids[place] == 0:
        ids[place] = free[free[0]]
        free[0] -= 1
        pool[ids[place]].fill(0.0)
    return int(ids[place])


@inner
def give_back(free: Ints, taken: int) -> None:
    """Free a summary, unless it is none."""
    if taken:
        free[0] += 1
        free[free[0]] = taken


@inner
def fetch(table: Floats | Ints, row: int) -> None:
    """Start bringing a row of a table, or the start of a long one, into the cache."""
    width = table.shape[1]
    for at in range(0, min(width + LANES - 1, _MOST_FETCHED), LANES):
        prefetch(table, row * width + at)


class Pool:
    """`rows` and `free` are what the kernels take. They change when the pool grows."""

    def __init__(self, size: int) -> None:
        self.rows, self.free = np.zeros((1, size)), np.zeros(1, np.int64)

    @property
    def nbytes(self) -> int:
        """The memory of the summaries in use."""
        return int(len(self.rows) - 1 - self.free[0]) * self.row_bytes

    @property
    def row_bytes(self) -> int:
        return int(self.rows[0].nbytes + self.free.itemsize)

    def put(self, summaries: Floats) -> Ints:
        """Store these summaries, and return their ids. Enough must be free."""
        self.free[0] -= len(summaries)
        ids = self.free[self.free[0] + 1 :][: len(summaries)].copy()
        self.rows[ids] = summaries
        return ids

    def release(self, ids: Ints) -> None:
        """Free these summaries, and set their ids to none."""
        for taken in ids[ids > 0].tolist():
            give_back(self.free, taken)
        ids[:] = 0

    def reserve(self, wanted: int, in_the_end: int) -> None:
        """See that so many are free. Growing copies the pool, so it goes for its final size."""
        if self.free[0] < wanted:
            old = len(self.rows)
            self._grow(max(wanted, old, min(in_the_end - old, _LONGEST_STRIDE // self.row_bytes)))

    def _grow(self, more: int) -> None:
        pool, spare, old = self.rows, int(self.free[0]), len(self.rows)
        step = max(1, _MOVED_BYTES // self.row_bytes)
        self.rows = np.empty((old + more, pool.shape[1]))  # pages are not resident until taken
        # It shrinks as it is copied, or a large pool would take twice its memory for a moment.
        for start in reversed(range(0, old, step)):
            self.rows[start : len(pool)] = pool[start:]
            pool.resize((start, pool.shape[1]), refcheck=False)
        free = np.append(np.arange(old + more - 1, old - 1, -1), self.free[1 : spare + 1])
        self.free = lengthened(np.append(len(free), free), old + more)
