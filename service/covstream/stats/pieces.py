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

from covstream.stats.jit import Floats, Ints, kernel
from covstream.stats.panes import pane_of
from covstream.stats.summary import add_rows, copy_values, summary_size, workspace

ROWS, SUMMARY, SKIPPED = range(3)
STREAM, KIND, COUNT, SIZE, OLDEST, NEWEST = range(6)
"""The table's columns. OLDEST and NEWEST span the timestamps of the records behind a piece."""
COLUMNS = 6
_MOST_VALUES = 100_000


class Shape(NamedTuple):
    """What each stream's state consists of. A window of 0 ms is no window."""

    features: int
    blocks: int
    window: int


class Pieces(NamedTuple):
    """A table of pieces, and their values end to end."""

    table: Ints
    values: Floats


@kernel
def fewest_summary_rows(p: int) -> int:
    """Fewer rows than this always travel as rows."""
    return max(8, -(-(2 + summary_size(p)) // (p + 1)))


@kernel
def _group(streams: Ints, counts: Ints, stream_count: int) -> tuple[Ints, Ints, Ints]:
    """Counting sort: where each stream's rows start, and for each row its index and its run."""
    starts = np.zeros(stream_count + 1, dtype=np.int64)
    for run in range(len(streams)):
        starts[streams[run] + 1] += counts[run]
    for stream in range(stream_count):
        starts[stream + 1] += starts[stream]
    filled = starts.copy()
    order, runs = np.empty(starts[-1], dtype=np.int64), np.empty(starts[-1], dtype=np.int64)
    row = 0
    for run in range(len(streams)):
        at = filled[streams[run]]
        for i in range(counts[run]):
            order[at + i], runs[at + i] = row + i, run
        filled[streams[run]] += counts[run]
        row += counts[run]
    return starts, order, runs


@kernel
def _add_piece(out: Pieces, used: Ints, stream: int, kind: int, size: int, stamps: Ints) -> Floats:
    """Add a table line for the rows whose timestamps are `stamps`, and return its values."""
    line = out.table[used[0]]
    line[STREAM], line[KIND], line[COUNT], line[SIZE] = stream, kind, len(stamps), size
    line[OLDEST] = line[NEWEST] = stamps[0]
    for stamp in stamps:
        line[OLDEST], line[NEWEST] = min(line[OLDEST], stamp), max(line[NEWEST], stamp)
    used[0] += 1
    used[1] += size
    return out.values[used[1] - size : used[1]]


@kernel
def _add_as_rows(
    out: Pieces, used: Ints, stream: int, rows: Floats, times: Ints, stamps: Ints
) -> None:
    p = rows.shape[1]
    most = _MOST_VALUES // (p + 1)
    for start in range(0, len(rows), most):
        count = min(most, len(rows) - start)
        end = start + count
        values = _add_piece(out, used, stream, ROWS, count * (p + 1), stamps[start:end])
        for i in range(count):
            values[i] = times[start + i]
        copy_values(values[count:], rows[start:end].reshape(count * p))


@kernel
def _cut(
    shape: Shape,
    out: Pieces,
    rows: Floats,
    streams: Ints,
    counts: Ints,
    event_times: Ints,
    timestamps: Ints,
    earlier: Ints,
) -> Ints:
    p, size = shape.features, 2 + summary_size(shape.features)
    worthwhile, stream_count = fewest_summary_rows(p), len(earlier)
    starts, order, runs = _group(streams, counts, stream_count)
    most = 0
    for stream in range(stream_count):
        most = max(most, starts[stream + 1] - starts[stream])
    own, missing, work = np.empty((most, p)), np.zeros(p), workspace(p)
    times, stamps, skips = (
        np.empty(most, np.int64),
        np.empty(most, np.int64),
        np.empty(most, np.int64),
    )
    used = np.zeros(2, dtype=np.int64)

    for stream in range(stream_count):
        n = skipped = 0
        for i in range(starts[stream], starts[stream + 1]):
            row, complete = order[i], True
            for k in range(p):
                own[n, k] = rows[row, k]
                complete &= rows[row, k] == rows[row, k]
            if complete:
                times[n], stamps[n] = event_times[runs[i]], timestamps[runs[i]]
                n += 1
            else:
                for k in range(p):
                    missing[k] += np.isnan(rows[row, k])
                skips[skipped] = timestamps[runs[i]]
                skipped += 1
        if skipped:
            copy_values(_add_piece(out, used, stream, SKIPPED, p, skips[:skipped]), missing)
            missing[:] = 0.0

        # No summary is longer than the stream's blocks, so that one gulp is enough for bounds.
        length = min(n, max(-(-n // shape.blocks), earlier[stream] // (2 * shape.blocks)))
        sent = start = 0
        while length >= worthwhile and start < n:
            first = last = times[start]
            end = start + 1
            while end < min(n, start + length):
                if not first <= times[end] <= last:
                    window = shape.window
                    if window and pane_of(times[end], window) != pane_of(first, window):
                        break
                    first, last = min(first, times[end]), max(last, times[end])
                end += 1
            if end - start >= worthwhile:
                _add_as_rows(out, used, stream, own[sent:start], times[sent:], stamps[sent:])
                values = _add_piece(out, used, stream, SUMMARY, size, stamps[start:end])
                values[:] = 0.0
                values[0], values[1] = first, last
                add_rows(values[2:], own[start:end], work)
                sent = end
            start = end
        _add_as_rows(out, used, stream, own[sent:n], times[sent:], stamps[sent:])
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
    lines, values = _cut(shape, out, rows, streams, counts, event_times, timestamps, earlier)
    return Pieces(out.table[:lines].copy(), out.values[:values].copy())
