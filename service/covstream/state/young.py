"""The first rows of a stream, kept as they are: they take less room than its first blocks would.

They fill pool entries in the places of the stream's closed blocks. Such an entry is minus the
number of its rows, and then those rows.
"""

from covstream.kernels.jit import Floats, Ints, inner
from covstream.kernels.lanes import LANES, prefetch
from covstream.state.blocks import FEWEST_ROWS, tip_rows
from covstream.state.pool import give_back, take
from covstream.stats.summary import copy_values, summary_size


@inner
def rows_an_entry(p: int) -> int:
    """How many rows fit in the room of one summary."""
    return (summary_size(p) - 1) // p


@inner
def most_kept(p: int, blocks: int) -> int:
    """How many rows are kept at most: too few for bounds, or none where blocks are as small."""
    return FEWEST_ROWS - 1 if rows_an_entry(p) > tip_rows(0.0, blocks) else 0


@inner
def keep(pool: Floats, free: Ints, blocks: Ints, kept: int, rows: Floats) -> None:
    """Add rows to the `kept` that a stream has."""
    p = rows.shape[1]
    for i in range(len(rows)):
        place, line = divmod(kept + i, rows_an_entry(p))
        if line == 0:
            blocks[1 + place] = take(pool, free)
        entry = pool[blocks[1 + place]]
        entry[0] = -1 - line
        copy_values(entry[1 + line * p : 1 + (line + 1) * p], rows[i])


@inner
def fetch_next(pool: Floats, blocks: Ints, kept: int, p: int) -> None:
    """Start bringing what `keep` will write next into the cache."""
    place, line = divmod(kept, rows_an_entry(p))
    start = blocks[1 + place] * pool.shape[1]
    prefetch(pool, start)
    for at in range(0, p + LANES, LANES):
        prefetch(pool, start + 1 + line * p + at)


@inner
def read_kept(pool: Floats, blocks: Ints, rows: Floats) -> int:
    """Copy a stream's kept rows, if it has any, to `rows`, and return their number."""
    p, count = rows.shape[1], 0
    for i in blocks[1:]:
        if pool[i, 0] >= 0:
            break
        for line in range(int(-pool[i, 0])):
            copy_values(rows[count], pool[i, 1 + line * p :])
            count += 1
    return count


@inner
def drop_kept(free: Ints, blocks: Ints) -> None:
    """Leave a stream that has kept rows with nothing."""
    for place in range(len(blocks)):
        give_back(free, blocks[place])
        blocks[place] = 0
