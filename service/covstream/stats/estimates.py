"""Turns the state of streams into means, covariances, correlations and bounds."""

import math
from typing import NamedTuple

import numpy as np

from covstream.stats.blocks import conformal_radius, merge_all
from covstream.stats.jit import Floats, Ints, kernel

COVARIANCE, CORRELATION, LOWER, UPPER = range(4)


class Estimates(NamedTuple):
    """For each stream: n, the mean, and four p x p matrices. NaN marks what is undefined."""

    n: Floats
    mean: Floats
    matrices: Floats


@kernel
def set_bounds(matrices: Floats, radius: Floats) -> None:
    """Set LOWER and UPPER from a radius, a packed triangle. No variance is bounded below 0."""
    p = matrices.shape[1]
    at = 0
    for k in range(p):
        for j in range(k, p):
            covariance = matrices[COVARIANCE, k, j]
            matrices[LOWER, k, j] = matrices[LOWER, j, k] = covariance - radius[at]
            matrices[UPPER, k, j] = matrices[UPPER, j, k] = covariance + radius[at]
            at += 1
        matrices[LOWER, k, k] = max(matrices[LOWER, k, k], 0.0)


@kernel
def _set_moments(matrices: Floats, total: Floats, sigma: Floats) -> None:
    p = len(sigma)
    at = 1 + 2 * p
    for k in range(p):
        for j in range(k, p):
            matrices[COVARIANCE, k, j] = matrices[COVARIANCE, j, k] = total[at] / (total[0] - 1)
            at += 1
        sigma[k] = math.sqrt(matrices[COVARIANCE, k, k])
    for k in range(p):
        for j in range(k, p):
            scale = sigma[k] * sigma[j]
            if scale > 0:
                ratio = 1.0 if j == k else min(1.0, max(-1.0, matrices[COVARIANCE, k, j] / scale))
                matrices[CORRELATION, k, j] = matrices[CORRELATION, j, k] = ratio


@kernel
def _estimate(pool: Floats, ids: Ints, alpha: float, out: Estimates) -> None:
    p = out.mean.shape[1]
    total, gap = np.empty(pool.shape[1]), np.empty(p)
    for i in range(len(ids)):
        merge_all(pool, ids[i], total, gap)
        out.n[i] = total[0]
        for k in range(p):
            out.mean[i, k] = total[1 + k] + total[1 + p + k]
        if total[0] >= 2:
            _set_moments(out.matrices[i], total, gap)
        if alpha > 0:
            radius = conformal_radius(pool, ids[i], total, alpha, gap)
            if len(radius):
                set_bounds(out.matrices[i], radius)


def estimate(pool: Floats, ids: Ints, p: int, alpha: float | None) -> Estimates:
    """The estimates of the merge of each row of `ids`, with its summaries as calibration blocks."""
    count = len(ids)
    out = Estimates(np.empty(count), np.empty((count, p)), np.full((count, 4, p, p), np.nan))
    _estimate(pool, ids, alpha or 0.0, out)
    return out
