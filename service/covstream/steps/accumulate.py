"""The first step: input records in, deltas out. It keeps nothing from one commit to the next."""

import itertools

import numpy as np

from covstream.formats.delta import Delta, encode_delta, route
from covstream.formats.observations import Decoder
from covstream.formats.records import Batch, Decoded, Outgoing, Rejection, SiteSummary
from covstream.settings import Settings
from covstream.stats.pieces import COUNT, KIND, SIZE, SKIPPED, STREAM, SUMMARY, Pieces, Shape, cut
from covstream.steps.output import Output

_MOST_HELD_BYTES = 8 << 20


class Accumulator:
    """Decodes batches, and packs each stream's rows, in order, for its delta partition."""

    def __init__(self, settings: Settings, shape: Shape, delta_partitions: int) -> None:
        self._decoder = Decoder(settings)
        self._topic = settings.delta_topic
        self._shape = shape
        self._partitions = delta_partitions
        self._held: list[Decoded] = []
        self._held_bytes = 0
        self.output = Output()

    def add(self, batch: Batch, now_ms: int) -> list[Rejection]:
        """Take in a batch, and return the records that cannot be used.

        Raises TryLater, with nothing changed, if the batch cannot be decoded just now.
        """
        decoded = self._decoder.decode(batch, now_ms)
        self.output.counts.update(
            rows=len(decoded.rows),
            tombstones=decoded.tombstones,
            input_bytes=sum(map(len, filter(None, batch.values))),
        )
        if decoded.keys:
            self._held.append(decoded)
            self._held_bytes += decoded.rows.nbytes
        if decoded.summaries:
            self._send_summaries(decoded.summaries)
        if self._held_bytes >= _MOST_HELD_BYTES:
            self._send_rows()
        return decoded.rejections

    def take(self) -> Output:
        """Everything since the last call. It is then forgotten."""
        self._send_rows()
        output, self.output = self.output, Output()
        return output

    def _send_rows(self) -> None:
        held, self._held, self._held_bytes = self._held, [], 0
        if not held:
            return
        rows, counts, event_times, timestamps = (
            np.concatenate([getattr(part, name) for part in held])
            for name in ("rows", "counts", "event_times", "timestamps")
        )
        # Number the streams so that those of one partition, and so their pieces, are together.
        first_run: dict[bytes, int] = {}
        run_keys = itertools.chain.from_iterable(part.keys for part in held)
        firsts = np.fromiter(map(first_run.setdefault, run_keys, itertools.count()), np.int64)
        keys = np.array(list(first_run), dtype=object)
        partitions = route(list(first_run), self._partitions)
        order = np.argsort(partitions, kind="stable")
        number = np.empty(len(firsts), dtype=np.int64)
        number[np.fromiter(first_run.values(), np.int64)[order]] = np.arange(len(order))

        table, values = cut(self._shape, rows, number[firsts], counts, event_times, timestamps)
        self.output.counts["skipped_rows"] += int(table[table[:, KIND] == SKIPPED, COUNT].sum())
        streams = order[table[:, STREAM]]
        ends = np.searchsorted(partitions[streams], np.arange(self._partitions + 1))
        value_ends = np.append(0, np.cumsum(table[:, SIZE]))[ends]
        for partition in np.flatnonzero(np.diff(ends)).tolist():
            lines = slice(*ends[partition : partition + 2])
            pieces = Pieces(table[lines], values[slice(*value_ends[partition : partition + 2])])
            self._send(partition, Delta(keys[streams[lines]].tolist(), pieces))

    def _send_summaries(self, summaries: list[SiteSummary]) -> None:
        partitions = route([summary.key for summary in summaries], self._partitions)
        for partition in np.unique(partitions).tolist():
            own = list(itertools.compress(summaries, partitions == partition))
            table = [(0, SUMMARY, 1, 2 + len(s.packed), s.timestamp, s.timestamp) for s in own]
            values = np.concatenate([np.append([s.event_time] * 2, s.packed) for s in own])
            self._send(partition, Delta([s.key for s in own], Pieces(np.array(table), values)))

    def _send(self, partition: int, delta: Delta) -> None:
        for record in encode_delta(delta):
            self.output.records.append(Outgoing(self._topic, None, record, partition))
            self.output.counts["delta_bytes"] += len(record)
