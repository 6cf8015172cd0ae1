"""The drift signal: how unusual a window's newest closed pane is among the closed panes."""

import math

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, kernel
from covstream.stats.summary import add_outer, diagonal, mean_gap, merge


@inner
def _set_weights(total: Floats, weights: Floats, spread: Floats) -> None:
    """What puts each entry in units of its normal-theory standard error."""
    p, at = len(spread), 0
    comoment = total[1 + 2 * p :]
    for k in range(p):
        spread[k] = math.sqrt(comoment[diagonal(k, p)])
    for k in range(p):
        for j in range(k, p):
            scale = spread[k] * spread[j]
            weights[at] = 1 / (scale * math.sqrt(1 + (comoment[at] / scale) ** 2)) if scale else 0
            at += 1


@inner
def _score(pane: Floats, total: Floats, weights: Floats, errors: Floats, gap: Floats) -> float:
    """How far a pane's second moment about the whole's mean is from the whole's, at the most.

    The distance is rescaled to the error that is expected of the whole.
    """
    rows, all_rows = pane[0], total[0]
    part, whole = pane[1 + 2 * len(gap) :], total[1 + 2 * len(gap) :]
    per_row, per_all_rows, score = 1 / rows, 1 / all_rows, 0.0
    for i in range(len(errors)):
        errors[i] = part[i] * per_row - whole[i] * per_all_rows
    mean_gap(total, pane, gap)
    add_outer(errors, gap, 1.0)
    for i in range(len(errors)):
        score = max(score, abs(errors[i]) * weights[i])
    return score * math.sqrt(rows / max(all_rows - rows, 1.0))


@kernel
def drift(panes: Floats, ids: Ints, width: int) -> float:
    """The conformal p-value of the last of `panes[ids]`, which have a summary for each group.

    A pane's score is the greatest among the entries that it has rows of.
    """
    groups, size = panes.shape[1], width * (width + 1) // 2
    total, gap = np.empty(panes.shape[2]), np.empty(width)
    weights, errors, scores = np.empty(size), np.empty(size), np.zeros(len(ids))
    for group in range(max(groups - 1, 1)):
        total.fill(0.0)
        for pane in ids:
            merge(total, panes[pane, group], gap)
        _set_weights(total, weights, gap)
        if groups > 1:  # a pair's variances are entries of their own
            weights[0] = weights[2] = 0.0
        for i in range(len(ids)):
            if panes[ids[i], group, 0]:
                score = _score(panes[ids[i], group], total, weights, errors, gap)
                scores[i] = max(scores[i], score)
    as_large = 0
    for score in scores:
        as_large += score >= scores[-1] * (1 - 1e-9)  # a tie within rounding is a tie
    return as_large / len(ids)
