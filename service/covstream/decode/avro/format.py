"""Avro as a format: its schemas, the types that they name, and its documents."""

import io
import json
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any

import fastavro

from covstream.decode.avro.plan import AvroScanner
from covstream.decode.field_types import Types
from covstream.decode.json.connect import Schema, field_names
from covstream.decode.json.values import Path, Unusable
from covstream.decode.layout import Layout
from covstream.decode.scanning.labels import Labels
from covstream.records.messages import Reason

_MOST_PARTS = 100_000  # named types that are used twice can double a schema at each level


class AvroFormat:
    """A `Format`. Each of the `texts` is a schema that may use the types of those before it."""

    is_text = False

    def __init__(self, layout: Layout, texts: Iterable[str]) -> None:
        self._layout, wanted = layout, layout.field_names()
        known: dict[str, Any] = {}
        for number, schema in enumerate(map(json.loads, texts)):
            _takes_bytes(schema, (), {})
            _drop_times(schema, wanted)
            # A record holds the value, as fastavro parses any other type again at each read.
            fields = [{"name": "value", "type": schema}]
            holder = {"type": "record", "name": f"CovstreamHolder{number}", "fields": fields}
            self._holder: Any = fastavro.parse_schema(holder, known)
        expanded: Any = fastavro.schema.expand_schema(self._holder)
        self._schema = expanded["fields"][0]["type"]
        named = islice(_named_types(self._schema, ()), _MOST_PARTS)
        self._types = layout.types((pair for pair in named if pair[1]["name"]), numerals=False)

    def read(self, payload: bytes) -> tuple[Any, Types]:
        try:
            held: Any = fastavro.schemaless_reader(
                io.BytesIO(payload), self._holder, None, handle_unicode_errors="surrogateescape"
            )
        except Exception as error:  # fastavro raises whatever the damaged bytes lead it to
            cause = "it ends too soon" if isinstance(error, EOFError) else f"{error!r:.200}"
            raise Unusable(Reason.UNPARSEABLE, f"does not fit its schema: {cause}") from None
        return held["value"], self._types

    def opening(self, payload: bytes) -> bytes:
        return b""

    def scanner(self, labels: Labels, frame: bytes, opening: bytes) -> AvroScanner:
        return AvroScanner(self._layout, labels, self._types, frame, self._schema)


def _named_types(avro: Any, path: Path) -> Iterator[tuple[Path, Schema]]:
    """Debezium marks most of its types with Connect's name alone, and no logical type."""
    for branch in avro if isinstance(avro, list) else [avro]:
        if isinstance(branch, dict):
            name, parameters = branch.get("connect.name", ""), branch.get("connect.parameters")
            yield field_names(path), {"name": str(name), "parameters": parameters}
            yield from _named_types(branch.get("items"), path)
            for field in branch.get("fields", ()):
                yield from _named_types(field["type"], (*path, field["name"]))


def _takes_bytes(avro: Any, within: tuple[str, ...], named: dict[str, bool]) -> bool:
    """Whether a value of this Avro type is never empty.

    Raises Unusable for types with which a small record could overflow the reader's C stack or
    keep it counting for years: recursive ones, and arrays of empty values.
    """
    if isinstance(avro, list):
        for branch in avro:
            _takes_bytes(branch, within, named)
        return True
    if isinstance(avro, str):
        if avro in within:
            raise Unusable(Reason.TOO_DEEP, f"its Avro type {avro} is recursive")
        return named.get(avro.rpartition(".")[2], avro != "null")
    kind = avro["type"]
    if kind in ("array", "map"):
        inner = avro["items" if kind == "array" else "values"]
        if not _takes_bytes(inner, within, named) and kind == "array":
            raise Unusable(Reason.FRAMED, "its Avro schema has an array of empty values")
        return True
    if kind not in ("record", "error", "fixed"):
        return _takes_bytes(kind, within, named)
    space, _, name = avro["name"].rpartition(".")
    space = space or avro.get("namespace") or (within[-1].rpartition(".")[0] if within else "")
    inside = (*within, name, f"{space}.{name}")
    fields = [_takes_bytes(field["type"], inside, named) for field in avro.get("fields", ())]
    named[name] = any(fields) or avro.get("size", 0) > 0
    return named[name]


def _drop_times(avro: Any, wanted: set[str], used: bool = True) -> None:
    """A field that is not read must not fail a record, as a time beyond the year 9999 would."""
    for branch in avro if isinstance(avro, list) else [avro]:
        if not isinstance(branch, dict):
            continue
        logical = branch.get("logicalType", "decimal")
        if not used and logical != "decimal" and "name" not in branch:  # used nowhere else
            branch["connect.name"] = f"time.{branch.pop('logicalType')}"  # so it is not discovered
        for inner in branch.get("items"), branch.get("values"):
            _drop_times(inner, wanted)
        for field in branch.get("fields", ()):
            _drop_times(field["type"], wanted, field["name"] in wanted)
