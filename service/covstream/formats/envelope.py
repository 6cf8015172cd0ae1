"""The versioned, checksummed wrapper of every delta and checkpoint.

    "COVS" | version (u16) | kind (u16) | body length (u32) | CRC-32 (u32) | body

Numbers are little-endian. The CRC covers the twelve bytes before it, then the body.
"""

import struct
import zlib
from enum import IntEnum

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


def seal(kind: Kind, *parts: bytes | memoryview) -> bytes:
    """Wrap the parts, end to end, as one body."""
    head = _HEAD.pack(_MAGIC, VERSION, kind, sum(memoryview(part).nbytes for part in parts))
    crc = zlib.crc32(head)
    for part in parts:
        crc = zlib.crc32(part, crc)
    return b"".join([head, crc.to_bytes(4, "little"), *parts])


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
    crc = zlib.crc32(body, zlib.crc32(record[: _HEAD.size]))
    if crc.to_bytes(4, "little") != record[_HEAD.size : _SIZE]:
        raise Corrupt("its checksum is wrong")
    if kind not in kinds:
        raise Corrupt(f"its kind, {kind}, does not belong here")
    return Kind(kind), body
