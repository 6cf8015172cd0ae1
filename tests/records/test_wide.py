import json
import struct
import zlib

import jsonschema
import numpy as np
import orjson
import pytest

from covstream import CovstreamError
from covstream.client import Snapshot
from covstream.records.json_matrices import symmetric_json
from covstream.records.messages import MAX_CHUNK_BYTES, Outgoing
from covstream.records.wide import Assembler, Triangle, WideWriter, whole_snapshots
from tests.support.schemas import SNAPSHOT, closed, schema_of
from tests.support.wide import matrix, wide_fields


def new_writer():
    return WideWriter("snapshots", "matrices", 2)


def compact(topic, records):
    """Apply the records to a dict, as compaction leaves the matrix topic."""
    for record in records:
        if record.topic == "matrices":
            topic[record.key] = record.value
    return {key for key, value in topic.items() if value is not None}


def test_the_layout_is_the_documented_one():
    fields = {"features": [*"abc"], "window": {"covariance": Triangle(np.arange(6.0))}}
    part, *_, snapshot = new_writer().write(b"k", fields)
    data = struct.pack("<6d", 0, 1, 2, 3, 4, 5)
    checksum = f"{zlib.crc32(data):08x}"
    headers = [("part", b"0/1"), ("checksum", checksum.encode())]
    assert part == Outgoing("matrices", b"k#0", data, 2, headers)
    where = {"topic": "matrices", "parts": 1, "checksum": checksum}
    assert json.loads(snapshot.value) == {
        "features": [*"abc"],
        "window": {"covariance": None},
        "matrices": where | {"fields": {"window.covariance": "<f8"}},
    }
    (whole,) = whole_snapshots([part, snapshot], "snapshots")
    assert json.loads(whole)["window"]["covariance"] == [[0, 1, 2], [1, 3, 4], [2, 4, 5]]


def test_joined_parts_give_the_matrices_exactly_and_nothing_else_does():
    *records, snapshot = new_writer().write(b"k", wide_fields("k", 7, p=600, window=True))
    parts = [record for record in records if record.value]
    assert max(len(part.value) for part in parts) == MAX_CHUNK_BYTES
    jsonschema.validate(json.loads(snapshot.value), SNAPSHOT)
    headers = {name: value.decode() for name, value in parts[-1].headers}
    jsonschema.validate(headers, closed(schema_of("matrices", "part", "headers")))

    joined = b"".join(part.value for part in parts)
    whole = Snapshot.from_json(snapshot.value, joined)
    np.testing.assert_array_equal(whole.covariance, matrix(600, 7))
    np.testing.assert_array_equal(whole.window.covariance, -matrix(600, 7))
    assert (whole.pairs[0, 599], whole.pairs[599, 0], whole.pairs[1, 1]) == (599, 599, 600)
    with pytest.raises(CovstreamError, match="in topic matrices"):
        Snapshot.from_json(snapshot.value)
    with pytest.raises(ValueError, match="another snapshot"):
        Snapshot.from_json(snapshot.value, joined[::-1])


def test_the_whole_json_is_what_a_narrow_snapshot_would_be():
    fields = wide_fields("k", 7, p=257, window=True)
    narrow = orjson.dumps(fields, lambda triangle: symmetric_json(triangle.packed[None])[0])
    other = Outgoing("snapshots", b"other", b'{"missing":{"matrices":0}}')
    records = [*new_writer().write(b"k", fields), other, Outgoing("events", b"k#0", b"{}")]
    assert list(whole_snapshots(records, "snapshots")) == [narrow, other.value]


def test_compaction_leaves_only_the_parts_in_use_whoever_wrote_the_others():
    topic, writer = {}, new_writer()
    assert not writer
    assert len(compact(topic, writer.write(b"k", wide_fields("k", 1, 600, window=True)))) == 12
    assert len(compact(topic, writer.write(b"k", wide_fields("k", 2, 600)))) == 6
    assert len(writer.write(b"k", wide_fields("k", 3, 600))) == 7
    assert compact(topic, new_writer().write(b"k", wide_fields("k", 4))) == {b"k#0", b"k#1", b"k#2"}
    assert not compact(dict(topic), new_writer().clear(b"k", 400))
    assert not compact(topic, writer.clear(b"k", 256))
    assert not writer
    assert writer.clear(b"narrow", 256) == []


def test_parts_of_different_snapshots_are_never_joined():
    writer, assembler = new_writer(), Assembler()
    old, new = (writer.write(b"a#1", wide_fields("a#1", n))[:3] for n in (1, 2))

    def completes(records):
        return [assembler.add(r.key, r.value, r.headers) for r in records]

    assert not any(completes([*old[1:], old[0], *new[1:], *old[:2]]))
    assert completes(new) == [False, False, True]
    assert assembler.checksum(b"a#1") == dict(new[0].headers)["checksum"].decode()
    completes(writer.clear(b"a#1", 400))
    assert assembler.checksum(b"a#1") is None
