"""A stream kept as consecutive blocks.

A stream's `blocks` are pool ids: first its open block, which new rows join, then its closed blocks
from oldest to newest, then zeros. Rounding error grows with the number of additions to one summary,
so a block closes after about sqrt(n) rows.
"""

import math

import numpy as np

from covstream.estimators.pool import fetch, give_back
from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.stats.bounds import FEWEST_ROWS
from covstream.stats.summary import merge

_u = np.uint64


@inner
def block_length(n: float, capacity: int) -> int:
    """The size at which the open block of a stream of n rows closes."""
    smallest = math.ceil(1.6 * FEWEST_ROWS / capacity)
    return max(smallest, int(min(math.sqrt(n), n / capacity)))


@inner
def is_full(rows: float, n: float, capacity: int) -> bool:
    """Whether `rows >= block_length(n, capacity)`, with no root or quotient of n to wait for."""
    return rows >= block_length(0.0, capacity) and (rows + 1) * max(rows + 1, capacity) > n


@inplace
def close_block(pool: Floats, free: Ints, blocks: Ints, sizes: Floats, gap: Floats) -> None:
    """Close the open block. If that makes one too many, merge the lightest two neighbours."""
    last = len(blocks) - 1
    while last > 1 and blocks[_u(last - 1)] == 0:
        last -= 1
    blocks[last], sizes[last], blocks[0] = blocks[0], pool[blocks[0], 0], 0
    if last < len(blocks) - 1:
        return
    lightest, least = 1, np.inf
    for i in range(1, last):
        rows = sizes[_u(i)] + sizes[_u(i + 1)]
        if rows < least:
            lightest, least = i, rows
    for i in lightest, lightest + 1:
        fetch(pool, blocks[i])
    kept, merged = blocks[lightest], blocks[lightest + 1]
    for i in range(lightest + 1, last):
        blocks[_u(i)], sizes[_u(i)] = blocks[_u(i + 1)], sizes[_u(i + 1)]
    blocks[last], sizes[lightest] = 0, least
    merge(pool[kept], pool[merged], gap)
    give_back(free, merged)
