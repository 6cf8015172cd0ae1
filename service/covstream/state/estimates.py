"""Turns the state of streams into means, covariances, correlations and bounds."""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.state.blocks import merge_all
from covstream.state.buffer import read_buffer
from covstream.state.pool import fetch
from covstream.stats.bounds import FEWEST_ROWS, Bounds, block_bounds
from covstream.stats.summary import Workspace, add_rows, diagonal, workspace


class Estimates(NamedTuple):
    """A row for each stream. Matrices are packed triangles, and NaN marks what is undefined."""

    n: Floats
    mean: Floats
    covariance: Floats
    correlation: Floats
    bounds: Bounds
    pairs: Floats | None = None
    """The rows behind each entry, where that is not always n."""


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
def _merge_blocks(
    pool: Floats, ids: Ints, totals: Floats, covariances: Floats, correlations: Floats, gap: Floats
) -> None:
    for i in range(len(ids)):
        for j in ids[i]:
            if j:
                fetch(pool, j)
        merge_all(pool, ids[i], totals[i], gap)
        if totals[i, 0] >= 2:
            _set_moments(totals[i], covariances[i], correlations[i], gap)


@inplace
def _sum_buffers(pool: Floats, ids: Ints, buffered: Ints, totals: Floats, work: Workspace) -> None:
    for i in range(len(ids)):
        rows = work.rows[: buffered[i]]
        read_buffer(pool, ids[i], rows)
        add_rows(totals[i], rows, work)


def estimate(
    pool: Floats,
    ids: Ints,
    oldest: Ints,
    buffered: Ints,
    p: int,
    alpha: float | None,
    judged_together: int,
) -> Estimates:
    """The estimates of the merge of each row of `ids`, with its summaries as calibration blocks.

    Row i is a ring that starts at `oldest[i]`. Where `buffered` is not 0, it holds that many rows.
    """
    size = p * (p + 1) // 2
    totals = np.zeros((len(ids), pool.shape[1]))
    covariance, correlation = np.full((2, len(ids), size), np.nan)
    if buffered.any():
        _sum_buffers(pool, ids, buffered, totals, workspace(p, FEWEST_ROWS))
        ids = np.where(buffered[:, np.newaxis], 0, ids)
    _merge_blocks(pool, ids, totals, covariance, correlation, np.empty(p))
    if alpha:
        places = (oldest[:, np.newaxis] + np.arange(ids.shape[1])) % ids.shape[1]
        ids = np.take_along_axis(ids, places, axis=1)
        bounds = block_bounds(pool, ids, totals, covariance, correlation, alpha, judged_together)
    else:
        bounds = Bounds.none(len(ids), size)
    mean = totals[:, 1 : 1 + p] + totals[:, 1 + p : 1 + 2 * p]
    return Estimates(totals[:, 0], mean, covariance, correlation, bounds)
