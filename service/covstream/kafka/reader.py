"""Reads committed records from given offsets, outside any consumer group."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from typing import Any

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition
from confluent_kafka.admin import AdminClient

from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.offsets import Place, extents, place_name
from covstream.kafka.replies import no_answer
from covstream.settings import Settings

log = logging.getLogger(__name__)

TO_THE_END = {"enable.partition.eof": True, "fetch.wait.max.ms": 50}
"""Tuning for a reader that must know when it has all: its last offsets may be compacted away."""
STALL_SECONDS = 15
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
    """Any step back starts a new client, so nothing fetched before it is ever returned."""

    def __init__(self, settings: Settings, tuning: dict[str, Any] | None = None) -> None:
        self.positions: dict[Place, int] = {}
        """The next offset of each partition, past transaction markers and aborted records."""
        self._settings = settings
        self._tuning = tuning
        self._consumer: Consumer | None = None
        self._ends: dict[Place, int] = {}
        self._paused: set[Place] = set()

    def read_from(self, positions: dict[Place, int]) -> None:
        """Read just these partitions from now on, each from its offset."""
        self.close()
        self.positions = dict(positions)
        self._ends = {place: end for place, end in self._ends.items() if place in positions}

    def add(self, positions: dict[Place, int]) -> None:
        """Read these partitions as well. None of them is being read yet."""
        self.positions |= positions
        if self._consumer and positions:
            self._consumer.incremental_assign(_listed(positions))

    def pause(self, places: Collection[Place]) -> None:
        """Fetch none of these partitions for now, and all of the others."""
        paused = self.positions.keys() & places
        if self._consumer and paused != self._paused:
            self._consumer.pause([TopicPartition(*place) for place in paused - self._paused])
            self._consumer.resume([TopicPartition(*place) for place in self._paused - paused])
        self._paused = paused

    def poll(self, most: int, timeout: float) -> list[Message]:
        """Up to `most` records, within `timeout` seconds.

        Raises Displaced, or CovstreamError if access is denied; `positions` then stay as they were.
        """
        if not self.positions:
            return []
        if self._consumer is None:
            self._consumer = clients.consumer(self._settings, self._tuning)
            self._consumer.assign(_listed(self.positions))
            paused, self._paused = self._paused, set()
            self.pause(paused)
        messages = self._consumer.consume(most, timeout)
        reached = self._consumer.position(_listed(self.positions))
        if any(map(Message.error, messages)):
            for message in messages:
                if (error := message.error()) is None:
                    continue
                place = message.topic() or "", message.partition() or 0
                if error.code() == KafkaError._PARTITION_EOF:
                    reached.append(TopicPartition(*place, message.offset() or 0))
                elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # it joins no group
                    self._start_over(place, error)
                    return []
            messages = [message for message in messages if not message.error()]
        for found in reached:
            place = found.topic, found.partition
            self.positions[place] = max(self.positions[place], found.offset)
        return messages

    def ends(self) -> dict[Place, int]:
        """Where each partition ended at its last fetch, open transactions included."""
        for place in self.positions if self._consumer else ():
            assert self._consumer
            _, end = self._consumer.get_watermark_offsets(TopicPartition(*place), cached=True)
            if end >= 0:
                self._ends[place] = end
        return self._ends

    def lags(self) -> dict[Place, int]:
        """How far behind each partition is, as of its last fetch."""
        return {place: max(0, end - self.positions[place]) for place, end in self.ends().items()}

    def close(self) -> None:
        if self._consumer is not None:
            self.ends()  # so that input which is read again and again still shows its lag
            in_background("close", self._consumer.close)
            self._consumer = None

    def _start_over(self, place: Place, error: KafkaError) -> None:
        self.close()
        clients.raise_if_denied(error, f"reading topic {place[0]}")
        if error.code() in _MOVED and place in self.positions:
            raise Displaced(place)
        log.warning("reading %s again after: %s", place_name(place), error.str())


def _listed(positions: dict[Place, int]) -> list[TopicPartition]:
    return [TopicPartition(*place, offset) for place, offset in positions.items()]


def scan(
    settings: Settings, admin: AdminClient, place: Place, cancelled: threading.Event
) -> Iterator[Message]:
    """Every committed record that is in a partition now. Waits a while for open transactions.

    Raises KafkaException, or InterruptedError once cancelled.
    """
    first, listed_end = extents(admin, [place])[place]
    if first == listed_end:
        return
    with closing(Reader(settings, TO_THE_END | {"max.partition.fetch.bytes": 8 << 20})) as reader:
        reader.read_from({place: first})
        # A leader that has just been deposed lists too early an end, so a fetch must agree.
        fetched_end, position, moved_at = None, first, time.monotonic()
        while fetched_end is None or position < max(listed_end, fetched_end):
            if cancelled.is_set():
                raise InterruptedError
            try:
                yield from reader.poll(2000, 0.01)
            except Displaced:
                raise no_answer(f"offset {position} of {place_name(place)}") from None
            fetched_end = fetched_end or reader.ends().get(place)
            if reader.positions[place] > position:
                position, moved_at = reader.positions[place], time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                raise no_answer(
                    f"{place_name(place)}, which an open transaction or an absent broker holds back"
                )


def latest_records(
    messages: Iterable[Message], wanted: Callable[[bytes], bool] = lambda key: True
) -> dict[bytes, tuple[int, bytes]]:
    """The offset and value of each wanted key's last record, as compaction would leave them."""
    latest: dict[bytes, tuple[int, bytes]] = {}
    for message in messages:
        key, value = message.key() or b"", message.value()
        if value is None:
            latest.pop(key, None)
        elif wanted(key):
            latest[key] = message.offset() or 0, value
    return latest
