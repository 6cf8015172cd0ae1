"""The versioned, checksummed wrapper of every delta and checkpoint.

    "COVS" | version (u16) | kind (u16) | body length (u32) | checksum (u32) | body

Numbers are little-endian. The checksum is the low half of the XXH3-64 of the twelve bytes before it
and then the body.
"""

import struct
from enum import IntEnum

from xxhash import xxh3_64

VERSION = 1
_MAGIC = b"COVS"
_HEAD = struct.Struct("<4sHHI")
_SIZE = _HEAD.size + 4


class Kind(IntEnum):
    PIECES = 1
    RESET = 2
    MANIFEST = 3
    STREAM = 4
    PROGRESS = 5
    POSITION = 6


class Corrupt(ValueError):
    """A stored record is not what covstream wrote."""


class TooNew(ValueError):
    """A stored record comes from a later release."""


def _checksum(*parts: bytes | memoryview) -> bytes:
    digest = xxh3_64()
    for part in parts:
        digest.update(part)
    return (digest.intdigest() & 0xFFFFFFFF).to_bytes(4, "little")


def seal(kind: Kind, *parts: bytes | memoryview) -> bytes:
    """Wrap the parts, end to end, as one body."""
    head = _HEAD.pack(_MAGIC, VERSION, kind, sum(memoryview(part).nbytes for part in parts))
    return b"".join([head, _checksum(head, *parts), *parts])


def unseal(record: bytes, *kinds: Kind) -> tuple[Kind, memoryview]:
    """The kind and body of a record of one of `kinds`. Raises Corrupt or TooNew."""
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
    return Kind(kind), body
