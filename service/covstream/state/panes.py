"""An event-time window as a ring of panes, and the drift signal that they give.

Pane q holds the times t with floor(t * PANES / window) = q, and sits at `panes[q % PANES]`.
"""

import math

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, inplace, kernel
from covstream.state.blocks import merge_all
from covstream.state.pool import give_back
from covstream.state.tables import State
from covstream.stats.summary import add_outer, diagonal, mean_gap

PANES = 30


@inner
def pane_of(time: int, window: int) -> int:
    """The number of the pane that holds `time`."""
    return time * PANES // window


def pane_start(pane: int, window: int) -> int:
    """The first millisecond of a pane."""
    return -(-pane * window // PANES)


@inner
def slide(free: Ints, panes: Ints, newest: int, pane: int) -> None:
    """Drop the panes that leave when the window's end moves from pane `newest` to `pane`."""
    for entering in range(newest + 1, min(pane, newest + PANES) + 1):
        give_back(free, panes[entering % PANES])
        panes[entering % PANES] = 0


@inplace
def advance(state: State, window: int, slots: Ints, times: Ints) -> None:
    """Move these streams' latest times, and their windows, up to `times`."""
    for i in range(len(slots)):
        stream = state.counters[slots[i]]
        if window:
            newest = pane_of(stream["latest"], window)
            slide(state.free, state.panes[slots[i]], newest, pane_of(times[i], window))
        stream["latest"] = max(stream["latest"], times[i])


@inner
def _pane_scores(pane: Floats, total: Floats, scores: Floats, gap: Floats) -> None:
    """How far each entry of a pane's second moment about the whole's mean is from the whole's.

    The distance is rescaled to the error that is expected of the whole.
    """
    rows, all_rows = pane[0], total[0]
    first = 1 + 2 * len(gap)
    part, whole = pane[first:], total[first:]
    per_row, per_all_rows = 1 / rows, 1 / all_rows
    for i in range(len(scores)):
        scores[i] = part[i] * per_row - whole[i] * per_all_rows
    mean_gap(total, pane, gap)
    add_outer(scores, gap, 1.0)
    scale = math.sqrt(rows / max(all_rows - rows, 1.0))
    for i in range(len(scores)):
        scores[i] = abs(scores[i]) * scale


@kernel
def drift(pool: Floats, panes: Ints, newest: int, gap: Floats) -> tuple[float, int]:
    """The conformal p-value of the newest closed pane that has rows, and that pane's number.

    A pane's score is its largest entry score, each entry in units of its normal-theory standard
    error. The p-value is NaN with fewer than two closed panes.
    """
    p = len(gap)
    closed = np.empty(PANES - 1, dtype=np.int64)
    for age in range(PANES - 1):
        closed[age] = panes[(newest - 1 - age) % PANES]
    total = np.zeros(pool.shape[1])
    count = merge_all(pool, closed, total, gap)
    if count < 2:
        return np.nan, 0

    comoment = total[1 + 2 * p :]
    weights, scores, spread = np.zeros(len(comoment)), np.empty(len(comoment)), np.empty(p)
    for k in range(p):
        spread[k] = math.sqrt(comoment[diagonal(k, p)])
    at = 0
    for k in range(p):
        for j in range(k, p):
            scale = spread[k] * spread[j]
            if scale > 0:
                weights[at] = 1 / (scale * math.sqrt(1 + (comoment[at] / scale) ** 2))
            at += 1

    tested, tested_score, as_large = 0, 0.0, 0
    for age in range(PANES - 1):
        if closed[age]:
            _pane_scores(pool[closed[age]], total, scores, gap)
            score = 0.0
            for i in range(len(scores)):
                score = max(score, scores[i] * weights[i])
            if as_large == 0:
                tested, tested_score = newest - 1 - age, score
            as_large += score >= tested_score * (1 - 1e-9)  # a tie within rounding is a tie
    return as_large / count, tested
