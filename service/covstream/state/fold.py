"""Folds pieces into the state of many streams: one call for their blocks, one for their windows.

Each folds piece i into `slots[i]`, passing over slot -1. It stops early if the pool may run out,
and returns how many pieces and values it got through.
"""

from typing import Any

from covstream.kernels.jit import Floats, Ints, inner, inplace
from covstream.kernels.lanes import LANES, prefetch
from covstream.state.blocks import block_length, close_block
from covstream.state.buffer import (
    append_rows,
    buffer_capacity,
    drop_buffer,
    fetch_next,
    read_buffer,
)
from covstream.state.panes import PANES, pane_of, slide
from covstream.state.pieces import ROWS, SKIPPED, SUMMARY, Pieces
from covstream.state.pool import fetch, held
from covstream.state.tables import Shape, State
from covstream.stats.summary import Workspace, add_rows, merge


@inner
def most_summaries(shape: Shape) -> int:
    """The most summaries that one stream holds at any moment."""
    return shape.blocks + 1 + (PANES if shape.window else 0)


@inner
def _note_time(stream: Any, time: int) -> None:
    stream["earliest"] = min(stream["earliest"], time)
    stream["latest"] = max(stream["latest"], time)


@inplace
def _add_to_blocks(shape: Shape, state: State, slot: int, rows: Floats, work: Workspace) -> None:
    stream, blocks = state.counters[slot], state.blocks[slot]
    start = 0
    while start < len(rows):
        block = state.pool[held(state.pool, state.free, blocks, 0)]
        full = block_length(float(stream["n"]), shape.blocks)
        end = min(len(rows), start + max(1, full - int(block[0])))
        add_rows(block, rows[start:end], work)
        stream["n"] += end - start
        if block[0] >= full:
            close_block(state.pool, state.free, blocks, state.block_rows[slot], work.gap)
        start = end


@inner
def _flush_buffer(shape: Shape, state: State, slot: int, work: Workspace) -> None:
    """Turn a stream's buffered rows into blocks."""
    stream = state.counters[slot]
    rows = work.rows[: stream["buffered"]]
    read_buffer(state.pool, state.blocks[slot], rows)
    drop_buffer(state.free, state.blocks[slot])
    stream["n"] = stream["buffered"] = 0
    _add_to_blocks(shape, state, slot, rows, work)


@inner
def _merge_into_blocks(shape: Shape, state: State, slot: int, summary: Floats, gap: Floats) -> None:
    stream, blocks = state.counters[slot], state.blocks[slot]
    block = state.pool[held(state.pool, state.free, blocks, 0)]
    merge(block, summary, gap)
    if block[0] >= block_length(float(stream["n"]), shape.blocks):
        close_block(state.pool, state.free, blocks, state.block_rows[slot], gap)
    stream["n"] = min(stream["n"] + int(summary[0]), 2**62)


@inner
def _look_ahead(shape: Shape, state: State, slots: Ints, i: int) -> None:
    """Fetch what the pieces after the i-th will need: first their tables, then what those name."""
    if i + 8 >= len(slots):
        return
    later, soon = slots[i + 8], slots[i + 3]
    if later >= 0 and later != slots[i + 7]:
        prefetch(state.counters, later)
        prefetch(state.counters, later + 1)  # a stream's counters may straddle two cache lines
        for place in 0, LANES:
            prefetch(state.blocks, later * state.blocks.shape[1] + place)
    if soon >= 0 and soon != slots[i + 2]:
        buffered = state.counters[soon]["buffered"]
        if buffered:
            fetch_next(state.pool, state.blocks[soon], buffered, shape.features)
        else:
            fetch(state.pool, state.blocks[soon, 0])
            fetch(state.blocks, soon)
            fetch(state.block_rows, soon)


@inplace
def fold_blocks(
    shape: Shape, state: State, slots: Ints, pieces: Pieces, work: Workspace
) -> tuple[int, int]:
    capacity, at = buffer_capacity(shape.features, shape.blocks), 0
    for i in range(len(slots)):
        if state.free[0] < most_summaries(shape):
            return i, at
        _look_ahead(shape, state, slots, i)
        slot, header = slots[i], pieces.headers[i]
        values = pieces.values[at : at + header["size"]]
        at += header["size"]
        if slot < 0:
            continue
        stream, kind, count = state.counters[slot], header["kind"], header["count"]
        n = stream["n"]
        buffering = kind == ROWS and n == stream["buffered"] and n + count <= capacity
        if stream["buffered"] and not buffering and kind != SKIPPED:
            _flush_buffer(shape, state, slot, work)
        if kind == ROWS:
            rows = values[count:].reshape(count, shape.features)
            if buffering:
                append_rows(state.pool, state.free, state.blocks[slot], n, rows)
                stream["n"] = stream["buffered"] = n + count
            else:
                _add_to_blocks(shape, state, slot, rows, work)
            for j in range(count):
                _note_time(stream, int(values[j]))
        elif kind == SKIPPED:
            stream["skipped"] += count
            for k in range(shape.features):
                state.missing[slot, k] += int(values[k])
        elif values[2]:  # the summary's n
            _merge_into_blocks(shape, state, slot, values[2:], work.gap)
            for j in range(2):
                _note_time(stream, int(values[j]))
    return len(slots), at


@inner
def _pane_for(shape: Shape, state: State, slot: int, first: int, last: int, count: int) -> int:
    """Move the window on for rows with times from `first` to `last`. Returns their pane's id."""
    stream, panes = state.counters[slot], state.panes[slot]
    newest, pane = pane_of(stream["latest"], shape.window), pane_of(last, shape.window)
    _note_time(stream, last)
    slide(state.free, panes, newest, pane)
    if pane <= newest - PANES:
        stream["late"] += count
    elif pane_of(first, shape.window) != pane:  # cut before the window was set as it is now
        stream["unplaced"] = max(stream["unplaced"], last)
    else:
        return held(state.pool, state.free, panes, pane % PANES)
    return 0


@inner
def _add_to_panes(
    shape: Shape, state: State, slot: int, times: Floats, rows: Floats, work: Workspace
) -> None:
    start = 0
    while start < len(rows):
        first = last = int(times[start])
        end = start + 1
        while end < len(rows):
            time = int(times[end])
            if time != last and pane_of(time, shape.window) != pane_of(first, shape.window):
                break
            first, last = min(first, time), max(last, time)
            end += 1
        pane = _pane_for(shape, state, slot, first, last, end - start)
        if pane:
            add_rows(state.pool[pane], rows[start:end], work)
        start = end


@inplace
def fold_panes(
    shape: Shape, state: State, slots: Ints, pieces: Pieces, work: Workspace
) -> tuple[int, int]:
    """This goes before `fold_blocks`, as it needs each stream's latest time before the pieces."""
    at = 0
    for i in range(len(slots)):
        if state.free[0] < PANES:
            return i, at
        slot, header = slots[i], pieces.headers[i]
        values, count = pieces.values[at : at + header["size"]], header["count"]
        at += header["size"]
        if slot >= 0 and header["kind"] == ROWS:
            rows = values[count:].reshape(count, shape.features)
            _add_to_panes(shape, state, slot, values[:count], rows, work)
        elif slot >= 0 and header["kind"] == SUMMARY and values[2]:
            first, last, summary = int(values[0]), int(values[1]), values[2:]
            pane = _pane_for(shape, state, slot, first, last, int(summary[0]))
            if pane:
                merge(state.pool[pane], summary, work.gap)
    return len(slots), at
