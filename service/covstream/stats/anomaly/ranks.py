"""A stream's recent scores, among which a new one is ranked."""

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import inplace

Ring = NDArray[np.float32]
_COUNTED_AT_ONCE = 128


@inplace
def p_value(stream: np.void, ring: Ring, score: float, wanted: float) -> float:
    """The share of the scores, with this one, that are at least as high.

    It is exact up to `wanted`. Beyond that the count stops early, which it does for most rows.
    """
    rounded, higher, total = np.float32(score), 1, 1 + stream["scores"]
    for start in range(0, stream["scores"], _COUNTED_AT_ONCE):
        block = ring[start : start + _COUNTED_AT_ONCE]
        for i in range(len(block)):
            higher += block[i] >= rounded
        if higher > wanted * total + 1:
            break
    return float(higher / total)


@inplace
def threshold(stream: np.void, ring: Ring, rate: float) -> float:
    """What a score must pass for a p-value of at most `rate`."""
    # Counting is so much faster than sorting that bisection wins. Scores are standardised.
    low, high = -1024.0, 1024.0
    for _ in range(20):
        middle = (low + high) / 2
        if p_value(stream, ring, middle, rate) <= rate:
            high = middle
        else:
            low = middle
    return low


@inplace
def add_score(stream: np.void, ring: Ring, score: float) -> None:
    ring[stream["next_score"]] = score
    stream["next_score"] = (stream["next_score"] + 1) % len(ring)
    stream["scores"] = min(stream["scores"] + 1, len(ring))


@inplace
def lower_latest(stream: np.void, ring: Ring, count: int, highest: float) -> None:
    """Bring the latest `count` scores down to at most `highest`."""
    for back in range(1, count + 1):
        at = (stream["next_score"] - back) % len(ring)
        ring[at] = min(ring[at], highest)
