"""Deltas: what accumulate sends to merge.

The body of a PIECES record, with the pieces of `covstream.state.pieces`:

    pieces (u32) | values (u32) | the values (f64) | their headers (`_STORED`) | keys (MessagePack)

In version 2, that is the section `pieces`. The section `arrival` is an Arrival as JSON. Every other
section holds parcels, laid out like the pieces but with `_STORED_PARCEL`. It is there even if it is
empty, to show that its part was on.

The body of a RESET record is the key of the stream to forget.
"""

import struct
import zlib
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import msgspec
import numpy as np

from covstream.kernels.jit import Floats, Ints, Records
from covstream.kernels.strings import Strings
from covstream.records.envelope import (
    Content,
    Corrupt,
    Kind,
    content_size,
    read_sections,
    seal,
    seal_sections,
    unseal,
)
from covstream.records.marks import Arrival
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.state.parcels import PARCEL, Parcels
from covstream.state.pieces import HEADER, ROWS, SKIPPED, SUMMARY, Pieces
from covstream.stats.summary import summary_size

PIECES, READINGS, _ARRIVAL = "pieces", "readings", "arrival"
_COUNTS = struct.Struct("<II")
_STORED = np.dtype([("kind", "u1"), ("count", "<u4"), ("oldest", "<i8"), ("newest", "<i8")])
_STORED_PARCEL = np.dtype([("size", "<u4"), ("timestamp", "<i8"), ("latest", "<i8")])
_NOTHING = _COUNTS.pack(0, 0) + msgspec.msgpack.encode([])
_MOST_BYTES = MAX_CHUNK_BYTES - 64


class Section(NamedTuple):
    """Parcels, and the key of each one's stream."""

    keys: Strings
    parcels: Parcels


class Delta(NamedTuple):
    """Pieces, and the key of each one's stream; and what optional settings add."""

    keys: Strings
    pieces: Pieces
    sections: Mapping[str, Section] = {}
    arrival: Arrival | None = None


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
    pieces = _encode_items(delta.keys, *delta.pieces, _STORED)
    if not delta.sections:
        return (seal(Kind.PIECES, *content) for content in pieces)
    # A stream's piece admits it, so none of its parcels may travel in an earlier record.
    contents = [(PIECES, content) for content in pieces]
    for name, (keys, parcels) in delta.sections.items():
        contents += [(name, content) for content in _encode_items(keys, *parcels, _STORED_PARCEL)]
    return _encode_sections(delta, contents)


def decode_delta(record: bytes, p: int) -> Delta | Reset:
    """Raises Corrupt or TooNew."""
    kind, body, version = unseal(record, Kind.PIECES, Kind.RESET)
    if kind == Kind.RESET:
        return Reset(bytes(body))
    try:
        contents = read_sections(body) if version > 1 else {PIECES: body}
        keys, pieces = _decode_pieces(contents.pop(PIECES, b""), p)
        noted = contents.pop(_ARRIVAL, None)
        arrival = None if noted is None else msgspec.json.decode(noted, type=Arrival)
        sections = {name: _decode_section(content) for name, content in contents.items()}
    except (ValueError, struct.error, msgspec.DecodeError) as error:
        raise Corrupt(str(error)) from None
    return Delta(keys, pieces, sections, arrival)


def _encode_sections(delta: Delta, contents: list[tuple[str, Content]]) -> Iterator[bytes]:
    groups: list[dict[str, Content]] = [{}]
    for name, content in contents:
        size = sum(map(content_size, [content, *groups[-1].values()]))
        if groups[-1] and (name in groups[-1] or size > _MOST_BYTES):
            groups.append({})
        groups[-1][name] = content
    for group in groups:
        sections = {name: group.get(name, [_NOTHING]) for name in (PIECES, *delta.sections)}
        if arrival := delta.arrival:
            unmarked = Arrival(arrival.came_after, arrival.came_by)
            sections[_ARRIVAL] = [msgspec.json.encode(arrival if group is groups[-1] else unmarked)]
        yield seal_sections(Kind.PIECES, sections)


def _encode_items(
    keys: Strings, headers: Records, values: Floats, layout: np.dtype[np.void]
) -> Iterator[Content]:
    """Pieces or parcels, as many at a time as a record holds."""
    stored = headers[list(layout.names or ())].astype(layout)
    key_bytes = keys.ends - keys.starts
    ends = np.cumsum(np.append(0, 8 * headers["size"] + layout.itemsize + key_bytes))
    value_ends = np.cumsum(np.append(0, headers["size"]))
    start = 0
    while start < len(headers):
        end = int(np.searchsorted(ends, ends[start] + _MOST_BYTES, side="right")) - 1
        part = values[value_ends[start] : value_ends[end]].astype("<f8", copy=False)
        counts = _COUNTS.pack(end - start, len(part))
        yield counts, part.data, stored[start:end].tobytes(), keys[start:end].pack()
        start = end


def _decode_items(
    content: bytes | memoryview, layout: np.dtype[np.void], header: np.dtype[np.void]
) -> tuple[Strings, Records, Floats]:
    count, value_count = _COUNTS.unpack_from(content)
    values = np.frombuffer(content, "<f8", value_count, _COUNTS.size).astype(np.float64)
    stored = np.frombuffer(content, layout, count, _COUNTS.size + values.nbytes)
    headers = np.zeros(count, header)
    headers[list(layout.names or ())] = stored
    packed_keys = bytearray(content[_COUNTS.size + values.nbytes + stored.nbytes :])
    return Strings.unpack(packed_keys, count), headers, values


def _decode_pieces(content: bytes | memoryview, p: int) -> tuple[Strings, Pieces]:
    keys, headers, values = _decode_items(content, _STORED, HEADER)
    headers["size"] = np.select(
        [headers["kind"] == kind for kind in (ROWS, SUMMARY, SKIPPED)],
        [headers["count"] * (p + 1), 2 + summary_size(p), p],
    )
    if headers["size"].sum() != len(values) or not headers["size"].all():
        raise Corrupt(f"it does not hold pieces of {p} features")
    return keys, Pieces(headers, values)


def _decode_section(content: memoryview) -> Section:
    keys, headers, values = _decode_items(content, _STORED_PARCEL, PARCEL)
    if headers["size"].sum() != len(values):
        raise Corrupt("its parcels do not add up to its values")
    return Section(keys, Parcels(headers, values))
