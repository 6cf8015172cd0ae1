"""Estimates and bounds that are made entry by entry, from pair summaries."""

from collections.abc import Iterable, Iterator

import numpy as np

from covstream.estimators.estimates import Estimates, estimate
from covstream.estimators.pairwise.summaries import PAIR
from covstream.kernels.jit import Floats
from covstream.stats.bounds import Bounds, Judged
from covstream.stats.summary import diagonals

_ENTRIES_AT_ONCE = 4096  # their blocks are copied, and a wide stream has millions


def entry_slices(p: int) -> Iterator[slice]:
    """The entries of a packed triangle, some at a time."""
    entries = p * (p + 1) // 2
    starts = range(0, entries, _ENTRIES_AT_ONCE)
    return (slice(start, min(start + _ENTRIES_AT_ONCE, entries)) for start in starts)


def estimate_pairs(parts: Iterable[Floats], n: Floats, p: int, alpha: float | None) -> Estimates:
    """The estimates of streams that have n rows.

    The parts hold each stream's entries in turn: for each entry, its blocks, oldest first.
    """
    entries, done = p * (p + 1) // 2, 0
    variance = np.zeros(entries, np.bool_)
    variance[diagonals(p)] = True
    variance = np.tile(variance, len(n))
    found = np.empty((7 if alpha else 3, len(variance)))
    means, warnings = [], []
    for blocks in _gathered(parts):
        pool = blocks.reshape(-1, PAIR)
        ids = (np.arange(len(pool)).reshape(blocks.shape[:2]) * (blocks[..., 0] > 0))[1:]
        chosen = slice(done, done := done + len(ids))
        on_diagonal = variance[chosen]
        own = estimate(pool, ids, np.zeros((len(ids), PAIR)), 2, alpha, Judged(on_diagonal, p))
        found[0, chosen] = own.n
        triangles = [own.covariance, own.correlation, *own.bounds[:4]]
        for row, triangle in zip(found[1:], triangles, strict=False):
            row[chosen] = np.where(on_diagonal, triangle[:, 0], triangle[:, 1])
        means.append(np.where(own.n > 0, own.mean[:, 0], np.nan)[on_diagonal])
        warnings.append(np.array(own.bounds[4:])[:, on_diagonal])
    pairs, covariance, correlation, *limits = found.reshape(len(found), len(n), entries)
    dependent, heavy_tails = np.concatenate(warnings, axis=1).reshape(2, -1, p).sum(axis=2) > 0
    bounds = Bounds._make([*limits, dependent, heavy_tails]) if alpha else Bounds.none(len(n), 1)
    mean = np.concatenate(means).reshape(-1, p)
    return Estimates(n, mean, covariance, correlation, bounds, pairs)


def _gathered(parts: Iterable[Floats]) -> Iterator[Floats]:
    """The same entries, with those of narrow streams brought together after a spare one.

    The spare one keeps id 0, which is no block, from the others.
    """
    waiting, count = [], 0
    for part in parts:
        waiting.append(part)
        if (count := count + len(part)) >= _ENTRIES_AT_ONCE:
            yield np.concatenate([part[:1], *waiting])
            waiting, count = [], 0
    if waiting:
        yield np.concatenate([part[:1], *waiting])
