"""Reads a topic's committed records from its start, and knows when it has reached the present."""

import logging
import time
from collections.abc import Iterator
from typing import Self

from confluent_kafka import KafkaException, Message

from covstream.errors import CovstreamError
from covstream.kafka import clients, topics
from covstream.kafka.offsets import Place, extents
from covstream.kafka.reader import TO_THE_END, Displaced, Reader
from covstream.kafka.replies import Gone, patiently, refresh
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 90.0
"""Longer than Kafka takes to abort a crashed producer's transaction, by default."""
_NOTICE_SECONDS = 5
_REFRESH_SECONDS = 5
_SLICE_SECONDS = 0.02
# Ctrl-C that lands in the client's log callback comes out as a SystemError.
_TUNING = TO_THE_END | {"log_level": 0}


class Tail:
    """A Reader of every partition of `topic`, present and future.

    Blocks until the cluster answers; raises CovstreamError if it does not.
    """

    def __init__(self, settings: Settings, topic: str) -> None:
        self.topic = topic
        self.answering = True
        """Whether the cluster answered when it was last asked about the topic."""
        self._settings = settings
        self._admin = clients.connect(settings)
        self._reader = Reader(settings, _TUNING)
        self._ends: dict[Place, int] = {}
        self._refresh_at = 0.0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()

    @property
    def exists(self) -> bool:
        """Whether the topic was there when last looked for."""
        return bool(self._ends)

    @property
    def caught_up(self) -> bool:
        """Whether all has been read that was committed when the reader last looked for the end."""
        positions = self._reader.positions
        return self.exists and all(positions.get(p, -1) >= end for p, end in self._ends.items())

    def poll(self, timeout: float) -> list[Message]:
        """The next records, as soon as there are any, or none after `timeout` seconds.

        Now and then it looks for a new topic or partitions, which takes a few seconds more while
        the cluster is down.
        """
        if time.monotonic() >= self._refresh_at:
            self._look_for_partitions()
        if not self._reader.positions:
            time.sleep(timeout)
            return []
        deadline = time.monotonic() + timeout
        try:
            while not (records := self._reader.poll(500, min(timeout, _SLICE_SECONDS))):
                if time.monotonic() >= deadline:
                    break
        except Displaced as displaced:  # retention passed the reader, or the topic was deleted
            del self._reader.positions[displaced.place]
            self._reader.read_from(self._reader.positions)
            self._refresh_at = 0
            return []
        return records

    def until_now(self) -> Iterator[Message]:
        """Yield the unread records, including all that were committed before this call.

        Raises CovstreamError if the topic is absent, or nothing comes for PATIENCE_SECONDS.
        """
        patiently(self._settings, self._admin, lambda: self._find_ends(self._places()))
        stuck = f"an open transaction or an absent broker holds back {self.topic}"
        progress_at, noticed = time.monotonic(), False
        while not self.caught_up:
            if records := self.poll(_SLICE_SECONDS):
                yield from records
                progress_at = time.monotonic()
            elif time.monotonic() - progress_at > PATIENCE_SECONDS:
                raise CovstreamError(f"{stuck}; try again once that is over")
            elif time.monotonic() - progress_at > _NOTICE_SECONDS and not noticed:
                log.warning("waiting: %s", stuck)
                noticed = True

    def _look_for_partitions(self) -> None:
        was_answering, self.answering = self.answering, True
        try:
            self._find_ends(self._places() - self._reader.positions.keys())
        except Gone:
            pass
        except KafkaException as failure:
            self.answering = False
            if was_answering:
                log.warning("waiting for Kafka: %s", failure.args[0].str())
            refresh(self._admin)
        whole = self.exists and self._ends.keys() == self._reader.positions.keys()
        self._refresh_at = time.monotonic() + (_REFRESH_SECONDS if whole else 0.5)

    def _places(self) -> set[Place]:
        if not (count := topics.partition_count(self._admin, self.topic)):
            raise Gone(
                f"topic {self.topic} does not exist; start the worker, "
                f"or check {PREFIX}APPLICATION_ID"
            )
        return {(self.topic, number) for number in range(count)}

    def _find_ends(self, places: set[Place]) -> None:
        """Note where the partitions end, and start to read those that are new."""
        found = extents(self._admin, places)
        self._reader.add({p: found[p].first for p in places - self._reader.positions.keys()})
        self._ends |= {place: extent.end for place, extent in found.items()}
