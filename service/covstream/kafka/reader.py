"""Reads committed records from given offsets, outside any consumer group."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import closing
from typing import Any, NamedTuple

from confluent_kafka import Consumer, KafkaError, Message, TopicPartition
from confluent_kafka.admin import AdminClient

from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition, extents, partition_name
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

    def __init__(self, tp: TopicAndPartition) -> None:
        self.tp = tp


class Notice(NamedTuple):
    """What a consumer gives in place of a record: an error, or word of a partition's end."""

    tp: TopicAndPartition
    offset: int
    error: KafkaError


class Reader:
    """Any step back starts a new client, so nothing fetched before it is ever returned."""

    def __init__(self, settings: Settings, tuning: dict[str, Any] | None = None) -> None:
        self.positions: dict[TopicAndPartition, int] = {}
        """The next offset of each partition, past transaction markers and aborted records."""
        self._settings = settings
        self._tuning = tuning
        self._consumer: Consumer | None = None
        self._ends: dict[TopicAndPartition, int] = {}
        self._paused: set[TopicAndPartition] = set()

    def read_from(self, positions: dict[TopicAndPartition, int]) -> None:
        """Read just these partitions from now on, each from its offset."""
        self.close()
        self.positions = dict(positions)
        self._ends = {tp: end for tp, end in self._ends.items() if tp in positions}

    def add(self, positions: dict[TopicAndPartition, int]) -> None:
        """Read these partitions as well. None of them is being read yet."""
        self.positions |= positions
        if self._consumer and positions:
            self._consumer.incremental_assign(_listed(positions))

    def pause(self, tps: Collection[TopicAndPartition]) -> None:
        """Fetch none of these partitions for now, and all of the others."""
        paused = self.positions.keys() & tps
        if self._consumer and paused != self._paused:
            self._consumer.pause([TopicPartition(*tp) for tp in paused - self._paused])
            self._consumer.resume([TopicPartition(*tp) for tp in self._paused - paused])
        self._paused = paused

    def poll(self, most: int, timeout: float) -> list[Message]:
        """Up to `most` records, within `timeout` seconds.

        Raises Displaced, or CovstreamError if access is denied; `positions` then stay as they were.
        """
        if not self.positions:
            return []
        messages, notices = self._opened().consume(most, timeout), []
        if any(map(Message.error, messages)):
            notices = [
                Notice((m.topic() or "", m.partition() or 0), m.offset() or 0, error)
                for m in messages
                if (error := m.error())
            ]
            messages = [message for message in messages if not message.error()]
        return messages if self._advance(notices) else []

    def ends(self) -> dict[TopicAndPartition, int]:
        """Where each partition ended at its last fetch, open transactions included."""
        for tp in self.positions if self._consumer else ():
            assert self._consumer
            _, end = self._consumer.get_watermark_offsets(TopicPartition(*tp), cached=True)
            if end >= 0:
                self._ends[tp] = end
        return self._ends

    def lags(self) -> dict[TopicAndPartition, int]:
        """How far behind each partition is, as of its last fetch."""
        return {tp: max(0, end - self.positions[tp]) for tp, end in self.ends().items()}

    def close(self) -> None:
        if self._consumer is not None:
            self.ends()  # so that input which is read again and again still shows its lag
            in_background("close", self._consumer.close)
            self._consumer = None

    def _new_consumer(self) -> Consumer:
        return clients.consumer(self._settings, self._tuning)

    def _opened(self) -> Consumer:
        if self._consumer is None:
            self._consumer = self._new_consumer()
            self._consumer.incremental_assign(_listed(self.positions))
            paused, self._paused = self._paused, set()
            self.pause(paused)
        return self._consumer

    def _advance(self, notices: list[Notice]) -> bool:
        """Move past what has just been consumed; false if that must be read again instead."""
        reached = self._opened().position(_listed(self.positions))
        for tp, offset, error in notices:
            if error.code() == KafkaError._PARTITION_EOF:
                reached.append(TopicPartition(*tp, offset))
            elif error.code() != KafkaError.GROUP_AUTHORIZATION_FAILED:  # it joins no group
                self._start_over(tp, error)
                return False
        for found in reached:
            tp = found.topic, found.partition
            self.positions[tp] = max(self.positions[tp], found.offset)
        return True

    def _start_over(self, tp: TopicAndPartition, error: KafkaError) -> None:
        self.close()
        clients.raise_if_denied(error, f"reading topic {tp[0]}")
        if error.code() in _MOVED and tp in self.positions:
            raise Displaced(tp)
        log.warning("reading %s again after: %s", partition_name(tp), error.str())


def _listed(positions: dict[TopicAndPartition, int]) -> list[TopicPartition]:
    return [TopicPartition(*tp, offset) for tp, offset in positions.items()]


def scan(
    settings: Settings, admin: AdminClient, tp: TopicAndPartition, cancelled: threading.Event
) -> Iterator[Message]:
    """Every committed record that is in a partition now. Waits a while for open transactions.

    Raises KafkaException, or InterruptedError once cancelled.
    """
    first, listed_end = extents(admin, [tp])[tp]
    if first == listed_end:
        return
    with closing(Reader(settings, TO_THE_END | {"max.partition.fetch.bytes": 8 << 20})) as reader:
        reader.read_from({tp: first})
        # A leader that has just been deposed lists too early an end, so a fetch must agree.
        fetched_end, position, moved_at = None, first, time.monotonic()
        while fetched_end is None or position < max(listed_end, fetched_end):
            if cancelled.is_set():
                raise InterruptedError
            try:
                yield from reader.poll(2000, 0.01)
            except Displaced:
                raise no_answer(f"offset {position} of {partition_name(tp)}") from None
            fetched_end = fetched_end or reader.ends().get(tp)
            if reader.positions[tp] > position:
                position, moved_at = reader.positions[tp], time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                raise no_answer(
                    f"{partition_name(tp)}, held back by an open transaction or an absent broker"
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
