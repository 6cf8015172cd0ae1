"""Builds Kafka clients from the settings, and explains why a cluster cannot be reached."""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from confluent_kafka import Consumer, KafkaError, KafkaException, Message, Producer
from confluent_kafka.admin import AdminClient

from covstream.errors import CovstreamError
from covstream.kafka.msk import iam_login
from covstream.records.messages import MAX_CHUNK_BYTES, Outgoing
from covstream.settings import KAFKA_PREFIX, PREFIX, Settings

log = logging.getLogger(__name__)
_library_log = logging.getLogger("covstream.librdkafka")
_Client = TypeVar("_Client")
_DELIVERY_SECONDS = 30

_RESERVED = {
    **dict.fromkeys(
        ["bootstrap.servers", "metadata.broker.list"], f"set {PREFIX}BOOTSTRAP_SERVERS instead"
    ),
    "group.id": f"set {PREFIX}APPLICATION_ID instead",
    **dict.fromkeys(
        [
            "acks",
            "allow.auto.create.topics",
            "auto.commit.enable",
            "auto.offset.reset",
            "delivery.report.only.error",
            "enable.auto.commit",
            "enable.auto.offset.store",
            "enable.idempotence",
            "enable.partition.eof",
            "isolation.level",
            "partition.assignment.strategy",
            "partitioner",
            "request.required.acks",
            "transactional.id",
        ],
        "counting each row exactly once depends on it",
    ),
}
_COMMON = {
    "client.id": "covstream",
    "reconnect.backoff.max.ms": 1000,
    "socket.nagle.disable": True,
    # A frozen broker closes no connection, so only asking others shows that it was replaced.
    "topic.metadata.refresh.interval.ms": 5000,
    "metadata.max.age.ms": 900_000,
    "api.version.request.timeout.ms": 4000,
}
_ADMIN = {
    "socket.timeout.ms": 10_000,
    "allow.auto.create.topics": False,
    # A request that opens a connection on demand skips the backoff. It would then try a dead broker
    # thousands of times a second, and take a core while the cluster is failing over.
    "enable.sparse.connections": False,
}
_CONSUMER = {
    "socket.timeout.ms": 10_000,
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "isolation.level": "read_committed",
    "auto.offset.reset": "error",
    "fetch.queue.backoff.ms": 10,
    "fetch.wait.max.ms": 100,
}
_PRODUCER = {
    "enable.idempotence": True,
    "partitioner": "murmur2_random",
    "batch.size": MAX_CHUNK_BYTES,
    "message.max.bytes": 64 << 20,
    "allow.auto.create.topics": False,
}
# A request for a coordinator that has died is tried again only when some connection changes its
# state. Closing idle ones sees to that.
TRANSACTIONAL = {"connections.max.idle.ms": 5000, "retry.backoff.ms": 10}


def _build(
    kind: Callable[[dict[str, Any]], _Client], settings: Settings, defaults: dict[str, Any]
) -> _Client:
    own = {name: value.get_secret_value() for name, value in settings.kafka.items()}
    for name in own:
        if reason := _RESERVED.get(name.removeprefix("topic.")):
            raise CovstreamError(f"{_variable(name)} cannot be set: {reason}")
    # The client turns a Ctrl-C inside its log callback into a SystemError: set none idly.
    logs = {"logger": _library_log} if _library_log.hasHandlers() else {"log_level": 0}
    fixed = {"bootstrap.servers": settings.bootstrap_servers, **logs}
    login = iam_login(settings.msk_iam_region) if settings.msk_iam_region else {}
    try:
        return kind(_COMMON | defaults | login | own | fixed)
    except KafkaException as error:
        text = error.args[0].str()
        named = [_variable(name) for name in own if name in text] or [f"{KAFKA_PREFIX}*"]
        raise CovstreamError(f"{', '.join(named)}: {text}") from None


def _variable(name: str) -> str:
    return KAFKA_PREFIX + name.upper().replace(".", "_")


def consumer(
    settings: Settings,
    defaults: dict[str, Any] | None = None,
    kind: Callable[[dict[str, Any]], Any] = Consumer,
) -> Consumer:
    """A `read_committed` consumer that commits nothing by itself.

    It joins no group unless it subscribes. `COVSTREAM_KAFKA_*` goes on top of `defaults`.
    """
    group = {"group.id": f"{settings.application_id}.reader"}
    client: Consumer = _build(kind, settings, _CONSUMER | group | (defaults or {}))
    return client


def producer(
    settings: Settings,
    defaults: dict[str, Any] | None = None,
    kind: Callable[[dict[str, Any]], Any] = Producer,
) -> Producer:
    """An idempotent producer that partitions as Java's does."""
    client: Producer = _build(kind, settings, _PRODUCER | (defaults or {}))
    return client


def produce(client: Producer, record: Outgoing) -> None:
    """Queue one record. Blocks, serving delivery reports, while the client's queue is full."""
    topic, key, value, partition, headers, timestamp = record
    extra: dict[str, Any] = {"headers": list(headers)} if headers else {}
    while True:
        try:
            client.produce(topic, value, key, partition, timestamp=timestamp, **extra)
        except BufferError:
            client.poll(0.05)
        else:
            return


def delivery_error(error: KafkaError | None, message: Message) -> KafkaError | None:
    """A delivery report's error, where a record with no offset counts as not delivered.

    If the broker refuses a partition's first batch and takes its second, the client presumes
    that both were delivered.
    """
    if error is None and message.offset() is None:
        return KafkaError(KafkaError._FAIL, "the broker did not acknowledge a record")
    return error


def deliver(settings: Settings, records: Iterable[Outgoing]) -> dict[tuple[str, int], int]:
    """Produce records outside any transaction, and wait for them. Raises KafkaException.

    Returns the last offset that was written in each partition.
    """
    last_offsets: dict[tuple[str, int], int] = {}
    failures: list[tuple[KafkaError, str | None]] = []

    def note(error: KafkaError | None, message: Message) -> None:
        if error := delivery_error(error, message):
            failures.append((error, message.topic()))
        else:
            last_offsets[message.topic() or "", message.partition() or 0] = message.offset() or 0

    config = {
        "message.timeout.ms": 1000 * _DELIVERY_SECONDS,
        "queue.buffering.max.kbytes": 64 << 10,
    }
    client = producer(settings, config | {"on_delivery": note})
    for record in records:
        produce(client, record)
    if client.flush(_DELIVERY_SECONDS + 1) and not failures:
        raise KafkaException(KafkaError(KafkaError._MSG_TIMED_OUT))
    for error, topic in failures:
        raise_if_denied(error, f"writing to topic {topic}")
        raise KafkaException(error)
    return last_offsets


def raise_if_denied(error: KafkaError, action: str) -> None:
    """Raise CovstreamError if the error is for want of an ACL."""
    if error.name().endswith("AUTHORIZATION_FAILED"):
        raise CovstreamError(
            f"{action} was denied: {error.str()}; grant the ACLs in docs/reference/operations.md"
        )


def connect(
    settings: Settings, timeout: float = 20, cancelled: Callable[[], bool] = lambda: False
) -> AdminClient:
    """Wait for the cluster, and return an admin client.

    Raises CovstreamError, naming the address and the last cause, when `timeout` seconds pass or
    the cluster refuses the credentials; InterruptedError once `cancelled()` is true.
    """
    problems: deque[KafkaError] = deque(maxlen=100)
    admin = _build(AdminClient, settings, _ADMIN | {"error_cb": problems.append})
    started = time.monotonic()
    warn_at = started + 2
    while not cancelled():
        try:
            admin.list_topics(timeout=1)
            return admin
        except KafkaException as error:
            admin.poll(0)
            causes = [p for p in problems if p.code() != KafkaError._ALL_BROKERS_DOWN]
            cause = causes[-1] if causes else error.args[0]
        where = f"Kafka at {settings.bootstrap_servers} ({PREFIX}BOOTSTRAP_SERVERS)"
        if cause.code() == KafkaError._AUTHENTICATION:
            login = "the IAM policy" if settings.msk_iam_region else f"{KAFKA_PREFIX}SASL_*"
            raise CovstreamError(f"{where} refused the login; check {login}: {cause.str()}")
        if cause.code() == KafkaError._SSL:
            raise CovstreamError(
                f"TLS to {where} failed; check {KAFKA_PREFIX}SSL_CA_LOCATION: {cause.str()}"
            )
        if time.monotonic() - started >= timeout:
            raise CovstreamError(f"cannot reach {where}: {cause.str()}")
        if time.monotonic() >= warn_at:
            log.warning("waiting for %s: %s", where, cause.str())
            warn_at += 10
    raise InterruptedError
