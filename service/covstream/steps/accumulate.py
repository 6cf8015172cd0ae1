"""The first step: input records in, deltas out. It has nothing to restore."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.formats.delta import Delta, encode_delta, route
from covstream.formats.observations import Decoder
from covstream.formats.records import Batch, Decoded, Outgoing, Rejection, SiteSummary
from covstream.settings import Settings
from covstream.stats.jit import Ints
from covstream.stats.pieces import (
    COUNT,
    KIND,
    SIZE,
    SKIPPED,
    STREAM,
    SUMMARY,
    Pieces,
    Shape,
    cut,
    fewest_summary_rows,
)
from covstream.steps.output import Output

_MOST_HELD_BYTES = 8 << 20
_MEMORY_MS = 2000


def _joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


class Accumulator:
    """Decodes batches, and packs each stream's rows, in order, for its delta partition."""

    def __init__(self, settings: Settings, shape: Shape, delta_partitions: int) -> None:
        self._decoder = Decoder(settings)
        self._topic = settings.delta_topic
        self._shape = shape
        self._partitions = delta_partitions
        self._held: list[Decoded] = []
        self._queued: dict[int, list[Delta]] = defaultdict(list)
        self._held_bytes = self._queued_bytes = 0
        # Row counts of busy streams, whose summaries may then be longer. A stream that goes quiet
        # is forgotten, as it may have been reset. Nothing but the size of deltas depends on this.
        self._lately: dict[bytes, int] = {}
        self._before: dict[bytes, int] = {}
        self._forget_at = 0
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
        if now_ms >= self._forget_at:
            self._before = self._lately if now_ms < self._forget_at + _MEMORY_MS else {}
            self._lately, self._forget_at = {}, now_ms + _MEMORY_MS
        self.output.counts.update(
            rows=len(decoded.rows),
            tombstones=decoded.tombstones,
            input_bytes=decoded.value_bytes,
        )
        if decoded.keys:
            self._held.append(decoded)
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
        output, self.output = self.output, Output()
        for partition, deltas in self._queued.items():
            keys = list(itertools.chain.from_iterable(delta.keys for delta in deltas))
            pieces = Pieces(*map(_joined, zip(*(delta.pieces for delta in deltas), strict=True)))
            for record in encode_delta(Delta(keys, pieces)):
                output.add(Outgoing(self._topic, None, record, partition))
                output.counts["delta_bytes"] += len(record)
        self._queued, self._queued_bytes = defaultdict(list), 0
        return output

    def _cut_rows(self) -> None:
        held, self._held, self._held_bytes = self._held, [], 0
        if not held:
            return
        rows, counts, event_times, timestamps = (
            _joined([getattr(part, name) for part in held])
            for name in ("rows", "counts", "event_times", "timestamps")
        )
        # Number the streams so that those of one partition, and so their pieces, are together.
        first_run: dict[bytes, int] = {}
        run_keys = itertools.chain.from_iterable(part.keys for part in held)
        firsts = np.fromiter(map(first_run.setdefault, run_keys, itertools.count()), np.int64)
        partitions = route(list(first_run), self._partitions)
        order = np.argsort(partitions, kind="stable")
        keys, partitions = np.fromiter(first_run, object)[order], partitions[order]
        number = np.empty(len(firsts), dtype=np.int64)
        number[np.fromiter(first_run.values(), np.int64)[order]] = np.arange(len(order))

        run_streams = number[firsts]
        earlier = self._recall(keys, np.bincount(run_streams, counts).astype(np.int64))
        table, values = cut(
            self._shape, rows, run_streams, counts, event_times, timestamps, earlier
        )
        self.output.counts["skipped_rows"] += int(table[table[:, KIND] == SKIPPED, COUNT].sum())
        streams = table[:, STREAM]
        ends = np.searchsorted(partitions[streams], np.arange(self._partitions + 1))
        value_ends = np.append(0, np.cumsum(table[:, SIZE]))[ends]
        for partition in np.flatnonzero(np.diff(ends)).tolist():
            lines = slice(*ends[partition : partition + 2])
            pieces = Pieces(table[lines], values[slice(*value_ends[partition : partition + 2])])
            self._queue(partition, Delta(keys[streams[lines]].tolist(), pieces))

    def _recall(self, keys: NDArray[np.object_], rows: Ints) -> Ints:
        """The rows that each stream has lately had, to which these are now added."""
        earlier = np.zeros_like(rows)
        busy = np.flatnonzero(rows >= fewest_summary_rows(self._shape.features))
        own = keys[busy].tolist()
        earlier[busy] = list(map(self._lately.get, own, map(self._before.get, own, [0] * len(own))))
        self._lately.update(zip(own, (earlier + rows)[busy].tolist(), strict=True))
        return earlier

    def _queue_summaries(self, summaries: list[SiteSummary]) -> None:
        partitions = route([summary.key for summary in summaries], self._partitions)
        for partition in np.unique(partitions).tolist():
            own = list(itertools.compress(summaries, partitions == partition))
            table = [(0, SUMMARY, 1, 2 + len(s.packed), s.timestamp, s.timestamp) for s in own]
            values = np.concatenate([np.append([s.event_time] * 2, s.packed) for s in own])
            self._queue(partition, Delta([s.key for s in own], Pieces(np.array(table), values)))

    def _queue(self, partition: int, delta: Delta) -> None:
        self._queued[partition].append(delta)
        self._queued_bytes += delta.pieces.values.nbytes + delta.pieces.table.nbytes
