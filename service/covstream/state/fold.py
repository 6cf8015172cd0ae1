"""Folds pieces into the state of many streams, in one call."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, kernel
from covstream.kernels.lanes import LANES, prefetch
from covstream.state.blocks import close_tip, tip_rows
from covstream.state.panes import PANES, pane_of, slide
from covstream.state.pieces import COUNT, KIND, ROWS, SIZE, SKIPPED, SUMMARY, Pieces, Shape
from covstream.state.pool import fetch, take
from covstream.state.young import drop_kept, fetch_next, keep, most_kept, read_kept
from covstream.stats.summary import Workspace, add_rows, merge, workspace

N, SKIPS, LATE, EARLIEST, LATEST, UNPLACED, MISSING = range(7)
"""The columns of `facts`. EARLIEST and LATEST span the event times; UNPLACED is the greatest one
of a row that the panes never saw. MISSING is the first of one column per feature."""
NEVER = -(2**52)
KEPT = 0
"""The column of `sizes` that counts a young stream's kept rows. The others are its blocks' n."""


class State(NamedTuple):
    """The pool of summaries, and four tables with a row for each stream's slot."""

    pool: Floats
    free: Ints
    facts: Ints
    blocks: Ints
    panes: Ints
    sizes: Floats


@inner
def most_summaries(shape: Shape) -> int:
    """The most summaries that one stream holds at any moment."""
    return shape.blocks + 1 + (PANES if shape.window else 0)


@inner
def _held(state: State, ids: Ints, index: int) -> int:
    """The id at `ids[index]`, which gets an empty summary if it has none."""
    if ids[index] == 0:
        ids[index] = take(state.pool, state.free)
    return int(ids[index])


@inner
def _advance(shape: Shape, state: State, slot: int, first: int, last: int, count: int) -> int:
    """Note rows with times from `first` to `last`. Returns their place in the ring, or -1."""
    facts = state.facts[slot]
    latest = facts[LATEST]
    facts[EARLIEST], facts[LATEST] = min(facts[EARLIEST], first), max(latest, last)
    if shape.window == 0:
        return -1
    newest, pane = pane_of(latest, shape.window), pane_of(last, shape.window)
    slide(state.free, state.panes[slot], newest, pane)
    if pane <= newest - PANES:
        facts[LATE] += count
    elif pane_of(first, shape.window) != pane:  # cut before the window was set as it is now
        facts[UNPLACED] = max(facts[UNPLACED], last)
    else:
        return pane % PANES
    return -1


@kernel
def _add_to_blocks(shape: Shape, state: State, slot: int, rows: Floats, work: Workspace) -> None:
    facts, blocks = state.facts[slot], state.blocks[slot]
    start = 0
    while start < len(rows):
        tip = state.pool[_held(state, blocks, 0)]
        full = tip_rows(float(facts[N]), shape.blocks)
        end = min(len(rows), start + max(1, full - int(tip[0])))
        add_rows(tip, rows[start:end], work)
        facts[N] += end - start
        if tip[0] >= full:
            close_tip(state.pool, state.free, blocks, state.sizes[slot], work[2])
        start = end


@kernel
def _come_of_age(shape: Shape, state: State, slot: int, work: Workspace) -> None:
    """Turn a stream's kept rows into blocks."""
    rows = np.empty((state.facts[slot, N], shape.features))
    read_kept(state.pool, state.blocks[slot], rows)
    drop_kept(state.free, state.blocks[slot])
    state.facts[slot, N] = state.sizes[slot, KEPT] = 0
    _add_to_blocks(shape, state, slot, rows, work)


@inner
def _place_rows(
    shape: Shape, state: State, slot: int, times: Floats, rows: Floats, work: Workspace
) -> None:
    """Note the rows' times, and add the rows to their panes."""
    count, window = len(rows), shape.window
    start = 0
    while start < count:
        first = last = int(times[start])
        end = start + 1
        while end < count:
            time = int(times[end])
            if window and time != last and pane_of(time, window) != pane_of(first, window):
                break
            first, last = min(first, time), max(last, time)
            end += 1
        place = _advance(shape, state, slot, first, last, end - start)
        if place >= 0:
            add_rows(state.pool[_held(state, state.panes[slot], place)], rows[start:end], work)
        start = end


@inner
def _fold_summary(shape: Shape, state: State, slot: int, values: Floats, gap: Floats) -> None:
    summary, facts, blocks = values[2:], state.facts[slot], state.blocks[slot]
    count = int(summary[0])
    if count == 0:
        return
    tip = state.pool[_held(state, blocks, 0)]
    merge(tip, summary, gap)
    if tip[0] >= tip_rows(float(facts[N]), shape.blocks):
        close_tip(state.pool, state.free, blocks, state.sizes[slot], gap)
    facts[N] = min(facts[N] + count, 2**62)
    place = _advance(shape, state, slot, int(values[0]), int(values[1]), count)
    if place >= 0:
        merge(state.pool[_held(state, state.panes[slot], place)], summary, gap)


@inner
def _look_ahead(shape: Shape, state: State, slots: Ints, i: int) -> None:
    """Fetch what the pieces after the i-th will need: first their tables, then what those name."""
    if i + 8 >= len(slots):
        return
    later, soon = slots[i + 8], slots[i + 3]
    if later >= 0 and later != slots[i + 7]:
        prefetch(state.facts, later * state.facts.shape[1])
        for place in 0, LANES:
            prefetch(state.blocks, later * state.blocks.shape[1] + place)
            prefetch(state.sizes, later * state.sizes.shape[1] + place)
    if soon >= 0 and soon != slots[i + 2]:
        kept = int(state.sizes[soon, KEPT])
        if kept:
            fetch_next(state.pool, state.blocks[soon], kept, shape.features)
        else:
            fetch(state.pool, state.blocks[soon, 0])
            fetch(state.blocks, soon)
            fetch(state.sizes, soon)


@kernel
def fold(shape: Shape, state: State, slots: Ints, pieces: Pieces) -> tuple[int, int]:
    """Fold piece i into `slots[i]`, passing over slot -1.

    Stops early if the pool may run out. Returns how many pieces and values it got through.
    """
    work, most = workspace(shape.features), most_kept(shape.features, shape.blocks)
    at = 0
    for i in range(len(slots)):
        if state.free[0] < most_summaries(shape):
            return i, at
        _look_ahead(shape, state, slots, i)
        slot, line = slots[i], pieces.table[i]
        values = pieces.values[at : at + line[SIZE]]
        at += line[SIZE]
        if slot < 0:
            continue
        n, kept, count = state.facts[slot, N], state.sizes[slot, KEPT], line[COUNT]
        young = line[KIND] == ROWS and n == kept and n + count <= most
        if kept and not young and line[KIND] != SKIPPED:
            _come_of_age(shape, state, slot, work)
        if line[KIND] == ROWS:
            rows = values[count:].reshape(count, shape.features)
            if young:
                keep(state.pool, state.free, state.blocks[slot], n, rows)
                state.facts[slot, N] = state.sizes[slot, KEPT] = n + count
            else:
                _add_to_blocks(shape, state, slot, rows, work)
            _place_rows(shape, state, slot, values[:count], rows, work)
        elif line[KIND] == SUMMARY:
            _fold_summary(shape, state, slot, values, work[2])
        else:
            state.facts[slot, SKIPS] += count
            for k in range(shape.features):
                state.facts[slot, MISSING + k] += int(values[k])
    return len(slots), at
