"""Cuts a batch of rows into pieces: each stream's rows in order, as rows or as summaries.

A piece is a header, and some float64 values:

| kind    | `count`           | values                                      |
|---------|-------------------|---------------------------------------------|
| ROWS    | rows              | each row's event time, then the rows        |
| SUMMARY | input rows in it  | least and greatest event time, then summary |
| SKIPPED | rows skipped      | how often each feature was missing          |
"""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import LANES, copy_values, load, prefetch, spread, store
from covstream.state.panes import pane_of
from covstream.state.tables import Shape
from covstream.stats.summary import Workspace, add_rows, summary_size, workspace

ROWS, SUMMARY, SKIPPED = range(3)
HEADER = np.dtype(
    [(name, "i8") for name in ("stream", "kind", "count", "size", "oldest", "newest")]
)
"""`size` counts the values. `oldest` and `newest` span the timestamps of the records behind it."""
_ORIGIN = np.dtype([("row", "i8"), ("event_time", "i8"), ("timestamp", "i8")])
_USED = np.dtype([("headers", "i8"), ("values", "i8")])
_MOST_VALUES = 100_000
_AHEAD = 24  # rows that are fetched before they are wanted
_u = np.uint64


class Pieces(NamedTuple):
    """The pieces' headers, and their values end to end."""

    headers: Records
    values: Floats


class Runs(NamedTuple):
    """Run i is the next `counts[i]` rows. They share a stream, an event time and a timestamp."""

    rows: Floats
    streams: Ints
    counts: Ints
    event_times: Ints
    timestamps: Ints


class _Output(NamedTuple):
    """Room for pieces, and how much of it is `used`."""

    headers: Records
    values: Floats
    used: Records


@inner
def fewest_summary_rows(p: int) -> int:
    """Fewer rows than this always travel as rows."""
    return max(8, -(-(2 + summary_size(p)) // (p + 1)))


@inplace
def _group(
    streams: Ints, counts: Ints, event_times: Ints, timestamps: Ints, starts: Ints, origins: Records
) -> None:
    """Counting sort: set the rows' origins, by stream. Stream s begins at `starts[s]`."""
    for run in range(len(streams)):
        starts[_u(streams[run])] += counts[run]
    for stream in range(1, len(starts)):
        starts[stream] += starts[stream - 1]
    row = len(origins)
    for run in range(len(streams) - 1, -1, -1):
        at, time, stamp = starts[_u(streams[run])], event_times[run], timestamps[run]
        starts[_u(streams[run])] -= counts[run]
        for _ in range(counts[run]):
            at, row = at - 1, row - 1
            origin = origins[_u(at)]
            origin["row"], origin["event_time"], origin["timestamp"] = row, time, stamp


@inner
def _gather(target: Floats, rows: Floats, origins: Records, sums: Floats) -> bool:
    """Fill `target` with the rows of the first origins. False if any of them has a NaN."""
    p, total = rows.shape[1], spread(0.0)
    for i in range(len(target)):
        at = origins[_u(i)]["row"] * p
        soon = origins[_u(min(i + _AHEAD, len(origins) - 1))]["row"] * p
        prefetch(rows, soon + p - 1)
        for k in range(0, p, LANES):
            prefetch(rows, soon + k)
            values = load(rows, at + k, 0, p - k)
            store(target, i * p + k, 0, p - k, values)
            total = total + values * spread(0.0)
    store(sums, 0, 0, LANES, total)
    complete = True
    for lane in range(LANES):
        complete &= sums[lane] == 0
    return complete


@inner
def _add_piece(out: _Output, stream: int, kind: int, size: int, origins: Records) -> int:
    """Add a header for the rows with these origins, and return where its values start."""
    oldest = newest = origins[0]["timestamp"]
    for i in range(len(origins)):
        stamp = origins[_u(i)]["timestamp"]
        oldest, newest = min(oldest, stamp), max(newest, stamp)
    used = out.used[0]
    header = out.headers[used["headers"]]
    header["stream"], header["kind"], header["count"] = stream, kind, len(origins)
    header["size"], header["oldest"], header["newest"] = size, oldest, newest
    used["headers"] += 1
    used["values"] += size
    return int(used["values"] - size)


@inplace
def _skip_incomplete(
    out: _Output, stream: int, rows: Floats, origins: Records, missing: Floats
) -> int:
    """Add a piece for the rows with a NaN. The others move to the front; returns their number."""
    p, kept = rows.shape[1], 0
    missing.fill(0.0)
    for i in range(len(rows)):
        complete = True
        for k in range(p):
            missing[k] += np.isnan(rows[i, k])
            complete &= not np.isnan(rows[i, k])
        if complete:
            copy_values(rows[kept], rows[i])
            front, origin = origins[kept], origins[i]
            front["event_time"] = origin["event_time"]
            front["timestamp"], origin["timestamp"] = origin["timestamp"], front["timestamp"]
            kept += 1
    if kept < len(rows):
        at = _add_piece(out, stream, SKIPPED, p, origins[kept : len(rows)])
        copy_values(out.values[at : at + p], missing)
    return kept


@inner
def _add_as_rows(out: _Output, stream: int, rows: Floats, origins: Records) -> None:
    p = rows.shape[1]
    most = _MOST_VALUES // (p + 1)
    for start in range(0, len(rows), most):
        count = min(most, len(rows) - start)
        at = _add_piece(out, stream, ROWS, count * (p + 1), origins[start : start + count])
        for i in range(count):
            out.values[_u(at + i)] = origins[_u(start + i)]["event_time"]
        for i in range(0, count * p, LANES):
            values = load(rows, start * p + i, 0, count * p - i)
            store(out.values, at + count + i, 0, count * p - i, values)


@inner
def _cut_stream(
    shape: Shape,
    out: _Output,
    stream: int,
    rows: Floats,
    origins: Records,
    earlier: int,
    work: Workspace,
) -> None:
    n, size = len(rows), 2 + summary_size(shape.features)
    worthwhile, window = fewest_summary_rows(shape.features), shape.window
    # A summary is about as long as the stream's blocks, so that one gulp is enough for bounds.
    length = min(n, max(-(-n // shape.blocks), earlier // shape.blocks))
    sent = start = 0
    while length >= worthwhile and start < n:
        first = last = origins[start]["event_time"]
        limit = start + length if n - start >= length + worthwhile else n  # leave no short rest
        end = start + 1
        while end < limit:
            time = origins[_u(end)]["event_time"]
            if not first <= time <= last:
                if window and pane_of(time, window) != pane_of(first, window):
                    break
                first, last = min(first, time), max(last, time)
            end += 1
        if end - start >= worthwhile:
            _add_as_rows(out, stream, rows[sent:start], origins[sent:])
            at = _add_piece(out, stream, SUMMARY, size, origins[start:end])
            values = out.values[at : at + size]
            values.fill(0.0)
            values[0], values[1] = first, last
            add_rows(values[2:], rows[start:end], work)
            sent = end
        start = end
    _add_as_rows(out, stream, rows[sent:], origins[sent:])


@inplace
def _cut(
    shape: Shape,
    out: _Output,
    rows: Floats,
    starts: Ints,
    origins: Records,
    earlier: Ints,
    work: Workspace,
) -> None:
    for stream in range(len(earlier)):
        n, rest = starts[stream + 1] - starts[stream], origins[starts[stream] :]
        if not _gather(work.rows[:n], rows, rest, work.centred[0]):
            n = _skip_incomplete(out, stream, work.rows[:n], rest, work.gap)
        _cut_stream(shape, out, stream, work.rows[:n], rest, earlier[stream], work)


def cut(shape: Shape, runs: Runs, earlier: Ints) -> Pieces:
    """Cut runs of rows into pieces, ordered by stream number.

    Stream s is known to have had `earlier[s]` rows before. A row with a NaN is skipped. No summary
    spans two panes.
    """
    rows = np.ascontiguousarray(runs.rows)
    starts, origins = np.zeros(len(earlier) + 1, np.int64), np.empty(len(rows), _ORIGIN)
    _group(runs.streams, runs.counts, runs.event_times, runs.timestamps, starts, origins)
    # A row never costs more than a header, itself and its time, however it travels.
    out = _Output(np.empty(len(rows), HEADER), np.empty(rows.size + len(rows)), np.zeros(1, _USED))
    work = workspace(shape.features, np.diff(starts).max(initial=0))
    _cut(shape, out, rows, starts, origins, earlier, work)
    headers, values = out.headers[: out.used["headers"][0]], out.values[: out.used["values"][0]]
    return Pieces(headers.copy(), values if 2 * len(values) > len(out.values) else values.copy())
