"""The registry here is a loopback server with the few read routes of Confluent's REST API."""

import base64
import json
import logging
import subprocess
import sys
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import numpy as np
import pytest
from numpy.testing import assert_array_equal

from covstream.decode.avro.scanner import scan_avro
from covstream.decode.decoder import Decoder, compile_scanners
from covstream.decode.json.scanner import scan_json
from covstream.decode.protobuf.scanner import scan_protobuf
from covstream.decode.times.plain import read_plain_times
from covstream.errors import CovstreamError
from covstream.local.broker import free_port
from covstream.records.messages import Batch, Reason, TryLater
from covstream.settings import load_settings
from tests.support.decoding import Readers
from tests.support.registry import avro, avro_record, framed, serving

GUID = uuid.UUID(int=77)


READING = avro_record("Reading", a="double", b=["null", "int"])
RICH = avro_record(
    "Rich",
    a={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
    b="boolean",
    id={"type": "string", "logicalType": "uuid"},
    t={"type": "long", "logicalType": "timestamp-micros"},
)
BATCH = {"type": "array", "items": "lab.Reading"}
ROUTES = {
    "/schemas/ids/1": {"schema": json.dumps(READING)},
    "/schemas/ids/2": {"schema": '{"type": "object"}', "schemaType": "JSON"},
    "/schemas/ids/3": {"schema": json.dumps(RICH)},
    "/schemas/ids/4": {"schema": 'syntax = "proto3";', "schemaType": "PROTOBUF"},
    "/schemas/ids/5": {"schema": json.dumps(avro_record("Link", next=["null", "lab.Link"]))},
    "/schemas/ids/6": {"schema": json.dumps({"type": "array", "items": avro_record("Empty")})},
    "/schemas/ids/7": {
        "schema": json.dumps(BATCH),
        "references": [{"name": "lab.Reading", "subject": "reading", "version": 1}],
    },
    "/subjects/reading/versions/1": {
        "subject": "reading",
        "version": 1,
        "id": 1,
        "schema": json.dumps(READING),
    },
    f"/schemas/guids/{GUID}": {"schema": json.dumps(READING), "guid": str(GUID)},
}


@pytest.fixture
def registry():
    with serving(ROUTES) as server:
        yield server


ROW = avro(READING, {"a": 1.5, "b": 2})


def decoder(url, **overrides):
    return Decoder(load_settings(features="a,b", schema_registry_url=url, **overrides))


def decode(decoder, *values, headers=None):
    n = len(values)
    return decoder.decode(Batch([b"k"] * n, list(values), np.zeros(n, np.int64), [headers] * n), 0)


def test_avro_json_schema_and_plain_records_mix(registry):
    decoded = decode(
        decoder(registry.url),
        framed(1, ROW),
        framed(2, b'{"a": 3, "b": "4"}'),
        b"[5, 6]",
        framed(1, avro(READING, {"a": 7, "b": None})),
        framed(7, b"\4" + ROW + ROW + b"\0"),
        b"\1" + GUID.bytes + ROW,
    )
    assert decoded.rejections == []
    assert_array_equal(decoded.rows, [[1.5, 2], [3, 4], [5, 6], [7, np.nan], *[[1.5, 2]] * 3])
    assert len(registry.requests) == len(set(registry.requests))


def test_the_schema_id_may_be_in_a_header(registry):
    headers = [("__value_schema_id", b"\1" + GUID.bytes)]
    assert decode(decoder(registry.url), ROW, headers=headers).rows.tolist() == [[1.5, 2]]
    without = decode(decoder(None), ROW, b'{"a": "1", "b": 2}', headers=headers)
    assert [(r.position, r.reason) for r in without.rejections] == [(0, Reason.FRAMED)]


def test_avro_logical_types(registry):
    moment = datetime(1971, 1, 1, tzinfo=UTC)
    value = framed(3, avro(RICH, {"a": Decimal("39.02"), "b": True, "id": GUID, "t": moment}))
    decoded = decode(decoder(registry.url, key_field="id", time_field="t"), value)
    assert (decoded.keys.tolist(), decoded.rows.tolist()) == ([str(GUID).encode()], [[39.02, 1]])
    assert decoded.event_times.tolist() == [365 * 86_400_000]


@pytest.mark.parametrize(
    ("value", "reason"),
    [
        (framed(1, ROW[:3]), Reason.UNPARSEABLE),
        (framed(2, b"{"), Reason.UNPARSEABLE),
        (framed(4, b"\0\x08\1"), Reason.FRAMED),
        (framed(5, b"\2" * 500_000 + b"\0"), Reason.TOO_DEEP),
        (framed(6, avro("long", 2**62)), Reason.FRAMED),
    ],
    ids=["cut avro", "cut json", "protobuf", "recursive", "endless array"],
)
def test_an_unusable_framed_record_is_rejected(registry, value, reason):
    decoded = decode(decoder(registry.url), value, framed(1, ROW))
    assert ([r.reason for r in decoded.rejections], len(decoded.rows)) == ([reason], 1)


def test_an_unknown_schema_is_asked_for_once_a_batch(registry):
    reader = decoder(registry.url)
    rejections = decode(reader, *[framed(99, ROW)] * 3).rejections
    assert [r.detail for r in rejections] == ["the registry has no schema 99"] * 3
    assert len(registry.requests) == 1
    registry.routes["/schemas/ids/99"] = ROUTES["/schemas/ids/1"]
    assert len(decode(reader, framed(99, ROW)).rows) == 1


@pytest.mark.parametrize("path", ["/schemas/ids/7", "/subjects/reading/versions/1"])
@pytest.mark.parametrize("status", [401, 404, 503])
def test_an_outage_is_retried_and_rejects_nothing(registry, path, status):
    reader, value = decoder(registry.url), framed(7, b"\2" + ROW + b"\0")
    registry.routes[path] = status
    with pytest.raises(TryLater, match=f"SCHEMA_REGISTRY_URL.*{status}"):
        decode(reader, value)
    registry.routes[path] = ROUTES[path]
    assert decode(reader, value).rows.tolist() == [[1.5, 2]]


JUNK = b"\1" + bytes(16) + b"junk"
NO_GUIDS = {f"/schemas/guids/{uuid.UUID(int=0)}": 404}


@pytest.mark.parametrize("routes", [NO_GUIDS, {"*": 404, "/subjects": ["reading"]}])
def test_junk_is_rejected_where_the_registry_has_no_route_for_guids(registry, routes):
    registry.routes |= routes
    decoded = decode(decoder(registry.url), JUNK, framed(1, ROW), JUNK)
    assert [(r.position, r.reason) for r in decoded.rejections] == [(0, "framed"), (2, "framed")]
    assert decoded.rows.tolist() == [[1.5, 2]]


@pytest.mark.parametrize(
    ("junk", "status"),
    [(b"\0\x80junk!", 404), (b"\0\xff\xff\xff\xff!", 500), (bytes(6), 422), (JUNK, 400)],
)
def test_junk_cannot_pass_for_an_outage(registry, junk, status):
    registry.routes |= {"*": status, "/subjects": []}
    decoded = decode(decoder(registry.url), junk, framed(1, ROW))
    assert ([r.reason for r in decoded.rejections], len(decoded.rows)) == (["framed"], 1)


def test_json_is_read_under_a_header_that_is_left_over_from_avro(registry):
    headers = [("__value_schema_id", framed(1, b""))]
    assert decode(decoder(registry.url), b"[3, 4]", ROW, headers=headers).counts.tolist() == [1, 1]


@pytest.mark.parametrize("features", ["a,b", "*"])
def test_debeziums_types_are_read_from_a_json_schema(registry, features):
    decimal = {"title": "org.apache.kafka.connect.data.Decimal", "connect.parameters": {"scale": 2}}
    properties = {
        "a": {"oneOf": [{"type": "null"}, decimal]},
        "b": {"$ref": "#/definitions/Variable"},
        "day": {"type": "integer", "connect.name": "io.debezium.time.Date"},
        "next": {"$ref": "#"},
    }
    variable = {"Variable": {"title": "io.debezium.data.VariableScaleDecimal"}}
    schema = json.dumps({"properties": properties, "definitions": variable})
    registry.routes["/schemas/ids/9"] = {"schema": schema, "schemaType": "JSON"}
    value = framed(9, b'{"a": "1234", "b": {"scale": 1, "value": "/w=="}, "day": 19783}')
    settings = {"schema_registry_url": registry.url, "features": features, "time_field": "day"}
    decoded = Readers(**settings).decode([value])
    values = decoded.cells.values if decoded.cells else decoded.rows[0]
    assert (values.tolist(), decoded.event_times.tolist()) == ([-26588.24, -0.1], [1709251200000])


def test_a_url_that_is_no_registry_rejects_no_record_with_a_guid(registry):
    reader, value = decoder(registry.url), b"\1" + GUID.bytes + ROW
    decode(reader, framed(1, ROW))  # that it once was a registry proves nothing
    registry.routes = {"*": 404}
    with pytest.raises(TryLater, match="404"):
        decode(reader, value)
    registry.routes = ROUTES
    assert decode(reader, value).rows.tolist() == [[1.5, 2]]


def test_a_registry_that_is_down_holds_up_only_framed_records():
    reader = decoder(f"http://user:hunter2@127.0.0.1:{free_port()}")
    assert len(decode(reader, b"[1, 2]").rows) == 1
    with pytest.raises(TryLater) as raised:
        decode(reader, framed(1, ROW))
    assert "hunter2" not in str(raised.value)


def test_the_password_is_sent_and_never_logged(registry, caplog):
    with caplog.at_level(logging.DEBUG):
        decode(decoder(registry.url.replace("//", "//me:hunter%402@")), framed(1, ROW))
    assert registry.requests[0][1] == "Basic " + base64.b64encode(b"me:hunter@2").decode()
    assert "/schemas/ids/1" in caplog.text
    assert "hunter" not in caplog.text


@pytest.mark.parametrize("url", ["localhost:8081", "http://", "http://me:hunter2@localhost:port"])
def test_a_malformed_url_names_the_setting(url):
    with pytest.raises(CovstreamError, match=r"^COVSTREAM_SCHEMA_REGISTRY_URL takes http"):
        decoder(url)


def test_the_extra_is_needed_only_with_a_url():
    script = (
        "import sys; sys.modules['confluent_kafka.schema_registry'] = None\n"
        "from covstream.decode.decoder import Decoder\n"
        "from covstream.settings import load_settings\n"
        "Decoder(load_settings(features='a')); print('plain')\n"
        "Decoder(load_settings(features='a', schema_registry_url='http://127.0.0.1:1'))"
    )
    result = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert result.stdout == "plain\n"
    assert "pip install 'covstream[registry]'" in result.stderr


@pytest.mark.slow
def test_a_worker_waits_out_an_outage(app, registry):
    registry.routes["/schemas/ids/1"] = 503
    app.send(b"k", [b"[1, 2]", framed(1, ROW), b"[3, 4]"])
    worker = app.start_worker(features="a,b", schema_registry_url=registry.url)
    worker.wait(lambda: len(registry.requests) >= 2, "the registry to be asked again")
    assert "HTTP status 503" in worker.log
    registry.routes["/schemas/ids/1"] = ROUTES["/schemas/ids/1"]
    assert app.snapshot(b"k", 3)["mean"] == pytest.approx([5.5 / 3, 8 / 3])
    assert app.records("dead-letters") == []


def test_values_with_a_frame_in_a_header_or_a_json_schema_are_scanned(registry):
    readers = Readers(features="a,b", schema_registry_url=registry.url)
    readers.decode([framed(1, ROW), framed(2, b'{"a": 3, "b": "4"}'), b"[5, 6]"] * 2)
    readers.decode([framed(1, ROW), framed(2, b'{"a": 3, "b": "4"}'), b"[5, 6]"] * 2)
    before = readers.scanned
    # Without its header, this value would start with the frame of schema 2.
    tiny = avro(READING, {"a": np.frombuffer(framed(2, bytes(3)), "<f8")[0], "b": 2})
    decoded = decode(readers.quick, ROW, tiny, headers=[("__value_schema_id", framed(1, b""))])
    assert decoded.rows[:, 1].tolist() == [2, 2]
    assert (before, readers.scanned) == (12, 14)


def test_no_record_waits_for_a_kernel_once_the_scanners_are_compiled(registry):
    compile_scanners(framed=True)
    kernels = scan_json, read_plain_times, scan_avro, scan_protobuf
    before = [list(kernel.signatures) for kernel in kernels]
    reader = decoder(registry.url, key_field="a", time_field="b")
    assert len(decode(reader, framed(1, ROW), b'{"a": 1, "b": "2"}').rows) == 1
    assert all(before)
    assert [kernel.signatures for kernel in kernels] == before
