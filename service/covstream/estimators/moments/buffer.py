"""The row buffer: a stream's first rows, kept as they are while that takes less room than blocks.

The rows fill pool entries, after each one's first value, in the places of the closed blocks.
"""

from covstream.estimators.moments.blocks import block_length
from covstream.estimators.pool import give_back, held
from covstream.kernels.jit import Floats, Ints, inner
from covstream.kernels.lanes import LANES, copy_values, prefetch
from covstream.stats.bounds import FEWEST_ROWS
from covstream.stats.summary import summary_size


@inner
def rows_per_entry(p: int) -> int:
    """How many rows fit in the room of one summary."""
    return (summary_size(p) - 1) // p


@inner
def buffer_capacity(p: int, blocks: int) -> int:
    """Too few rows for bounds, or none where blocks are as small."""
    return FEWEST_ROWS - 1 if rows_per_entry(p) > block_length(0.0, blocks) else 0


@inner
def append_rows(pool: Floats, free: Ints, blocks: Ints, buffered: int, rows: Floats) -> None:
    """Add rows after the `buffered` that a stream has."""
    p = rows.shape[1]
    for i in range(len(rows)):
        place, line = divmod(buffered + i, rows_per_entry(p))
        entry = pool[held(pool, free, blocks, 1 + place)]
        copy_values(entry[1 + line * p : 1 + (line + 1) * p], rows[i])


@inner
def fetch_next(pool: Floats, blocks: Ints, buffered: int, p: int) -> None:
    """Start bringing what `append_rows` will write next into the cache."""
    place, line = divmod(buffered, rows_per_entry(p))
    start = blocks[1 + place] * pool.shape[1]
    for at in range(0, p + LANES, LANES):
        prefetch(pool, start + 1 + line * p + at)


@inner
def read_buffer(pool: Floats, blocks: Ints, rows: Floats) -> None:
    """Fill `rows` with a stream's buffered rows."""
    p = rows.shape[1]
    for i in range(len(rows)):
        place, line = divmod(i, rows_per_entry(p))
        copy_values(rows[i], pool[blocks[1 + place], 1 + line * p :])


@inner
def drop_buffer(free: Ints, blocks: Ints) -> None:
    for place in range(len(blocks)):
        give_back(free, blocks[place])
        blocks[place] = 0
