"""Tests of what `blocks` bounds assume, from each feature's mean and variance in each block.

The levels add up to 7.5%. On independent Gaussian rows, about that share of streams is warned,
however many features they have.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from covstream.kernels.jit import Floats, inner, inplace
from covstream.stats.quantiles import normal_quantile

FEWEST_BLOCKS = 4
_LONG_MEMORY_ROWS = 4.0
_MOST_BIAS = 3 / 16  # that of a single Gaussian row
_SAFE_MEMORIES = 50  # a block this many times as long as the rows' memory has outgrown it


class Critical(NamedTuple):
    """The normal deviate at which each test warns."""

    lag: float
    trend: float
    joint_lag: float
    joint_trend: float
    memory: float
    outlier: float


@lru_cache(maxsize=256)
def critical_values(features: int, blocks: int, streams: int = 1) -> Critical:
    """Share each test's level among its series, in `streams` streams that are judged as one."""
    return Critical(
        lag=normal_quantile(0.015 / streams / (2 * features)),
        trend=normal_quantile(0.015 / streams / (2 * features) / 2),
        joint_lag=normal_quantile(0.015 / streams),
        joint_trend=normal_quantile(0.01 / streams / 2),
        memory=normal_quantile(0.01 / streams / features),
        outlier=normal_quantile(0.01 / streams / (features * blocks)),
    )


@inner
def _critical_square(deviate: float, freedom: int) -> float:
    """The squared correlation, on these degrees of freedom, that is as rare as a normal deviate."""
    return 1 - math.exp(-deviate * deviate / (freedom - 0.5))


@inplace
def _is_patterned(series: Floats, ramp: Floats, lag: float, trend: float) -> bool:
    """Whether the squared lag-1 autocorrelation passes `lag`, or that with the ramp `trend`."""
    squares = lagged = along = previous = 0.0
    for j in range(len(series)):
        squares += series[j] * series[j]
        lagged += series[j] * previous
        along += series[j] * ramp[j]
        previous = series[j]
    r = lagged / squares + 1 / len(series)  # independent values about their mean give -1 / m
    return bool((r > 0 and r * r > lag) or along * along > trend * squares)


@inner
def _set_ramp(ramp: Floats, roots: Floats, rows: float) -> None:
    """What a steady trend would look like in the series, as a unit vector."""
    before = squares = 0.0
    for j in range(len(ramp)):
        size = roots[j] * roots[j]
        ramp[j] = (before + (size - rows) / 2) / rows * roots[j]
        before += size
        squares += ramp[j] * ramp[j]
    for j in range(len(ramp)):
        ramp[j] /= math.sqrt(squares)


@inner
def _centre(series: Floats, roots: Floats, rows: float) -> float:
    """Take away the mean by rows, and return the variance that a block of one row would have."""
    mean = squares = 0.0
    for j in range(len(roots)):
        mean += series[j] * roots[j] * roots[j]
    mean /= rows
    for j in range(len(roots)):
        series[j] -= mean
        squares += series[j] * series[j] * roots[j] * roots[j]
    return squares / len(roots)


@inplace
def _standardise(variances: Floats, roots: Floats, rows: float) -> None:
    """Make block variances about normal, by a fourth root, with mean 0 and one spread for all."""
    for j in range(len(roots)):
        variances[j] = math.sqrt(math.sqrt(variances[j]))
    # The root of a short block's variance is biased low, so a pattern in the blocks' lengths would
    # pass for one in the data. This is the bias to second order.
    bias = 1.5 * _centre(variances, roots, rows)
    for j in range(len(roots)):
        variances[j] += min(bias / (roots[j] * roots[j]), _MOST_BIAS)
    _centre(variances, roots, rows)
    for j in range(len(roots)):
        variances[j] *= roots[j]


@inner
def _has_long_memory(means: Floats, rows: float, deviate: float) -> bool:
    """Whether block means vary far more than those of independent rows would.

    This needs no order, so it sees memory that partitions have shuffled out of the blocks' series.
    """
    memory = 0.0  # in rows: the integrated autocorrelation time
    for mean in means:
        memory += mean * mean / (len(means) - 1)
    spread, length = 2 / (9 * (len(means) - 1)), rows / len(means)
    root = (
        1 - spread + deviate * math.sqrt(spread)
    )  # of the chi-square quantile, by Wilson-Hilferty
    significant = memory > root * root * root
    long = memory > min(_LONG_MEMORY_ROWS, length / 2) and length < _SAFE_MEMORIES * memory
    return significant and long


@inner
def _has_outlier(series: Floats, critical: float) -> bool:
    """Grubbs' test of the greatest value."""
    squares = greatest = 0.0
    for value in series:
        squares += value * value
        greatest = max(greatest, value)
    return greatest * greatest * len(series) > critical * squares * (len(series) - 1)


@inplace
def diagnose(
    means: Floats, variances: Floats, roots: Floats, rows: float, critical: Critical, spare: Floats
) -> tuple[bool, bool]:
    """Whether the blocks look dependent, and whether one of them has an outsize variance.

    `roots[j]` is the square root of block j's rows. `means[k, j]` is feature k's mean there, in
    standard errors from the whole's, and `variances[k, j]` its second moment over the whole's.
    """
    m = len(roots)
    if m < FEWEST_BLOCKS:
        return False, False
    ramp, joint = spare[0, :m], spare[1, :m]
    _set_ramp(ramp, roots, rows)
    joint.fill(0.0)
    lag, trend = _critical_square(critical.lag, m + 1), _critical_square(critical.trend, m - 2)
    outlier = _critical_square(critical.outlier, m - 2)
    dependent = heavy_tails = False
    for k in range(len(means)):
        mean, variance = means[k, :m], variances[k, :m]
        for j in range(m):
            joint[j] += variance[j] / len(means)
        _standardise(variance, roots, rows)
        dependent |= _is_patterned(mean, ramp, lag, trend)
        dependent |= _is_patterned(variance, ramp, lag, trend)
        dependent |= _has_long_memory(mean, rows, critical.memory)
        heavy_tails |= _has_outlier(variance, outlier)
    # Volatility that the features share shows best in their mean.
    _standardise(joint, roots, rows)
    lag = _critical_square(critical.joint_lag, m + 1)
    trend = _critical_square(critical.joint_trend, m - 2)
    return dependent or _is_patterned(joint, ramp, lag, trend), heavy_tails
