"""A pool of summaries, so that a stream takes only as many as it has filled.

Row 0 is never handed out: it stays the empty summary, and id 0 means none. `free[0]` counts the
free ids that follow it.
"""

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner
from covstream.kernels.lanes import LANES, prefetch

_MOST_FETCHED = 256
_MOVED_BYTES = 16 << 20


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


def grown(pool: Floats, free: Ints, more: int) -> tuple[Floats, Ints]:
    """A pool with `more` free summaries added. The old one is emptied, and must have no views."""
    spare, old = int(free[0]), len(pool)
    new = old + more
    larger = np.empty((new, pool.shape[1]))  # pages are not resident until they are taken
    # It shrinks as it is copied, or a large pool would take twice its memory for a moment.
    for start in reversed(range(0, old, _MOVED_BYTES // pool[0].nbytes)):
        larger[start : len(pool)] = pool[start:]
        pool.resize((start, larger.shape[1]), refcheck=False)
    stack = np.zeros(new, dtype=np.int64)
    stack[0] = spare + new - old
    stack[1 : stack[0] + 1] = np.concatenate([np.arange(new - 1, old - 1, -1), free[1 : spare + 1]])
    return larger, stack
