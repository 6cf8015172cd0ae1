"""Turns summaries into means, covariances, correlations and bounds, and those into fields."""

import math
from typing import NamedTuple

import numpy as np

from covstream.estimators.bounds import fields_by_stream
from covstream.estimators.estimator import Fields
from covstream.estimators.pool import fetch
from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.records.json_matrices import matrices
from covstream.stats.bounds import Bounds, Judged, block_bounds
from covstream.stats.summary import diagonal, merge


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
        for j in ids[i]:
            if j:
                merge(totals[i], pool[j], gap)
        if totals[i, 0] >= 2:
            _set_moments(totals[i], covariances[i], correlations[i], gap)


def estimate(
    pool: Floats,
    ids: Ints,
    totals: Floats,
    p: int,
    alpha: float | None,
    judged: Judged | None = None,
) -> Estimates:
    """Merge the summaries `pool[ids[i]]` into `totals[i]`, and give the estimates of that.

    They are the blocks of its bounds, so they come oldest first. An alpha of None is no bounds.
    """
    size = p * (p + 1) // 2
    covariance, correlation = np.full((2, len(ids), size), np.nan)
    _merge_blocks(pool, ids, totals, covariance, correlation, np.empty(p))
    if alpha:
        bounds = block_bounds(pool, ids, totals, covariance, correlation, alpha, judged)
    else:
        bounds = Bounds.none(len(ids), size)
    mean = totals[:, 1 : 1 + p] + totals[:, 1 + p : 1 + 2 * p]
    return Estimates(totals[:, 0], mean, covariance, correlation, bounds)


def fields_of(estimates: Estimates, alpha: float) -> list[Fields]:
    """Each stream's `n`, `mean`, `covariance`, `correlation` and `bounds`, and any `pairs`."""
    covariances, correlations = matrices(estimates.covariance), matrices(estimates.correlation)
    means, bounds = estimates.mean.tolist(), fields_by_stream(estimates.bounds, alpha)
    statistics: list[Fields] = [
        {
            "n": n,
            "mean": means[i] if n else None,
            "covariance": covariances[i] if n > 1 else None,
            "correlation": correlations[i] if n > 1 else None,
            "bounds": bounds.get(i),
        }
        for i, n in enumerate(_whole(estimates.n).tolist())
    ]
    if estimates.pairs is not None:
        for stream, pairs in zip(statistics, matrices(_whole(estimates.pairs)), strict=True):
            stream["pairs"] = pairs
    return statistics


def _whole(counts: Floats) -> Ints:
    return np.minimum(counts, 2**62).astype(np.int64)
