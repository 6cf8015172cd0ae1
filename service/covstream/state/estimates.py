"""Turns the state of streams into means, covariances, correlations and bounds."""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace, kernel
from covstream.state.blocks import FEWEST_ROWS, conformal_radius, merge_all
from covstream.state.buffer import read_buffer
from covstream.state.pool import fetch
from covstream.stats.summary import Workspace, add_rows, diagonal, workspace

COVARIANCE, CORRELATION, LOWER, UPPER = range(4)


class Estimates(NamedTuple):
    """For each stream: n, the mean, and four packed triangles. NaN marks what is undefined."""

    n: Floats
    mean: Floats
    triangles: Floats


@kernel
def set_bounds(triangles: Floats, radius: Floats, p: int) -> None:
    """Set LOWER and UPPER from a radius. No variance is bounded below 0."""
    for at in range(len(radius)):
        triangles[LOWER, at] = triangles[COVARIANCE, at] - radius[at]
        triangles[UPPER, at] = triangles[COVARIANCE, at] + radius[at]
    for k in range(p):
        triangles[LOWER, diagonal(k, p)] = max(triangles[LOWER, diagonal(k, p)], 0.0)


@inner
def _set_moments(total: Floats, covariance: Floats, correlation: Floats, sigma: Floats) -> None:
    p = len(sigma)
    comoment, divisor = total[1 + 2 * p :], total[0] - 1
    for at in range(len(covariance)):
        covariance[at] = comoment[at] / divisor
    for k in range(p):
        sigma[k] = math.sqrt(covariance[diagonal(k, p)])
    at = 0
    for k in range(p):
        for j in range(k, p):
            scale = sigma[k] * sigma[j]
            if scale > 0:
                correlation[at] = 1.0 if j == k else min(1.0, max(-1.0, covariance[at] / scale))
            at += 1


@inplace
def _merge_blocks(pool: Floats, ids: Ints, totals: Floats, moments: Floats, gap: Floats) -> None:
    for i in range(len(ids)):
        for j in ids[i]:
            if j:
                fetch(pool, j)
        merge_all(pool, ids[i], totals[i], gap)
        if totals[i, 0] >= 2:
            _set_moments(totals[i], moments[i, COVARIANCE], moments[i, CORRELATION], gap)


@inplace
def _sum_buffers(pool: Floats, ids: Ints, buffered: Ints, totals: Floats, work: Workspace) -> None:
    for i in range(len(ids)):
        rows = work.rows[: buffered[i]]
        read_buffer(pool, ids[i], rows)
        add_rows(totals[i], rows, work)


@kernel
def _bound(pool: Floats, ids: Ints, totals: Floats, alpha: float, out: Floats, gap: Floats) -> None:
    for i in range(len(ids)):
        radius = conformal_radius(pool, ids[i], totals[i], alpha, gap)
        if len(radius):
            set_bounds(out[i], radius, len(gap))


def estimate(pool: Floats, ids: Ints, buffered: Ints, p: int, alpha: float | None) -> Estimates:
    """The estimates of the merge of each row of `ids`, with its summaries as calibration blocks.

    Where `buffered` is not 0, the ids hold that many rows instead.
    """
    totals, gap = np.zeros((len(ids), pool.shape[1])), np.empty(p)
    triangles = np.full((len(ids), 4, p * (p + 1) // 2), np.nan)
    if buffered.any():
        _sum_buffers(pool, ids, buffered, totals, workspace(p, FEWEST_ROWS))
        ids = np.where(buffered[:, np.newaxis], 0, ids)
    _merge_blocks(pool, ids, totals, triangles, gap)
    if alpha and (totals[:, 0] >= FEWEST_ROWS).any():
        _bound(pool, ids, totals, alpha, triangles, gap)
    return Estimates(totals[:, 0], totals[:, 1 : 1 + p] + totals[:, 1 + p : 1 + 2 * p], triangles)
