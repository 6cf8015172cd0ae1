"""A sample's summary, with the Welford update and the Chan-Golub-LeVeque (CGL) merge.

A summary of p features is one float64 vector:

    n | anchor (p) | offset (p) | comoment (upper triangle, row by row)

The mean is anchor + offset, kept apart so that it is not rounded at the scale of the data's
shift. The comoment is the sum of the centred rows' outer products. All zeros is the empty summary.
"""

import numpy as np

from covstream.stats.jit import Floats, kernel, kernel_of_sums

BLOCK_ROWS = 256
_TILE = 4
_FEWEST_BLOCK_ROWS = 8
_u = np.uint64  # unsigned indices spare Numba its check for negative ones, so loops vectorise


@kernel
def summary_size(p: int) -> int:
    """The length of a summary of p features."""
    return 1 + 2 * p + p * (p + 1) // 2


@kernel
def copy_values(target: Floats, source: Floats) -> None:
    """`target[:] = source`, which Numba compiles and runs far more slowly."""
    for i in range(len(target)):
        target[i] = source[i]


@kernel
def add_outer(triangle: Floats, vector: Floats, weight: float) -> None:
    """Add `weight` times the outer product of `vector` to a packed triangle."""
    p = len(vector)
    at = 0
    for k in range(p):
        scaled = vector[k] * weight
        for j in range(p - k):
            triangle[_u(at + j)] += scaled * vector[_u(k + j)]
        at += p - k


@kernel
def mean_gap(a: Floats, b: Floats, gap: Floats) -> None:
    """Set `gap` to b's mean less a's."""
    p = len(gap)
    for k in range(p):
        anchor, offset = _u(1 + k), _u(1 + p + k)
        gap[k] = (b[anchor] - a[anchor]) + (b[offset] - a[offset])


@kernel
def _move_mean(target: Floats, base: Floats, gap: Floats, share: float) -> None:
    """Set target's mean to base's plus `share` of `gap`, and move the anchor up to it."""
    p = len(gap)
    for k in range(p):
        anchor = base[_u(1 + k)]
        offset = base[_u(1 + p + k)] + gap[k] * share
        mean = anchor + offset
        taken = mean - anchor
        target[_u(1 + k)] = mean
        target[_u(1 + p + k)] = (anchor - (mean - taken)) + (offset - taken)


@kernel
def add_row(summary: Floats, row: Floats, gap: Floats) -> None:
    """Welford's update, on the row less the anchor. `gap` is scratch space of length p."""
    p = len(gap)
    n = summary[0] + 1
    summary[0] = n
    if n == 1:
        copy_values(summary[1 : 1 + p], row)
        return
    for k in range(p):
        gap[k] = (row[k] - summary[_u(1 + k)]) - summary[_u(1 + p + k)]
    _move_mean(summary, summary, gap, 1 / n)
    add_outer(summary[1 + 2 * p :], gap, (n - 1) / n)


@kernel
def merge(a: Floats, b: Floats, gap: Floats) -> None:
    """CGL-merge summary b into a. `gap` is scratch space of length p."""
    na, nb = a[0], b[0]
    if nb == 0:
        return
    if na == 0:
        copy_values(a, b)
        return
    n = na + nb
    mean_gap(a, b, gap)
    # Starting from the heavier side keeps the step, and so its rounding, small.
    if na >= nb:
        _move_mean(a, a, gap, nb / n)
    else:
        _move_mean(a, b, gap, -na / n)
    a[0] = n
    first = 1 + 2 * len(gap)
    triangle, other = a[first:], b[first:]
    for i in range(len(triangle)):
        triangle[i] += other[i]
    add_outer(triangle, gap, na * nb / n)


@kernel_of_sums
def _total(values: Floats) -> float:
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total


@kernel_of_sums
def _products(columns: Floats, count: int, p: int, triangle: Floats) -> None:
    """Set `triangle` to the inner products of the columns, a tile at a time in registers."""
    for k in range(0, p, _TILE):
        for j in range(k, p, _TILE):
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = 0.0
            s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = 0.0
            for i in range(count):
                a0, a1, a2, a3 = (
                    columns[k, i],
                    columns[k + 1, i],
                    columns[k + 2, i],
                    columns[k + 3, i],
                )
                b0, b1, b2, b3 = (
                    columns[j, i],
                    columns[j + 1, i],
                    columns[j + 2, i],
                    columns[j + 3, i],
                )
                s00, s01, s02, s03 = s00 + a0 * b0, s01 + a0 * b1, s02 + a0 * b2, s03 + a0 * b3
                s10, s11, s12, s13 = s10 + a1 * b0, s11 + a1 * b1, s12 + a1 * b2, s13 + a1 * b3
                s20, s21, s22, s23 = s20 + a2 * b0, s21 + a2 * b1, s22 + a2 * b2, s23 + a2 * b3
                s30, s31, s32, s33 = s30 + a3 * b0, s31 + a3 * b1, s32 + a3 * b2, s33 + a3 * b3
            tile = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
            for row in range(k, min(k + _TILE, p)):
                start = row * p - row * (row + 1) // 2
                for column in range(max(j, row), min(j + _TILE, p)):
                    triangle[_u(start + column)] = tile[(row - k) * _TILE + column - j]


@kernel
def workspace(p: int) -> tuple[Floats, Floats, Floats]:
    """Scratch space for `add_rows`: a block's columns, a summary and a vector."""
    # The extra 8 keeps the columns from all falling in the same cache sets.
    columns = np.zeros((-(-p // _TILE) * _TILE, BLOCK_ROWS + 8))
    return columns, np.zeros(summary_size(p)), np.zeros(p)


@kernel
def _summarise_block(rows: Floats, columns: Floats, out: Floats) -> None:
    count, p = rows.shape
    out[0] = count
    for k in range(p):
        anchor = rows[0, k]
        column = columns[k, :count]
        for i in range(count):
            column[i] = rows[i, k] - anchor
        offset = _total(column) / count
        for i in range(count):
            column[i] -= offset
        out[1 + k] = anchor
        out[1 + p + k] = offset
    _products(columns, count, p, out[1 + 2 * p :])


@kernel
def add_rows(summary: Floats, rows: Floats, work: tuple[Floats, Floats, Floats]) -> None:
    """Add C-contiguous rows: a few by Welford's update, more as centred blocks that are merged."""
    columns, block, gap = work
    for start in range(0, len(rows), BLOCK_ROWS):
        part = rows[start : start + BLOCK_ROWS]
        if len(part) < _FEWEST_BLOCK_ROWS:
            for i in range(len(part)):
                add_row(summary, part[i], gap)
        else:
            _summarise_block(part, columns, block)
            merge(summary, block, gap)


def unpack_triangle(triangle: Floats, p: int) -> Floats:
    """The symmetric matrices of packed triangles (the last axis)."""
    index = np.empty((p, p), dtype=np.intp)
    upper = np.triu_indices(p)
    index[upper] = index.T[upper] = np.arange(len(upper[0]))
    return np.take(triangle, index, axis=-1)


def pack(n: float, anchor: Floats, offset: Floats, comoment: Floats) -> Floats:
    """A summary from its parts; only the comoment's upper triangle is read."""
    return np.concatenate([[float(n)], anchor, offset, comoment[np.triu_indices(len(anchor))]])


def unpack(summary: Floats, p: int) -> tuple[int, Floats, Floats, Floats]:
    """A summary's n, anchor, offset and full comoment matrix."""
    anchor, offset, triangle = np.split(summary[1:], [p, 2 * p])
    return int(summary[0]), anchor, offset, unpack_triangle(triangle, p)
