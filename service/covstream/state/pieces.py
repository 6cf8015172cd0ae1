"""Cuts a batch of rows into pieces: each stream's rows in order, as rows or as summaries.

A piece is a line of a table, and some float64 values:

| kind    | `count`           | values                                      |
|---------|-------------------|---------------------------------------------|
| ROWS    | rows              | each row's event time, then the rows        |
| SUMMARY | input rows in it  | least and greatest event time, then summary |
| SKIPPED | rows skipped      | how often each feature was missing          |
"""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, inner, kernel
from covstream.kernels.lanes import LANES, load, prefetch, spread, store
from covstream.state.panes import pane_of
from covstream.stats.summary import Workspace, add_rows, copy_values, summary_size, workspace

ROWS, SUMMARY, SKIPPED = range(3)
STREAM, KIND, COUNT, SIZE, OLDEST, NEWEST = range(6)
"""The table's columns. OLDEST and NEWEST span the timestamps of the records behind a piece."""
COLUMNS = 6
_MOST_VALUES = 100_000
_ROW, _TIME, _STAMP = range(3)  # a row's marks: its index, event time and record timestamp
_AHEAD = 24  # rows that are fetched before they are wanted
_u = np.uint64


class Shape(NamedTuple):
    """What each stream's state consists of. A window of 0 ms is no window."""

    features: int
    blocks: int
    window: int


class Pieces(NamedTuple):
    """A table of pieces, and their values end to end."""

    table: Ints
    values: Floats


@inner
def fewest_summary_rows(p: int) -> int:
    """Fewer rows than this always travel as rows."""
    return max(8, -(-(2 + summary_size(p)) // (p + 1)))


@kernel
def _group(
    streams: Ints, counts: Ints, event_times: Ints, timestamps: Ints, stream_count: int
) -> tuple[Ints, Ints]:
    """Counting sort: where each stream's rows start, and each row's marks in that order."""
    starts = np.zeros(stream_count + 1, dtype=np.int64)
    for run in range(len(streams)):
        starts[_u(streams[run] + 1)] += counts[run]
    for stream in range(stream_count):
        starts[stream + 1] += starts[stream]
    filled, marks = starts.copy(), np.empty((starts[-1], 3), dtype=np.int64)
    row = 0
    for run in range(len(streams)):
        at, time, stamp = filled[_u(streams[run])], event_times[run], timestamps[run]
        filled[_u(streams[run])] += counts[run]
        for i in range(at, at + counts[run]):
            marks[_u(i), _ROW], marks[_u(i), _TIME], marks[_u(i), _STAMP] = row, time, stamp
            row += 1
    return starts, marks


@inner
def _gather(own: Floats, rows: Floats, marks: Ints, count: int, sums: Floats) -> bool:
    """Copy the rows of the first `count` marks to `own`. False if any of them has a NaN."""
    p, total = rows.shape[1], spread(0.0)
    for i in range(count):
        at, soon = marks[_u(i), _ROW] * p, marks[_u(min(i + _AHEAD, len(marks) - 1)), _ROW] * p
        prefetch(rows, soon + p - 1)
        for k in range(0, p, LANES):
            prefetch(rows, soon + k)
            values = load(rows, at + k, 0, p - k)
            store(own, i * p + k, 0, p - k, values)
            total = total + values * spread(0.0)
    store(sums, 0, 0, LANES, total)
    return bool(sums.sum() == 0)


@inner
def _add_piece(out: Pieces, used: Ints, stream: int, kind: int, size: int, marks: Ints) -> int:
    """Add a table line for the rows with these marks, and return where its values start."""
    oldest = newest = marks[0, _STAMP]
    for i in range(len(marks)):
        oldest, newest = min(oldest, marks[i, _STAMP]), max(newest, marks[i, _STAMP])
    line = out.table[used[0]]
    line[STREAM], line[KIND], line[COUNT], line[SIZE] = stream, kind, len(marks), size
    line[OLDEST], line[NEWEST] = oldest, newest
    used[0] += 1
    used[1] += size
    return int(used[1] - size)


@kernel
def _skip_incomplete(out: Pieces, used: Ints, stream: int, own: Floats, marks: Ints) -> int:
    """Add a piece for the rows with a NaN. The others move to the front; returns their number."""
    p = own.shape[1]
    missing, skipped, kept = np.zeros(p), np.empty_like(marks), 0
    for i in range(len(marks)):
        complete = True
        for k in range(p):
            missing[k] += np.isnan(own[i, k])
            complete &= not np.isnan(own[i, k])
        copy_values(own[kept], own[i])
        copy_values(marks[kept] if complete else skipped[i - kept], marks[i])
        kept += complete
    if kept < len(marks):
        at = _add_piece(out, used, stream, SKIPPED, p, skipped[: len(marks) - kept])
        copy_values(out.values[at : at + p], missing)
    return kept


@inner
def _add_as_rows(out: Pieces, used: Ints, stream: int, rows: Floats, marks: Ints) -> None:
    p = rows.shape[1]
    most = _MOST_VALUES // (p + 1)
    for start in range(0, len(rows), most):
        count = min(most, len(rows) - start)
        at = _add_piece(out, used, stream, ROWS, count * (p + 1), marks[start : start + count])
        for i in range(count):
            out.values[_u(at + i)] = marks[_u(start + i), _TIME]
        for i in range(0, count * p, LANES):
            values = load(rows, start * p + i, 0, count * p - i)
            store(out.values, at + count + i, 0, count * p - i, values)


@inner
def _cut_stream(
    shape: Shape,
    out: Pieces,
    used: Ints,
    stream: int,
    rows: Floats,
    marks: Ints,
    earlier: int,
    work: Workspace,
) -> None:
    n, size = len(rows), 2 + summary_size(shape.features)
    worthwhile, window = fewest_summary_rows(shape.features), shape.window
    # A summary is about as long as the stream's blocks, so that one gulp is enough for bounds.
    length = min(n, max(-(-n // shape.blocks), earlier // shape.blocks))
    sent = start = 0
    while length >= worthwhile and start < n:
        first = last = marks[start, _TIME]
        limit = start + length if n - start >= length + worthwhile else n  # leave no short rest
        end = start + 1
        while end < limit:
            time = marks[_u(end), _TIME]
            if not first <= time <= last:
                if window and pane_of(time, window) != pane_of(first, window):
                    break
                first, last = min(first, time), max(last, time)
            end += 1
        if end - start >= worthwhile:
            _add_as_rows(out, used, stream, rows[sent:start], marks[sent:])
            at = _add_piece(out, used, stream, SUMMARY, size, marks[start:end])
            values = out.values[at : at + size]
            values[:] = 0.0
            values[0], values[1] = first, last
            add_rows(values[2:], rows[start:end], work)
            sent = end
        start = end
    _add_as_rows(out, used, stream, rows[sent:], marks[sent:])


@kernel
def _cut(shape: Shape, out: Pieces, rows: Floats, starts: Ints, marks: Ints, earlier: Ints) -> Ints:
    most = 0
    for stream in range(len(earlier)):
        most = max(most, starts[stream + 1] - starts[stream])
    own, work = np.empty((most, shape.features)), workspace(shape.features)
    used, sums = np.zeros(2, dtype=np.int64), np.empty(LANES)
    for stream in range(len(earlier)):
        n, rest = starts[stream + 1] - starts[stream], marks[starts[stream] :]
        if not _gather(own, rows, rest, n, sums):
            n = _skip_incomplete(out, used, stream, own, rest[:n])
        _cut_stream(shape, out, used, stream, own[:n], rest, earlier[stream], work)
    return used


def cut(
    shape: Shape,
    rows: Floats,
    streams: Ints,
    counts: Ints,
    event_times: Ints,
    timestamps: Ints,
    earlier: Ints,
) -> Pieces:
    """Cut runs of rows into pieces, ordered by stream number.

    Run i is the next `counts[i]` rows, of stream `streams[i]`. Stream s is known to have had
    `earlier[s]` rows before. A row with a NaN is skipped. No summary spans two panes.
    """
    # A row never costs more than a line, itself and its time, however it travels.
    out = Pieces(np.empty((len(rows), COLUMNS), np.int64), np.empty(rows.size + len(rows)))
    starts, marks = _group(streams, counts, event_times, timestamps, len(earlier))
    lines, values = _cut(shape, out, np.ascontiguousarray(rows), starts, marks, earlier)
    table, kept = out.table[:lines].copy(), out.values[:values]
    return Pieces(table, kept if 2 * values > len(out.values) else kept.copy())
