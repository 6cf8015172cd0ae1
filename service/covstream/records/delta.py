"""Deltas: what accumulate sends to merge.

The body of a PIECES record has two sections. `pieces` is as `covstream.records.pieces` describes,
with the headers `_STORED`. `about` is an `_About` as MessagePack. `earlier_deltas` reads the
records of versions 1 and 2.

The body of a RESET record is the key of the stream to forget.
"""

import zlib
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.earlier_deltas import earlier_pieces
from covstream.records.envelope import Corrupt, Kind, read_sections, seal, seal_sections, unseal
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.records.pieces import Features, Pieces, read_pieces, write_pieces
from covstream.records.watermarks import Arrival
from covstream.stats.weighted import WEIGHT

_STORED = np.dtype(
    [("kind", "u1"), ("features", "<u2"), ("count", "<u4"), ("size", "<u4")]
    + [(name, "<i8") for name in ("oldest", "timestamp", "latest")]
)
_MOST_BYTES = MAX_CHUNK_BYTES - 1000


class Delta(NamedTuple):
    """Pieces, and the key of each one's stream."""

    keys: Strings
    pieces: Pieces
    features: Sequence[Features]
    """The lists that the pieces' headers refer to."""
    cut_for: Mapping[str, int]
    """The names of the estimators that were on, in order, each with its `digest_head`."""
    arrival: Arrival | None = None
    copies: Mapping[str, "Delta"] = {}
    """Before version 3, some estimators had their own copies of the rows: these, by name."""


class _About(msgspec.Struct, frozen=True, array_like=True):
    features: list[Features]
    cut_for: dict[str, int]
    arrival: Arrival | None


class Reset(NamedTuple):
    """An order to forget a stream."""

    key: bytes


def route(keys: list[bytes], partitions: int) -> Ints:
    """Each stream's delta partition: the CRC-32 of its key, modulo the number of partitions."""
    return np.fromiter(map(zlib.crc32, keys), np.int64, len(keys)) % partitions


def encode_reset(key: bytes) -> bytes:
    return seal(Kind.RESET, key)


def encode_delta(delta: Delta) -> Iterator[bytes]:
    """The delta as one record, or as several where it is larger than a record may be.

    A piece that is too large by itself gets a record of its own, for `origin.wrap` to divide.
    """
    keys, (headers, values), arrival = delta.keys, delta.pieces, delta.arrival
    sizes = 8 * headers["size"] + _STORED.itemsize + keys.ends - keys.starts
    lists, first_uses = _lists_used(delta, slice(None))
    name_bytes = [len(msgspec.msgpack.encode(delta.features[i])) for i in lists.tolist()]
    sizes[first_uses] += np.array(name_bytes, np.int64)
    room = max(_MOST_BYTES - max(name_bytes, default=0), _MOST_BYTES // 2)
    ends, value_ends = (np.cumsum(np.append(0, own)) for own in (sizes, headers["size"]))
    start = 0
    while True:
        end = int(np.searchsorted(ends, ends[start] + room, side="right")) - 1
        end = min(max(end, start + 1), len(headers))
        own = Pieces(headers[start:end].copy(), values[value_ends[start] : value_ends[end]])
        lists, _ = _lists_used(delta, slice(start, end))
        own.headers["features"] = np.searchsorted(lists, own.headers["features"])
        if arrival and end < len(headers):  # the watermarks are true only after the last piece
            told: Arrival | None = Arrival(arrival.came_after, arrival.came_by)
        else:
            told = arrival
        about = _About([delta.features[i] for i in lists.tolist()], dict(delta.cut_for), told)
        pieces = write_pieces(keys[start:end], own, _STORED)
        yield seal_sections(
            Kind.PIECES, {"pieces": pieces, "about": [msgspec.msgpack.encode(about)]}
        )
        if (start := end) == len(headers):
            return


def _lists_used(delta: Delta, pieces: slice) -> tuple[Ints, Ints]:
    """The lists of features that these pieces have, and the first piece that has each."""
    lists = delta.pieces.headers["features"][pieces]
    return np.unique(lists if len(delta.features) > 1 else lists[:1], return_index=True)


def decode_delta(record: bytes, features: Features) -> Delta | Reset:
    """`features` are those of a record from before version 3. Raises Corrupt or TooNew."""
    kind, body, version = unseal(record, Kind.PIECES, Kind.RESET)
    if kind == Kind.RESET:
        return Reset(bytes(body))
    sections = read_sections(body) if version > 1 else {"pieces": body}
    try:
        delta = _current(sections) if version > 2 else _earlier(sections, features)
    except (ValueError, msgspec.DecodeError) as error:
        raise Corrupt(str(error)) from None
    if delta.pieces.headers["size"].sum() != len(delta.pieces.values):
        raise Corrupt(f"it does not hold pieces of {len(features)} features")
    return delta


def _current(sections: dict[str, memoryview]) -> Delta:
    about = msgspec.msgpack.decode(sections.get("about", b""), type=_About)
    keys, pieces = read_pieces(sections.get("pieces", b""), _STORED)
    return Delta(keys, pieces, about.features, about.cut_for, about.arrival)


def _earlier(sections: dict[str, memoryview], features: Features) -> Delta:
    told = sections.pop("arrival", None)
    arrival = None if told is None else msgspec.json.decode(told, type=Arrival)
    found = earlier_pieces(sections, len(features))
    keys, pieces = found.pop("pieces")
    copies = {name: Delta(*own, [features], {name: WEIGHT}, arrival) for name, own in found.items()}
    return Delta(keys, pieces, [features], {}, arrival, copies)
