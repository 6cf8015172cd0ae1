"""Quantiles of the normal and Student distributions, for kernels that cannot call SciPy."""

import math
from functools import cache
from statistics import NormalDist

import numpy as np

from covstream.kernels.jit import Floats, inner

_STEPS = 64


def normal_quantile(tail: float) -> float:
    """The z that a standard normal passes with probability `tail`."""
    return -NormalDist().inv_cdf(tail)


@cache
def student_table(alpha: float) -> Floats:
    """The t with P(|T| > t) = alpha, at even steps of 1 / (degrees of freedom) from 0 to 1/2."""
    table = [normal_quantile(alpha / 2)]
    # With t = sqrt(freedom) / tan(angle), the density is a power of the angle's sine.
    edges = np.linspace(0, math.pi / 2, 8193)
    sines = np.sin((edges[1:] + edges[:-1]) / 2)
    for step in range(1, _STEPS + 1):
        freedom = 2 * _STEPS / step
        tail = np.append(0, np.cumsum(sines ** (freedom - 1)))
        table.append(math.sqrt(freedom) / math.tan(np.interp(alpha * tail[-1], tail, edges)))
    return np.array(table)


@inner
def student_quantile(table: Floats, freedom: float) -> float:
    """Look up 2 or more degrees of freedom. The curve is convex, so this errs a little high."""
    at = 2 * _STEPS / freedom
    step = min(int(at), _STEPS - 1)
    return float(table[step] + (at - step) * (table[step + 1] - table[step]))
