"""What Kafka Connect and Debezium put around a row: an envelope, logical types and changes."""

import base64
import re
import reprlib
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from covstream.decode.json.values import Path, Unusable, parse_json
from covstream.decode.times.parser import Times, iso_time
from covstream.records.messages import Reason

Schema = dict[str, Any]

TIME_UNITS = {
    "org.apache.kafka.connect.data.Date": "days",
    "org.apache.kafka.connect.data.Timestamp": "ms",
    "io.debezium.time.Date": "days",
    "io.debezium.time.Timestamp": "ms",
    "io.debezium.time.MicroTimestamp": "us",
    "io.debezium.time.NanoTimestamp": "ns",
}
DECIMALS = ("org.apache.kafka.connect.data.Decimal", "io.debezium.data.VariableScaleDecimal")
UNNAMED: Schema = {"name": ""}
CHANGE_FIELDS = ("op", "__op", "__deleted")

_OPENING = re.compile(rb'\s*\{\s*"schema"\s*:.*?,\s*"payload"\s*:', re.DOTALL)
_TIME = re.compile(r"io\.debezium\.time\.|org\.apache\.kafka\.connect\.data\.(Date|Time)|time\.")
_LONGEST_OPENING = 1 << 18
_LONGEST_DECIMAL = 400


def is_envelope(document: Any) -> bool:
    return isinstance(document, dict) and "schema" in document and "payload" in document


def is_time(schema: Schema) -> bool:
    """Whether a named type is a date or a time, and so no measurement."""
    return bool(_TIME.match(schema["name"])) and not schema["name"].endswith("Duration")


def opening(value: bytes) -> bytes | None:
    """What would come before the payload, if this value is an envelope."""
    match = _OPENING.match(value, 0, _LONGEST_OPENING)
    return match[0] if match else None


def schema_in(opening: bytes) -> Any:
    """Raises Unusable unless the opening holds the schema and nothing else."""
    envelope = parse_json(opening + b"0}")
    if list(envelope) != ["schema", "payload"]:
        raise Unusable(Reason.UNPARSEABLE, "not an envelope")
    return envelope["schema"]


def named_types(schema: Any, path: Path) -> Iterator[tuple[Path, Schema]]:
    """The parts of a schema that have a type's name, by their `field_names`."""
    if not isinstance(schema, dict):
        return
    if isinstance(schema.get("name"), str):
        yield field_names(path), schema
    if "items" in schema:
        yield from named_types(schema["items"], path)
    fields = schema.get("fields")
    for field in fields if isinstance(fields, list) else ():
        if isinstance(field, dict) and ("name" in field or "fields" in field or "items" in field):
            yield from named_types(field, (*path, str(field.get("field"))))


def field_names(path: Path) -> Path:
    """A path without its array indices, as all of an array's elements have one type."""
    return tuple(step for step in path if not step.isdecimal() and step != "*")


def decimal(value: Any, schema: Schema, name: str) -> Any:
    """A decimal that is written in base64 or bytes, as a float; any other value as it is.

    >>> decimal("B88=", {"parameters": {"scale": "2"}}, "price")
    19.99
    """
    if not value or not isinstance(value, str | bytes | dict):
        return value
    with suppress(KeyError, TypeError, ValueError, OverflowError):
        digits = value["value"] if isinstance(value, dict) else value
        scale = value["scale"] if isinstance(value, dict) else schema["parameters"]["scale"]
        if len(digits) < _LONGEST_DECIMAL:
            raw = digits if isinstance(digits, bytes) else base64.b64decode(digits, validate=True)
            return float(f"{int.from_bytes(raw, signed=True)}e{-int(scale)}")
    detail = f"{name} is {reprlib.repr(value)}, not a decimal in base64 as its schema says"
    raise Unusable(Reason.NOT_A_NUMBER, detail)


def decoded(value: Any, schema: Any) -> Any:
    """A copy of a payload with its decimals as floats, and its dates and times as text."""
    if not isinstance(schema, dict):
        return value
    name, fields = str(schema.get("name")), schema.get("fields")
    with suppress(Unusable, ValueError):
        if name in DECIMALS:
            return decimal(value, schema, name)
        if name in TIME_UNITS:
            text = iso_time(Times(TIME_UNITS[name]).read(value))
            return text[:10] if TIME_UNITS[name] == "days" else text
    if isinstance(value, list):
        return [decoded(element, schema.get("items")) for element in value]
    if isinstance(value, dict) and isinstance(fields, list):
        types = {str(field.get("field")): field for field in fields if isinstance(field, dict)}
        return {field: decoded(inner, types.get(field)) for field, inner in value.items()}
    return value


def is_delete(item: dict[str, Any]) -> bool:
    """Whether this is Debezium's word of a deleted row, whole or flattened."""
    if item.get("op") == "d" and "before" in item and item.get("after") is None:
        return True
    return (
        item.get("__deleted") is True or item.get("__deleted") == "true" or item.get("__op") == "d"
    )


def is_update(item: dict[str, Any]) -> bool:
    return "u" in (item.get("op"), item.get("__op"))
