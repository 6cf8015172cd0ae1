"""Protobuf values as Confluent's own serializer writes them."""

import base64
import random
from datetime import UTC, datetime
from itertools import pairwise

import numpy as np
import pytest
from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory, text_format
from numpy.testing import assert_array_equal

from tests.support.decoding import NOW, Readers, batch_of, named_rows
from tests.support.registry import framed, serving

MARCH = datetime(2024, 3, 1, 9, 0, 0, 123456, UTC)
NUMBERS = "double float int32 int64 uint32 uint64 sint32 sint64 fixed32 fixed64 sfixed32 sfixed64"


def fields(**types):
    """Each type may be followed by more of its field's descriptor."""
    lines = []
    for number, (name, text) in enumerate(types.items(), 1):
        kind, _, more = text.partition(" ")
        kind = f'type_name: "{kind}"' if kind[0] == "." else f"type: TYPE_{kind.upper()}"
        lines.append(f'field {{ name: "{name}" number: {number} {kind} {more} }}')
    return " ".join(lines)


PLACE = f"""name: "lab/place.proto" package: "lab" syntax: "proto3"
message_type {{ name: "Place" {fields(site="string", height="float")} }}"""
READING = fields(
    air_temp="double",
    flow=".google.protobuf.DoubleValue",
    level="double oneof_index: 1 proto3_optional: true",
    at=".google.protobuf.Timestamp",
    place=".lab.Place",
    side=".lab.Side",
    id="int64",
    ms="int64",
    iso="string",
    on="bool",
    bid="double oneof_index: 0",
    ask="double oneof_index: 0",
    notes="string label: LABEL_REPEATED",
)
BATCH = fields(
    readings=".lab.Reading label: LABEL_REPEATED",
    price=".confluent.type.Decimal",
    day="int32 options { [confluent.field_meta] { params { key: 'connect.name' "
    "value: 'io.debezium.time.Date' } } }",
)
LAB = f"""name: "lab/reading.proto" package: "lab" syntax: "proto3"
dependency: ["lab/place.proto", "google/protobuf/timestamp.proto", "google/protobuf/wrappers.proto",
    "confluent/meta.proto", "confluent/type/decimal.proto"]
enum_type {{ name: "Side" value {{ name: "BUY" number: 0 }} value {{ name: "SELL" number: 1 }} }}
message_type {{ name: "Reading" {READING}
    oneof_decl {{ name: "quote" }} oneof_decl {{ name: "_level" }} }}
message_type {{ name: "Batch" {BATCH}
    nested_type {{ name: "Numbers" {fields(**{f"a_{kind}": kind for kind in NUMBERS.split()})} }} }}
"""
POOL = descriptor_pool.Default()
for source in PLACE, LAB:
    POOL.Add(text_format.Parse(source, descriptor_pb2.FileDescriptorProto()))
Reading, Batch, Numbers = (
    message_factory.GetMessageClass(POOL.FindMessageTypeByName(f"lab.{name}"))
    for name in ("Reading", "Batch", "Batch.Numbers")
)


@pytest.fixture(scope="module")
def registry():
    with serving({}) as server:
        client, context = SchemaRegistryClient({"url": server.url}), MessageField.VALUE
        options = {"subject.name.strategy": lambda context, name: name}
        own = {
            kind: ProtobufSerializer(kind, client, options) for kind in (Reading, Batch, Numbers)
        }
        server.serialize = lambda m: own[type(m)](m, SerializationContext("topic", context))
        yield server


def decode(registry, *messages, scanned=True, **settings):
    readers = Readers(schema_registry_url=registry.url, **settings)
    decoded = readers.decode(list(map(registry.serialize, messages)))
    assert (decoded.rejections, readers.scanned) == ([], len(messages) * scanned)
    return decoded


def test_an_absent_field_is_zero_unless_it_has_presence(registry):
    full = Reading(air_temp=1.5, flow={"value": 2}, level=3, place={"height": 4}, on=True)
    zeros = Reading(flow={}, level=0, place={})
    features = "air_temp,flow,level,/place/height,on"
    rows = decode(registry, full, zeros, Reading(), features=features).rows
    assert_array_equal(rows, [[1.5, 2, 3, 4, 1], [0] * 5, [0, np.nan, np.nan, np.nan, 0]])


def test_a_field_also_goes_by_its_name_in_json(registry):
    assert decode(registry, Reading(air_temp=7), features="airTemp").rows.tolist() == [[7]]


@pytest.mark.parametrize("time_field", ["at", "ms", "iso"])
def test_keys_times_and_conditions_are_read_from_a_referenced_type_too(registry, time_field):
    times = {"at": MARCH, "ms": 1_709_283_600_123, "iso": MARCH.isoformat()}
    messages = [Reading(place={"site": "Zürich"}, id=i, side=i % 2, **times) for i in range(3)]
    settings = {"key_field": "/place/site,id", "time_field": time_field, "where": "side=BUY"}
    decoded = decode(registry, *messages, features="air_temp", **settings)
    assert decoded.keys.tolist() == ["Zürich,0".encode(), "Zürich,2".encode()]
    assert (decoded.event_times.tolist(), decoded.unmatched) == ([times["ms"]] * 2, 1)


def test_message_indexes_pick_a_nested_type_whose_numbers_are_all_discovered(registry):
    row = {f"a_{kind}": 2**31 + 256 if kind[0] in "uf" else -5 for kind in NUMBERS.split()}
    row["a_uint64"] = 2**63 + 2048
    assert registry.serialize(Numbers())[5:] == bytes([4, 2, 0])
    reading = Reading(air_temp=1, flow={"value": 2}, at=MARCH, place={"site": "x"}, side=1, id=9)
    discovered = {"air_temp": 1, "flow": 2, "/place/height": 0, "id": 9, "ms": 0}
    assert named_rows(decode(registry, Numbers(**row), reading)) == [row, discovered]


def test_repeated_messages_decimals_and_debeziums_dates(registry):
    batch = Batch(readings=[{"air_temp": 1}, {}], price={"value": b"\7\xcf", "scale": 2}, day=19783)
    settings = {"time_field": "day", "scanned": False}
    decoded = decode(registry, batch, features="air_temp", rows_field="readings", **settings)
    assert decoded.rows.tolist() == [[1], [0]]
    assert decoded.event_times.tolist() == [1_709_251_200_000] * 2
    assert decode(registry, batch, features="price", **settings).rows.tolist() == [[19.99]]


def test_the_frame_and_the_indexes_may_be_in_a_header(registry):
    value = registry.serialize(Numbers(a_double=2.5))
    readers = Readers(schema_registry_url=registry.url, features="a_double")
    decoded = readers.decode([value[8:], b""], headers=[[("__value_schema_id", value[:8])]] * 2)
    assert (decoded.rows.tolist(), readers.scanned) == ([[2.5], [0]], 2)


def test_what_does_not_fit_is_rejected_with_its_cause(registry):
    frame = registry.serialize(Reading())[:5]
    source = base64.b64encode(POOL.FindFileByName("lab/reading.proto").serialized_pb).decode()
    registry.routes["/schemas/ids/1"] = {"schemaType": "PROTOBUF", "schema": source}
    registry.routes["/schemas/ids/2"] = {"schemaType": "PROTOBUF", "schema": "message A {}"}
    causes = {
        frame + b"\0\x09\1": "does not fit its schema, lab.Reading",
        frame + b"\2\x0a": "message indexes",
        frame + b"\xfe\xff\xff\xff\x0f": "message indexes",
        frame + b"\2\2" + b"\x0a\0" * 20_000: "nearly empty messages",
        framed(1, b"\0"): "imports 'lab/place.proto' with no reference",
        framed(2, b"\0"): "as text",
    }
    decoded = Readers(schema_registry_url=registry.url, features="air_temp").decode(list(causes))
    for rejection, cause in zip(decoded.rejections, causes.values(), strict=True):
        assert cause in rejection.detail


def random_reading(rng):
    values = {
        "air_temp": rng.gauss(),
        "flow": {"value": rng.choice([0, rng.gauss()])},
        "level": rng.gauss(),
        "at": {"seconds": rng.randrange(2**30), "nanos": rng.choice([0, 999_999_999])},
        "place": {"site": rng.choice(["", "Zürich", "a", "x,y"]), "height": rng.gauss()},
        "side": rng.randrange(3),
        "id": rng.randint(-200, 200),
        "ms": rng.randrange(2**40),
        "iso": rng.choice(["2024-03-01T09:00:00Z", "1700000000"]),
        rng.choice(["bid", "ask"]): rng.gauss(),
        "notes": ["a", "b"],
    }
    return Reading(**{name: value for name, value in values.items() if rng.random() < 0.85})


@pytest.mark.parametrize(
    "layout",
    [
        {"features": "flow,bid,/place/height", "key_field": "/place/site,id", "time_field": "at"},
        {"features": "*", "time_field": "iso", "where": "/place/site!=a,side!=SELL"},
        {"features": "BUY,SELL", "series_field": "side", "value_field": "level", "sample": "1s"},
        {"features": "id,level", "time_field": "ms"},
    ],
)
def test_mutated_messages_are_scanned_as_the_library_reads_them(registry, layout):
    rng, readers = random.Random(1), Readers(schema_registry_url=registry.url, **layout)
    whole = [registry.serialize(random_reading(rng)) for _ in range(200)]
    changed = [bytearray(value) for value in rng.choices(whole, k=1000)]
    for value in changed:
        at = rng.randrange(6, len(value))
        value[at : at + rng.choice([0, 1, 1, 1, 99])] = rng.randbytes(rng.choice([0, 1, 1]))
    values = [
        *whole,
        *map(bytes, changed),
        *(a + b[6:] for a, b in pairwise(whole)),
    ]
    # The scanner does not look into the fields that it steps over, and the library does.
    rejections = readers.careful.decode(batch_of(values), NOW).rejections
    damaged = {r.position for r in rejections if r.reason == "unparseable"}
    readers.decode([value for i, value in enumerate(values) if i not in damaged])
    assert readers.scanned > 200
