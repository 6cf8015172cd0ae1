"""Pair summaries: for each entry of a packed triangle, a summary of its two features.

They are the last `PAIR` columns of an array with a row for each entry. Each is centred on its own
rows, so no value of a row that lacks one of the two features can cost it a digit.
"""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, inner, inplace
from covstream.kernels.lanes import LANES, load, multiply_add, spread, store
from covstream.stats.selection import Selection
from covstream.stats.summary import BLOCK_ROWS, diagonal

PAIR = 8
"""The length of a summary of two features."""
SWAP = Selection(2, [1, 0])
_u = np.uint64


class Scratch(NamedTuple):
    """A block's values with 0 for a gap, its 0/1 mask, and each part of LANES pairs' summaries."""

    values: Floats
    present: Floats
    lanes: Floats

    @staticmethod
    def of(p: int) -> "Scratch":
        values, present = np.zeros((2, BLOCK_ROWS, p + LANES))  # whole vectors are read
        return Scratch(values, present, np.zeros((PAIR, LANES)))


@inner
def _merge(
    row: Floats, n: float, x: float, y: float, dx: float, dy: float, xx: float, xy: float, yy: float
) -> None:
    """CGL-merge in a summary, given as its n, anchors, offsets and comoment."""
    a = row[len(row) - PAIR :]
    if a[0] == 0:
        a[0], a[1], a[2], a[3], a[4], a[5], a[6], a[7] = n, x, y, dx, dy, xx, xy, yy
        return
    share = n / (a[0] + n)
    weight, gap_x, gap_y = a[0] * share, (x - a[1]) + (dx - a[3]), (y - a[2]) + (dy - a[4])
    a[0] += n
    a[3] += gap_x * share
    a[4] += gap_y * share
    a[5] += xx + weight * gap_x * gap_x
    a[6] += xy + weight * gap_x * gap_y
    a[7] += yy + weight * gap_y * gap_y


@inner
def _summarise(scratch: Scratch, count: int, k: int, j: int) -> None:
    """Set `lanes` to the summaries of feature k with each of the features from j on."""
    values, present, lanes = scratch
    width, zero, one = values.shape[1], spread(0.0), spread(1.0)
    n = x = y = dx = dy = xx = xy = yy = zero
    for i in range(count):  # a pair's last row is its anchor
        both = spread(present[_u(i), _u(k)]) * load(present, i * width + j, 0, LANES)
        x = multiply_add(one - both, x, both * spread(values[_u(i), _u(k)]))
        y = multiply_add(one - both, y, both * load(values, i * width + j, 0, LANES))
        n = n + both
    for i in range(count):
        both = spread(present[_u(i), _u(k)]) * load(present, i * width + j, 0, LANES)
        dx = multiply_add(both, spread(values[_u(i), _u(k)]) - x, dx)
        dy = multiply_add(both, load(values, i * width + j, 0, LANES) - y, dy)
    dx, dy = dx / n, dy / n
    for i in range(count):
        both = spread(present[_u(i), _u(k)]) * load(present, i * width + j, 0, LANES)
        centred_x = both * ((spread(values[_u(i), _u(k)]) - x) - dx)
        centred_y = both * ((load(values, i * width + j, 0, LANES) - y) - dy)
        xx = multiply_add(centred_x, centred_x, xx)
        xy = multiply_add(centred_x, centred_y, xy)
        yy = multiply_add(centred_y, centred_y, yy)
    for part, lane in enumerate((n, x, y, dx, dy, xx, xy, yy)):
        store(lanes, part * LANES, 0, LANES, lane)


@inner
def _add_row(pairs: Floats, row: Floats) -> None:
    """Welford's update: a row is a summary with no spread."""
    entry = 0
    for k in range(len(row)):
        for j in range(k, len(row)):
            x, y = row[_u(k)], row[_u(j)]
            if not (math.isnan(x) or math.isnan(y)):
                _merge(pairs[_u(entry)], 1.0, x, y, 0.0, 0.0, 0.0, 0.0, 0.0)
            entry += 1


@inplace
def add_rows_to_pairs(pairs: Floats, rows: Floats, scratch: Scratch) -> None:
    """Add each row to the pairs that it has."""
    if len(rows) == 1:
        _add_row(pairs, rows[0])
        return
    p, s = rows.shape[1], scratch.lanes
    for start in range(0, len(rows), BLOCK_ROWS):
        count, entry = min(BLOCK_ROWS, len(rows) - start), 0
        for i in range(count):
            row, values, present = rows[start + i], scratch.values[i], scratch.present[i]
            for k in range(p):
                present[k] = not math.isnan(row[k])
                values[k] = row[k] if present[k] else 0.0
        for k in range(p):
            for j in range(k, p, LANES):
                _summarise(scratch, count, k, j)
                for i in range(min(LANES, p - j)):
                    if s[0, i]:
                        means = s[1, i], s[2, i], s[3, i], s[4, i]
                        _merge(pairs[_u(entry)], s[0, i], *means, s[5, i], s[6, i], s[7, i])
                    entry += 1


@inplace
def add_summary_to_pairs(pairs: Floats, summary: Floats, p: int) -> None:
    """Add a summary of p features to the pairs that it has."""
    anchor, offset, comoment, entry = summary[1:], summary[1 + p :], summary[1 + 2 * p :], 0
    for k in range(p):
        for j in range(k, p):
            if summary[0] and not math.isnan(anchor[k] + anchor[j]):
                means = anchor[k], anchor[j], offset[k], offset[j]
                xx, yy = comoment[diagonal(k, p)], comoment[diagonal(j, p)]
                _merge(pairs[_u(entry)], summary[0], *means, xx, comoment[entry], yy)
            entry += 1


def select_pairs(pairs: Floats, selection: Selection) -> Floats:
    """Of an array whose last two axes are pair summaries. Those of added features are empty."""
    chosen = selection.of_entries(pairs, -2)
    chosen[..., selection.swapped, :] = SWAP.of_summaries(chosen[..., selection.swapped, :])
    return chosen
