"""A sample's summary, with the Welford update and the Chan-Golub-LeVeque (CGL) merge.

A summary of p features is one float64 vector:

    n | anchor (p) | offset (p) | comoment (upper triangle, row by row)

The mean is anchor + offset, kept apart so that it is not rounded at the scale of the data's
shift. The comoment is the sum of the centred rows' outer products. All zeros is the empty summary.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.kernels.lanes import LANES, copy_values, load, multiply_add, spread, store

BLOCK_ROWS = 256
_u = np.uint64  # unsigned indices spare Numba its check for negative ones, so loops vectorise


class Workspace(NamedTuple):
    """Scratch space: a centred block, its n and mean, a vector, and room for a caller's rows."""

    centred: Floats
    head: Floats
    gap: Floats
    rows: Floats


@inner
def summary_size(p: int) -> int:
    """The length of a summary of p features."""
    return 1 + 2 * p + p * (p + 1) // 2


@inner
def diagonal(k: int, p: int) -> int:
    """Where entry (k, k) lies in a packed triangle."""
    return k * p - (k * (k - 1) >> 1)


def diagonals(p: int) -> Ints:
    """Where each of the entries (k, k) lies."""
    k = np.arange(p)
    return k * p - k * (k - 1) // 2


@inner
def _add_to_row(triangle: Floats, p: int, k: int, j: int, values: Any) -> None:
    """Add lanes to row k from column j on, leaving out what is not in the triangle."""
    at = diagonal(k, p) + j - k
    store(triangle, at, k - j, p - j, load(triangle, at, k - j, p - j) + values)


@inner
def add_outer(triangle: Floats, vector: Floats, weight: float) -> None:
    """Add `weight` times the outer product of `vector` to a packed triangle."""
    p = len(vector)
    for j in range(0, p, LANES):
        values = load(vector, j, 0, p - j)
        for k in range(min(j + LANES, p)):
            _add_to_row(triangle, p, k, j, spread(vector[k] * weight) * values)


@inner
def mean_gap(a: Floats, b: Floats, gap: Floats) -> None:
    """Set `gap` to b's mean less a's."""
    p = len(gap)
    for k in range(0, p, LANES):
        anchors = load(b, 1 + k, 0, p - k) - load(a, 1 + k, 0, p - k)
        offsets = load(b, 1 + p + k, 0, p - k) - load(a, 1 + p + k, 0, p - k)
        store(gap, k, 0, p - k, anchors + offsets)


@inner
def _move_mean(target: Floats, base: Floats, gap: Floats, share: float) -> None:
    """Set target's mean to base's plus `share` of `gap`, and move the anchor up to it."""
    p = len(gap)
    for k in range(0, p, LANES):
        anchor = load(base, 1 + k, 0, p - k)
        offset = load(base, 1 + p + k, 0, p - k) + load(gap, k, 0, p - k) * spread(share)
        mean = anchor + offset
        taken = mean - anchor
        store(target, 1 + k, 0, p - k, mean)
        store(target, 1 + p + k, 0, p - k, (anchor - (mean - taken)) + (offset - taken))


@inner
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


@inner
def _merge_means(a: Floats, b: Floats, gap: Floats) -> float:
    """Merge b's n and mean into a's. Returns the weight that `gap`'s outer product gets."""
    na, nb = a[0], b[0]
    a[0] = n = na + nb
    mean_gap(a, b, gap)
    # Starting from the heavier side keeps the step, and so its rounding, small.
    if na >= nb:
        _move_mean(a, a, gap, nb / n)
    else:
        _move_mean(a, b, gap, -na / n)
    return float(na * nb / n)


@inplace
def merge(a: Floats, b: Floats, gap: Floats) -> None:
    """CGL-merge summary b into a. `gap` is scratch space of length p."""
    if b[0] == 0:
        return
    if a[0] == 0:
        copy_values(a, b)
        return
    weight = _merge_means(a, b, gap)
    first = 1 + 2 * len(gap)
    triangle, other = a[first:], b[first:]
    for i in range(len(triangle)):
        triangle[i] += other[i]
    add_outer(triangle, gap, weight)


@inner
def _add_products(triangle: Floats, centred: Floats, count: int, p: int) -> None:
    """Add the outer products of the first `count` rows, four rows of the triangle at a time."""
    width = centred.shape[1]
    for k in range(0, p, 4):
        for j in range(k, p, LANES):
            s0 = s1 = s2 = s3 = spread(0.0)
            for i in range(count):
                values = load(centred, i * width + j, 0, LANES)
                s0 = multiply_add(spread(centred[_u(i), _u(k)]), values, s0)
                s1 = multiply_add(spread(centred[_u(i), _u(k + 1)]), values, s1)
                s2 = multiply_add(spread(centred[_u(i), _u(k + 2)]), values, s2)
                s3 = multiply_add(spread(centred[_u(i), _u(k + 3)]), values, s3)
            _add_to_row(triangle, p, k, j, s0)
            _add_to_row(triangle, p, k + 1, j, s1)
            _add_to_row(triangle, p, k + 2, j, s2)
            _add_to_row(triangle, p, k + 3, j, s3)


def workspace(p: int, rows: int = 0) -> Workspace:
    # Whole vectors are read past the last feature, and this keeps rows out of one cache set too.
    centred = np.zeros((BLOCK_ROWS + 1, -(-p // LANES) * LANES + LANES))
    return Workspace(centred, np.zeros(1 + 2 * p), np.zeros(p), np.empty((rows, p)))


@inner
def _centre(rows: Floats, start: int, count: int, centred: Floats, head: Floats) -> None:
    """Centre `count` rows on the first and then on their mean. `head` gets n and that mean."""
    p, width = rows.shape[1], centred.shape[1]
    head[0] = count
    for k in range(0, p, LANES):
        anchor, total = load(rows, start * p + k, 0, p - k), spread(0.0)
        for i in range(count):
            total = total + (load(rows, (start + i) * p + k, 0, p - k) - anchor)
        offset = total * spread(1 / count)
        for i in range(count):
            values = load(rows, (start + i) * p + k, 0, p - k)
            store(centred, i * width + k, 0, LANES, (values - anchor) - offset)
        store(head, 1 + k, 0, p - k, anchor)
        store(head, 1 + p + k, 0, p - k, offset)


@inner
def add_rows(summary: Floats, rows: Floats, work: Workspace) -> None:
    """Add C-contiguous rows: one by Welford's update, more as centred blocks that are merged."""
    centred, head, gap = work.centred, work.head, work.gap
    p = len(gap)
    if len(rows) == 1:
        add_row(summary, rows[0], gap)
        return
    for start in range(0, len(rows), BLOCK_ROWS):
        count = min(BLOCK_ROWS, len(rows) - start)
        _centre(rows, start, count, centred, head)
        if summary[0] == 0:
            copy_values(summary[: len(head)], head)
        else:
            # The merge's correction is one more outer product, so it joins the block as a row.
            weight = math.sqrt(_merge_means(summary, head, gap))
            for k in range(p):
                centred[_u(count), _u(k)] = gap[k] * weight
            count += 1
        _add_products(summary[1 + 2 * p :], centred, count, p)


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
