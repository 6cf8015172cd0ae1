"""Creates an application's topics, and checks that they are fit for it."""

import time
from collections.abc import Iterable
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType

from covstream.errors import CovstreamError
from covstream.formats.records import MAX_CHUNK_BYTES
from covstream.runtime import clients
from covstream.runtime.reader import bounds
from covstream.settings import PREFIX, Settings

RECORD_BYTES = MAX_CHUNK_BYTES + 50_000
"""The least `max.message.bytes` of the topics that covstream writes."""
_KAFKA_DEFAULT_BYTES = 1_048_588
_SMALL_SEGMENTS = {"segment.bytes": str(64 << 20), "segment.ms": "600000"}
_COMPACTED = _SMALL_SEGMENTS | {"cleanup.policy": "compact", "max.compaction.lag.ms": "3600000"}
_KEPT = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
_TIMEOUT = 10


class Topic(NamedTuple):
    """A topic as the cluster has it. The id changes when a topic is deleted and made again."""

    partitions: int
    id: str


def describe(admin: AdminClient, name: str) -> Topic | None:
    """None if there is no such topic. Raises KafkaException, or CovstreamError if denied."""
    try:
        futures = admin.describe_topics(TopicCollection([name]), request_timeout=_TIMEOUT)
        found = futures[name].result()
    except KafkaException as failure:
        clients.raise_if_denied(failure.args[0], f"describing topic {name}")
        if failure.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        raise
    return Topic(len(found.partitions), str(found.topic_id))


def ensure_input_topic(settings: Settings) -> None:
    """Connect, and make sure of the first input topic. Raises CovstreamError."""
    admin, _ = clients.connect(settings)
    name = settings.input_topics[0]

    def ensure_leaders() -> None:
        # A new partition refuses records for a moment, which can lose a producer's first batch.
        for number in range(ensure(admin, settings, name, settings.partitions, {}).partitions):
            bounds(admin, (name, number))

    clients.patiently(settings, ensure_leaders)


def ensure(
    admin: AdminClient, settings: Settings, name: str, partitions: int, config: dict[str, str]
) -> Topic:
    """The topic, created first if it is missing and the settings allow that."""
    if topic := describe(admin, name):
        return topic
    if not settings.manage_topics:
        needs = "".join(f", {key}={value}" for key, value in config.items())
        raise CovstreamError(
            f"topic {name} does not exist, and {PREFIX}MANAGE_TOPICS is false; "
            f"create it ({partitions} partitions{needs})"
        )
    wanted = NewTopic(name, partitions, settings.replication_factor or -1, config=config)
    try:
        admin.create_topics([wanted], request_timeout=_TIMEOUT)[name].result()
    except KafkaException as failure:
        clients.raise_if_denied(failure.args[0], f"creating topic {name}")
        if failure.args[0].code() != KafkaError.TOPIC_ALREADY_EXISTS:
            raise CovstreamError(
                f"cannot create topic {name}: {failure.args[0].str()}; "
                f"create it yourself, or check {PREFIX}REPLICATION_FACTOR"
            ) from None
    for _ in range(_TIMEOUT * 20):  # brokers learn of a new topic a moment after the controller
        if topic := describe(admin, name):
            return topic
        time.sleep(0.05)
    raise CovstreamError(f"topic {name} was created, but the brokers do not show it")


def ensure_checkpoint_topic(admin: AdminClient, settings: Settings) -> Topic:
    deltas = describe(admin, settings.delta_topic)
    partitions = deltas.partitions if deltas else settings.partitions
    name = settings.checkpoint_topic
    topic = ensure(admin, settings, name, settings.delta_partitions or partitions, _COMPACTED)
    _check(admin, name, RECORD_BYTES, [("cleanup.policy", "compact")], "state would be deleted")
    return topic


def ensure_delta_topic(admin: AdminClient, settings: Settings, partitions: int) -> Topic:
    name = settings.delta_topic
    topic = ensure(admin, settings, name, partitions, _SMALL_SEGMENTS | _KEPT)
    _check(admin, name, RECORD_BYTES, _KEPT.items(), "rows could be deleted before a checkpoint")
    return topic


def ensure_user_topics(admin: AdminClient, settings: Settings, snapshot_bytes: int) -> None:
    """The input, output and dead-letter topics."""
    for name in settings.input_topics:
        ensure(admin, settings, name, settings.partitions, {})
    # Twice the size leaves room to turn a window on later.
    roomy = {"max.message.bytes": str(max(2 * snapshot_bytes, _KAFKA_DEFAULT_BYTES))}
    ensure(admin, settings, settings.output_topic, settings.partitions, _COMPACTED | roomy)
    _check(admin, settings.output_topic, max(snapshot_bytes, RECORD_BYTES), [], "")
    ensure(admin, settings, settings.dead_letter_topic, 1, {})
    kept = [("cleanup.policy", "delete")]
    _check(admin, settings.dead_letter_topic, RECORD_BYTES, kept, "dead letters would be lost")


def _check(
    admin: AdminClient, name: str, size: int, required: Iterable[tuple[str, str]], danger: str
) -> None:
    resource = ConfigResource(ResourceType.TOPIC, name)
    try:
        config = admin.describe_configs([resource], request_timeout=_TIMEOUT)[resource].result()
    except KafkaException as failure:
        clients.raise_if_denied(failure.args[0], f"describing the configuration of topic {name}")
        raise
    for key, value in required:
        if key in config and config[key].value != value:
            raise CovstreamError(
                f"topic {name} has {key}={config[key].value}, so {danger}; set {key}={value} on it"
            )
    limit = config.get("max.message.bytes")
    if limit and int(limit.value) < size:
        raise CovstreamError(
            f"topic {name} takes records of {limit.value} bytes, and covstream may write {size}; "
            f"set max.message.bytes={size} on it"
        )
