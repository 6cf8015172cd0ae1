"""What the checkpoint topic holds. A record's key starts with a letter that says which it is.

| key                          | partition     | holds                                   |
|------------------------------|---------------|-----------------------------------------|
| `m`, CRC-32 of the value     | 0             | the application's Manifest, as JSON     |
| `i`, topic, `:`, partition   | 0             | an input partition's Position, as JSON  |
| `p`                          | the deltas'   | that partition's Progress, as JSON      |
| `s`, chunk (u16), stream key | the deltas'   | a slice of a stream's sealed Checkpoint |

The body of a Checkpoint is int64s (`_HEAD`, `_COUNTERS`, each feature's missing count, the places)
and then float64 summaries. An entry of a row buffer has minus its number of rows where n would be.

In version 2, that is the section `stream`, and each optional part has a section of its own, which
its `save` describes.
"""

import struct
import zlib
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import msgspec
import numpy as np

from covstream.records.envelope import (
    Content,
    Corrupt,
    Kind,
    read_sections,
    seal,
    seal_sections,
    unseal,
)
from covstream.records.marks import Marks
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.state.buffer import rows_per_entry
from covstream.state.panes import PANES
from covstream.state.store import Saved
from covstream.state.tables import COUNTERS, Shape
from covstream.stats.summary import summary_size

PROGRESS_KEY = b"p"
MANIFEST_PREFIX = b"m"
POSITION_PREFIX = b"i"
_STREAM_PREFIX = b"s"
_STREAM_SECTION = "stream"
_HEAD = struct.Struct("<4q")  # next_offset, last_seen, window, the number of summaries
_COUNTERS = struct.Struct("<6q")  # all of COUNTERS but the last, `buffered`


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is fixed when an application first runs."""

    features: tuple[str, ...]
    blocks: int
    delta_partitions: int
    delta_topic_id: str
    sample: int | None = None
    change: str | None = None
    incomplete_rows: str = "skip"


class Position(msgspec.Struct, frozen=True):
    """The next offset to read from an input partition."""

    offset: int
    topic_id: str


class Progress(msgspec.Struct, frozen=True):
    """Checkpoints cover every delta before `replay_from`. A delta before `decided` whose stream
    has no checkpoint was refused, or its stream has been removed since."""

    replay_from: int = 0
    decided: int = 0
    marks: Marks | msgspec.UnsetType = msgspec.UNSET
    """As they stood at `replay_from`."""


class Checkpoint(NamedTuple):
    """A stream's state after every delta before `next_offset`, and when it last had one."""

    next_offset: int
    last_seen: int
    saved: Saved
    parts: Mapping[str, bytes] = {}


_Note = TypeVar("_Note", Manifest, Position, Progress)
_KIND_OF = {Manifest: Kind.MANIFEST, Position: Kind.POSITION, Progress: Kind.PROGRESS}
_SINCE_VERSION_2 = {"sample", "change", "incomplete_rows", "marks"}


def encode_note(note: Manifest | Position | Progress) -> bytes:
    """A note with a field that version 1 lacks has version 2, so that no reader overlooks it."""
    fields = msgspec.to_builtins(note)
    version = 2 if fields.keys() & _SINCE_VERSION_2 else 1
    return seal(_KIND_OF[type(note)], msgspec.json.encode(fields), version=version)


def decode_note(record: bytes, kind: type[_Note]) -> _Note:
    """Raises Corrupt or TooNew."""
    return msgspec.json.decode(unseal(record, _KIND_OF[kind]).body, type=kind)


def manifest_key(record: bytes) -> bytes:
    """Rival manifests get different keys, so that compaction keeps the first, which counts."""
    return MANIFEST_PREFIX + b"%08x" % zlib.crc32(record)


def position_key(topic: str, partition: int) -> bytes:
    return POSITION_PREFIX + f"{topic}:{partition}".encode()


def parse_position_key(record_key: bytes) -> tuple[str, int]:
    topic, _, partition = record_key.removeprefix(POSITION_PREFIX).decode().rpartition(":")
    return topic, int(partition)


def chunk_key(key: bytes, chunk: int) -> bytes:
    return _STREAM_PREFIX + chunk.to_bytes(2, "little") + key


def parse_chunk_key(record_key: bytes) -> tuple[bytes, int]:
    """The stream's key and the chunk's number. Raises Corrupt for any other key."""
    if not record_key.startswith(_STREAM_PREFIX) or len(record_key) < 4:
        raise Corrupt(f"covstream writes no key like {record_key[:40]!r}")
    return record_key[3:], int.from_bytes(record_key[1:3], "little")


def encode_checkpoint(checkpoint: Checkpoint) -> list[bytes]:
    """The checkpoint's chunks."""
    if checkpoint.parts:
        sections = {name: [content] for name, content in checkpoint.parts.items()}
        record = seal_sections(
            Kind.STREAM, {_STREAM_SECTION: encode_stream(checkpoint), **sections}
        )
    else:
        record = seal(Kind.STREAM, *encode_stream(checkpoint))
    return [record[at : at + MAX_CHUNK_BYTES] for at in range(0, len(record), MAX_CHUNK_BYTES)]


def decode_checkpoint(chunks: list[bytes], shape: Shape) -> Checkpoint:
    """Raises Corrupt or TooNew."""
    _, body, version = unseal(b"".join(chunks), Kind.STREAM)
    if version == 1:
        return decode_stream(body, shape)
    sections = read_sections(body)
    if _STREAM_SECTION not in sections:
        raise Corrupt("it holds no stream")
    stream = decode_stream(sections.pop(_STREAM_SECTION), shape)
    return stream._replace(parts={name: bytes(content) for name, content in sections.items()})


def encode_stream(checkpoint: Checkpoint) -> Content:
    """A checkpoint without its parts."""
    next_offset, last_seen, (window, counters, missing, places, summaries), _ = checkpoint
    *stored, buffered = counters.item()
    if buffered:
        most = rows_per_entry(len(missing))
        summaries = summaries.copy()
        summaries[places > 0, 0] = [-min(left, most) for left in range(buffered, 0, -most)]
    return (
        _HEAD.pack(next_offset, last_seen, window, len(places)),
        _COUNTERS.pack(*stored),
        missing.astype("<i8", copy=False).data,
        places.astype("<i8", copy=False).data,
        summaries.astype("<f8", copy=False).ravel().data,
    )


def decode_stream(body: bytes | memoryview, shape: Shape) -> Checkpoint:
    """Raises Corrupt."""
    next_offset, last_seen, window, count = _HEAD.unpack_from(body)
    p, size, at = shape.features, summary_size(shape.features), _HEAD.size + _COUNTERS.size
    if len(body) != at + 8 * (p + count * (1 + size)):
        raise Corrupt(f"it does not hold {p} features")
    numbers = np.frombuffer(body, "<i8", p + count, at)
    missing, places = numbers[:p], numbers[p:]
    if count and not -PANES <= places[0] <= places[-1] <= shape.blocks:
        raise Corrupt(f"it holds more than {shape.blocks} blocks")
    summaries = np.frombuffer(body, "<f8", offset=at + numbers.nbytes).reshape(count, size)
    n, *others = _COUNTERS.unpack_from(body, _HEAD.size)
    buffered = n if count and summaries[-1, 0] < 0 else 0
    counters = np.void((n, *others, buffered), COUNTERS)
    return Checkpoint(next_offset, last_seen, Saved(window, counters, missing, places, summaries))
