"""Aborts the transaction that a dead worker left open, which holds up readers until its timeout.

A worker signs the offsets that it commits for its delta partitions, so the next owner knows whose
transactional id to take. Taking that of a live worker by mistake only makes it recover from Kafka.
"""

import logging
from contextlib import suppress
from typing import NamedTuple, Self

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition

from covstream.clock import now_ms
from covstream.kafka import clients, offsets, topics
from covstream.kafka.application import Application
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.replies import REQUEST_SECONDS

log = logging.getLogger(__name__)
_SILENT_MS = 5000  # less than the shortest session, and more than a sound transaction takes


class Signature(NamedTuple):
    """The metadata of a merged offset. Before version 3 it has only the id of the state."""

    state_id: str
    """It tells a restore that the offset belongs to the state that it is loading."""
    worker: str = ""
    time: int = 0

    def __str__(self) -> str:
        return f"{self.state_id} {self.worker} {self.time}"

    @classmethod
    def of(cls, merged: TopicPartition) -> Self:
        match (merged.metadata or "").split():
            case [state_id, worker, time] if time.isdecimal():
                return cls(state_id, worker, int(time))
        return cls(merged.metadata or "")


def transactional_id(app: Application, worker: str) -> str:
    return f"{app.settings.application_id}.{worker}"


def abort_abandoned(app: Application, own: str, tps: list[TopicAndPartition]) -> None:
    """For the last owners of these delta partitions. It blocks, and gives up at any failure."""
    with suppress(KafkaException):
        silent = _silent_owners(app, tps) - {own, ""}
        for worker in silent if silent and _has_open_transaction(app) else ():
            name = transactional_id(app, worker)
            producer = clients.producer(app.settings, {"transactional.id": name})
            try:
                producer.init_transactions(REQUEST_SECONDS)
            finally:
                producer.close()
            log.info("ended any transaction of a silent worker", extra={"transactional_id": name})


def _silent_owners(app: Application, tps: list[TopicAndPartition]) -> set[str]:
    every = [(app.settings.delta_topic, number) for number in range(app.delta_partitions)]
    merged = offsets.committed(app.settings, app.settings.merge_group, every, stable=False)
    signatures = {tp: Signature.of(offset) for tp, offset in merged.items()}
    active = {own.worker for own in signatures.values() if now_ms() - own.time < _SILENT_MS}
    return {own.worker for tp, own in signatures.items() if tp in tps} - active


def _has_open_transaction(app: Application) -> bool:
    tps = topics.partitions_of(app.admin, topics.written_topics(app.settings))
    ends = offsets.ends(app.admin, tps)
    stable = offsets.ends(app.admin, tps, IsolationLevel.READ_COMMITTED)
    return any(stable[tp] < ends[tp] for tp in tps)
