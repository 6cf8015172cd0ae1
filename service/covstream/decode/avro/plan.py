"""Sets the Avro scanner up for a schema and a layout."""

import io
from collections.abc import Sequence
from typing import Any

import fastavro
import numpy as np

from covstream.decode.avro import scanner
from covstream.decode.avro.scanner import BYTES, CLOSE, DECIMAL, ENUM, FIXED, LONG, NULL, OPEN
from covstream.decode.field_types import Types
from covstream.decode.json import connect
from covstream.decode.json.values import ABSENT, Path
from covstream.decode.layout import Layout
from covstream.decode.scanning.columns import ColumnScanner
from covstream.decode.scanning.found import Found
from covstream.decode.scanning.labels import Labels
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import Text

_KINDS = {"null": NULL, "int": LONG, "long": LONG, "bytes": BYTES, "string": BYTES}
_KINDS |= {"boolean": scanner.BOOLEAN, "float": scanner.FLOAT, "double": scanner.DOUBLE}
_KINDS |= {"fixed": FIXED, "enum": ENUM}
_NUMBERS = LONG, scanner.FLOAT, scanner.DOUBLE, DECIMAL
_UNITS = {"date": "days", "timestamp-millis": "ms", "timestamp-micros": "us"}
_MOST_STEPS = 20_000


class AvroScanner(ColumnScanner):
    """A `Scanner` of the values with one frame, whose schema has its named types written out."""

    def __init__(self, layout: Layout, labels: Labels, types: Types, frame: bytes, schema: Any):
        super().__init__(layout, labels, types)
        self._label_types: dict[int, Any] = {}
        self._steps = [(scanner.END, 0, 0, -1, -1)]
        if not isinstance(schema, dict) or "fields" not in schema:
            raise ValueError("not a record")
        self._add(NULL, self._compile(schema, (), 0))
        self._finish()
        self._frame = np.array(list(frame), np.uint8)
        self._array = np.array(self._steps, scanner.STEP)

    def _add(self, kind: int, after: int, size: int = 0, column: int = -1, time: int = -1) -> int:
        if len(self._steps) > _MOST_STEPS or not 0 <= size < 2**31:
            raise ValueError("too many fields, or an odd size")
        self._steps.append((kind, after, size, column, time))
        return len(self._steps) - 1

    def _field(self, schema: Any, path: Path, after: int) -> int:
        if (label := self._label(path)) < 0:
            return self._compile(schema, path, after)
        if self._label_types.setdefault(label, schema) is not schema:
            raise ValueError("a label of two types")
        return self._add(OPEN, self._compile(schema, path, self._add(CLOSE, after, label)), label)

    def _compile(self, schema: Any, path: Path, after: int) -> int:
        """Add the steps that read a value and go on to step `after`; return the first."""
        if isinstance(schema, list):
            if sum(isinstance(branch, dict) and "fields" in branch for branch in schema) > 1:
                raise ValueError("a choice of records")
            firsts = [self._compile(branch, path, after) for branch in schema]
            jumps = [self._add(NULL, first) for first in firsts]
            return self._add(scanner.UNION, min(jumps), len(jumps))
        schema = {"type": schema} if isinstance(schema, str) else schema
        if schema["type"] != "record":
            return self._simple(schema, path, after)
        is_decimal = self.types.at(path)["name"] in connect.DECIMALS
        if self._column(path, is_decimal) >= 0 or path == self._time_path:
            raise ValueError("a record as a number or a time")
        for field in reversed(schema["fields"]):
            after = self._field(field["type"], (*path, field["name"]), after)
        return after

    def _simple(self, schema: dict[str, Any], path: Path, after: int) -> int:
        kind, logical = _KINDS.get(str(schema["type"])), schema.get("logicalType")
        if kind is None or (kind != NULL and self._holds_columns(path)):
            raise ValueError(f"{path} is not simple")
        size = len(schema["symbols"]) if kind == ENUM else schema["size"] if kind == FIXED else 0
        named = self.types.at(path)
        is_decimal = logical == "decimal" or (named["name"] in connect.DECIMALS and kind != NULL)
        column = self._column(path, is_decimal or (kind in _NUMBERS and not logical))
        if column >= 0 and is_decimal:
            scale = schema.get("scale", 0) if logical else (named["parameters"] or {}).get("scale")
            if schema["type"] != "bytes" or not 0 <= int(str(scale)) < len(scanner.TENS):
                raise ValueError("an odd decimal")
            return self._add(DECIMAL, after, int(str(scale)), column)
        is_label = self._label(path) >= 0 or path == self._time_path
        if logical not in (None, "decimal") and (column >= 0 or not is_label):
            raise ValueError("a logical type that only the careful reader checks")
        time = -1
        if path == self._time_path and kind != NULL:
            if schema["type"] not in ("int", "long", "string") or logical not in (None, *_UNITS):
                raise ValueError("a time that is not simple")
            time = self._time(is_text=kind == BYTES, unit=_UNITS.get(str(logical)))
        return self._add(kind, after, size, column, time)

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        return scanner.scan_avro(text, ends, sizes, self._frame, self._array, found)

    def labels(self, joined: bytes, which: Sequence[int]) -> list[Any]:
        stream, values = io.BytesIO(joined), []
        for label in which:
            schema = self._label_types.get(label)
            values.append(fastavro.schemaless_reader(stream, schema, None) if schema else ABSENT)
            stream.read(1)
        return values


def compile_avro() -> None:
    none, text = np.empty(0, np.int64), np.empty(0, np.uint8)
    scanner.scan_avro(text, none, none, text, np.zeros(1, scanner.STEP), Found.room(0, 1, 0))
