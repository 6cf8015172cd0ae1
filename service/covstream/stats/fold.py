"""Folds pieces into the state of many streams, in one call."""

from typing import NamedTuple

from covstream.stats.blocks import close_tip, tip_rows
from covstream.stats.jit import Floats, Ints, inner, kernel
from covstream.stats.panes import PANES, pane_of, slide
from covstream.stats.pieces import COUNT, KIND, ROWS, SIZE, SUMMARY, Pieces, Shape
from covstream.stats.pool import fetch, take
from covstream.stats.summary import add_rows, merge, workspace

N, SKIPS, LATE, EARLIEST, LATEST, UNPLACED, MISSING = range(7)
"""The columns of `facts`. EARLIEST and LATEST span the event times; UNPLACED is the greatest one
of a row that the panes never saw. MISSING is the first of one column per feature."""
NEVER = -(2**52)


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


@inner
def _fold_rows(
    shape: Shape, state: State, slot: int, values: Floats, work: tuple[Floats, Floats, Floats]
) -> None:
    count = len(values) // (shape.features + 1)
    times, rows = values[:count], values[count:].reshape(count, shape.features)
    facts, blocks, window = state.facts[slot], state.blocks[slot], shape.window
    start = 0
    while start < count:
        tip = state.pool[_held(state, blocks, 0)]
        full = tip_rows(float(facts[N]), shape.blocks)
        end = min(count, start + max(1, full - int(tip[0])))
        add_rows(tip, rows[start:end], work)
        facts[N] += end - start
        if tip[0] >= full:
            close_tip(state.pool, state.free, blocks, state.sizes[slot], work[2])
        start = end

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
def _look_ahead(state: State, slots: Ints, i: int) -> None:
    """Fetch the state that the pieces after the i-th will need: first tables, then the tip."""
    if i + 4 >= len(slots):
        return
    later, soon = slots[i + 4], slots[i + 2]
    if later >= 0 and later != slots[i + 3]:
        fetch(state.facts, later)
        fetch(state.blocks, later)
        fetch(state.sizes, later)
    if soon >= 0 and soon != slots[i + 1]:
        fetch(state.pool, state.blocks[soon, 0])


@kernel
def fold(shape: Shape, state: State, slots: Ints, pieces: Pieces) -> tuple[int, int]:
    """Fold piece i into `slots[i]`, passing over slot -1.

    Stops early if the pool may run out. Returns how many pieces and values it got through.
    """
    work = workspace(shape.features)
    at = 0
    for i in range(len(slots)):
        if state.free[0] < most_summaries(shape):
            return i, at
        _look_ahead(state, slots, i)
        slot, line = slots[i], pieces.table[i]
        values = pieces.values[at : at + line[SIZE]]
        at += line[SIZE]
        if slot < 0:
            continue
        if line[KIND] == ROWS:
            _fold_rows(shape, state, slot, values, work)
        elif line[KIND] == SUMMARY:
            _fold_summary(shape, state, slot, values, work[2])
        else:
            state.facts[slot, SKIPS] += line[COUNT]
            for k in range(shape.features):
                state.facts[slot, MISSING + k] += int(values[k])
    return len(slots), at
