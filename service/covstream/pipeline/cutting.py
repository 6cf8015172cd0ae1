"""Cuts rows into pieces: each stream's rows in order, as rows or as summaries."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from covstream.estimators.estimator import Estimator
from covstream.kernels.arrays import by_stream
from covstream.kernels.jit import Floats, Ints, Records, inner, inplace
from covstream.kernels.lanes import LANES, load, prefetch, spread, store
from covstream.records.pieces import NEVER, PIECE, ROWS, SUMMARY, Pieces, gaps
from covstream.records.watermarks import TICK
from covstream.stats.summary import Workspace, add_rows, summary_size, workspace

FEWEST_SUMMARISED = 8
"""Fewer rows than this travel as rows, however narrow they are."""
_ORIGIN = np.dtype([("run", "i8"), ("event_time", "i8"), ("timestamp", "i8")])
_USED = np.dtype([("headers", "i8"), ("values", "i8")])
_MOST_VALUES = 100_000  # of a piece, so that it fits in a record
_AHEAD = 24  # runs that are fetched before they are wanted
_u = np.uint64


class Runs(NamedTuple):
    """Run i is the next `counts[i]` rows. They share a stream, an event time and a timestamp."""

    rows: Floats
    streams: Ints
    counts: Ints
    event_times: Ints
    timestamps: Ints


class _Rules(NamedTuple):
    blocks: int
    fewest: int
    """Fewer rows than this always travel as rows."""
    size: int
    """How many values a summary has, with its times and its digests."""
    spans: Ints
    """Some numbers for each run. No summary has two runs that differ in any of them."""
    strict: int
    """Nor has any piece two that differ in the first so many."""
    skips: bool
    """Whether incomplete rows are only counted, so that they may follow all the others."""


class _Output(NamedTuple):
    """Room for pieces, and how much of it is `used`."""

    headers: Records
    values: Floats
    used: Records

    @staticmethod
    def room(rows: int, p: int) -> "_Output":
        """A row never costs more than a header, itself and its time, however it travels."""
        return _Output(np.empty(rows, PIECE), np.empty(rows * (p + 1)), np.zeros(1, _USED))

    def pieces(self) -> Pieces:
        headers, values = self.headers[: self.used[0][0]], self.values[: self.used[0][1]]
        return Pieces(
            headers.copy(), values if 2 * len(values) > len(self.values) else values.copy()
        )


@inner
def _gather(
    runs: Runs, first_rows: Ints, order: Ints, count: int, origins: Records, work: Workspace
) -> tuple[int, bool]:
    """Copy the first `count` runs of the order. Returns their rows, and if they are complete."""
    p, n, total = runs.rows.shape[1], 0, spread(0.0)
    for i in range(count):
        run, soon = order[_u(i)], first_rows[_u(order[_u(min(i + _AHEAD, len(order) - 1))])] * p
        prefetch(runs.rows, soon + p - 1)
        for row in range(first_rows[_u(run)], first_rows[_u(run)] + runs.counts[_u(run)]):
            for k in range(0, p, LANES):
                prefetch(runs.rows, soon + k)
                values = load(runs.rows, row * p + k, 0, p - k)
                store(work.rows, n * p + k, 0, p - k, values)
                total = total + values * spread(0.0)
            origin = origins[_u(n)]
            origin["run"], origin["event_time"] = run, runs.event_times[_u(run)]
            origin["timestamp"] = runs.timestamps[_u(run)]
            n += 1
    store(work.centred, 0, 0, LANES, total)
    return n, gaps(work.centred[0, :LANES]) == 0


@inner
def _span_end(spans: Ints, columns: int, origins: Records, start: int, limit: int) -> int:
    """The first row after `start` that differs from it in these columns of the spans."""
    for column in range(columns):
        own = spans[_u(origins[start]["run"]), _u(column)]
        for end in range(start + 1, limit):
            if spans[_u(origins[_u(end)]["run"]), _u(column)] != own:
                limit = end
                break
    return limit


@inplace
def _complete_first(rows: Floats, origins: Records, fewest: int) -> int:
    """How many rows are complete. If they are enough, they move to the front."""
    complete = kept = 0
    for i in range(len(rows)):
        complete += gaps(rows[i]) == 0
    for i in range(len(rows) if complete >= fewest else 0):
        if gaps(rows[i]) == 0:
            for k in range(rows.shape[1]):
                rows[kept, _u(k)], rows[i, _u(k)] = rows[i, _u(k)], rows[kept, _u(k)]
            front, origin = origins[kept], origins[i]
            front["run"], origin["run"] = origin["run"], front["run"]
            front["event_time"], origin["event_time"] = origin["event_time"], front["event_time"]
            front["timestamp"], origin["timestamp"] = origin["timestamp"], front["timestamp"]
            kept += 1
    return complete


@inner
def _add_piece(out: _Output, stream: int, kind: int, size: int, origins: Records) -> int:
    """Add a header for the rows with these origins, and return where its values start."""
    oldest, newest, latest = -NEVER, NEVER, NEVER
    for i in range(len(origins)):
        stamp, time = origins[_u(i)]["timestamp"], origins[_u(i)]["event_time"]
        oldest, newest, latest = min(oldest, stamp), max(newest, stamp), max(latest, time)
    used = out.used[0]
    header = out.headers[used["headers"]]
    header["stream"], header["kind"], header["count"] = stream, kind, len(origins)
    header["size"], header["features"] = size, 0
    header["oldest"], header["timestamp"], header["latest"] = oldest, newest, latest
    used["headers"] += 1
    used["values"] += size
    return int(used["values"] - size)


@inner
def _add_rows_piece(out: _Output, stream: int, rows: Floats, origins: Records) -> None:
    count = len(rows)
    values = out.values[_add_piece(out, stream, ROWS, count + rows.size, origins[:count]) :]
    for i in range(count):
        values[_u(i)] = origins[_u(i)]["event_time"]
    for i in range(0, rows.size, LANES):
        store(values, count + i, 0, rows.size - i, load(rows, i, 0, rows.size - i))


@inner
def _add_as_rows(rules: _Rules, out: _Output, stream: int, rows: Floats, origins: Records) -> None:
    start, most = 0, _MOST_VALUES // (rows.shape[1] + 1)
    while start < len(rows):
        end = _span_end(rules.spans, rules.strict, origins, start, min(start + most, len(rows)))
        _add_rows_piece(out, stream, rows[start:end], origins[start:])
        start = end


@inner
def _add_summary(
    rules: _Rules, out: _Output, stream: int, rows: Floats, origins: Records, work: Workspace
) -> None:
    at = _add_piece(out, stream, SUMMARY, rules.size, origins[: len(rows)])
    values = out.values[at : at + rules.size]
    values.fill(0.0)
    earliest = latest = origins[0]["event_time"]
    for i in range(len(rows)):
        time = origins[_u(i)]["event_time"]
        earliest, latest = min(earliest, time), max(latest, time)
    values[0], values[1] = earliest, latest
    add_rows(values[2 : 2 + summary_size(rows.shape[1])], rows, work)


@inplace
def _cut(
    rules: _Rules,
    runs: Runs,
    sorting: tuple[Ints, Ints, Ints],
    earlier: Ints,
    origins: Records,
    work: Workspace,
    outputs: tuple[_Output, _Output],
) -> None:
    """The second output, if it has room, gets the rows behind each summary."""
    (first_rows, order, starts), (out, summarised), rows = sorting, outputs, work.rows
    for stream in range(len(earlier)):
        count, rest = starts[stream + 1] - starts[stream], order[starts[stream] :]
        gathered, are_complete = _gather(runs, first_rows, rest, count, origins, work)
        n = gathered
        if rules.skips and not are_complete:
            n, are_complete = _complete_first(rows[:n], origins, 0), True
        # A summary is about as long as the stream's blocks, so that one gulp is enough for bounds.
        length = min(n, max(-(-n // rules.blocks), earlier[stream] // rules.blocks))
        sent = start = 0
        while length >= rules.fewest and start < n:
            limit = start + length if n - start >= length + rules.fewest else n  # no short rest
            end = kept = _span_end(rules.spans, rules.spans.shape[1], origins, start, limit)
            if not are_complete:
                kept = start + _complete_first(rows[start:end], origins[start:], rules.fewest)
            if kept - start >= rules.fewest:
                _add_as_rows(rules, out, stream, rows[sent:start], origins[sent:])
                _add_summary(rules, out, stream, rows[start:kept], origins[start:], work)
                if len(summarised.headers):
                    index = summarised.used[0]["headers"]
                    _add_rows_piece(summarised, index, rows[start:kept], origins[start:])
                sent = kept
            start = end
        _add_as_rows(rules, out, stream, rows[sent:gathered], origins[sent:])


class Cutter:
    """Cuts rows so that each of these estimators can use the pieces, for so many blocks.

    With no blocks, it makes no summaries.
    """

    def __init__(self, estimators: Sequence[Estimator], blocks: int = 0) -> None:
        self._estimators = sorted(estimators, key=lambda estimator: not estimator.waits)
        self._digesting = [estimator for estimator in estimators if estimator.digest_head]
        self._blocks = 0 if any(estimator.needs_rows for estimator in estimators) else blocks

    def cut(self, runs: Runs, earlier: Ints) -> Pieces:
        """Pieces in the order of the streams' numbers. Stream s has had `earlier[s]` rows."""
        runs, (n, p) = runs._replace(rows=np.ascontiguousarray(runs.rows)), runs.rows.shape
        rules, longest = self._rules(runs), int(np.bincount(runs.streams, runs.counts).max())
        sorting = np.cumsum(runs.counts) - runs.counts, *by_stream(runs.streams, len(earlier))
        digested = bool(self._digesting) and longest >= rules.fewest
        out, summarised = outputs = _Output.room(n, p), _Output.room(n * digested, p)
        _cut(
            rules,
            runs,
            sorting,
            earlier,
            np.empty(longest, _ORIGIN),
            workspace(p, longest),
            outputs,
        )
        pieces = out.pieces()
        if digested:
            digests = np.hstack([own.digest(summarised.pieces(), p) for own in self._digesting])
            starts = pieces.starts()[pieces.headers["kind"] == SUMMARY, np.newaxis]
            pieces.values[starts + np.arange(2 + summary_size(p), rules.size)] = digests
        return pieces

    def _rules(self, runs: Runs) -> _Rules:
        p = runs.rows.shape[1]
        size = 2 + summary_size(p) + sum(e.digest_head + summary_size(p) for e in self._digesting)
        fewest = max(FEWEST_SUMMARISED, -(-size // (p + 1)))
        if not self._blocks or size > _MOST_VALUES:
            fewest = -NEVER
        columns, strict = [], 0
        if any(estimator.waits for estimator in self._estimators):
            columns, strict = [runs.timestamps // TICK], 1
        for estimator in self._estimators:
            if (own := estimator.spans(runs.event_times)) is not None:
                columns.append(own)
                strict += estimator.waits
        spans = np.column_stack(columns) if columns else np.empty((0, 0), np.int64)
        skips = self._estimators[0].setup.settings.incomplete_rows == "skip"
        skips = skips and bool(self._blocks) and not strict
        return _Rules(max(self._blocks, 1), fewest, size, spans, strict, skips)
