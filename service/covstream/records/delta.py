"""Deltas: what accumulate sends to merge.

The body of a PIECES record, with the pieces of `covstream.state.pieces`:

    pieces (u32) | values (u32) | the values (f64) | their headers (`_STORED`) | keys (MessagePack)

The body of a RESET record is the key of the stream to forget.
"""

import struct
import zlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.envelope import Corrupt, Kind, seal, unseal
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.state.pieces import HEADER, ROWS, SKIPPED, SUMMARY, Pieces
from covstream.stats.summary import summary_size

_COUNTS = struct.Struct("<II")
_STORED = np.dtype([("kind", "u1"), ("count", "<u4"), ("oldest", "<i8"), ("newest", "<i8")])
_STORED_FIELDS = list(_STORED.names or ())


class Delta(NamedTuple):
    """Pieces, and the key of each one's stream."""

    keys: Strings
    pieces: Pieces


class Reset(NamedTuple):
    """An order to forget a stream."""

    key: bytes


def route(keys: list[bytes], partitions: int) -> Ints:
    """Each stream's delta partition: the CRC-32 of its key, modulo the number of partitions."""
    return np.fromiter(map(zlib.crc32, keys), np.int64, len(keys)) % partitions


def encode_reset(key: bytes) -> bytes:
    return seal(Kind.RESET, key)


def encode_delta(delta: Delta) -> Iterator[bytes]:
    """The delta as one record, or as several where it is larger than a record may be."""
    keys, (headers, values) = delta
    stored = headers[_STORED_FIELDS].astype(_STORED)
    key_bytes = keys.ends - keys.starts
    ends = np.cumsum(np.append(0, 8 * headers["size"] + _STORED.itemsize + key_bytes))
    value_ends = np.cumsum(np.append(0, headers["size"]))
    start = 0
    while start < len(headers):
        end = int(np.searchsorted(ends, ends[start] + MAX_CHUNK_BYTES - 64, side="right")) - 1
        part = values[value_ends[start] : value_ends[end]].astype("<f8", copy=False)
        yield seal(
            Kind.PIECES,
            _COUNTS.pack(end - start, len(part)),
            part.data,
            stored[start:end].tobytes(),
            keys[start:end].pack(),
        )
        start = end


def decode_delta(record: bytes, p: int) -> Delta | Reset:
    """Raises Corrupt or TooNew."""
    kind, body = unseal(record, Kind.PIECES, Kind.RESET)
    if kind == Kind.RESET:
        return Reset(bytes(body))
    count, value_count = _COUNTS.unpack_from(body)
    values = np.frombuffer(body, "<f8", value_count, _COUNTS.size).astype(np.float64)
    stored = np.frombuffer(body, _STORED, count, _COUNTS.size + values.nbytes)
    headers = np.zeros(count, HEADER)
    headers[_STORED_FIELDS] = stored
    headers["size"] = np.select(
        [stored["kind"] == piece_kind for piece_kind in (ROWS, SUMMARY, SKIPPED)],
        [headers["count"] * (p + 1), 2 + summary_size(p), p],
    )
    if headers["size"].sum() != value_count or not headers["size"].all():
        raise Corrupt(f"it does not hold pieces of {p} features")
    try:
        keys = Strings.unpack(
            bytearray(body[_COUNTS.size + values.nbytes + stored.nbytes :]), count
        )
    except ValueError as error:
        raise Corrupt(str(error)) from None
    return Delta(keys, Pieces(headers, values))
