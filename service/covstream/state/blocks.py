"""A stream kept as consecutive blocks, and the conformal radius that they give.

A stream's `blocks` are pool ids: first its open block, which new rows join, then its closed blocks
from oldest to newest, then zeros. Rounding error grows with the number of additions to one summary,
so a block closes after about sqrt(n) rows.
"""

import math

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace, kernel
from covstream.state.pool import fetch, give_back
from covstream.stats.summary import add_outer, diagonal, mean_gap, merge

FEWEST_ROWS = 100
"""A stream or window with fewer rows has no bounds."""
# The limits on a radius, in normal-theory radii. docs/bounds.md has the measurements behind them.
_NARROWEST, _WIDEST = 1.25, 1.42
_u = np.uint64


def blocks_for(alpha: float) -> int:
    """How many closed blocks to keep for miscoverage `alpha`.

    >>> blocks_for(0.2), blocks_for(0.05), blocks_for(0.01)
    (32, 32, 160)
    """
    return math.ceil(1.6 / min(alpha, 0.05) - 1e-9)


@inner
def block_length(n: float, capacity: int) -> int:
    """The size at which the open block of a stream of n rows closes."""
    smallest = math.ceil(1.6 * FEWEST_ROWS / capacity)
    return max(smallest, int(min(math.sqrt(n), n / capacity)))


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


@inner
def merge_all(pool: Floats, ids: Ints, total: Floats, gap: Floats) -> int:
    """Merge the summaries `ids` into `total`, and count those that are not none."""
    count = 0
    for i in ids:
        if i:
            merge(total, pool[i], gap)
            count += 1
    return count


@inner
def block_scores(block: Floats, total: Floats, scores: Floats, gap: Floats) -> None:
    """How far each entry of a block's second moment about the whole's mean is from the whole's.

    The distance is rescaled to the error that is expected of the whole.
    """
    rows, all_rows = block[0], total[0]
    first = 1 + 2 * len(gap)
    part, whole = block[first:], total[first:]
    per_row, per_all_rows = 1 / rows, 1 / all_rows
    for i in range(len(scores)):
        scores[i] = part[i] * per_row - whole[i] * per_all_rows
    mean_gap(total, block, gap)
    add_outer(scores, gap, 1.0)
    scale = math.sqrt(rows / max(all_rows - rows, 1.0))
    for i in range(len(scores)):
        scores[i] = abs(scores[i]) * scale


@inner
def _normal_radius(alpha: float) -> float:
    """The z with P(|N(0, 1)| > z) = alpha, by Newton's method."""
    z = 0.0
    for _ in range(12):
        z += (math.erfc(z / math.sqrt(2)) - alpha) * math.exp(z * z / 2) * math.sqrt(math.pi / 2)
    return z


@kernel
def conformal_radius(pool: Floats, ids: Ints, total: Floats, alpha: float, gap: Floats) -> Floats:
    """Each entry's ceil((m + 1)(1 - alpha))-th smallest score; empty if there are too few.

    A short block's error has heavier tails than the whole's, which puts a high quantile too far
    out and a low one too near. So the radius is held within limits set by the scores' root mean
    square, which carries over from block to whole whatever their distribution.
    """
    m = 0
    for i in ids:
        m += i != 0
    rank = max(1, math.ceil((m + 1) * (1 - alpha) - 1e-9))
    if m < max(rank, 2) or total[0] < FEWEST_ROWS:
        return np.empty(0)
    p = len(gap)
    size = len(total) - 1 - 2 * p
    scores, squares, largest = np.empty(size), np.zeros(size), np.zeros((m - rank + 1, size))
    weights = np.zeros(size)  # so that a score's square neither overflows nor underflows
    for k in range(p):
        gap[k] = 1 / math.sqrt(max(total[1 + 2 * p + diagonal(k, p)], 1e-300))
    add_outer(weights, gap, 1.0)
    for i in ids:
        if i:
            block_scores(pool[i], total, scores, gap)
            for j in range(size):
                squares[j] += (scores[j] * weights[j]) ** 2
            for place in range(len(largest)):  # insert into each entry's descending list
                kept = largest[place]
                for j in range(size):
                    kept[j], scores[j] = max(kept[j], scores[j]), min(kept[j], scores[j])
    radius: Floats = largest[-1]
    z = _normal_radius(alpha)
    for j in range(size):
        normal = z * math.sqrt(squares[j] / m) / weights[j]
        radius[j] = min(max(radius[j], _NARROWEST * normal), _WIDEST * normal)
    return radius
