"""Where partitions begin and end, and how far a group has read them."""

from collections.abc import Collection
from typing import NamedTuple

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.replies import REQUEST_SECONDS, answer, no_answer
from covstream.settings import Settings

TopicAndPartition = tuple[str, int]
"""A topic and one of its partitions."""


class Extent(NamedTuple):
    """A partition's first offset, and its end. The end counts open transactions, since committed
    records may lie beyond them."""

    first: int
    end: int


def partition_name(tp: TopicAndPartition) -> str:
    return f"{tp[0]}[{tp[1]}]"


def extents(
    admin: AdminClient, tps: Collection[TopicAndPartition]
) -> dict[TopicAndPartition, Extent]:
    """Raises KafkaException unless every partition's leader answers."""
    firsts = _list(admin, tps, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
    return {tp: Extent(firsts[tp], end) for tp, end in ends(admin, tps).items()}


def ends(
    admin: AdminClient,
    tps: Collection[TopicAndPartition],
    isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
) -> dict[TopicAndPartition, int]:
    """Raises KafkaException unless every partition's leader answers."""
    return _list(admin, tps, OffsetSpec.latest(), isolation)  # type: ignore[no-untyped-call]


def _list(
    admin: AdminClient,
    tps: Collection[TopicAndPartition],
    which: OffsetSpec,
    isolation: IsolationLevel = IsolationLevel.READ_UNCOMMITTED,
) -> dict[TopicAndPartition, int]:
    if not tps:
        return {}
    requests = admin.list_offsets(
        {TopicPartition(*tp): which for tp in tps},
        isolation_level=isolation,
        request_timeout=REQUEST_SECONDS,
    )
    found = {
        (asked.topic, asked.partition): answer(request, f"topic {asked.topic}").offset
        for asked, request in requests.items()
    }
    for tp in tps:
        if found.get(tp, -1) < 0:  # how the client reports a leader that did not answer
            raise no_answer(f"the offsets of {partition_name(tp)}")
    return found


def committed(
    settings: Settings, group: str, tps: Collection[TopicAndPartition], stable: bool = True
) -> dict[TopicAndPartition, TopicPartition]:
    """The group's offsets, negative where it has none. Raises KafkaException.

    If they are to be `stable`, the cluster holds one back while a transaction may still change it.
    """
    # Not the admin client, which crashes the process once the group's coordinator has moved.
    isolation = "read_committed" if stable else "read_uncommitted"
    consumer = clients.consumer(settings, {"group.id": group, "isolation.level": isolation})
    try:
        replies = consumer.committed([TopicPartition(*tp) for tp in tps], REQUEST_SECONDS)
    finally:
        in_background("close", consumer.close)
    found = {(reply.topic, reply.partition): reply for reply in replies}
    for tp in tps:
        if tp not in found:
            raise no_answer(f"the offset of group {group} in {partition_name(tp)}")
        if error := found[tp].error:
            raise KafkaException(error)
    return found
