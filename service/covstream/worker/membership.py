"""Membership of a consumer group, which says who owns what and fences former owners."""

import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from typing import Any

from confluent_kafka import OFFSET_END, Consumer, KafkaError, KafkaException, TopicPartition

from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.offsets import TopicAndPartition
from covstream.settings import KAFKA_PREFIX, Settings

log = logging.getLogger(__name__)

_CLASSIC = {
    "partition.assignment.strategy": "cooperative-sticky",
    "session.timeout.ms": 6000,  # the least that a broker allows by default
    "heartbeat.interval.ms": 500,
}
# A newcomer's first assignment is empty. Its partitions follow once they are handed over,
# which under KIP-848 can take two more heartbeats, 5 s apart at the broker's default.
_HAND_OVER_SECONDS = 8
_KIP_848_HAND_OVER_SECONDS = 15
_SHARED_ID = (
    f"another worker has the same {KAFKA_PREFIX}GROUP_INSTANCE_ID; give each its own, or unset it"
)


Release = Callable[[list[TopicAndPartition], bool], None]
"""Gives up partitions. The second argument is true where they already belong to someone else."""


class Fenced(Exception):
    """A client can no longer be used, and what it was doing may or may not have happened."""


@contextmanager
def fatal_errors_fence() -> Iterator[None]:
    """The client garbles a fatal error into a SystemError when it runs a callback after it."""
    try:
        yield
    except SystemError as garbled:
        raise Fenced(str(garbled.__cause__ or garbled)) from None


class Membership:
    """Its consumer only holds partitions; a Reader reads them.

    The client's callbacks run inside `poll`. They only note what happened, but for the one call
    that cannot wait until it returns.
    """

    def __init__(self, settings: Settings, group: str, topics: Sequence[str]) -> None:
        self._assigned: list[TopicAndPartition] = []
        self._release: Release | None = None
        self._group = group
        self._joined_at: float | None = None
        self._has_had_partitions = self._closed = False
        self.in_doubt = False
        """Whether it may have missed an assignment, so that a new member must take its place."""
        config: dict[str, Any] = {"group.id": group, "coordinator.query.interval.ms": 5000}
        protocol = settings.kafka.get("group.protocol")
        if protocol is None or protocol.get_secret_value() == "classic":
            config |= _CLASSIC
            self._hand_over_seconds = _HAND_OVER_SECONDS
        else:
            config |= {"statistics.interval.ms": 1000, "stats_cb": self._read_statistics}
            self._hand_over_seconds = _KIP_848_HAND_OVER_SECONDS
        self._consumer = clients.consumer(settings, config)

        def assigned(consumer: Consumer, partitions: list[TopicPartition]) -> None:
            idle = [TopicPartition(p.topic, p.partition, OFFSET_END) for p in partitions]
            consumer.incremental_assign(idle)
            consumer.pause(idle)
            self._note_joined(True)
            if partitions and not self._closed:
                self._has_had_partitions = True
                self._assigned += self._noted("assigned", partitions)

        def revoked(_: Consumer, partitions: list[TopicPartition]) -> None:
            self._give_up(partitions, lost=False)

        def lost(_: Consumer, partitions: list[TopicPartition]) -> None:
            self._note_joined(False)
            self._give_up(partitions, lost=True)

        self._consumer.subscribe(list(topics), on_assign=assigned, on_revoke=revoked, on_lost=lost)

    @property
    def settled(self) -> bool:
        """Whether this member has been given its partitions, which may be none."""
        if self._joined_at is None:
            return False
        waited = time.monotonic() - self._joined_at
        return self._has_had_partitions or waited > self._hand_over_seconds

    def poll(self, release: Release) -> list[TopicAndPartition]:
        """Serve the group's events without waiting, and return the newly assigned partitions.

        Raises Fenced or CovstreamError.
        """
        self._release = release
        try:
            self._poll()
        except Fenced as problem:
            # The client gives every fatal error the same code, so only the text tells them apart.
            if "same group.instance.id" in str(problem):
                raise CovstreamError(f"in group {self._group}, {_SHARED_ID}") from None
            if "instance ID is still used" in str(problem):  # perhaps by this worker's last client
                raise Fenced(f"{problem}; if that lasts, {_SHARED_ID}") from None
            raise
        finally:
            self._release = None
        assigned, self._assigned = self._assigned, []
        return assigned

    @fatal_errors_fence()
    def _poll(self) -> None:
        try:
            message = self._consumer.poll(0)
            error = None if message is None else message.error()
        except KafkaException as failure:
            error = failure.args[0]
        if error is not None:
            clients.raise_if_denied(error, f"joining group {self._group}")
            if error.fatal() or error.code() == KafkaError._FATAL:
                raise Fenced(f"group {self._group}: {error.str()}")
            log.warning("group %s: %s", self._group, error.str())

    def credentials(self) -> Any:
        """Proof of membership as of now, for a transaction's offsets.

        None once the session has expired: the group checks no offsets that name no member.
        """
        credentials = self._consumer.consumer_group_metadata()
        return credentials if self._consumer.memberid() else None

    def close(self) -> Future[None]:
        """Start to leave the group, which takes long if its coordinator is down."""
        self._closed = True
        return in_background("leave", self._consumer.close)

    def _give_up(self, partitions: list[TopicPartition], lost: bool) -> None:
        if self._release:  # which it is not while the client closes
            tps = self._noted("lost" if lost else "revoked", partitions)
            self._assigned = [tp for tp in self._assigned if tp not in tps]
            self._release(tps, lost)

    def _note_joined(self, joined: bool) -> None:
        self._joined_at = (self._joined_at or time.monotonic()) if joined else None
        self._has_had_partitions &= joined

    def _read_statistics(self, text: str) -> None:
        """Under KIP-848, two things have no callback.

        One is joining with no partitions. The other is a heartbeat that times out: its reply may
        have held an assignment, which the broker sends only once, and librdkafka does not ask for
        again. That is acted on once a coordinator answers, so that it hears this member leave.
        """
        statistics = json.loads(text)
        if statistics.get("cgrp", {}).get("state") != "up":
            return
        self._note_joined(True)
        coordinator = statistics["brokers"]["GroupCoordinator"]
        timed_out = coordinator["req_timeouts"] and coordinator["state"] == "UP"
        if timed_out and not (self.in_doubt or self._closed):
            log.warning("a heartbeat was not answered; joining again", extra={"group": self._group})
            self.in_doubt = True

    def _noted(self, event: str, partitions: list[TopicPartition]) -> list[TopicAndPartition]:
        names = [f"{p.topic}[{p.partition}]" for p in partitions]
        log.info("partitions %s", event, extra={"group": self._group, "partitions": names})
        return [(p.topic, p.partition) for p in partitions]
