"""The forms in which rows of 16 features reach a topic, with the settings that read each."""

import base64
import io
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime

import fastavro
import numpy as np
import orjson
from google.protobuf import descriptor_pb2, message_factory

P = 16
NAMES = [f"x{i}" for i in range(P)]
AVRO_SCHEMA = {
    "type": "record",
    "name": "Observation",
    "fields": [{"name": name, "type": ["null", "double"]} for name in NAMES],
}
_PROTOBUF_FIELDS = [{"name": n, "number": k, "type": "TYPE_DOUBLE"} for k, n in enumerate(NAMES, 1)]
_PROTOBUF_FILE = descriptor_pb2.FileDescriptorProto(
    name="row.proto", syntax="proto3", message_type=[{"name": "Row", "field": _PROTOBUF_FIELDS}]
)
SCHEMAS = {
    "/schemas/ids/1": {"schema": orjson.dumps(AVRO_SCHEMA).decode()},
    "/schemas/ids/2": {
        "schema": base64.b64encode(_PROTOBUF_FILE.SerializeToString()).decode(),
        "schemaType": "PROTOBUF",
    },
}
_PROTOBUF_FRAME = b"\0\0\0\0\2\0"  # the magic byte, schema 2, and its first message
_AVRO_FRAME = b"\0\0\0\0\1"  # the magic byte, and schema 1
_CONNECT_SCHEMA = {
    "type": "struct",
    "fields": [{"type": "double", "optional": True, "field": name} for name in NAMES],
    "optional": False,
    "name": "plant.observation",
}
_SITES = ["Malmö", "Leeds", "São Paulo", "Newark", "東京"]


@dataclass(eq=False)
class Shape:
    # Takes one turn's rows by stream, the streams' keys and the turn's event time. Returns values
    # that go to the streams in turn.
    encode: Callable
    settings: dict = field(default_factory=dict)
    rows_a_turn: int = 1  # for each stream
    records_a_turn: int = 1
    gaps: float = 0  # the share of rows that lack one feature
    headers: list | None = None  # on every record


def json_rows(rows):
    return list(map(orjson.dumps, _objects(rows)))


def _objects(rows):
    return [dict(zip(NAMES, row, strict=True)) for row in rows.reshape(-1, P).tolist()]


def _iso(ms):
    moment = datetime.fromtimestamp(ms / 1000, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _flat(rows, keys, ms):
    return json_rows(rows)


def _packed(rows, keys, ms):
    return [own.tobytes() for own in rows]


def _key_and_time(rows, keys, ms):
    head = b'{"sensor":"%%b","time":"%b",%%b' % _iso(ms).encode()
    return [head % (key, row[1:]) for key, row in zip(keys, json_rows(rows), strict=True)]


def _nested(rows, keys, ms):
    time = _iso(ms)
    return [
        orjson.dumps(
            {
                "device": {"id": key.decode(), "site": _SITES[i % len(_SITES)]},
                "meta": {"time": time, "unit": "°C"},
                "fields": fields,
            }
        )
        for i, (key, fields) in enumerate(zip(keys, _objects(rows), strict=True))
    ]


def _strings(rows, keys, ms):
    return [
        row.replace(b":", b':"').replace(b",", b'",').replace(b"}", b'"}')
        for row in json_rows(rows)
    ]


def _gaps(rows, keys, ms):
    objects = _objects(rows)
    for row, _, feature in np.argwhere(np.isnan(rows)).tolist():
        del objects[row][NAMES[feature]]
    return list(map(orjson.dumps, objects))


def _connect(rows, keys, ms):
    schema = orjson.dumps(_CONNECT_SCHEMA)
    return [b'{"schema":%b,"payload":%b}' % (schema, row) for row in json_rows(rows)]


def _avro(rows, keys, ms):
    schema, values = fastavro.parse_schema(AVRO_SCHEMA), []
    for fields in _objects(rows):
        buffer = io.BytesIO()
        fastavro.schemaless_writer(buffer, schema, fields)
        values.append(_AVRO_FRAME + buffer.getvalue())
    return values


def _protobuf(rows, keys, ms):
    row = message_factory.GetMessages([_PROTOBUF_FILE])["Row"]
    return [_PROTOBUF_FRAME + row(**fields).SerializeToString() for fields in _objects(rows)]


def _readings(rows, keys, ms):
    time = _iso(ms)
    return [
        orjson.dumps({"series": name, "time": time, "value": value})
        for name, column in zip(NAMES, rows[:, 0].T.tolist(), strict=True)
        for value in column
    ]


FLAT = Shape(_flat)
TRACED = Shape(_flat, headers=[("traceparent", b"00-%032x-%016x-01" % (7**45, 7**22))])
PACKED = Shape(_packed, {"input_format": "f64"}, rows_a_turn=1000)
KEY_AND_TIME = Shape(_key_and_time, {"key_field": "sensor", "time_field": "time"})
NESTED = Shape(
    _nested,
    {
        "features": ",".join(f"/fields/{name}" for name in NAMES),
        "key_field": "/device/id",
        "time_field": "/meta/time",
    },
)
STRINGS = Shape(_strings)
GAPS = Shape(_gaps, gaps=0.2)
CONNECT = Shape(_connect)
AVRO = Shape(_avro)
PROTOBUF = Shape(_protobuf)
READINGS = Shape(
    _readings, {"series_field": "series", "time_field": "time", "sample": "1s"}, records_a_turn=P
)
