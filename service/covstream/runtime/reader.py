"""Reads committed records from given offsets, outside any consumer group."""

import logging
import threading
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, IsolationLevel, KafkaError, Message, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from covstream.runtime import clients
from covstream.settings import Settings

log = logging.getLogger(__name__)

Place = tuple[str, int]
"""A topic and one of its partitions."""

_MOVED = {
    KafkaError._AUTO_OFFSET_RESET,
    KafkaError._UNKNOWN_PARTITION,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.UNKNOWN_TOPIC_ID,
}


class Displaced(Exception):
    """The offset to read next is no longer in its partition."""

    def __init__(self, place: Place) -> None:
        self.place = place


class Reader:
    """Any change of plan starts a new client, so nothing fetched before it is ever returned."""

    def __init__(self, settings: Settings, tuning: dict[str, Any] | None = None) -> None:
        self.positions: dict[Place, int] = {}
        """The next offset of each partition, past transaction markers and aborted records."""
        self._settings = settings
        self._tuning = tuning
        self._consumer: Consumer | None = None

    def read_from(self, positions: dict[Place, int]) -> None:
        """Read just these partitions from now on, each from its offset."""
        self.close()
        self.positions = dict(positions)

    def poll(self, most: int, timeout: float) -> list[Message]:
        """Up to `most` records, within `timeout` seconds.

        Raises Displaced, or CovstreamError if access is denied; `positions` then stay as they were.
        """
        if not self.positions:
            return []
        if self._consumer is None:
            self._consumer = clients.consumer(self._settings, self._tuning)
            self._consumer.assign([TopicPartition(*p, at) for p, at in self.positions.items()])
        messages = self._consumer.consume(most, timeout)
        if any(map(Message.error, messages)):
            self.close()
            self._explain(next(filter(Message.error, messages)))
            return []
        for found in self._consumer.position(self._places()):
            if found.offset >= 0:
                self.positions[found.topic, found.partition] = found.offset
        return messages

    def lags(self) -> dict[Place, int]:
        """How far behind each partition is, as of its last fetch."""
        lags = {}
        for place in self._places() if self._consumer else ():
            assert self._consumer
            _, end = self._consumer.get_watermark_offsets(place, cached=True)
            if end >= 0:
                lags[place.topic, place.partition] = max(0, end - place.offset)
        return lags

    def close(self) -> None:
        if self._consumer is not None:
            # Closing can wait on a broker that is down.
            threading.Thread(target=self._consumer.close, name="close").start()
            self._consumer = None

    def _places(self) -> list[TopicPartition]:
        return [TopicPartition(*place, offset) for place, offset in self.positions.items()]

    def _explain(self, message: Message) -> None:
        error, place = message.error(), (message.topic() or "", message.partition() or 0)
        assert error
        what = (
            f"topic {place[0]}" if place[0] else f"as group {self._settings.application_id}.reader"
        )
        clients.raise_if_denied(error, f"reading {what}")
        if error.code() in _MOVED and place in self.positions:
            raise Displaced(place)
        log.warning("reading %s[%d] again after: %s", *place, error.str())


def bounds(admin: AdminClient, place: Place) -> tuple[int, int]:
    """A partition's first offset and its end, open transactions included. Raises KafkaException."""
    options = {"isolation_level": IsolationLevel.READ_UNCOMMITTED, "request_timeout": 5}
    answers = [
        admin.list_offsets({TopicPartition(*place): spec}, **options)
        for spec in (OffsetSpec.earliest(), OffsetSpec.latest())  # type: ignore[no-untyped-call]
    ]
    first, end = (future.result().offset for answer in answers for future in answer.values())
    return first, end


def scan(
    settings: Settings, admin: AdminClient, place: Place, cancelled: threading.Event
) -> Iterator[Message]:
    """Every committed record that is in a partition now. Waits for open transactions to end.

    Raises KafkaException, Displaced, or InterruptedError once cancelled.
    """
    start, end = bounds(admin, place)
    with closing(Reader(settings, {"max.partition.fetch.bytes": 8 << 20})) as reader:
        reader.read_from({place: start})
        while reader.positions[place] < end:
            if cancelled.is_set():
                raise InterruptedError
            yield from reader.poll(2000, 0.01)
