"""Reads a topic's committed records from its start, and knows when it has reached the present."""

import logging
import time
from collections.abc import Iterator
from typing import Self

from confluent_kafka import OFFSET_BEGINNING, KafkaError, KafkaException, Message, TopicPartition
from confluent_kafka.admin import OffsetSpec

from covstream.errors import CovstreamError
from covstream.runtime import clients
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 90.0
"""Longer than Kafka takes to abort a crashed producer's transaction, by default."""
_NOTICE_SECONDS = 5
_REFRESH_SECONDS = 5
_REQUEST_SECONDS = 3
_CONFIG = {
    "enable.partition.eof": True,
    "auto.offset.reset": "earliest",
    # Each partition's end is reported only when a fetch returns empty.
    "fetch.wait.max.ms": 50,
    # Ctrl-C that lands in the client's log callback comes out as a SystemError.
    "log_level": 0,
}


class Tail:
    """A reader of every partition of `topic`. It joins no group and commits nothing.

    Blocks until the cluster answers; raises CovstreamError if it does not.
    """

    def __init__(self, settings: Settings, topic: str) -> None:
        self.topic = topic
        self.answering = True
        """Whether the cluster answered when it was last asked about the topic."""
        self._settings = settings
        self._admin, _ = clients.connect(settings)
        self._consumer = clients.consumer(settings, _CONFIG)
        self._ends: dict[int, int] = {}
        self._positions: dict[int, int] = {}
        self._refresh_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._consumer.close()

    @property
    def exists(self) -> bool:
        """Whether the topic was there when last looked for."""
        return bool(self._ends)

    @property
    def caught_up(self) -> bool:
        """Whether all has been read that was committed when the reader last looked for the end."""
        return self.exists and all(
            self._positions.get(p, 0) >= end for p, end in self._ends.items()
        )

    def poll(self, timeout: float) -> list[Message]:
        """The next records, as soon as there are any, or none after `timeout` seconds.

        Now and then it looks for a new topic or partitions, which takes a few seconds more while
        the cluster is down.
        """
        if time.monotonic() >= self._refresh_at:
            try:
                self._find_ends(self._new_partitions())
                self.answering = True
            except KafkaException as failure:  # The client reconnects by itself.
                if self.answering:
                    log.warning("waiting for Kafka: %s", failure.args[0].str())
                self.answering = False
            self._refresh_at = time.monotonic() + (_REFRESH_SECONDS if self.exists else 0.5)
        first = self._consumer.poll(timeout)
        records = []
        for message in [] if first is None else [first, *self._consumer.consume(500, 0)]:
            error = message.error()
            partition, offset = message.partition() or 0, message.offset() or 0
            if error is None:
                records.append(message)
                self._positions[partition] = offset + 1
            elif error.code() == KafkaError._PARTITION_EOF:
                # The only sign of having passed a last offset that is a transaction's marker.
                self._positions[partition] = offset
            elif error.fatal() or error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
                raise self._unreadable(error)
            else:
                log.warning("reading %s: %s", self.topic, error.str())
        return records

    def until_now(self) -> Iterator[Message]:
        """Yield the unread records, including all that were committed before this call.

        Raises CovstreamError if the topic is absent, or nothing comes for PATIENCE_SECONDS.
        """
        clients.patiently(
            self._settings, lambda: self._find_ends({*self._ends, *self._new_partitions()})
        )
        if not self.exists:
            raise CovstreamError(
                f"topic {self.topic} does not exist; start the worker, "
                f"or check {PREFIX}APPLICATION_ID"
            )
        stuck = f"an open transaction or an absent broker holds back {self.topic}"
        progress_at, noticed = time.monotonic(), False
        while not self.caught_up:
            if records := self.poll(0.1):
                yield from records
                progress_at = time.monotonic()
            elif time.monotonic() - progress_at > PATIENCE_SECONDS:
                raise CovstreamError(f"{stuck}; try again once that is over")
            elif time.monotonic() - progress_at > _NOTICE_SECONDS and not noticed:
                log.warning("waiting: %s", stuck)
                noticed = True

    def _new_partitions(self) -> set[int]:
        # Asking the consumer, which never creates the topics that it asks about.
        topic = self._consumer.list_topics(self.topic, timeout=_REQUEST_SECONDS).topics[self.topic]
        if topic.error and topic.error.code() == KafkaError.TOPIC_AUTHORIZATION_FAILED:
            raise self._unreadable(topic.error)
        return set(topic.partitions) - set(self._ends)

    def _find_ends(self, partitions: set[int]) -> None:
        """Note where the partitions end, and start to read those that are new.

        The end is the high watermark. A `read_committed` reader's own end stops at the first open
        transaction, and committed records may lie beyond that.
        """
        if not partitions:
            return
        self._admin.list_topics(
            self.topic, timeout=_REQUEST_SECONDS
        )  # It may not know of new partitions.
        end = OffsetSpec.latest()  # type: ignore[no-untyped-call]
        latest = {TopicPartition(self.topic, p): end for p in partitions}
        answers = self._admin.list_offsets(latest, request_timeout=_REQUEST_SECONDS)
        ends = {at.partition: answer.result().offset for at, answer in answers.items()}
        if new := partitions - set(self._ends):
            self._consumer.incremental_assign(
                [TopicPartition(self.topic, p, OFFSET_BEGINNING) for p in new]
            )
        self._ends |= ends

    def _unreadable(self, error: KafkaError) -> CovstreamError:
        return CovstreamError(f"cannot read topic {self.topic}: {error.str()}")
