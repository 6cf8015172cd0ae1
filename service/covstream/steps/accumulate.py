"""The first step: input records in, deltas out. It has nothing to restore."""

from functools import cached_property

import numpy as np

from covstream.decode.decoder import Decoder
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.delta import PIECES, READINGS
from covstream.records.marks import ALL_READ, Arrival
from covstream.records.messages import Batch, Decoded, Headers, Outgoing, Rejection, SiteSummary
from covstream.settings import Settings
from covstream.state.parcels import Rows, by_stream
from covstream.state.pieces import HEADER, SKIPPED, SUMMARY, Pieces, Runs, cut
from covstream.state.readings import ReadingColumns, pack_readings
from covstream.state.tables import Shape
from covstream.steps.outbox import Outbox, joined
from covstream.steps.output import Output
from covstream.steps.parts import count_skipped, parts_for
from covstream.steps.read_marks import Origins

_MOST_HELD_BYTES = 8 << 20


class Accumulator:
    """Decodes batches, and packs each stream's rows or readings for its delta partition."""

    def __init__(self, settings: Settings, shape: Shape, delta_partitions: int) -> None:
        self._settings = settings
        self._shape = shape
        self._parts = [] if settings.sample else parts_for(settings, shape)
        sections = [READINGS] if settings.sample else [part.name for part in self._parts]
        self._waiting = [READINGS] if settings.sample else [p.name for p in self._parts if p.waits]
        self._outbox = Outbox(delta_partitions, sections)
        self._runs: list[Runs] = []
        self._readings: list[ReadingColumns] = []
        self._held_bytes = self._now = 0
        self.output = Output()

    @cached_property
    def _decoder(self) -> Decoder:
        return Decoder(self._settings)

    @property
    def needs_marks(self) -> bool:
        """Whether the merge step must be told how far the input has been read."""
        return bool(self._waiting)

    @property
    def size(self) -> int:
        """About how many bytes await `take`."""
        return self._held_bytes + sum(self._outbox.sizes.values()) + self.output.size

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
            tombstones=decoded.tombstones,
            input_bytes=decoded.value_bytes,
        )
        if self._settings.sample:
            self._hold_readings(decoded, origins)
        elif len(decoded.keys):
            stamps = _origins_at(origins, decoded.positions).timestamps if self._waiting else None
            times = decoded.event_times, decoded.timestamps if stamps is None else stamps
            streams = self._outbox.number(decoded.keys)
            self._runs.append(Runs(decoded.rows, streams, decoded.counts, *times))
            self._held_bytes += decoded.rows.nbytes
        if decoded.summaries:
            self._queue_summaries(decoded.summaries, origins)
        # Long runs gain nothing by waiting, and are quickest cut while they are in the cache.
        if self._held_bytes >= _MOST_HELD_BYTES or len(decoded.rows) > 256 * len(decoded.keys):
            self._pack()

    def waiting_bytes(self) -> int:
        """How much of what awaits `take` the merge step will hold until the marks pass it."""
        self._pack()
        return sum(self._outbox.sizes[name] for name in self._waiting)

    def take(self, arrival: Arrival = ALL_READ, headers: Headers | None = None) -> Output:
        """Everything since the last call, with these headers on deltas. It is then forgotten."""
        self._pack()
        output, topic = self.output, self._settings.delta_topic
        for partition, record in self._outbox.records(arrival if self._waiting else None):
            output.add(Outgoing(topic, None, record, partition, headers))
            output.counts["delta_bytes"] += len(record)
        self.drop()
        return output

    def drop(self) -> None:
        """Forget everything since the last `take`."""
        self.output, self._runs, self._readings, self._held_bytes = Output(), [], [], 0
        self._outbox.clear()

    def _hold_readings(self, decoded: Decoded, origins: Origins | None) -> None:
        keys, features, values, event_times, _, positions = decoded.readings
        sources, timestamps = _origins_at(origins, positions)
        streams = self._outbox.number(keys)
        readings = ReadingColumns(streams, features, values, event_times, timestamps, sources)
        if len(decoded.rows):
            of_rows, row_positions = self._readings_of_rows(decoded, origins)
            if len(positions):  # a tie goes to the later record, whichever form it has
                order = np.argsort(np.append(positions, row_positions), kind="stable")
                both = zip(readings, of_rows, strict=True)
                of_rows = ReadingColumns._make(np.concatenate(pair)[order] for pair in both)
            readings = of_rows
        if len(readings.values):
            self._readings.append(readings)
            self._held_bytes += sum(column.nbytes for column in readings)

    def _readings_of_rows(
        self, decoded: Decoded, origins: Origins | None
    ) -> tuple[ReadingColumns, Ints]:
        """A reading for each feature that each row has, and the position of each one's record."""
        present = ~np.isnan(decoded.rows)
        first_rows = np.cumsum(decoded.counts) - decoded.counts
        counts = np.add.reduceat(np.count_nonzero(present, axis=1), first_rows)
        sources, timestamps = _origins_at(origins, decoded.positions)
        readings = ReadingColumns(
            streams=self._outbox.number(decoded.keys).repeat(counts),
            features=np.broadcast_to(np.arange(self._shape.features), present.shape)[present],
            values=decoded.rows[present],
            event_times=decoded.event_times.repeat(counts),
            timestamps=timestamps.repeat(counts),
            sources=sources.repeat(counts),
        )
        return readings, decoded.positions.repeat(counts)

    def _pack(self) -> None:
        runs, readings = self._runs, self._readings
        self._runs, self._readings, self._held_bytes = [], [], 0
        if runs:
            self._pack_rows(Runs(*map(joined, zip(*runs, strict=True))))
        if readings:
            self._pack_readings(ReadingColumns(*map(joined, zip(*readings, strict=True))))

    def _pack_readings(self, readings: ReadingColumns) -> None:
        streams, ranks = self._outbox.rank(np.bincount(readings.streams))
        ranked, interval = readings._replace(streams=ranks[readings.streams]), self._settings.sample
        assert interval
        parcels = pack_readings(ranked, len(streams), self._shape.features, interval)
        parcels.headers["stream"] = streams[parcels.headers["stream"]]
        self._outbox.put(READINGS, parcels)

    def _pack_rows(self, runs: Runs) -> None:
        counts = np.bincount(runs.streams, runs.counts).astype(np.int64)
        streams, ranks = self._outbox.rank(counts)
        runs = runs._replace(streams=ranks[runs.streams])
        earlier = self._outbox.recall(streams, counts[streams], self._shape.features, self._now)
        pieces = cut(self._shape, runs, earlier)
        pieces.headers["stream"] = streams[pieces.headers["stream"]]
        self._outbox.put(PIECES, pieces)
        if (pieces.headers["kind"] == SKIPPED).any():
            self.output.counts["skipped_rows"] += count_skipped(runs.rows, self._settings)
        if self._parts:
            columns = runs.streams, runs.event_times, runs.timestamps
            owners, event_times, timestamps = (np.repeat(column, runs.counts) for column in columns)
            rows = Rows(runs.rows, event_times, timestamps, *by_stream(owners, len(streams)))
            for part in self._parts:
                parcels = part.reduce(rows)
                parcels.headers["stream"] = streams[parcels.headers["stream"]]
                self._outbox.put(part.name, parcels)

    def _queue_summaries(self, summaries: list[SiteSummary], origins: Origins | None) -> None:
        streams = self._outbox.number(Strings.of([summary.key for summary in summaries]))
        order = self._outbox.by_partition(streams)
        streams, summaries = streams[order], [summaries[i] for i in order.tolist()]
        headers = np.zeros(len(summaries), HEADER)
        headers["stream"], headers["kind"], headers["count"] = streams, SUMMARY, 1
        headers["size"] = 2 + len(summaries[0].packed)
        headers["oldest"] = headers["newest"] = [summary.timestamp for summary in summaries]
        values = np.concatenate([np.append([s.event_time] * 2, s.packed) for s in summaries])
        self._outbox.put(PIECES, Pieces(headers, values))
        for part in self._parts:
            parcels = part.reduce_summaries(streams, summaries)
            # A timestamp from the future would keep a parcel waiting, and its stream from silence.
            stamps, newest = (
                parcels.headers["timestamp"],
                origins.timestamps.max() if origins else 0,
            )
            stamps[:] = np.clip(stamps, 0, newest)
            self._outbox.put(part.name, parcels)


def _origins_at(origins: Origins | None, positions: Ints) -> Origins:
    if origins is None:
        return Origins(np.zeros_like(positions), np.zeros_like(positions))
    return Origins(origins.sources[positions], origins.timestamps[positions])
