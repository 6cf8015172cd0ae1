"""Turns the state of streams into means, covariances, correlations and bounds."""

import math
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, kernel
from covstream.state.blocks import FEWEST_ROWS, conformal_radius, merge_all
from covstream.state.pool import fetch
from covstream.state.young import read_kept
from covstream.stats.summary import add_rows, diagonal, workspace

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


@kernel
def _set_moments(triangles: Floats, total: Floats, sigma: Floats) -> None:
    p, covariance = len(sigma), triangles[COVARIANCE]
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
                ratio = min(1.0, max(-1.0, covariance[at] / scale))
                triangles[CORRELATION, at] = 1.0 if j == k else ratio
            at += 1


@kernel
def _estimate(pool: Floats, ids: Ints, alpha: float, out: Estimates) -> None:
    p = out.mean.shape[1]
    total, rows, work = np.empty(pool.shape[1]), np.empty((FEWEST_ROWS, p)), workspace(p)
    for i in range(len(ids)):
        for j in ids[i]:
            if j:
                fetch(pool, j)
        kept = read_kept(pool, ids[i], rows)
        if kept:
            total[:] = 0.0
            add_rows(total, rows[:kept], work)
        else:
            merge_all(pool, ids[i], total, work[2])
        out.n[i] = total[0]
        for k in range(p):
            out.mean[i, k] = total[1 + k] + total[1 + p + k]
        if total[0] >= 2:
            _set_moments(out.triangles[i], total, work[2])
        if alpha > 0:
            radius = conformal_radius(pool, ids[i], total, alpha, work[2])
            if len(radius):
                set_bounds(out.triangles[i], radius, p)


def estimate(pool: Floats, ids: Ints, p: int, alpha: float | None) -> Estimates:
    """The estimates of the merge of each row of `ids`, with its summaries as calibration blocks."""
    count, size = len(ids), p * (p + 1) // 2
    out = Estimates(np.empty(count), np.empty((count, p)), np.full((count, 4, size), np.nan))
    _estimate(pool, ids, alpha or 0.0, out)
    return out
