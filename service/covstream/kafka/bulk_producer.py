"""Produces whole columns of records to one topic, and counts those that the broker has."""

from ctypes import c_void_p, cast
from typing import Any, NamedTuple

import numpy as np
from confluent_kafka import KafkaError, KafkaException, Message

from covstream.kafka import clients
from covstream.kafka.librdkafka import NativeProducer, RawMessage, Unavailable, api
from covstream.kernels.foreign import address_of, call_word, int_at, word_at
from covstream.kernels.jit import Ints, inplace
from covstream.records.columns import RecordColumns
from covstream.records.messages import Outgoing
from covstream.settings import Settings

# With a short queue, records are still in the processor's cache when they are sent and freed.
_DEFAULTS = {"message.timeout.ms": 60_000, "queue.buffering.max.messages": 20_000}
_WAIT_MS = 50  # in slices, so that Ctrl-C is heard
_UNACKNOWLEDGED = KafkaError._FAIL
_ERROR, _OFFSET = RawMessage.error.offset, RawMessage.offset.offset
# An rd_kafka_vu_t is a tag and 64 bytes, in which a header's value comes after its name.
_WORDS, _TOPIC, _VALUE, _KEY, _FLAGS, _HEADER, _COPY = 9, 2, 4, 5, 7, 9, 2


class BulkProducer:
    """With confluent-kafka's own producer, which serves every login."""

    def __init__(self, settings: Settings, topic: str) -> None:
        self.delivered = 0
        self.failure: KafkaError | None = None
        """Why the first record that failed did."""
        self._topic = topic
        self._connect(settings)

    def _connect(self, settings: Settings) -> None:
        self._client = clients.producer(settings, _DEFAULTS | {"on_delivery": self._report})

    def produce(self, records: RecordColumns) -> None:
        """Blocks while the client's queue is full. Raises KafkaException."""
        for key, value, headers in records:
            clients.produce(self._client, Outgoing(self._topic, key, value, headers=headers))
        self._client.poll(0)

    def close(self) -> None:
        """Blocks until each record is delivered or has failed."""
        while self._client.flush(_WAIT_MS / 1000):
            pass

    def _report(self, error: KafkaError | None, message: Message) -> None:
        error = clients.delivery_error(error, message)
        self.delivered += error is None
        self.failure = self.failure or error


class _Call(NamedTuple):
    """rd_kafka_produceva and its arguments, of which the last few are a record's strings."""

    function: int
    client: int
    arguments: Ints
    addresses: Ints
    sizes: Ints


@inplace
def _produce(call: _Call, first: int) -> tuple[int, int]:
    """Returns the first record that was not queued, and its rd_kafka_error_t or 0."""
    function, client, arguments, addresses, sizes = call
    for i in range(first, sizes.shape[1]):
        for k in range(len(sizes)):
            argument = len(arguments) - len(sizes) + k
            at = 1 + (arguments[argument, 0] == _HEADER)
            arguments[argument, at], arguments[argument, at + 1] = addresses[k, i], sizes[k, i]
        error = call_word(function, (client, address_of(arguments[0], 0), len(arguments)))
        if error:
            return i, error
    return sizes.shape[1], 0


@inplace
def _count_delivered(next_message: int, event: int) -> tuple[int, int]:
    """As in `delivery_error`, a record must have an offset. Also returns the first error."""
    delivered, error, message = 0, 0, call_word(next_message, (event,))
    while message:
        if int_at(message + _ERROR) == 0 and word_at(message + _OFFSET) >= 0:
            delivered += 1
        else:
            error = error or int_at(message + _ERROR) or _UNACKNOWLEDGED
        message = call_word(next_message, (event,))
    return delivered, error


class _NativeBulkProducer(BulkProducer):
    """With librdkafka's C API, and no Python for a record."""

    def _connect(self, settings: Settings) -> None:
        native: Any = clients.producer(settings, _DEFAULTS, kind=NativeProducer)
        self._native: NativeProducer = native
        self._handle, self._unreported = self._native.topic(self._topic), 0

    def produce(self, records: RecordColumns) -> None:
        rd, names = api(), [name.encode() for name in records.headers]
        columns = [records.keys, records.values, *records.headers.values()]
        arguments = np.zeros((2 + len(columns), _WORDS), np.int64)
        arguments[:, 0] = _TOPIC, _FLAGS, _KEY, _VALUE, *[_HEADER] * len(names)
        arguments[:, 1] = self._handle, _COPY, 0, 0, *map(_address, names)
        sizes = np.array([column.sizes() for column in columns])
        addresses = np.array([column.text.ctypes.data + column.ends for column in columns]) - sizes
        call = _Call(_address(rd.produceva), self._native.client, arguments, addresses, sizes)
        done = 0
        while done < len(records.keys):
            reached, error = _produce(call, done)
            self._unreported, done = self._unreported + reached - done, reached
            if error:
                code = rd.error_code(error)
                rd.error_destroy(error)
                if code != KafkaError._QUEUE_FULL:
                    raise KafkaException(KafkaError(code))
            self._take_reports(_WAIT_MS if error else 0)

    def close(self) -> None:
        while self._unreported:
            self._take_reports(_WAIT_MS)
        self._native.close()

    def _take_reports(self, wait_ms: int) -> None:
        rd = api()
        for event in self._native.reports(wait_ms):
            self._unreported -= rd.event_message_count(event)
            delivered, code = _count_delivered(_address(rd.event_message_next), event)
            self.delivered += delivered
            if code and not self.failure:
                lost = KafkaError(code, "the broker did not acknowledge a record")
                self.failure = lost if code == _UNACKNOWLEDGED else KafkaError(code)


def _address(of: Any) -> int:
    return cast(of, c_void_p).value or 0


def bulk_producer(settings: Settings, topic: str) -> BulkProducer:
    try:
        return _NativeBulkProducer(settings, topic)
    except Unavailable:
        return BulkProducer(settings, topic)
