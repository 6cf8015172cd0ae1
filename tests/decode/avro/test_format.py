"""Avro values: the scanner against fastavro, discovery, and Debezium's types."""

import json
import os
import random
from decimal import Decimal

import fastavro
import pytest

from tests.support.decoding import Readers, named_rows
from tests.support.registry import avro, avro_record, framed, serving


@pytest.fixture
def registry():
    with serving({}) as server:
        yield server


def read(registry, schema, datum, **settings):
    registry.routes["*"] = {"schema": json.dumps(schema)}
    readers = Readers(schema_registry_url=registry.url, **settings)
    return readers.decode([framed(1, avro(schema, datum))]), readers.scanned


def test_numbers_are_discovered_but_not_times_or_text(registry):
    schema = avro_record(
        "Row",
        a=["null", "double"],
        at=avro_record("Place", height="int"),
        price={"type": "bytes", "logicalType": "decimal", "precision": 6, "scale": 2},
        made={"type": "long", "logicalType": "timestamp-millis"},
        day={"type": "int", "connect.name": "io.debezium.time.Date"},
        zip="string",
        id="long",
    )
    datum = {"a": 1.5, "at": {"height": 2}, "price": Decimal("-19.99"), "zip": "10001", "id": 7}
    decoded, scanned = read(registry, schema, datum | {"made": 2**60, "day": 1}, key_field="id")
    assert (named_rows(decoded), scanned) == ([{"a": 1.5, "/at/height": 2, "price": -19.99}], 1)


@pytest.mark.parametrize(("features", "values"), [("a", [19.99]), ("a,b", [19.99, -0.1])])
def test_debeziums_types_need_no_logical_type(registry, features, values):
    decimal = {"connect.name": "org.apache.kafka.connect.data.Decimal"}
    variable = {"connect.name": "io.debezium.data.VariableScaleDecimal"}
    schema = avro_record(
        "Value",
        a=["null", decimal | {"type": "bytes", "connect.parameters": {"scale": "2"}}],
        b=["null", variable | avro_record("VariableScaleDecimal", scale="int", value="bytes")],
        day={"type": "int", "connect.name": "io.debezium.time.Date"},
    )
    datum = {"a": b"\7\xcf", "b": {"scale": 1, "value": b"\xff"}, "day": 19783}
    decoded, _ = read(registry, schema, datum, features=features, time_field="day")
    assert (decoded.rows.tolist(), decoded.event_times.tolist()) == ([values], [1_709_251_200_000])
    discovered = named_rows(read(registry, schema, datum)[0])
    assert discovered == [{"a": 19.99, "b": -0.1}]


PLACE = avro_record("Place", site=["null", "string"], a="float")
TANGLED = avro_record(
    "Tangled",
    note=["null", "string", "double"],
    at=["null", PLACE],
    other="lab.Place",
    unit={"type": "enum", "name": "Unit", "symbols": ["a", "b", "c"]},
    hash={"type": "fixed", "name": "Hash", "size": 3},
    b=["null", "long", "boolean", "double", "string"],
    id="int",
    t={"type": "long", "logicalType": "timestamp-millis"},
    iso=["string", "null"],
    price={"type": "bytes", "logicalType": "decimal", "precision": 30, "scale": 3},
    __deleted="string",
)
AVRO_LAYOUTS = [
    {"features": "/at/a,b", "key_field": "/at/site,id", "time_field": "iso"},
    {"features": "/other/a,id,price", "key_field": "unit", "time_field": "t"},
    {"features": "a,b", "series_field": "unit", "value_field": "b", "sample": "1s"},
    {"features": "*", "key_field": "unit", "where": "/at/site!=EWR"},
    {"features": "/at/*", "time_field": "t"},
]


def tangled(rng):
    def place():
        return {"site": rng.choice([None, "", "Zürich", "x,y", "EWR"]), "a": rng.gauss()}

    return {
        "note": rng.choice([None, "日本", 1.5]),
        "at": rng.choice([None, place(), place(), place()]),
        "other": place(),
        "unit": rng.choice("abc"),
        "hash": rng.randbytes(3),
        "b": rng.choice([None, -(2**60) - 1, True, rng.gauss(), rng.gauss(), "2.5"]),
        "id": rng.randint(-200, 200),
        "t": rng.choice([0, -1, 1_700_000_000_123]),
        "iso": rng.choice(["2024-03-01T09:00:00Z", "1700000000", "2024-02-29", None]),
        "price": Decimal(rng.randint(-(10 ** rng.randint(0, 18)), 10**9)).scaleb(-3),
        "__deleted": rng.choice(["false"] * 9 + ["true"]),
    }


@pytest.mark.parametrize("layout", AVRO_LAYOUTS)
def test_mutated_avro_is_scanned_as_fastavro_reads_it(registry, layout):
    registry.routes["/schemas/ids/8"] = {"schema": json.dumps(TANGLED)}
    rng, readers = random.Random(1), Readers(schema_registry_url=registry.url, **layout)
    schema = fastavro.parse_schema(TANGLED)
    for _ in range(int(os.environ.get("AVRO_FUZZ_BATCHES", 4))):
        whole = [avro(schema, tangled(rng)) for _ in range(100)]
        changed = [bytearray(value) for value in rng.choices(whole, k=500)]
        for value in changed:
            at = rng.randrange(len(value))
            value[at : at + rng.choice([0, 1, 1, 1, 99])] = rng.randbytes(rng.choice([0, 1, 1]))
        readers.decode([framed(8, bytes(value)) for value in whole + changed])
    assert readers.scanned > 200
