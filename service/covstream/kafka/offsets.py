"""Where partitions begin and end, and how far a group has read them."""

from collections.abc import Collection
from typing import NamedTuple

from confluent_kafka import IsolationLevel, KafkaException, TopicPartition
from confluent_kafka.admin import AdminClient, OffsetSpec

from covstream.kafka import clients
from covstream.kafka.background import in_background
from covstream.kafka.replies import REQUEST_SECONDS, answer, no_answer
from covstream.settings import Settings

Place = tuple[str, int]
"""A topic and one of its partitions."""


class Extent(NamedTuple):
    """A partition's first offset, and its end. The end counts open transactions, since committed
    records may lie beyond them."""

    first: int
    end: int


def place_name(place: Place) -> str:
    return f"{place[0]}[{place[1]}]"


def extents(admin: AdminClient, places: Collection[Place]) -> dict[Place, Extent]:
    """Raises KafkaException unless every partition's leader answers."""
    firsts = _list(admin, places, OffsetSpec.earliest())  # type: ignore[no-untyped-call]
    return {place: Extent(firsts[place], end) for place, end in ends(admin, places).items()}


def ends(admin: AdminClient, places: Collection[Place]) -> dict[Place, int]:
    """Raises KafkaException unless every partition's leader answers."""
    return _list(admin, places, OffsetSpec.latest())  # type: ignore[no-untyped-call]


def _list(admin: AdminClient, places: Collection[Place], which: OffsetSpec) -> dict[Place, int]:
    if not places:
        return {}
    requests = admin.list_offsets(
        {TopicPartition(*place): which for place in places},
        isolation_level=IsolationLevel.READ_UNCOMMITTED,
        request_timeout=REQUEST_SECONDS,
    )
    found = {
        (asked.topic, asked.partition): answer(request, f"topic {asked.topic}").offset
        for asked, request in requests.items()
    }
    for place in places:
        if found.get(place, -1) < 0:  # how the client reports a leader that did not answer
            raise no_answer(f"the offsets of {place_name(place)}")
    return found


def committed(
    settings: Settings, group: str, places: Collection[Place]
) -> dict[Place, TopicPartition]:
    """The group's offsets, negative where it has none. Raises KafkaException.

    The cluster holds an offset back while a transaction may still change it.
    """
    # Not the admin client, which crashes the process once the group's coordinator has moved.
    consumer = clients.consumer(settings, {"group.id": group})
    try:
        replies = consumer.committed([TopicPartition(*place) for place in places], REQUEST_SECONDS)
    finally:
        in_background("close", consumer.close)
    found = {(reply.topic, reply.partition): reply for reply in replies}
    for place in places:
        if place not in found:
            raise no_answer(f"the offset of group {group} in {place_name(place)}")
        if error := found[place].error:
            raise KafkaException(error)
    return found
