"""The loops that take the library's estimators over an array of rows."""

from covstream.kernels.jit import Floats, inplace
from covstream.kernels.lanes import copy_values
from covstream.stats.summary import BLOCK_ROWS, Workspace, add_row, add_rows, merge


@inplace
def add_each_row(summary: Floats, settled: Floats, rows: Floats, gap: Floats) -> None:
    """Welford's update for every row.

    Rounding error grows with the number of terms in one sum, so now and then the comoment is
    moved into `settled`. The true comoment is the sum of the two.
    """
    recent = summary[len(summary) - len(settled) :]
    for i in range(len(rows)):
        add_row(summary, rows[i], gap)
        if int(summary[0]) % BLOCK_ROWS == 0:
            for j in range(len(settled)):
                settled[j] += recent[j]
                recent[j] = 0.0


@inplace
def add_to_tree(levels: Floats, rows: Floats, block_size: int, work: Workspace) -> None:
    """Add rows to a balanced merge tree, which is kept like the digits of a binary counter.

    `levels[0]` summarises the unfinished block; `levels[i]` is empty or holds 2**(i-1) blocks.
    There must be enough levels.
    """
    block = levels[0]
    start = 0
    while start < len(rows):
        stop = min(len(rows), start + block_size - int(block[0]))
        add_rows(block, rows[start:stop], work)
        start = stop
        if block[0] == block_size:
            level = 1
            while levels[level, 0] > 0:
                merge(block, levels[level], work.gap)
                levels[level].fill(0.0)
                level += 1
            copy_values(levels[level], block)
            block.fill(0.0)
