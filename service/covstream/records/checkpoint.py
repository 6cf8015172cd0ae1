"""What the checkpoint topic holds. A record's key starts with a letter that says which it is.

| key                          | partition     | holds                                   |
|------------------------------|---------------|-----------------------------------------|
| `m`, CRC-32 of the value     | 0             | the application's Manifest, as JSON     |
| `i`, topic, `:`, partition   | 0             | an input partition's Position, as JSON  |
| `p`                          | the deltas'   | that partition's Progress, as JSON      |
| `s`, chunk (u16), stream key | the deltas'   | a slice of a stream's sealed Checkpoint |

A Checkpoint's first section, `stream`, is its other fields as a MessagePack array. Each estimator
has a section of its own, which its module describes. `covstream.estimators.upgrade` reads the
sections of versions 1 and 2.
"""

import zlib
from collections.abc import Mapping
from typing import NamedTuple, TypeVar

import msgspec

from covstream.records.envelope import Corrupt, Kind, read_sections, seal, seal_sections, unseal
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.records.origin import Inputs, Source, Span
from covstream.records.pieces import Features
from covstream.records.watermarks import Watermarks

PROGRESS_KEY = b"p"
MANIFEST_PREFIX = b"m"
POSITION_PREFIX = b"i"
_STREAM_PREFIX = b"s"
STREAM_SECTION = "stream"
_HEAD = msgspec.msgpack.Decoder(tuple[int, int, Features])


class Shape(NamedTuple):
    """What is fixed of every stream's state when an application first runs."""

    features: Features
    """Those of the records from before version 3, which name none."""
    blocks: int
    """How many closed blocks a stream keeps."""


class Manifest(msgspec.Struct, frozen=True, omit_defaults=True):
    """What is fixed when an application first runs."""

    features: Features
    """The list that it began with; empty if it began by discovering them."""
    blocks: int
    delta_partitions: int
    delta_topic_id: str
    sample: int | None = None
    change: str | None = None
    incomplete_rows: str = "skip"
    calendar: str = ""

    @property
    def shape(self) -> Shape:
        return Shape(self.features, self.blocks)


class Position(msgspec.Struct, frozen=True, omit_defaults=True):
    """The next offset to read from an input partition. `covstream.records.origin` has the rest."""

    offset: int
    topic_id: str
    start: int | None = None
    truncations: int = 0
    inherited: bool = False
    """Whether the input before `start` was read by a release whose deltas name no input."""

    def span(self, topic: str, partition: int, end: int) -> Span:
        """From this position up to `end`."""
        source = Source(topic, partition, self.topic_id, self.truncations)
        return Span(source, self.offset if self.start is None else self.start, self.offset, end)


class Progress(msgspec.Struct, frozen=True):
    """Checkpoints cover every delta before `replay_from`. A delta before `decided` whose stream
    has no checkpoint was refused, or its stream has been removed since."""

    replay_from: int = 0
    decided: int = 0
    watermarks: Watermarks | msgspec.UnsetType = msgspec.field(default=msgspec.UNSET, name="marks")
    """As they stood at `replay_from`."""
    inputs: Inputs | msgspec.UnsetType = msgspec.UNSET
    widths: list[tuple[int, int]] | msgspec.UnsetType = msgspec.UNSET
    """Offsets, each with the most features that a stream was allowed to grow to from then on."""


class Checkpoint(NamedTuple):
    """A stream's state after every delta before `next_offset`, and when it last had one."""

    next_offset: int
    last_seen: int
    features: Features
    sections: Mapping[str, bytes]


_Note = TypeVar("_Note", Manifest, Position, Progress)
_KIND_OF = {Manifest: Kind.MANIFEST, Position: Kind.POSITION, Progress: Kind.PROGRESS}
_VERSION_OF_FIELD = dict.fromkeys(["sample", "change", "incomplete_rows", "marks"], 2)
_VERSION_OF_FIELD |= dict.fromkeys(["inputs", "start", "calendar", "widths"], 3)


def encode_note(note: Manifest | Position | Progress) -> bytes:
    """A note has the version of its newest field, so that no reader overlooks that."""
    fields = msgspec.to_builtins(note)
    version = max(_VERSION_OF_FIELD.get(name, 1) for name in fields)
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
    sections = {STREAM_SECTION: msgspec.msgpack.encode(checkpoint[:3]), **checkpoint.sections}
    record = seal_sections(Kind.STREAM, {name: [content] for name, content in sections.items()})
    return [record[at : at + MAX_CHUNK_BYTES] for at in range(0, len(record), MAX_CHUNK_BYTES)]


def decode_checkpoint(chunks: list[bytes]) -> Checkpoint | dict[str, bytes]:
    """The checkpoint, or the sections of one from before version 3. Raises Corrupt or TooNew."""
    _, body, version = unseal(b"".join(chunks), Kind.STREAM)
    contents = read_sections(body) if version > 1 else {STREAM_SECTION: body}
    sections = {name: bytes(content) for name, content in contents.items()}
    if version < 3:
        return sections
    try:
        return Checkpoint(*_HEAD.decode(sections.pop(STREAM_SECTION, b"")), sections)
    except msgspec.DecodeError:
        raise Corrupt("it holds no stream") from None
