"""An event-time window as a ring of panes, each of which has a summary of every group.

Pane q holds the times t with floor(t * PANES / length) = q, and its id is at `panes[q % PANES]`.
"""

from typing import NamedTuple

import numpy as np

from covstream.estimators.groups import Groups, add_rows_to, add_summary_to
from covstream.estimators.pool import give_back, held
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.records.pieces import ROWS, SUMMARY, Pieces, gaps

PANES = 30
CLOCK = np.dtype(
    [
        ("earliest", "<i8"),  # the span of the stream's event times
        ("latest", "<i8"),
        ("unplaced", "<i8"),  # the greatest event time of a row that the panes never saw
        ("late", "<i8"),  # rows that came after their pane had left
    ]
)


class State(NamedTuple):
    """The window's length in ms, a pool's arrays, and a CLOCK and a ring for each slot."""

    length: int
    pool: Floats
    free: Ints
    clocks: Records
    panes: Ints


@inner
def pane_of(time: int, length: int) -> int:
    """The number of the pane that holds `time`."""
    return time * PANES // length


def pane_start(pane: int, length: int) -> int:
    """The first millisecond of a pane."""
    return -(-pane * length // PANES)


@inner
def _pane_for(state: State, slot: int, first: int, last: int, count: int) -> int:
    """Move the window on for rows with times from `first` to `last`. Returns their pane's id."""
    clock, panes = state.clocks[slot], state.panes[slot]
    newest, pane = pane_of(clock["latest"], state.length), pane_of(last, state.length)
    clock["earliest"], clock["latest"] = min(clock["earliest"], first), max(clock["latest"], last)
    for entering in range(newest + 1, min(pane, newest + PANES) + 1):
        give_back(state.free, panes[entering % PANES])
        panes[entering % PANES] = 0
    if pane <= newest - PANES:
        clock["late"] += count
    elif pane_of(first, state.length) != pane:  # cut before the window was set as it is now
        clock["unplaced"] = max(clock["unplaced"], last)
    else:
        return held(state.pool, state.free, panes, pane % PANES)
    return 0


@inner
def _add_rows(state: State, groups: Groups, slot: int, times: Floats, rows: Floats) -> None:
    start = 0
    while start < len(rows):
        first = last = int(times[start])
        end = start
        while end < len(rows) and gaps(rows[end]) <= groups.most_gaps:
            time = int(times[end])
            if time != last and pane_of(time, state.length) != pane_of(first, state.length):
                break
            first, last = min(first, time), max(last, time)
            end += 1
        pane = _pane_for(state, slot, first, last, end - start) if end > start else 0
        if pane:
            add_rows_to(groups, state.pool[pane].reshape(groups.rows, groups.size), rows[start:end])
        start = max(end, start + 1)


@inplace
def fold(state: State, groups: Groups, pieces: Pieces) -> tuple[int, int]:
    """Take in pieces until the pool may run out. Returns how many, and how many values they had."""
    at, p = 0, groups.p
    for i in range(len(pieces.headers)):
        if state.free[0] < PANES:
            return i, at
        header = pieces.headers[i]
        slot, count = header["stream"], header["count"]
        values = pieces.values[at : at + header["size"]]
        at += header["size"]
        if header["kind"] == ROWS:
            _add_rows(state, groups, slot, values[:count], values[count:].reshape(count, p))
        elif header["kind"] == SUMMARY and values[2]:
            if gaps(values[3 : 3 + p]) > groups.most_gaps:
                continue
            pane = _pane_for(state, slot, int(values[0]), int(values[1]), int(values[2]))
            if pane:
                summaries = state.pool[pane].reshape(groups.rows, groups.size)
                add_summary_to(groups, summaries, values[2:])
    return len(pieces.headers), at
