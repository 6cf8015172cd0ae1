"""Copies of the records of a checkpoint partition and a delta partition, kept in a scratch file."""

import os
from collections.abc import Iterator
from typing import BinaryIO, NamedTuple

from confluent_kafka import Message

from covstream.errors import CovstreamError
from covstream.kafka.application import corrupt_checkpoint, stored_record
from covstream.kafka.input_positions import taken_over
from covstream.kafka.offsets import TopicAndPartition
from covstream.records import checkpoint
from covstream.records.checkpoint import Position, Progress, decode_note
from covstream.records.envelope import Corrupt, Kind, unseal
from covstream.records.export import StoredStream


class Spooled(NamedTuple):
    """A record's offset in its partition, and where its value lies in the scratch file."""

    offset: int
    start: int
    size: int


class Spool:
    """An application's state can be larger than the memory of the machine that saves it."""

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def put(self, message: Message) -> Spooled:
        start = self._file.seek(0, os.SEEK_END)
        return Spooled(message.offset() or 0, start, self._file.write(message.value() or b""))

    def get(self, spooled: Spooled) -> bytes:
        self._file.seek(spooled.start)
        return self._file.read(spooled.size)


class CheckpointCopy:
    """The latest record of each key."""

    def __init__(self, tp: TopicAndPartition, spool: Spool) -> None:
        self.tp = tp
        self.progress = Progress()
        self.positions: dict[TopicAndPartition, Position] = {}
        self.last_change = -1
        """The offset of the last record that the partition's owner wrote."""
        self._spool = spool
        self._streams: dict[bytes, dict[int, Spooled]] = {}
        self._last_written: bytes | None = None
        self._removing = False

    def add(self, message: Message) -> None:
        key, value = message.key() or b"", message.value()
        with stored_record(self.tp, message.offset()):
            if key.startswith(checkpoint.POSITION_PREFIX) and value:
                self.positions[checkpoint.parse_position_key(key)] = taken_over(
                    decode_note(value, Position)
                )
            elif key == checkpoint.PROGRESS_KEY and value:
                self.progress, self._removing = decode_note(value, Progress), False
            elif not key.startswith((checkpoint.MANIFEST_PREFIX, checkpoint.POSITION_PREFIX)):
                self._add_chunk(*checkpoint.parse_chunk_key(key), message)

    @property
    def whole(self) -> bool:
        """False if reading has stopped inside a transaction, at a point where that matters:
        among one checkpoint's chunks, or between a removal and the progress note that goes with it.
        """
        try:
            if self._last_written in self._streams:
                unseal(self._checkpoint(self._last_written), Kind.STREAM)
        except ValueError:
            return False
        return not self._removing

    def streams(self) -> Iterator[StoredStream]:
        """Raises CovstreamError for a checkpoint that is corrupt, or from a newer release."""
        for key, chunks in self._streams.items():
            record, offset = self._checkpoint(key), chunks[min(chunks)].offset
            with stored_record(self.tp, offset):
                try:
                    unseal(record, Kind.STREAM)
                except Corrupt as problem:
                    text = corrupt_checkpoint(self.tp, offset, key, problem)
                    raise CovstreamError(text) from None
            yield StoredStream(key, record)

    def _add_chunk(self, key: bytes, chunk: int, message: Message) -> None:
        self._last_written, self.last_change = key, message.offset() or 0
        chunks = self._streams.setdefault(key, {})
        if message.value() is not None:
            chunks[chunk] = self._spool.put(message)
            return
        chunks.pop(chunk, None)
        self._removing |= chunk == 0
        if not chunks:
            del self._streams[key]

    def _checkpoint(self, key: bytes) -> bytes:
        return b"".join(self._spool.get(chunk) for _, chunk in sorted(self._streams[key].items()))


class CopiedDelta(NamedTuple):
    value: Spooled
    timestamp: int

    @staticmethod
    def of(message: Message, spool: Spool) -> "CopiedDelta":
        return CopiedDelta(spool.put(message), message.timestamp()[1])
