"""The first step: input records in, deltas out. It has nothing to restore."""

from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from covstream.decode.decoder import Decoder
from covstream.estimators.catalogue import estimators_for
from covstream.estimators.estimator import Setup
from covstream.eventtime.calendar import Calendar
from covstream.eventtime.readings import ReadingColumns, pack_readings
from covstream.eventtime.watermarks import Origins
from covstream.kernels.arrays import joined
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.pipeline.cutting import Cutter, Runs
from covstream.pipeline.discovery import Names, Segments, dense_rows
from covstream.pipeline.outbox import Outbox
from covstream.pipeline.output import Output
from covstream.records.checkpoint import Shape
from covstream.records.delta import Delta, encode_delta
from covstream.records.messages import Batch, Cells, Decoded, Outgoing, Rejection, SiteSummary
from covstream.records.pieces import PIECE, SUMMARY, Pieces
from covstream.records.watermarks import ALL_READ, Arrival
from covstream.settings import Settings

_MOST_HELD_BYTES = 8 << 20
_Columns = TypeVar("_Columns", Runs, Cells, ReadingColumns)


class Accumulator:
    """Decodes batches, and packs each stream's rows or readings for its delta partition."""

    def __init__(self, settings: Settings, shape: Shape, delta_partitions: int) -> None:
        estimators = estimators_for(Setup(settings, 1, shape.blocks))
        self.needs_watermarks = bool(settings.sample) or any(own.waits for own in estimators)
        """Whether the merge step must be told how far the input has been read."""
        self._settings = settings
        self._cutter = Cutter(estimators, shape.blocks)
        self._cut_for = {estimator.name: estimator.digest_head for estimator in estimators}
        self._outbox, self._now = Outbox(delta_partitions), 0
        self.drop()

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._settings)

    @cached_property
    def _calendar(self) -> Calendar:
        return Calendar.of(self._settings, self._settings.sample or 0)

    @property
    def size(self) -> int:
        """About how many bytes await `take`."""
        return self._held_bytes + self._outbox.size + self.output.size

    def add(self, batch: Batch, now_ms: int) -> list[Rejection]:
        """Take in a batch, and return the records that cannot be used.

        Raises TryLater, with nothing changed, if the batch cannot be decoded just now.
        """
        decoded = self._decoder.decode(batch, now_ms)
        self.add_decoded(decoded, now_ms)
        return decoded.rejections

    def add_decoded(self, decoded: Decoded, now_ms: int, origins: Origins | None = None) -> None:
        """Take in a decoded batch. With no origins, all records come from one place at one time."""
        self._now = now_ms
        self.output.counts.update(
            rows=len(decoded.rows),
            readings=len(decoded.readings.values),
            other_series=decoded.other_series,
            empty_readings=decoded.empty_readings,
            unmatched=decoded.unmatched,
            other_messages=decoded.other_messages,
            tombstones=decoded.tombstones,
            input_bytes=decoded.value_bytes,
        )
        if self._settings.sample:
            self._hold_readings(decoded, origins)
        elif len(decoded.keys):
            self._hold_rows(decoded, origins)
        if decoded.summaries:
            self._queue_summaries(decoded.summaries, origins)
        # Long runs gain nothing by waiting, and are quickest cut while they are in the cache.
        if self._held_bytes >= _MOST_HELD_BYTES or len(decoded.rows) > 256 * len(decoded.keys):
            self._pack()

    def waiting_bytes(self) -> int:
        """How much of what awaits `take` the merge step will hold until the watermarks pass it."""
        self._pack()
        return self._outbox.size if self.needs_watermarks else 0

    def take(self, arrival: Arrival = ALL_READ) -> Output:
        """Everything since the last call. It is then forgotten."""
        self._pack()
        output, told = self.output, arrival if self.needs_watermarks else None
        lists = self._names.lists if self._names else [self._settings.features]
        for partition, keys, pieces in self._outbox.contents(
            everywhere=bool(told and told.watermarks)
        ):
            for record in encode_delta(Delta(keys, pieces, lists, self._cut_for, told)):
                output.add(Outgoing(self._settings.delta_topic, None, record, partition))
                output.counts["delta_bytes"] += len(record)
        self.drop()
        return output

    def drop(self) -> None:
        """Forget everything since the last `take`."""
        self.output, self._held_bytes = Output(), 0
        self._runs: list[Runs] = []
        self._cells: list[Cells] = []
        self._readings: list[ReadingColumns] = []
        self._names = Names(self._settings.features) if self._settings.features_vary else None
        self._outbox.clear()

    def _numbers(self, decoded: Decoded, features: Ints) -> Ints:
        """A batch's own numbers of features, as numbers that hold until the next commit."""
        return self._names.number(decoded.names)[features] if self._names else features

    def _cells_of(self, decoded: Decoded) -> Cells:
        cells = decoded.cells or Cells.of(decoded.rows)
        return cells._replace(features=self._numbers(decoded, cells.features))

    def _hold_rows(self, decoded: Decoded, origins: Origins | None) -> None:
        streams, stamps = self._outbox.number(decoded.keys), decoded.timestamps
        if self.needs_watermarks:
            stamps = _origins_at(origins, decoded.positions).timestamps
        runs = Runs(decoded.rows, streams, decoded.counts, decoded.event_times, stamps)
        if self._names:
            # Each row is a run, but for one with no value, which could not even start a stream.
            sizes, features, values = self._cells_of(decoded)
            rows = np.repeat(np.arange(len(streams)), decoded.counts)[sizes > 0]
            self.output.counts["skipped_rows"] += len(sizes) - len(rows)
            self._cells.append(Cells(sizes[sizes > 0], features, values))
            self._held_bytes += features.nbytes + values.nbytes
            times = decoded.event_times[rows], stamps[rows]
            runs = Runs(np.empty((len(rows), 0)), streams[rows], np.ones_like(rows), *times)
        if len(runs.rows):
            self._runs.append(runs)
            self._held_bytes += runs.rows.nbytes

    def _hold_readings(self, decoded: Decoded, origins: Origins | None) -> None:
        keys, features, values, event_times, _, positions = decoded.readings
        streams, features = self._outbox.number(keys), self._numbers(decoded, features)
        columns: list[Any] = [streams, features, values, event_times]
        if len(decoded.rows):
            cells = self._cells_of(decoded)
            counts = np.add.reduceat(cells.sizes, np.cumsum(decoded.counts) - decoded.counts)
            streams, times = self._outbox.number(decoded.keys), decoded.event_times
            of_rows = streams.repeat(counts), cells.features, cells.values, times.repeat(counts)
            positions = np.append(positions, decoded.positions.repeat(counts))
            # A tie goes to the later record, whichever form it has.
            order = np.argsort(positions, kind="stable") if len(values) else slice(None)
            columns = [np.append(*both)[order] for both in zip(columns, of_rows, strict=True)]
            positions = positions[order]
        if len(positions):
            sources, timestamps = _origins_at(origins, positions)
            self._readings.append(readings := ReadingColumns._make([*columns, timestamps, sources]))
            self._held_bytes += sum(column.nbytes for column in readings)

    def _pack(self) -> None:
        runs, cells, readings = self._runs, self._cells, self._readings
        self._runs, self._cells, self._readings, self._held_bytes = [], [], [], 0
        if runs:
            self._pack_rows(_joined(runs), _joined(cells) if cells else None)
        if readings:
            self._pack_readings(_joined(readings))

    def _pack_readings(self, readings: ReadingColumns) -> None:
        streams, ranks = self._outbox.rank(np.bincount(readings.streams))
        readings = readings._replace(streams=ranks[readings.streams])
        if not self._names:
            p = len(self._settings.features)
            self._queue(pack_readings(readings, len(streams), p, self._calendar), streams)
            return
        cells = Cells(np.ones_like(readings.features), readings.features, readings.values)
        segments, lists = self._names.segments(cells, readings.streams, as_rows=False)
        readings = readings._replace(streams=segments.of_rows, features=segments.columns)
        pieces = pack_readings(
            readings, len(lists), int(segments.columns.max()) + 1, self._calendar
        )
        self._queue(pieces, streams[segments.streams], lists)

    def _pack_rows(self, runs: Runs, cells: Cells | None) -> None:
        counts = np.bincount(runs.streams, runs.counts).astype(np.int64)
        streams, ranks = self._outbox.rank(counts)
        runs = runs._replace(streams=ranks[runs.streams])
        earlier = self._outbox.recall(streams, counts[streams], self._now)
        if not (self._names and cells):
            self._queue(self._cutter.cut(runs, earlier), streams)
            return
        segments, lists = self._names.segments(cells, runs.streams, as_rows=True)
        self.output.counts["surplus_values"] += int(np.count_nonzero(segments.columns < 0))
        pieces = self._cut_segments(runs, cells, segments, earlier[segments.streams])
        self._queue(pieces, streams[segments.streams], lists)

    def _cut_segments(self, runs: Runs, cells: Cells, segments: Segments, earlier: Ints) -> Pieces:
        lots, columns = [], (segments.of_rows, runs.counts, runs.event_times, runs.timestamps)
        for chosen, rows in dense_rows(cells, segments):
            lots.append(self._cutter.cut(Runs(rows, *(own[chosen] for own in columns)), earlier))
        pieces = Pieces.joined(lots)
        return (
            pieces.select(np.argsort(pieces.headers["stream"], kind="stable"))
            if lots[1:]
            else pieces
        )

    def _queue(self, pieces: Pieces, streams: Ints, lists: Ints | None = None) -> None:
        """Queue pieces whose `stream` indexes their streams' numbers, and their lists'."""
        if lists is not None:
            pieces.headers["features"] = lists[pieces.headers["stream"]]
        pieces.headers["stream"] = streams[pieces.headers["stream"]]
        self._outbox.put(pieces)

    def _queue_summaries(self, summaries: list[SiteSummary], origins: Origins | None) -> None:
        streams = self._outbox.number(Strings.of([summary.key for summary in summaries]))
        order = self._outbox.by_partition(streams)
        summaries, headers = [summaries[i] for i in order.tolist()], np.zeros(len(order), PIECE)
        headers["stream"], headers["kind"], headers["count"] = streams[order], SUMMARY, 1
        headers["oldest"] = headers["timestamp"] = [summary.timestamp for summary in summaries]
        headers["latest"] = [summary.event_time for summary in summaries]
        if self.needs_watermarks:
            # A timestamp from the future would keep a piece waiting, and its stream from silence.
            newest = origins.timestamps.max() if origins else 0
            headers["timestamp"] = np.clip(headers["timestamp"], 0, newest)
        values = [np.append([summary.event_time] * 2, summary.packed) for summary in summaries]
        self._outbox.put(Pieces.of(headers, values))


def _joined(batches: list[_Columns]) -> _Columns:
    return type(batches[0])(*map(joined, zip(*batches, strict=True)))


def _origins_at(origins: Origins | None, positions: Ints) -> Origins:
    if origins is None:
        return Origins(np.zeros_like(positions), np.zeros_like(positions))
    return Origins(origins.sources[positions], origins.timestamps[positions])
