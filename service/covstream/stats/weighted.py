"""Summaries of rows whose weights halve with age. One is a float64 vector:

    origin | sum of squared weights | sum of products of two rows' weights | summary

The summary's n is the sum of the weights. A row of time t weighs `2 ** (t / half_life - origin)`.
The origin is a whole number, so moving it scales by a power of two, and rounds nothing however
often it is done. The sum of products is what `numpy.cov` gets by a subtraction, which leaves no
digits when one row outweighs all the others. All zeros is the empty summary.
"""

import math

from covstream.kernels.jit import Floats, inner
from covstream.kernels.lanes import copy_values
from covstream.stats.summary import merge, summary_size

ORIGIN, SQUARES, PRODUCTS, WEIGHT = range(4)
"""Places in the vector. The summary starts at WEIGHT."""
_FORGOTTEN = 512  # half-lives; beyond that, a comoment would lose digits to underflow


def weighted_size(p: int) -> int:
    """The length of a weighted summary of p features."""
    return WEIGHT + summary_size(p)


@inner
def _scale(weighted: Floats, factor: float, p: int) -> None:
    weighted[SQUARES] *= factor * factor
    weighted[PRODUCTS] *= factor * factor
    weighted[WEIGHT] *= factor
    comoment = weighted[WEIGHT + 1 + 2 * p :]
    for i in range(len(comoment)):
        comoment[i] *= factor


@inner
def weigh(weighted: Floats, time: int, half_life: int, p: int) -> None:
    """Give a plain summary's rows the weight of this time. With a half-life of 0, that is 1."""
    n = weighted[WEIGHT]
    weighted[ORIGIN], weighted[SQUARES], weighted[PRODUCTS] = 0.0, n, n * (n - 1)
    if half_life:
        weighted[ORIGIN] = time // half_life
        _scale(weighted, math.exp2(time % half_life / half_life), p)


@inner
def merge_weighted(a: Floats, b: Floats, gap: Floats) -> None:
    """Merge b into a, and spoil b. `gap` is scratch space of length p."""
    ahead = b[ORIGIN] - a[ORIGIN]
    if b[WEIGHT] == 0 or (a[WEIGHT] > 0 and ahead < -_FORGOTTEN):
        return
    if a[WEIGHT] == 0 or ahead > _FORGOTTEN:
        copy_values(a, b)
        return
    if ahead > 0:
        _scale(a, math.ldexp(1.0, -int(ahead)), len(gap))
        a[ORIGIN] = b[ORIGIN]
    elif ahead < 0:
        _scale(b, math.ldexp(1.0, int(ahead)), len(gap))
    a[SQUARES] += b[SQUARES]
    a[PRODUCTS] += b[PRODUCTS] + 2 * a[WEIGHT] * b[WEIGHT]
    merge(a[WEIGHT:], b[WEIGHT:], gap)
