"""Kernels that fold pieces into the blocks of many streams."""

import math
from typing import Any, NamedTuple

import numpy as np

from covstream.estimators.moments.blocks import block_length, close_block
from covstream.estimators.moments.buffer import (
    append_rows,
    buffer_capacity,
    drop_buffer,
    fetch_next,
    read_buffer,
)
from covstream.estimators.pool import fetch, held
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import LANES, prefetch
from covstream.records.pieces import ROWS, SKIPPED, Pieces, gaps, run_end
from covstream.stats.summary import Workspace, add_rows, merge

COUNTERS = np.dtype(
    [
        ("n", "<i8"),
        ("skipped", "<i8"),
        ("earliest", "<i8"),  # the span of the counted rows' event times
        ("latest", "<i8"),
        ("buffered", "<i8"),  # n while the stream is in its row buffer, and 0 from then on
    ]
)
MOST_ROWS = 2**62


class Tables(NamedTuple):
    """Each has a row for each slot."""

    counters: Records
    missing: Ints
    """How often each feature was missing."""
    blocks: Ints
    block_rows: Floats
    """Each closed block's n, which would take a cache miss a block to read from the pool."""


class State(NamedTuple):
    """A pool's arrays, the tables, and how many closed blocks a stream keeps."""

    pool: Floats
    free: Ints
    tables: Tables
    most_blocks: int


@inner
def note_times(stream: Any, times: Floats) -> None:
    for time in times:
        stream["earliest"] = min(stream["earliest"], int(time))
        stream["latest"] = max(stream["latest"], int(time))


@inner
def note_gaps(missing: Ints, row: Floats, rows: int) -> None:
    """Count so many rows that have the gaps of this one."""
    for k in range(len(missing)):
        missing[k] += rows * math.isnan(row[k])


@inner
def note_skipped(stream: Any, missing: Ints, rows: int, counts: Floats) -> None:
    stream["skipped"] += rows
    for k in range(len(missing)):
        missing[k] += int(counts[k])


@inplace
def _add_to_blocks(state: State, slot: int, rows: Floats, work: Workspace) -> None:
    stream, blocks = state.tables.counters[slot], state.tables.blocks[slot]
    start = 0
    while start < len(rows):
        block = state.pool[held(state.pool, state.free, blocks, 0)]
        full = block_length(float(stream["n"]), state.most_blocks)
        end = min(len(rows), start + max(1, full - int(block[0])))
        add_rows(block, rows[start:end], work)
        stream["n"] += end - start
        if block[0] >= full:
            close_block(state.pool, state.free, blocks, state.tables.block_rows[slot], work.gap)
        start = end


@inplace
def _flush_buffer(state: State, slot: int, work: Workspace) -> None:
    """Turn a stream's buffered rows into blocks."""
    stream, blocks = state.tables.counters[slot], state.tables.blocks[slot]
    rows = work.rows[: stream["buffered"]]
    read_buffer(state.pool, blocks, rows)
    drop_buffer(state.free, blocks)
    stream["n"] = stream["buffered"] = 0
    _add_to_blocks(state, slot, rows, work)


@inner
def _add_rows(state: State, slot: int, rows: Floats, capacity: int, work: Workspace) -> None:
    stream = state.tables.counters[slot]
    n = stream["n"]
    if n == stream["buffered"] and n + len(rows) <= capacity:
        append_rows(state.pool, state.free, state.tables.blocks[slot], n, rows)
        stream["n"] = stream["buffered"] = n + len(rows)
        return
    if stream["buffered"]:
        _flush_buffer(state, slot, work)
    _add_to_blocks(state, slot, rows, work)


@inner
def _add_summary(state: State, slot: int, summary: Floats, work: Workspace) -> None:
    stream, blocks = state.tables.counters[slot], state.tables.blocks[slot]
    if stream["buffered"]:
        _flush_buffer(state, slot, work)
    block = state.pool[held(state.pool, state.free, blocks, 0)]
    merge(block, summary, work.gap)
    if block[0] >= block_length(float(stream["n"]), state.most_blocks):
        close_block(state.pool, state.free, blocks, state.tables.block_rows[slot], work.gap)
    stream["n"] = min(stream["n"] + int(summary[0]), MOST_ROWS)


@inner
def _look_ahead(state: State, slots: Ints, i: int, p: int) -> None:
    """Fetch what the pieces after the i-th will need: first their tables, then what those name."""
    if i + 8 >= len(slots):
        return
    counters, blocks = state.tables.counters, state.tables.blocks
    later, soon = slots[i + 8], slots[i + 3]
    if later >= 0 and later != slots[i + 7]:
        prefetch(counters, later)
        prefetch(counters, later + 1)  # a stream's counters may straddle two cache lines
        for place in 0, LANES:
            prefetch(blocks, later * blocks.shape[1] + place)
    if soon >= 0 and soon != slots[i + 2]:
        buffered = counters[soon]["buffered"]
        if buffered:
            fetch_next(state.pool, blocks[soon], buffered, p)
        else:
            fetch(state.pool, blocks[soon, 0])
            fetch(blocks, soon)
            fetch(state.tables.block_rows, soon)


@inplace
def fold(state: State, slots: Ints, pieces: Pieces, work: Workspace) -> tuple[int, int, int]:
    """Fold piece i into `slots[i]`, or nowhere for slot -1, until the pool may run out.

    Returns how many pieces and values it got through, and how many rows it skipped.
    """
    p = len(work.gap)
    capacity, at, skipped = buffer_capacity(p, state.most_blocks), 0, 0
    for i in range(len(slots)):
        if state.free[0] <= state.most_blocks:
            return i, at, skipped
        _look_ahead(state, slots, i, p)
        slot, header = slots[i], pieces.headers[i]
        values, count = pieces.values[at : at + header["size"]], header["count"]
        at += header["size"]
        if slot < 0:
            continue
        stream, missing = state.tables.counters[slot], state.tables.missing[slot]
        skipped -= stream["skipped"]
        if header["kind"] == ROWS:
            rows, start = values[count:].reshape(count, p), 0
            while start < count:
                end = run_end(rows, start, 0)
                if end > start:
                    _add_rows(state, slot, rows[start:end], capacity, work)
                    note_times(stream, values[start:end])
                if end < count:
                    stream["skipped"] += 1
                    note_gaps(missing, rows[end], 1)
                start = end + 1
        elif header["kind"] == SKIPPED:
            note_skipped(stream, missing, count, values)
        elif gaps(values[3 : 3 + p]):
            stream["skipped"] += int(values[2])
            note_gaps(missing, values[3:], int(values[2]))
        elif values[2]:  # the summary's n
            _add_summary(state, slot, values[2:], work)
            note_times(stream, values[:2])
        skipped += stream["skipped"]
    return len(slots), at, skipped


@inplace
def sum_buffers(pool: Floats, ids: Ints, buffered: Ints, totals: Floats, work: Workspace) -> None:
    """Add the `buffered[i]` rows in the entries `ids[i]` to `totals[i]`."""
    for i in range(len(ids)):
        rows = work.rows[: buffered[i]]
        read_buffer(pool, ids[i], rows)
        add_rows(totals[i], rows, work)
