"""Copies librdkafka's messages into buffers, and destroys them."""

from ctypes import c_void_p, cast
from functools import cache
from typing import NamedTuple

import numpy as np
from confluent_kafka import KafkaError

from covstream.kafka.fetched import Fetched
from covstream.kafka.librdkafka import RawMessage, api
from covstream.kafka.reader import Notice
from covstream.kernels.arrays import lengthened
from covstream.kernels.foreign import (
    address_of,
    byte_at,
    call_int,
    call_void,
    call_word,
    int_at,
    word_at,
)
from covstream.kernels.jit import Ints, inner, inplace
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.scanning import PADDING, Text
from covstream.kernels.strings import LONGEST_HEAD, Strings, append_from
from covstream.records.headers import HeaderTable

_ERROR, _TOPIC, _PARTITION, _VALUE, _VALUE_SIZE, _KEY, _KEY_SIZE, _OFFSET, _ = (
    getattr(RawMessage, field[0]).offset for field in RawMessage._fields_
)


class _Functions(NamedTuple):
    message_timestamp: int
    message_headers: int
    header_get_all: int
    message_destroy: int


class _Column(NamedTuple):
    """String i is `text[bounds[i] : bounds[i + 1]]`."""

    text: Text
    bounds: Ints

    @staticmethod
    def room(count: int, size: int) -> "_Column":
        text = np.empty(size + count * LONGEST_HEAD + len(PADDING), np.uint8)
        return _Column(text, np.zeros(count + 1, np.int64))

    def doubled(self) -> "_Column":
        text, bounds = self
        return _Column(lengthened(text, 2 * len(text)), lengthened(bounds, 2 * len(bounds)))

    def strings(self, count: int) -> Strings:
        end = self.bounds[count]
        self.text[end : end + len(PADDING)] = 0
        return Strings(self.text, self.bounds[:count], self.bounds[1 : count + 1])


@inplace
def _survey(messages: Ints, origins: Ints) -> tuple[int, int, int]:
    """The size of all keys and of all values, and how many topics there are.

    The rows of `origins` get each message's error, topic number, partition and offset, and then
    the topics' handles.
    """
    key_bytes = value_bytes = topics = number = 0
    for i, message in enumerate(messages):
        key_bytes += word_at(message + _KEY_SIZE)
        value_bytes += word_at(message + _VALUE_SIZE)
        topic = word_at(message + _TOPIC)
        if topics == 0 or origins[4, number] != topic:
            number, origins[4, topics] = 0, topic
            while origins[4, number] != topic:
                number += 1
            topics += number == topics
        origins[0, i], origins[1, i] = int_at(message + _ERROR), number
        origins[2, i], origins[3, i] = int_at(message + _PARTITION), word_at(message + _OFFSET)
    return key_bytes, value_bytes, topics


@inner
def _append(column: _Column, i: int, source: int, size: int) -> None:
    column.bounds[i + 1] = append_from(column.text, column.bounds[i], source, size)


@inner
def _copy_headers(rd: _Functions, message: int, headers: _Column, count: int, out: Ints) -> int:
    """Append names and values in turn. Returns the new count of headers, or -1 for want of room."""
    if call_int(rd.message_headers, (message, address_of(out, 0))):
        return count
    listed, first = out[0], count
    results = address_of(out, 0), address_of(out, 1), address_of(out, 2)
    while call_int(rd.header_get_all, (listed, count - first, *results)) == 0:
        name, value, value_size, name_size = out[0], out[1], out[2], 0
        while byte_at(name + name_size):
            name_size += 1
        end = headers.bounds[2 * count] + name_size + value_size + 2 * LONGEST_HEAD
        if 2 * count + 2 >= len(headers.bounds) or end + len(PADDING) > len(headers.text):
            return -1
        _append(headers, 2 * count, name, name_size)
        _append(headers, 2 * count + 1, value, value_size)
        count += 1
    return count


@inplace
def _drain(
    rd: _Functions,
    messages: Ints,
    first: int,
    columns: tuple[_Column, _Column, _Column],
    timestamps: Ints,
    header_counts: Ints,
    out: Ints,
) -> int:
    """Copy and destroy messages from `first` on, up to the one whose headers find no room."""
    keys, values, headers = columns
    for i in range(first, len(messages)):
        message = messages[i]
        _append(keys, i, word_at(message + _KEY), word_at(message + _KEY_SIZE))
        _append(values, i, word_at(message + _VALUE), word_at(message + _VALUE_SIZE))
        header_counts[i + 1] = _copy_headers(rd, message, headers, header_counts[i], out)
        if header_counts[i + 1] < 0:
            return i
        timestamps[i] = call_word(rd.message_timestamp, (message, 0))
        call_void(rd.message_destroy, (message,))
    return len(messages)


@cache
def _functions() -> _Functions:
    found = (cast(getattr(api(), name), c_void_p).value for name in _Functions._fields)
    return _Functions._make(found)


def unpack(messages: Ints) -> tuple[Fetched, list[Notice]]:
    """The records among the messages at these addresses, and the others."""
    count = len(messages)
    origins = np.empty((5, count), np.int64)
    key_bytes, value_bytes, topic_count = _survey(messages, origins)
    errors, topic_numbers, partitions, offsets, handles = origins
    if errors.any():
        notices = [_notice(message) for message in messages[errors != 0].tolist()]
        return unpack(messages[errors == 0])[0], notices
    topics = list(map(_topic_name, handles[:topic_count].tolist()))
    keys, values = _Column.room(count, key_bytes), _Column.room(count, value_bytes)
    headers, header_counts = _Column.room(4 * count, 64 * count), np.zeros(count + 1, np.int64)
    timestamps, done = np.empty(count, np.int64), 0
    results = timestamps, header_counts, np.empty(3, np.int64)
    while (done := _drain(_functions(), messages, done, (keys, values, headers), *results)) < count:
        headers = headers.doubled()
    table, unreadable = _header_table(headers, header_counts)
    columns = keys.strings(count), values.strings(count), timestamps, table
    return Fetched(*columns, topics, topic_numbers, partitions, offsets, unreadable), []


def _topic_name(handle: int | None) -> str:
    return api().topic_name(handle).decode() if handle else ""


def _notice(address: int) -> Notice:
    message, text = RawMessage.from_address(address), api().message_errstr(address) or b""
    error = KafkaError(message.error, text.decode(errors="replace"))
    notice = Notice((_topic_name(message.topic), message.partition), message.offset, error)
    api().message_destroy(address)
    return notice


def _header_table(headers: _Column, counts: Ints) -> tuple[HeaderTable, Ints]:
    """Also the records with a name that is not UTF-8, whose headers are left out."""
    if counts[-1] == 0:
        return HeaderTable.none(), counts[:0]
    both, distinct = headers.strings(2 * counts[-1]), KeyNumbers()
    positions = np.arange(len(counts) - 1).repeat(np.diff(counts))
    numbers = distinct.of(both[np.arange(0, len(both), 2)])
    spellings = distinct.keys.tolist()
    names = [spelling.decode(errors="replace") for spelling in spellings]
    garbled = [name.encode() != spelling for name, spelling in zip(names, spellings, strict=True)]
    unreadable = np.unique(positions[np.array(garbled)[numbers]]) if any(garbled) else counts[:0]
    kept = np.flatnonzero(~np.isin(positions, unreadable))
    return HeaderTable(positions[kept], numbers[kept], names, both[2 * kept + 1]), unreadable
