"""The first step: input records in, deltas out. It has nothing to restore."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.decode.decoder import Decoder
from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.delta import Delta, encode_delta, route
from covstream.records.messages import Batch, Outgoing, Rejection, SiteSummary
from covstream.settings import Settings
from covstream.state.pieces import HEADER, SKIPPED, SUMMARY, Pieces, Runs, cut, fewest_summary_rows
from covstream.state.tables import Shape
from covstream.steps.output import Output

_MOST_HELD_BYTES = 8 << 20
_MOST_KEYS, _MOST_KEY_BYTES = 250_000, 8 << 20
_MEMORY_MS = 3000
# A busy stream's summaries may be longer, so its rows are counted. One that goes quiet starts from
# 0, as it may have been reset. Nothing but the size of deltas depends on this.
_STREAM = np.dtype([("partition", "i8"), ("rows", "i8"), ("busy_at", "i8")])


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=parts[0].dtype)


class Accumulator:
    """Decodes batches, and packs each stream's rows, in order, for its delta partition."""

    def __init__(self, settings: Settings, shape: Shape, delta_partitions: int) -> None:
        self._decoder = Decoder(settings)
        self._topic = settings.delta_topic
        self._shape = shape
        self._partitions = delta_partitions
        self._held: list[Runs] = []
        self._queued: dict[int, list[Pieces]] = defaultdict(list)
        self._held_bytes = self._queued_bytes = self._now = 0
        self._numbers, self._streams = KeyNumbers(), np.zeros(0, _STREAM)
        self.output = Output()

    @property
    def size(self) -> int:
        """About how many bytes await `take`."""
        return self._held_bytes + self._queued_bytes + self.output.size

    def add(self, batch: Batch, now_ms: int) -> list[Rejection]:
        """Take in a batch, and return the records that cannot be used.

        Raises TryLater, with nothing changed, if the batch cannot be decoded just now.
        """
        decoded = self._decoder.decode(batch, now_ms)
        self._now = now_ms
        self.output.counts.update(
            rows=len(decoded.rows),
            tombstones=decoded.tombstones,
            input_bytes=decoded.value_bytes,
        )
        if decoded.keys:
            times = decoded.event_times, decoded.timestamps
            streams = self._number(decoded.keys)
            self._held.append(Runs(decoded.rows, streams, decoded.counts, *times))
            self._held_bytes += decoded.rows.nbytes
        if decoded.summaries:
            self._queue_summaries(decoded.summaries)
        # Long runs gain nothing by waiting, and are quickest cut while they are in the cache.
        if self._held_bytes >= _MOST_HELD_BYTES or len(decoded.rows) > 256 * len(decoded.keys):
            self._cut_rows()
        return decoded.rejections

    def take(self) -> Output:
        """Everything since the last call. It is then forgotten."""
        self._cut_rows()
        output = self.output
        for partition, parts in self._queued.items():
            pieces = Pieces(*map(_joined, zip(*parts, strict=True)))
            for record in encode_delta(Delta(self._numbers.keys[pieces.headers["stream"]], pieces)):
                output.add(Outgoing(self._topic, None, record, partition))
                output.counts["delta_bytes"] += len(record)
        self.drop()
        return output

    def drop(self) -> None:
        """Forget everything since the last `take`."""
        self.output, self._held, self._queued = Output(), [], defaultdict(list)
        self._held_bytes = self._queued_bytes = 0
        if len(self._numbers) > _MOST_KEYS or self._numbers.nbytes > _MOST_KEY_BYTES:
            self._numbers, self._streams = KeyNumbers(), np.zeros(0, _STREAM)

    def _number(self, keys: Strings) -> Ints:
        known = len(self._numbers)
        numbers = self._numbers.of(keys)
        if (count := len(self._numbers)) > known:
            if count > len(self._streams):
                self._streams = lengthened(self._streams, 2 * count)
            new = self._numbers.keys[known:].tolist()
            self._streams["partition"][known:count] = route(new, self._partitions)
        return numbers

    def _cut_rows(self) -> None:
        held, self._held, self._held_bytes = self._held, [], 0
        if not held:
            return
        runs = Runs(*map(_joined, zip(*held, strict=True)))
        # Rank the streams so that those of one partition, and so their pieces, are together.
        rows = np.bincount(runs.streams, runs.counts).astype(np.int64)
        streams = np.flatnonzero(rows)
        streams = streams[self._by_partition(streams)]
        ranks = np.empty_like(rows)
        ranks[streams] = np.arange(len(streams))
        earlier = self._recall(streams, rows[streams])
        headers, values = cut(self._shape, runs._replace(streams=ranks[runs.streams]), earlier)
        headers["stream"] = streams[headers["stream"]]
        self.output.counts["skipped_rows"] += int(
            headers["count"][headers["kind"] == SKIPPED].sum()
        )
        self._queue(Pieces(headers, values))

    def _by_partition(self, streams: Ints) -> Ints:
        narrow = np.min_scalar_type(self._partitions)  # which NumPy sorts in linear time
        return np.argsort(self._streams["partition"][streams].astype(narrow), kind="stable")

    def _recall(self, streams: Ints, rows: Ints) -> Ints:
        """The rows that each stream has lately had, to which these are now added."""
        earlier = np.zeros_like(rows)
        busy = np.flatnonzero(rows >= fewest_summary_rows(self._shape.features))
        chosen, counts, busy_at = streams[busy], self._streams["rows"], self._streams["busy_at"]
        earlier[busy] = counts[chosen] * (self._now - busy_at[chosen] < _MEMORY_MS)
        counts[chosen], busy_at[chosen] = earlier[busy] + rows[busy], self._now
        return earlier

    def _queue_summaries(self, summaries: list[SiteSummary]) -> None:
        streams = self._number(Strings.of([summary.key for summary in summaries]))
        order = self._by_partition(streams)
        summaries = [summaries[i] for i in order.tolist()]
        headers = np.zeros(len(summaries), HEADER)
        headers["stream"], headers["kind"], headers["count"] = streams[order], SUMMARY, 1
        headers["size"] = 2 + len(summaries[0].packed)
        headers["oldest"] = headers["newest"] = [summary.timestamp for summary in summaries]
        values = np.concatenate([np.append([s.event_time] * 2, s.packed) for s in summaries])
        self._queue(Pieces(headers, values))

    def _queue(self, pieces: Pieces) -> None:
        """Share out pieces that are in the order of their partitions."""
        headers, values = pieces
        partitions = self._streams["partition"][headers["stream"]]
        ends = np.searchsorted(partitions, np.arange(self._partitions + 1))
        value_ends = np.append(0, np.cumsum(headers["size"]))[ends].tolist()
        for i in np.flatnonzero(np.diff(ends)).tolist():
            share = Pieces(
                headers[ends[i] : ends[i + 1]], values[value_ends[i] : value_ends[i + 1]]
            )
            self._queued[i].append(share)
        self._queued_bytes += values.nbytes + headers.nbytes
