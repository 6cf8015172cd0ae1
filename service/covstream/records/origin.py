"""Which input a delta holds, and how much of its input a delta partition has.

A delta can take several records. Each is of the kind DELTA, and its body is:

    length of the Origin (u32) | the Origin (MessagePack) | a record of `covstream.records.delta`

The last is missing where the input had nothing for that delta partition. Before version 3, those
inner records stood alone in the topic, and said nothing that is checked.
"""

import secrets
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import msgspec

from covstream.records.envelope import Corrupt, Kind, claimed_kind, seal, unseal
from covstream.records.messages import MAX_CHUNK_BYTES

NO_ID = "AAAAAAAAAAAAAAAAAAAAAA"
"""The id of every topic on a cluster that has no topic ids yet."""


class Source(NamedTuple):
    """An input partition, for as long as each of its offsets means one record."""

    topic: str
    partition: int
    topic_id: str
    truncations: int = 0


class Span(NamedTuple):
    """The offsets from `first` up to `end`. Those before `start` are owed by nobody: they lie
    before the application began, were counted by an earlier release, or were given up as lost."""

    source: Source
    start: int
    first: int
    end: int


class Origin(msgspec.Struct, frozen=True, array_like=True):
    """This is record `index` of the `count` that have this `id`. The last one has the spans."""

    id: int
    index: int
    count: int
    spans: list[Span]
    divided: bool = False
    """Whether it holds only a chunk of an inner record, which ends with the first short chunk."""


class Milestone(msgspec.Struct, frozen=True, array_like=True):
    """The deltas before `offset` had brought each source up to its entry in `positions`."""

    offset: int
    positions: list[int]


class Inputs(msgspec.Struct, frozen=True):
    """The first milestone is where a replay starts. Later ones say what the streams hold that were
    saved or reset since, but for any up to `untraced`."""

    sources: list[Source]
    milestones: list[Milestone]
    untraced: int


def wrap(records: list[bytes], spans: list[Span]) -> Iterator[bytes]:
    """One delta: all the records that these spans of input gave for a delta partition."""
    chunks = [
        (record[at : at + MAX_CHUNK_BYTES], len(record) >= MAX_CHUNK_BYTES)
        for record in records
        for at in range(0, len(record) + 1, MAX_CHUNK_BYTES)
    ]
    if not chunks or len(chunks[-1][0]) + len(msgspec.msgpack.encode(spans)) > MAX_CHUNK_BYTES:
        chunks.append((b"", False))
    delta_id, count = secrets.randbits(63), len(chunks)
    for index, (record, divided) in enumerate(chunks):
        origin = Origin(delta_id, index, count, spans if index == count - 1 else [], divided)
        head = msgspec.msgpack.encode(origin)
        yield seal(Kind.DELTA, len(head).to_bytes(4, "little"), head, record, version=3)


def inner_records(chunks: Iterable[bytes]) -> list[bytes]:
    """What `wrap` was given, from what `unwrap` gives for each of a delta's records in turn."""
    records: list[list[bytes]] = [[]]
    for chunk in chunks:
        records[-1].append(chunk)
        if len(chunk) < MAX_CHUNK_BYTES:
            records.append([])
    return list(filter(None, map(b"".join, records)))


def unwrap(record: bytes) -> tuple[Origin | None, bytes]:
    """A reset, or a delta of an earlier release, has no origin. Raises Corrupt or TooNew."""
    if claimed_kind(record) != Kind.DELTA:
        return None, record
    body = unseal(record, Kind.DELTA).body
    end = 4 + int.from_bytes(body[:4], "little")
    try:
        return msgspec.msgpack.decode(body[4:end], type=Origin), bytes(body[end:])
    except msgspec.DecodeError as error:
        raise Corrupt(f"its origin cannot be read: {error}") from None
