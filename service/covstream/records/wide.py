"""Wide snapshots, whose matrices travel as binary parts on a topic of their own.

The JSON has null in each matrix's place, and one more field:

    "matrices": {"topic": "covstream.matrices", "parts": 36, "checksum": "5d1c07aa",
                 "fields": {"covariance": "<f8", "window.covariance": "<f8", "pairs": "<i8"}}

Part i has the key `<the stream's key>#i`, and the headers `part` ("i/n") and `checksum`. Joined,
the parts are the lower triangles of those fields, in that order and column by column, and their
CRC-32 is the checksum. A later snapshot uses the same keys, so compaction keeps only the latest.

Readers import this, so it loads no Numba.
"""

import math
import zlib
from collections.abc import Iterable, Iterator
from functools import reduce
from operator import getitem
from typing import Any, NamedTuple, Self

import numpy as np
import orjson
from numpy.typing import NDArray

from covstream.records.messages import MAX_CHUNK_BYTES, Headers, Outgoing

WIDEST_JSON = 256
"""The most features for which the matrices are in the JSON."""
_MOST_PARTS = 24 * math.ceil(8 * (2048 * 2049 // 2) / MAX_CHUNK_BYTES)  # 24 matrices of 2048
_FIELD = "matrices"

Fields = dict[str, Any]


def is_wide(p: int) -> bool:
    return p > WIDEST_JSON


class Triangle(NamedTuple):
    """A symmetric matrix among a wide snapshot's fields, in the order of `np.triu_indices`."""

    packed: NDArray[Any]


class WideWriter:
    """Writes the wide snapshots of one delta partition, and removes the parts that they outlive.

    All parts go to the partition of the same number, so that a reader meets each set in one piece.
    It is false while it has written no parts that are still in use.
    """

    def __init__(self, output_topic: str, matrix_topic: str, partition: int) -> None:
        self._output_topic = output_topic
        self._matrix_topic = matrix_topic
        self._partition = partition
        self._counts: dict[bytes, int] = {}

    def __bool__(self) -> bool:
        return bool(self._counts)

    def write(self, key: bytes, fields: Fields) -> list[Outgoing]:
        """The records of a snapshot whose matrices are Triangles. They need one transaction."""
        types, parts, crc = {}, [], 0
        for path, packed in _triangles(fields):
            packed = np.ascontiguousarray(packed, packed.dtype.newbyteorder("<"))
            types[path], data = packed.dtype.str, packed.view(np.uint8)
            crc = zlib.crc32(data.data, crc)
            for at in range(0, len(data), MAX_CHUNK_BYTES):
                parts.append(data[at : at + MAX_CHUNK_BYTES].tobytes())
        checksum, count = f"{crc:08x}", len(parts)
        records = [
            self._part(key, i, part, [("part", b"%d/%d" % (i, count)), ("checksum", b"%08x" % crc)])
            for i, part in enumerate(parts)
        ]
        records += self._tombstones(key, count)
        self._counts[key] = count
        where = {"topic": self._matrix_topic, "parts": count, "checksum": checksum, "fields": types}
        text = orjson.dumps(fields | {_FIELD: where}, _left_out, orjson.OPT_SERIALIZE_NUMPY)
        return [*records, Outgoing(self._output_topic, key, text)]

    def clear(self, key: bytes, p: int) -> list[Outgoing]:
        """Tombstones for the parts of a stream of p features that is removed, or is now narrow."""
        return self._tombstones(key, 0) if is_wide(p) or key in self._counts else []

    def _tombstones(self, key: bytes, first: int) -> list[Outgoing]:
        # An earlier owner, with other settings or features, may have written any number.
        return [self._part(key, i, None) for i in range(first, self._counts.pop(key, _MOST_PARTS))]

    def _part(
        self, key: bytes, index: int, value: bytes | None, headers: Headers | None = None
    ) -> Outgoing:
        return Outgoing(
            self._matrix_topic, b"%b#%d" % (key, index), value, self._partition, headers
        )


def _triangles(fields: Fields, prefix: str = "") -> Iterator[tuple[str, NDArray[Any]]]:
    for name, value in fields.items():
        if isinstance(value, Triangle):
            yield prefix + name, value.packed
        elif isinstance(value, dict):
            yield from _triangles(value, f"{prefix}{name}.")


def _left_out(value: object) -> None:
    if not isinstance(value, Triangle):
        raise TypeError


class Reference(NamedTuple):
    """Where a wide snapshot's matrices are."""

    topic: str
    checksum: str


def reference_in(value: bytes) -> Reference | None:
    """None for a snapshot that is whole in itself, and for what is no snapshot."""
    if b'"%b":' % _FIELD.encode() not in value:  # most values need no parsing
        return None
    try:
        where = orjson.loads(value)[_FIELD]
        return Reference(str(where["topic"]), str(where["checksum"]))
    except (KeyError, TypeError, ValueError):
        return None


class WithMatrices(bytes):
    """A wide snapshot's JSON, which carries its joined parts to `whole_fields`."""

    matrices: bytes

    @classmethod
    def of(cls, value: bytes, matrices: bytes) -> Self:
        joined = cls(value)
        joined.matrices = matrices
        return joined


class Assembler:
    """Joins parts as they are read. Of each stream it keeps the last whole set, and the next."""

    def __init__(self) -> None:
        self._whole: dict[bytes, tuple[str, bytes]] = {}
        self._begun: dict[bytes, list[bytes]] = {}

    def add(self, key: bytes, value: bytes | None, headers: Headers | None) -> bool:
        """Take a record of the matrix topic, and say whether it completes a set."""
        stream, index = stream_of(key), key.rpartition(b"#")[2]
        if value is None:
            if index == b"0":
                self._begun.pop(stream, None)
                self._whole.pop(stream, None)
            return False
        if index == b"0":
            self._begun[stream] = []
        if (parts := self._begun.get(stream)) is None:  # compaction took the start of this set
            return False
        parts.append(value)
        found = dict(headers or ())
        if found.get("part") != b"%d/%d" % (len(parts) - 1, len(parts)):
            return False
        data = b"".join(self._begun.pop(stream))
        checksum = f"{zlib.crc32(data):08x}"
        if found.get("checksum") != checksum.encode():
            return False
        self._whole[stream] = checksum, data
        return True

    def checksum(self, stream: bytes) -> str | None:
        """That of the stream's last whole set."""
        return self._whole[stream][0] if stream in self._whole else None

    def joined(self, stream: bytes, value: bytes) -> WithMatrices:
        """This snapshot with the stream's last whole set."""
        return WithMatrices.of(value, self._whole[stream][1])


def stream_of(part_key: bytes) -> bytes:
    return part_key.rpartition(b"#")[0]


def brief_fields(value: bytes | str) -> Any:
    """A snapshot's parsed JSON, with null for the matrices of a wide one. Raises ValueError."""
    return orjson.loads(memoryview(value) if isinstance(value, WithMatrices) else value)


def whole_fields(value: bytes | str, matrices: bytes | None = None) -> Any:
    """A snapshot's parsed JSON. Where its parts are at hand, each matrix is an array in its place.

    Raises KeyError, TypeError or ValueError if they do not fit together.
    """
    if isinstance(value, WithMatrices):
        matrices = value.matrices
    fields = brief_fields(value)
    if matrices is None or _FIELD not in fields:
        return fields
    where, p, at = fields.pop(_FIELD), len(fields["features"]), 0
    if f"{zlib.crc32(matrices):08x}" != where["checksum"]:
        raise ValueError("the matrices are those of another snapshot")
    for path, kind in dict(where["fields"]).items():
        packed = np.frombuffer(matrices, kind, p * (p + 1) // 2, at)
        *parents, name = path.split(".")
        reduce(getitem, parents, fields)[name] = _square(packed, p)
        at += packed.nbytes
    return fields


def _square(packed: NDArray[Any], p: int) -> NDArray[Any]:
    matrix, upper = np.empty((p, p), packed.dtype.type), ~np.tri(p, k=-1, dtype=bool)
    matrix[upper] = matrix.T[upper] = packed
    return matrix


def whole_json(value: bytes) -> bytes:
    """A snapshot's JSON with every matrix in it, as a narrow one has them."""
    if not isinstance(value, WithMatrices):
        return value
    return orjson.dumps(whole_fields(value), option=orjson.OPT_SERIALIZE_NUMPY)


def whole_snapshots(records: Iterable[Outgoing], output_topic: str) -> Iterator[bytes]:
    """The whole JSON of each snapshot among records that are in the order of their writing."""
    assembler = Assembler()
    for topic, key, value, _, headers, _ in records:
        if topic != output_topic:
            assembler.add(key or b"", value, headers)
        elif key is not None and value is not None:
            yield whole_json(assembler.joined(key, value) if reference_in(value) else value)
