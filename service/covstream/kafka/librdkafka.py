"""Clients on librdkafka's public C API (rdkafka.h), which make no Python object for a record.

The library is the one that confluent-kafka has loaded. Handles are plain addresses.
"""

import logging
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from ctypes import (
    CDLL,
    Structure,
    addressof,
    byref,
    c_char_p,
    c_int,
    c_int32,
    c_int64,
    c_size_t,
    c_ssize_t,
    c_void_p,
    create_string_buffer,
    sizeof,
    string_at,
)
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
from confluent_kafka import KafkaError, KafkaException, TopicPartition, cimpl
from numpy.typing import NDArray


class Unavailable(Exception):
    """The C API cannot be used, so confluent-kafka's own client must do."""


class RawMessage(Structure):
    """rd_kafka_message_t"""

    _fields_ = (
        ("error", c_int),
        ("topic", c_void_p),
        ("partition", c_int32),
        ("value", c_void_p),
        ("value_size", c_size_t),
        ("key", c_void_p),
        ("key_size", c_size_t),
        ("offset", c_int64),
        ("private", c_void_p),
    )


class _RawPartition(Structure):
    """The start of rd_kafka_topic_partition_t."""

    _fields_ = (("topic", c_void_p), ("partition", c_int32), ("offset", c_int64))


_P, _TEXT = c_void_p, c_char_p
_SIGNATURES: dict[str, tuple[Any, ...]] = {  # the result, and then the arguments
    "conf_new": (_P,),
    "conf_set": (c_int, _P, _TEXT, _TEXT, _P, c_size_t),
    "conf_set_events": (None, _P, c_int),
    "conf_destroy": (None, _P),
    "new": (_P, c_int, _P, _P, c_size_t),
    "name": (_TEXT, _P),
    "destroy": (None, _P),
    "poll_set_consumer": (c_int, _P),
    "set_log_queue": (c_int, _P, _P),
    "queue_new": (_P, _P),
    "queue_get_main": (_P, _P),
    "queue_get_consumer": (_P, _P),
    "queue_poll": (_P, _P, c_int),
    "queue_destroy": (None, _P),
    "event_log": (c_int, _P, _P, _P, _P),
    "event_message_next": (_P, _P),
    "event_destroy": (None, _P),
    "topic_new": (_P, _P, _TEXT, _P),
    "topic_name": (_TEXT, _P),
    "topic_destroy": (None, _P),
    "produce": (c_int, _P, c_int32, c_int, _P, c_size_t, _TEXT, c_size_t, _P),
    "produceva": (_P, _P, _P, c_size_t),
    "event_message_count": (c_size_t, _P),
    "purge": (c_int, _P, c_int),
    "topic_partition_list_new": (_P, c_int),
    "topic_partition_list_add": (_P, _P, _TEXT, c_int32),
    "topic_partition_list_set_offset": (c_int, _P, _TEXT, c_int32, c_int64),
    "topic_partition_list_destroy": (None, _P),
    "incremental_assign": (_P, _P, _P),
    "error_code": (c_int, _P),
    "error_destroy": (None, _P),
    "pause_partitions": (c_int, _P, _P),
    "resume_partitions": (c_int, _P, _P),
    "position": (c_int, _P, _P),
    "get_watermark_offsets": (c_int, _P, _TEXT, c_int32, _P, _P),
    "consume_batch_queue": (c_ssize_t, _P, c_int, _P, c_size_t),
    "consumer_close": (c_int, _P),
    "message_errstr": (_TEXT, _P),
    "message_timestamp": (c_int64, _P, _P),
    "message_headers": (c_int, _P, _P),
    "header_get_all": (c_int, _P, c_size_t, _P, _P, _P),
    "message_destroy": (None, _P),
}
_PRODUCER, _CONSUMER = 0, 1
_DELIVERY_EVENTS, _PURGE_QUEUE = 1, 1
_LEVELS = (*[logging.CRITICAL] * 3, logging.ERROR, logging.WARNING, logging.INFO, logging.INFO)
"""By syslog's level; the rest are DEBUG."""


@cache
def api() -> SimpleNamespace:
    """The functions, without their prefix `rd_kafka_`. Raises Unavailable."""
    functions = SimpleNamespace()
    try:
        library = CDLL(cimpl.__file__)
        for name, (result, *arguments) in _SIGNATURES.items():
            function = vars(functions)[name] = library[f"rd_kafka_{name}"]
            function.restype, function.argtypes = result, arguments
    except (OSError, AttributeError) as error:
        raise Unavailable(f"librdkafka's functions cannot be found: {error}") from None
    return functions


@cache
def check_layout() -> None:
    """Raise Unavailable unless the library lays its two structures out as they are here.

    A producer that knows no broker hands a record back. No pointer in it is followed before all
    the fields around it have proved right.
    """
    rd, value, key = api(), create_string_buffer(11), b"the key"
    with ExitStack() as stack:
        producer = _new(_PRODUCER, {"log_level": 0}, _DELIVERY_EVENTS)
        stack.callback(rd.destroy, producer)
        stack.callback(rd.topic_destroy, topic := rd.topic_new(producer, b"topic", None))
        stack.callback(rd.queue_destroy, queue := rd.queue_get_main(producer))
        rd.produce(topic, 5, 0, value, len(value), key, len(key), producer)
        rd.purge(producer, _PURGE_QUEUE)
        stack.callback(rd.event_destroy, event := rd.queue_poll(queue, 5000))
        if not (address := event and rd.event_message_next(event)):
            raise Unavailable("librdkafka did not hand a trial record back")
        message = RawMessage.from_address(address)
        _, (asked,) = stack.enter_context(_listed([TopicPartition("topic", 5, 1 << 40)]))
        expected = {"error": KafkaError._PURGE_QUEUE, "topic": topic, "partition": 5}
        expected |= {"value": addressof(value), "value_size": len(value), "key_size": len(key)}
        expected |= {"offset": cimpl.OFFSET_INVALID, "private": producer}
        if not (
            sizeof(c_void_p) == sizeof(c_int64)
            and all(getattr(message, name) == wanted for name, wanted in expected.items())
            and string_at(message.key, len(key)) == key
            and (asked.partition, asked.offset) == (5, 1 << 40)
        ):
            raise Unavailable("librdkafka's structures are not laid out as expected")


def _new(kind: int, properties: dict[str, Any], events: int = 0) -> int:
    rd, problem = api(), create_string_buffer(512)
    config = rd.conf_new()
    rd.conf_set_events(config, events)
    texts = [(name.encode(), str(value).encode()) for name, value in properties.items()]
    refused = any(rd.conf_set(config, *text, problem, len(problem)) for text in texts)
    if refused or not (client := rd.new(kind, config, problem, len(problem))):
        rd.conf_destroy(config)
        raise Unavailable("librdkafka refused the properties")  # its text may quote a secret
    return int(client)


@contextmanager
def _listed(partitions: Sequence[TopicPartition]) -> Iterator[tuple[int, list[_RawPartition]]]:
    """A C list and its items. It has room for them all from the start, so none of them moves."""
    rd, items = api(), []
    listed = rd.topic_partition_list_new(len(partitions))
    try:
        for asked in partitions:
            name = asked.topic.encode(), asked.partition
            items.append(_RawPartition.from_address(rd.topic_partition_list_add(listed, *name)))
            if asked.offset >= 0:
                rd.topic_partition_list_set_offset(listed, *name, asked.offset)
        yield listed, items
    finally:
        rd.topic_partition_list_destroy(listed)


def _raise_for(code: int) -> None:
    if code:
        raise KafkaException(KafkaError(code))


def _check_usable(properties: dict[str, Any]) -> None:
    # For the second of these, confluent-kafka supplies a callback by itself.
    login = properties.get("sasl.oauthbearer.metadata.authentication.type")
    if "oauth_cb" in properties or login == "aws_iam":
        raise Unavailable("the login needs a Python callback")
    check_layout()


class NativeProducer:
    """Takes confluent-kafka's properties, and logs nothing. Raises as NativeConsumer does."""

    def __init__(self, properties: dict[str, Any]) -> None:
        _check_usable(properties)
        quiet = {name: value for name, value in properties.items() if name != "logger"}
        self.client = _new(_PRODUCER, quiet | {"log_level": 0}, _DELIVERY_EVENTS)
        self._reports = api().queue_get_main(self.client)
        self._topics: list[int] = []

    def topic(self, name: str) -> int:
        self._topics.append(api().topic_new(self.client, name.encode(), None))
        return self._topics[-1]

    def reports(self, wait_ms: int) -> Iterator[int]:
        """The events that are due, each with some records' delivery reports, until the next."""
        while event := api().queue_poll(self._reports, wait_ms):
            try:
                yield event
            finally:
                api().event_destroy(event)
            wait_ms = 0

    def close(self) -> None:
        """Nothing may be called after it."""
        rd = api()
        for topic in self._topics:
            rd.topic_destroy(topic)
        rd.queue_destroy(self._reports)
        rd.destroy(self.client)


class NativeConsumer:
    """Takes confluent-kafka's properties, and has those of its methods that a reader needs.

    Raises Unavailable for a login that needs a Python callback, or for bad properties.
    """

    def __init__(self, properties: dict[str, Any]) -> None:
        _check_usable(properties)
        rd, properties = api(), properties | {"log.queue": True}
        self._log: logging.Logger | None = properties.pop("logger", None)
        self._client = _new(_CONSUMER, properties)
        rd.poll_set_consumer(self._client)
        self._records, self._logs = rd.queue_get_consumer(self._client), rd.queue_new(self._client)
        rd.set_log_queue(self._client, self._logs)

    def consume(self, most: int, timeout: float) -> NDArray[np.int64]:
        """The addresses of up to `most` messages, which the caller must destroy."""
        self._pass_on_logs()
        messages = np.empty(most, np.int64)
        wait_ms = int(1000 * timeout)
        count = api().consume_batch_queue(self._records, wait_ms, messages.ctypes.data, most)
        return messages[: max(count, 0)]

    def incremental_assign(self, partitions: list[TopicPartition]) -> None:
        with _listed(partitions) as (listed, _):
            if error := api().incremental_assign(self._client, listed):
                code = api().error_code(error)
                api().error_destroy(error)
                _raise_for(code)

    def pause(self, partitions: list[TopicPartition]) -> None:
        with _listed(partitions) as (listed, _):
            _raise_for(api().pause_partitions(self._client, listed))

    def resume(self, partitions: list[TopicPartition]) -> None:
        with _listed(partitions) as (listed, _):
            _raise_for(api().resume_partitions(self._client, listed))

    def position(self, partitions: list[TopicPartition]) -> list[TopicPartition]:
        with _listed(partitions) as (listed, items):
            _raise_for(api().position(self._client, listed))
            pairs = zip(partitions, items, strict=True)
            return [TopicPartition(p.topic, p.partition, item.offset) for p, item in pairs]

    def get_watermark_offsets(self, asked: TopicPartition, cached: bool) -> tuple[int, int]:
        assert cached
        low, high, name = c_int64(), c_int64(), (asked.topic.encode(), asked.partition)
        _raise_for(api().get_watermark_offsets(self._client, *name, byref(low), byref(high)))
        return low.value, high.value

    def close(self) -> None:
        """May wait on a broker that is down. Nothing may be called after it."""
        rd = api()
        rd.consumer_close(self._client)
        self._pass_on_logs()
        rd.queue_destroy(self._records)
        rd.queue_destroy(self._logs)
        rd.destroy(self._client)

    def _pass_on_logs(self) -> None:
        rd = api()
        while event := rd.queue_poll(self._logs, 0):
            facility, text, level = c_char_p(), c_char_p(), c_int()
            failed = rd.event_log(event, byref(facility), byref(text), byref(level))
            # ERROR only repeats another line, for a client that has no error callback.
            if self._log and not failed and facility.value != b"ERROR":
                words = facility.value, rd.name(self._client), text.value
                self._log.log(
                    _LEVELS[level.value] if level.value < len(_LEVELS) else logging.DEBUG,
                    "%s [%s] %s",
                    *((word or b"").decode(errors="replace") for word in words),
                )
            rd.event_destroy(event)
