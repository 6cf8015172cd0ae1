"""The versioned, checksummed wrapper of every delta and checkpoint.

    "COVS" | version (u16) | kind (u16) | body length (u32) | checksum (u32) | body

Numbers are little-endian. The checksum is the low half of the XXH3-64 of the twelve bytes before it
and then the body.

A record has version 1 unless it holds something that version 1 has no place for. From version 2 on,
the body of a delta or of a stream's checkpoint is any number of named sections:

    name length (u16) | content length (u32) | name (UTF-8) | content

Version 3 adds the kind DELTA, and input positions in PROGRESS and POSITION records.
"""

import math
import struct
from collections.abc import Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray
from xxhash import xxh3_64

VERSION = 3
_MAGIC = b"COVS"
_HEAD = struct.Struct("<4sHHI")
_SIZE = _HEAD.size + 4
_SECTION = struct.Struct("<HI")

Content = Sequence[bytes | memoryview]
"""Bytes in several parts, which saves a copy."""


class Kind(IntEnum):
    PIECES = 1
    RESET = 2
    MANIFEST = 3
    STREAM = 4
    PROGRESS = 5
    POSITION = 6
    DELTA = 7


class Corrupt(ValueError):
    """A stored record is not what covstream wrote."""


class TooNew(ValueError):
    """A stored record comes from a later release."""


class Unsealed(NamedTuple):
    kind: Kind
    body: memoryview
    version: int


def packed(*arrays: NDArray[Any] | np.generic) -> bytes:
    """A section that holds these arrays end to end, for an Unpacker."""
    return b"".join([array.tobytes() for array in arrays])


class Unpacker:
    """Reads the arrays of a section in turn. It is true while there is more to read."""

    def __init__(self, section: bytes | memoryview) -> None:
        self._rest = memoryview(section)

    def __bool__(self) -> bool:
        return bool(self._rest)

    def take(self, dtype: DTypeLike, *shape: int) -> NDArray[Any]:
        """A read-only view of the next array. Raises ValueError if the section is too short."""
        array = np.frombuffer(self._rest, dtype, math.prod(shape))
        self._rest = self._rest[array.nbytes :]
        return array.reshape(shape)

    def number(self) -> int:
        """The next int64."""
        return int(self.take("<i8", 1)[0])

    def rest(self) -> memoryview:
        return self._rest


def content_size(content: Content) -> int:
    return sum(memoryview(part).nbytes for part in content)


def _checksum(*parts: bytes | memoryview) -> bytes:
    digest = xxh3_64()
    for part in parts:
        digest.update(part)
    return (digest.intdigest() & 0xFFFFFFFF).to_bytes(4, "little")


def seal(kind: Kind, *parts: bytes | memoryview, version: int = 1) -> bytes:
    """Wrap the parts, end to end, as one body."""
    head = _HEAD.pack(_MAGIC, version, kind, content_size(parts))
    return b"".join([head, _checksum(head, *parts), *parts])


def seal_sections(kind: Kind, sections: Mapping[str, Content]) -> bytes:
    parts: list[bytes | memoryview] = []
    for name, content in sections.items():
        parts += [_SECTION.pack(len(name.encode()), content_size(content)), name.encode(), *content]
    return seal(kind, *parts, version=VERSION)


def read_sections(body: memoryview) -> dict[str, memoryview]:
    """Raises Corrupt."""
    sections = {}
    while len(body) >= _SECTION.size:
        name_size, size = _SECTION.unpack_from(body)
        start = _SECTION.size + name_size
        if start + size > len(body):
            break
        name = str(body[_SECTION.size : start], errors="replace")
        sections[name], body = body[start : start + size], body[start + size :]
    if body:
        raise Corrupt("its last section is cut short")
    return sections


def claimed_kind(record: bytes) -> int:
    """What a record says that it is, before it is checked."""
    return int.from_bytes(record[6:8], "little")


def unseal(record: bytes, *kinds: Kind) -> Unsealed:
    """Open a record of one of `kinds`. Raises Corrupt or TooNew."""
    if len(record) < _SIZE or not record.startswith(_MAGIC):
        raise Corrupt("it is not a covstream record")
    _, version, kind, length = _HEAD.unpack_from(record)
    if version > VERSION:
        raise TooNew(f"it has format version {version}, and this release reads up to {VERSION}")
    body = memoryview(record)[_SIZE:]
    if len(body) != length:
        raise Corrupt(f"it has {len(body)} of its {length} bytes")
    if _checksum(record[: _HEAD.size], body) != record[_HEAD.size : _SIZE]:
        raise Corrupt("its checksum is wrong")
    if kind not in kinds:
        raise Corrupt(f"its kind, {kind}, does not belong here")
    return Unsealed(Kind(kind), body, version)
