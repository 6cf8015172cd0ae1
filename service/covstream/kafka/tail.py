"""Reads a topic's committed records from its start, and knows when it has reached the present."""

import logging
import time
from collections.abc import Iterator
from concurrent.futures import Future
from typing import Self

from confluent_kafka import KafkaException, Message
from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.kafka import clients, topics
from covstream.kafka.background import in_background
from covstream.kafka.offsets import Extent, TopicAndPartition, extents
from covstream.kafka.reader import TO_THE_END, Displaced, Reader
from covstream.kafka.replies import Gone, patiently, refresh
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)
PATIENCE_SECONDS = 90.0
"""Longer than Kafka takes to abort a crashed producer's transaction, by default."""
_NOTICE_SECONDS = 5
_REFRESH_SECONDS = 5
_RETRY_SECONDS = 0.5
_SLICE_SECONDS = 0.02
_OUTAGE_FAILURES = 2  # a leader that is moving fails one request
# Ctrl-C that lands in the client's log callback comes out as a SystemError.
_TUNING = TO_THE_END | {"log_level": 0}


class Tail:
    """A Reader of every partition of `topic`, present and future.

    Unless given an `admin`, blocks until the cluster answers; raises CovstreamError if it does not.
    """

    def __init__(self, settings: Settings, topic: str, admin: AdminClient | None = None) -> None:
        self.topic = topic
        self._settings = settings
        self._admin = clients.connect(settings) if admin is None else admin
        self._reader = Reader(settings, _TUNING)
        self._ends: dict[TopicAndPartition, int] = {}
        self._refresh_at = 0.0
        self._probe: Future[dict[TopicAndPartition, Extent]] | None = None
        self._failures = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        self._reader.close()

    @property
    def answering(self) -> bool:
        """False from when probes keep failing, until the leader of every partition answers one.

        Other threads read this, so it changes only with a probe's outcome.
        """
        return self._failures < _OUTAGE_FAILURES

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

        Until it has found the topic, it takes a few seconds more while the cluster is down.
        """
        self._keep_probing()
        if not self._reader.positions:
            time.sleep(timeout)
            return []
        deadline = time.monotonic() + timeout
        try:
            while not (records := self._reader.poll(500, min(timeout, _SLICE_SECONDS))):
                if time.monotonic() >= deadline:
                    break
        except Displaced as displaced:  # retention passed the reader, or the topic was deleted
            del self._reader.positions[displaced.tp]
            self._reader.read_from(self._reader.positions)
            self._refresh_at = 0
            return []
        return records

    def until_now(self) -> Iterator[Message]:
        """Yield the unread records, including all that were committed before this call.

        Raises CovstreamError if the topic is absent, or nothing comes for PATIENCE_SECONDS.
        """
        self._note_ends(patiently(self._settings, self._admin, self._extents))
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

    def _keep_probing(self) -> None:
        """Ask now and then after the topic: on a side thread, so that reading goes on meanwhile."""
        if self._probe is None and time.monotonic() >= self._refresh_at:
            self._probe = in_background("probe", self._ask)
        if self._probe is None or (self._reader.positions and not self._probe.done()):
            return
        probe, self._probe = self._probe, None
        try:
            found = probe.result()
        except Gone:
            # A broker that is starting says this too, so it ends no outage of a known topic.
            if not self.exists:
                self._failures = 0
        except KafkaException as failure:
            self._failures += 1
            if self._failures == _OUTAGE_FAILURES:
                log.warning("waiting for Kafka: %s", failure.args[0].str())
        else:
            self._failures = 0
            self._note_ends({p: found[p] for p in found.keys() - self._reader.positions.keys()})
        whole = self.exists and self._ends.keys() == self._reader.positions.keys()
        pause = _REFRESH_SECONDS if whole and not self._failures else _RETRY_SECONDS
        self._refresh_at = time.monotonic() + pause

    def _ask(self) -> dict[TopicAndPartition, Extent]:
        if self._failures:
            refresh(self._admin)
        return self._extents()

    def _extents(self) -> dict[TopicAndPartition, Extent]:
        """Any broker can describe the topic, but only its leaders can say where it ends."""
        if not (count := topics.partition_count(self._admin, self.topic)):
            raise Gone(
                f"topic {self.topic} does not exist; start the worker, "
                f"or check {PREFIX}APPLICATION_ID"
            )
        return extents(self._admin, {(self.topic, number) for number in range(count)})

    def _note_ends(self, found: dict[TopicAndPartition, Extent]) -> None:
        """Note where the partitions end, and start to read those that are new."""
        self._reader.add({p: found[p].first for p in found.keys() - self._reader.positions.keys()})
        self._ends |= {tp: extent.end for tp, extent in found.items()}
