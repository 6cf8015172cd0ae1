"""Takes polled input records through the accumulate step, and gives deltas that name them."""

from collections.abc import Collection

import numpy as np

from covstream.decode.decoder import Decoder
from covstream.eventtime.watermarks import WatermarkTracker
from covstream.kafka.application import Application
from covstream.kafka.fetched import Fetched
from covstream.kernels.jit import Ints
from covstream.pipeline.accumulate import Accumulator
from covstream.pipeline.output import Output
from covstream.records.dead_letter import DeadLetter
from covstream.records.messages import Outgoing, Reason
from covstream.records.origin import Span, wrap

_BATCH_RECORDS = 10_000  # enough to hide the Python that runs once for each batch
_WIDE_BATCH_RECORDS = 1500  # a short record may still become a row of every listed feature
_BATCH_BYTES = 2 << 20
_MOST_PENDING_BYTES = 32 << 20


class Intake:
    """Times are epoch ms."""

    def __init__(self, app: Application, decoder: Decoder) -> None:
        self.accumulator = Accumulator(app.settings, app.shape, app.delta_partitions)
        waits = self.accumulator.needs_watermarks
        self.watermarks = WatermarkTracker(app.settings) if waits else None
        self.batch_records = 8
        """How many records to poll at a time, going by the size of the last."""
        rows = _BATCH_BYTES // (8 * len(app.settings.features) + 1)
        self._most_records = min(max(rows, _WIDE_BATCH_RECORDS), _BATCH_RECORDS)
        self._settings = app.settings
        self._decoder = decoder

    @property
    def full(self) -> bool:
        """Whether one transaction's worth of output is waiting."""
        return self.accumulator.size >= _MOST_PENDING_BYTES

    def add(self, fetched: Fetched, now: int) -> None:
        """Raises TryLater, with nothing changed, if the records cannot be decoded just now."""
        mean_size = int(fetched.values.sizes().mean()) + 1
        self.batch_records = min(self._most_records, _BATCH_BYTES // mean_size + 1)
        records = fetched.readable()
        decoded, origins = self._decoder.decode(records.batch(), now), None
        if self.watermarks:
            sources = _sources(records, self.watermarks.topics)
            origins = self.watermarks.origins(sources, records.timestamps, now)
        self.accumulator.add_decoded(decoded, now, origins)
        for position, reason, detail in decoded.rejections:
            self._dead_letter(records, position, reason, detail)
        for position in fetched.unreadable.tolist():
            detail = "a header's name is not UTF-8; this copy has none of the record's headers"
            self._dead_letter(fetched, position, Reason.UNPARSEABLE, detail)

    def take(self, spans: list[Span], partitions: Collection[int], now: int) -> Output:
        """The dead letters of all that was added, and a delta for each of these delta partitions.

        One that has no rows here gets a delta all the same, or it could not tell that from a loss.
        """
        if self.watermarks:
            positions = {(span.source.topic, span.source.partition): span.end for span in spans}
            size = self.accumulator.waiting_bytes()
            output = self.accumulator.take(self.watermarks.take(positions, size, now))
        else:
            output = self.accumulator.take()
        topic = self._settings.delta_topic
        contents: dict[int, list[bytes]] = {number: [] for number in partitions}
        for record in output.records:
            if record.topic == topic and record.partition in contents:
                contents[record.partition].append(record.value or b"")
        output.records = [record for record in output.records if record.topic != topic]
        for number, own in contents.items():
            output.records += (Outgoing(topic, None, value, number) for value in wrap(own, spans))
        return output

    def _dead_letter(self, records: Fetched, i: int, reason: Reason, detail: str) -> None:
        record = records.keys.get(i), records.values.get(i), records.headers.of_record(i)
        timestamp = int(records.timestamps[i])
        letter = DeadLetter(reason.value, detail, *records.origin(i), timestamp, *record)
        self.accumulator.output.add_dead_letter(self._settings.dead_letter_topic, letter)


def _sources(records: Fetched, topics: dict[str, int]) -> Ints:
    """The rank of each record's partition, as WatermarkTracker has it."""
    ranks = np.array([topics[topic] for topic in records.topics], np.int64)
    return records.partitions * len(topics) + ranks[records.topic_numbers]
