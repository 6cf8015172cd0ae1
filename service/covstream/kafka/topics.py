"""Creates an application's topics, and checks that they are fit for it."""

import logging
import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple

from confluent_kafka import KafkaError, KafkaException, TopicCollection
from confluent_kafka.admin import AdminClient, ConfigResource, NewTopic, ResourceType

from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.offsets import TopicAndPartition, ends
from covstream.kafka.replies import REQUEST_SECONDS, Gone, answer, no_answer, patiently
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.records.origin import NO_ID
from covstream.records.wide import is_wide
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)
Config = Mapping[str, str]

RECORD_BYTES = MAX_CHUNK_BYTES + 50_000
"""The least `max.message.bytes` of the topics that covstream writes."""
_KAFKA_DEFAULT_BYTES = 1_048_588
_COMPACTED = {"cleanup.policy": "compact"}
_KEPT = {"cleanup.policy": "delete", "retention.ms": "-1", "retention.bytes": "-1"}
# These only save disk and restore time, and managed services refuse some of them.
_SMALL_SEGMENTS = {"segment.bytes": str(64 << 20), "segment.ms": "600000"}
_PROMPT_COMPACTION = _SMALL_SEGMENTS | {"max.compaction.lag.ms": "3600000"}
_CONFIG_REFUSED = {
    KafkaError.INVALID_CONFIG,
    KafkaError.INVALID_REQUEST,
    KafkaError.POLICY_VIOLATION,
}
_CONTROLLER_AWAY = {
    KafkaError.NOT_CONTROLLER,
    KafkaError.REQUEST_TIMED_OUT,
    KafkaError.THROTTLING_QUOTA_EXCEEDED,
}


class Topic(NamedTuple):
    """A topic as the cluster has it. The id changes when a topic is deleted and made again."""

    partitions: int
    id: str


def same_topic(id_then: str, id_now: str) -> bool:
    """Whether two ids may be one topic's. A cluster can gain its ids in an upgrade."""
    return id_then == id_now or NO_ID in (id_then, id_now)


def partition_count(admin: AdminClient, name: str) -> int:
    """0 if there is no such topic. Any broker may answer, and the client learns the leaders.

    Raises KafkaException, or CovstreamError if denied.
    """
    topic = admin.list_topics(name, timeout=REQUEST_SECONDS).topics.get(name)
    if topic and topic.error:
        clients.raise_if_denied(topic.error, f"describing topic {name}")
        if topic.error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return 0
        raise KafkaException(topic.error)
    if not topic or not topic.partitions:
        raise no_answer(f"topic {name}")
    return len(topic.partitions)


def partitions_of(admin: AdminClient, names: Iterable[str]) -> list[TopicAndPartition]:
    """Raises as `partition_count`."""
    return [(name, number) for name in names for number in range(partition_count(admin, name))]


def describe(admin: AdminClient, name: str) -> Topic | None:
    """None if there is no such topic. Raises KafkaException, or CovstreamError if denied."""
    request = admin.describe_topics(TopicCollection([name]), request_timeout=REQUEST_SECONDS)[name]
    try:
        found = answer(request, f"topic {name}")
    except KafkaException as failure:
        if failure.args[0].code() == KafkaError.UNKNOWN_TOPIC_OR_PART:
            return None
        raise
    if not found.partitions:
        raise no_answer(f"the partitions of topic {name}")
    return Topic(len(found.partitions), str(found.topic_id))


def cluster_id(admin: AdminClient) -> str:
    """Raises KafkaException."""
    return admin.list_topics(timeout=REQUEST_SECONDS).cluster_id or ""


def configuration(admin: AdminClient, name: str) -> Config:
    """Raises KafkaException, or CovstreamError if denied."""
    resource = ConfigResource(ResourceType.TOPIC, name)
    request = admin.describe_configs([resource], request_timeout=REQUEST_SECONDS)[resource]
    what = f"the configuration of topic {name}"
    if not (found := answer(request, what)):
        raise no_answer(what)
    return {key: entry.value for key, entry in found.items()}


def is_compacted(admin: AdminClient, name: str) -> bool:
    """False also where this user may not know. Raises KafkaException."""
    try:
        return "compact" in configuration(admin, name).get("cleanup.policy", "")
    except CovstreamError:
        return False


def ensure_input_topic(settings: Settings) -> None:
    """Connect, and make sure of the first input topic. Raises CovstreamError."""
    admin, name = clients.connect(settings), settings.input_topics[0]

    def ensure_leaders() -> None:
        # A new partition refuses records for a moment, which can lose a producer's first batch.
        count = _ensure(admin, settings, name, settings.partitions, {}, {}).partitions
        ends(admin, [(name, number) for number in range(count)])

    patiently(settings, admin, ensure_leaders)


def ensure_checkpoint_topic(admin: AdminClient, settings: Settings) -> Topic:
    deltas = describe(admin, settings.delta_topic)
    partitions = settings.delta_partitions or (deltas.partitions if deltas else settings.partitions)
    name = settings.checkpoint_topic
    topic = _ensure(admin, settings, name, partitions, _COMPACTED, _PROMPT_COMPACTION)
    _check(admin, name, RECORD_BYTES, _COMPACTED, "state would be deleted")
    return topic


def ensure_delta_topic(admin: AdminClient, settings: Settings, partitions: int) -> Topic:
    name = settings.delta_topic
    topic = _ensure(admin, settings, name, partitions, _KEPT, _SMALL_SEGMENTS)
    _check(admin, name, RECORD_BYTES, _KEPT, "rows could be deleted before a checkpoint")
    return topic


def written_topics(settings: Settings) -> list[str]:
    """Those that a worker with these settings may write to."""
    names = [settings.delta_topic, settings.checkpoint_topic]
    names += [settings.output_topic, settings.dead_letter_topic]
    if is_wide(len(settings.features) or settings.max_features):
        names.append(settings.matrix_topic)
    return names + [settings.anomaly_topic] * bool(settings.anomaly_rate)


def ensure_user_topics(
    admin: AdminClient, settings: Settings, snapshot_bytes: int, delta_partitions: int
) -> None:
    """The input topics, and all that subscribers read."""
    for name in settings.input_topics:
        _ensure(admin, settings, name, settings.partitions, {}, {})
    needed = _COMPACTED | {"max.message.bytes": str(max(snapshot_bytes, _KAFKA_DEFAULT_BYTES))}
    # Twice the size leaves room to turn a window on later.
    roomy = {"max.message.bytes": str(max(2 * snapshot_bytes, _KAFKA_DEFAULT_BYTES))}
    name = settings.output_topic
    _ensure(admin, settings, name, settings.partitions, needed, _PROMPT_COMPACTION | roomy)
    _check(admin, name, max(snapshot_bytes, RECORD_BYTES), {}, "")
    name = settings.dead_letter_topic
    _ensure(admin, settings, name, 1, {}, {})
    _check(admin, name, RECORD_BYTES, {"cleanup.policy": "delete"}, "dead letters would be lost")
    if (name := settings.anomaly_topic) in written_topics(settings):
        _ensure(admin, settings, name, settings.partitions, {}, {})
        _check(admin, name, RECORD_BYTES, {"cleanup.policy": "delete"}, "events would be lost")
    if (name := settings.matrix_topic) in written_topics(settings):
        topic = _ensure(admin, settings, name, delta_partitions, _COMPACTED, _PROMPT_COMPACTION)
        _check(admin, name, RECORD_BYTES, {}, "")
        if topic.partitions < delta_partitions:
            raise Gone(f"topic {name} needs {delta_partitions} partitions; add the missing ones")


def _ensure(
    admin: AdminClient,
    settings: Settings,
    name: str,
    partitions: int,
    needed: Config,
    optional: Config,
) -> Topic:
    """The topic, created first if it is missing and the settings allow that."""
    if topic := describe(admin, name):
        return topic
    if not settings.manage_topics:
        needs = "".join(f", {key}={value}" for key, value in needed.items())
        raise Gone(
            f"topic {name} does not exist, and {PREFIX}MANAGE_TOPICS is false; "
            f"create it ({partitions} partitions{needs})"
        )

    def refusal(extra: Config, dry_run: bool = False) -> KafkaError | None:
        replicas = settings.replication_factor or -1
        wanted = NewTopic(name, partitions, replicas, config={**needed, **extra})
        return _create(admin, wanted, dry_run)

    error = refusal(optional)
    if error and error.code() in _CONFIG_REFUSED and optional:
        taken = {key: value for key, value in optional.items() if not refusal({key: value}, True)}
        if not (error := refusal(taken)):
            refused = ", ".join(sorted(optional.keys() - taken.keys()))
            log.warning("topic %s does without %s, which the cluster refuses", name, refused)
    if error:
        raise CovstreamError(
            f"cannot create topic {name}: {error.str()}; "
            f"create it yourself, or check {PREFIX}REPLICATION_FACTOR"
        )
    for _ in range(REQUEST_SECONDS * 20):  # brokers hear of a topic a moment after the controller
        if topic := describe(admin, name):
            return topic
        time.sleep(0.05)
    raise no_answer(f"the new topic {name}")


def _create(admin: AdminClient, topic: NewTopic, dry_run: bool) -> KafkaError | None:
    """Why the cluster refuses the topic, if it does. Raises KafkaException if it does not say."""
    requests = admin.create_topics([topic], request_timeout=REQUEST_SECONDS, validate_only=dry_run)
    try:
        answer(requests[topic.topic], f"creating topic {topic.topic}")
    except KafkaException as failure:
        error: KafkaError = failure.args[0]
        if error.code() < 0 or error.code() in _CONTROLLER_AWAY:  # the client's own are negative
            raise
        if error.code() != KafkaError.TOPIC_ALREADY_EXISTS:
            return error
    return None


def _check(admin: AdminClient, name: str, size: int, required: Config, danger: str) -> None:
    config = configuration(admin, name)
    for key, value in required.items():
        if config.get(key, value) != value:
            raise CovstreamError(
                f"topic {name} has {key}={config[key]}, so {danger}; set {key}={value} on it"
            )
    if (limit := int(config.get("max.message.bytes", size))) < size:
        raise CovstreamError(
            f"topic {name} takes records of {limit} bytes, and covstream may write {size}; "
            f"set max.message.bytes={size} on it"
        )
