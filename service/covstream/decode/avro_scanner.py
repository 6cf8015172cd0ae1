"""Reads Avro records in a kernel, if they are made of records, unions and simple types alone."""

import io
from collections.abc import Sequence
from typing import Any

import fastavro
import numpy as np

from covstream.decode.found import FULL, UNSURE, Found, begin_row
from covstream.decode.json_values import ABSENT, Path, field_path
from covstream.decode.layout import Layout
from covstream.decode.times import UNREAD, Times
from covstream.kernels.jit import Ints, Records, inner, inplace
from covstream.kernels.scanning import Text, eight_bytes

_u = np.uint64
_STEP = np.dtype([(name, "i8") for name in ("kind", "next", "size", "column", "time")])
"""A step reads one thing. `size` is a fixed's, a count of branches or symbols, or a label."""
_END, _NULL, _BOOLEAN, _FLOAT, _DOUBLE, _FIXED, _OPEN, _CLOSE = range(8)
_LONG, _ENUM, _UNION, _BYTES = range(8, 12)  # these start with a variable-length integer
_KINDS = {"null": _NULL, "boolean": _BOOLEAN, "float": _FLOAT, "double": _DOUBLE, "fixed": _FIXED}
_KINDS |= {"int": _LONG, "long": _LONG, "enum": _ENUM, "bytes": _BYTES, "string": _BYTES}
_UNITS = {None: None, "date": "days", "timestamp-millis": "ms", "timestamp-micros": "us"}
_MOST_STEPS = 10_000


@inner
def _long(text: Text, at: int) -> tuple[int, int]:
    """A zigzag integer of up to nine bytes and the position after it, or -1 for that."""
    bits = 0
    for i in range(9):
        bits |= (text[_u(at + i)] & 0x7F) << 7 * i
        if text[_u(at + i)] < 0x80:
            return (bits >> 1) ^ -(bits & 1), at + i + 1
    return 0, -1


@inplace
def _scan(text: Text, ends: Ints, sizes: Ints, frame: Text, steps: Records, found: Found) -> int:
    row = 0
    for record in range(len(ends)):
        at, end = ends[record] - sizes[record], ends[record]
        for byte in frame:
            at = at + 1 if at < end and text[_u(at)] == byte else end + 1
        if at >= end:
            continue
        if row == len(found.rows):
            return FULL
        begin_row(found, row)
        step = steps[-1]
        while step.kind != _END and 0 <= at <= end:
            value, number, start = UNSURE, 0, at
            if step.kind >= _LONG:
                number, at = _long(text, at)
            if step.kind == _DOUBLE:
                value, at = _u(eight_bytes(text, at)).view(np.float64), at + 8
            elif step.kind == _FLOAT:
                value, at = float(np.uint32(eight_bytes(text, at)).view(np.float32)), at + 4
            elif step.kind == _BOOLEAN:
                value, at = text[_u(at)] != 0, at + 1
            elif step.kind == _NULL:
                value = np.nan
            elif step.kind == _FIXED:
                at += step.size
            elif step.kind == _OPEN:
                found.starts[step.size, row] = at
            elif step.kind == _CLOSE:
                found.ends[step.size, row] = at
            elif step.kind == _LONG:
                value, start = number, number
            elif at < 0 or not 0 <= number < (end if step.kind == _BYTES else step.size):
                break
            elif step.kind == _BYTES:
                start, at = at, at + number
            if step.column >= 0:
                found.rows[row, step.column] = value
            if step.time >= 0:  # a number is kept in place of its start
                found.starts[step.time, row], found.ends[step.time, row] = start, at
            step = steps[step.next + (number if step.kind == _UNION else 0)]
        if step.kind == _END and at == end:
            found.records[row], row = record, row + 1
    return row


class AvroScanner:
    """A `Scanner` of the values with one frame, whose schema has its named types written out."""

    def __init__(self, layout: Layout, labels: Sequence[Path], frame: bytes, schema: Any) -> None:
        self._layout, self._paths = layout, list(labels)
        self._time_path = field_path(layout.time_field) if layout.time_field else None
        self._label_types: dict[int, Any] = {}
        self._time_types: list[tuple[int, Times]] = []
        self._has_column = False
        self._steps = [(_END, 0, 0, -1, -1)]
        if not isinstance(schema, dict) or "fields" not in schema:
            raise ValueError("not a record")
        self._add(_NULL, self._compile(schema, (), 0))
        distinct = len({*labels}) == len(labels) and len({*layout.paths}) == len(layout.paths)
        if not (distinct and self._has_column) or layout.rows_field or len(self._time_types) > 1:
            raise ValueError("left to the careful reader")
        self._frame, self._array = np.array(list(frame), np.uint8), np.array(self._steps, _STEP)

    def _add(self, kind: int, after: int, size: int = 0, column: int = -1, time: int = -1) -> int:
        if len(self._steps) > _MOST_STEPS:
            raise ValueError("too many fields")
        self._steps.append((kind, after, size, column, time))
        return len(self._steps) - 1

    def _field(self, schema: Any, path: Path, after: int) -> int:
        if path not in self._paths or path == self._time_path:
            return self._compile(schema, path, after)
        label = self._paths.index(path)
        if self._label_types.setdefault(label, schema) is not schema:
            raise ValueError("a label of two types")
        return self._add(_OPEN, self._compile(schema, path, self._add(_CLOSE, after, label)), label)

    def _compile(self, schema: Any, path: Path, after: int) -> int:
        """Add the steps that read a value and go on to step `after`; return the first."""
        if isinstance(schema, list):
            if sum(isinstance(branch, dict) and "fields" in branch for branch in schema) > 1:
                raise ValueError("a choice of records")
            firsts = [self._compile(branch, path, after) for branch in schema]
            jumps = [self._add(_NULL, first) for first in firsts]
            return self._add(_UNION, min(jumps), len(jumps))
        schema = {"type": schema} if isinstance(schema, str) else schema
        column = self._layout.paths.index(path) if path in self._layout.paths else -1
        if schema["type"] == "record" and column < 0:
            for field in reversed(schema["fields"]):
                after = self._field(field["type"], (*path, field["name"]), after)
            return after
        kind, logical = _KINDS.get(str(schema["type"])), schema.get("logicalType")
        above = any(wanted[: len(path)] == path != wanted for wanted in self._layout.paths)
        if kind is None or (column >= 0 and logical) or (above and kind != _NULL):
            raise ValueError(f"{path} is not simple")
        if logical not in (None, "decimal") and path not in self._paths:
            raise ValueError("a logical type that only the careful reader checks")
        self._has_column |= column >= 0
        time = -1
        if path == self._time_path and kind != _NULL:
            if schema["type"] not in ("int", "long", "string") or logical not in _UNITS:
                raise ValueError("a time that is not simple")
            times = Times(_UNITS[logical]) if logical else self._layout.plain_types.times
            self._time_types.append((kind, times))
            time = self._paths.index(path)
        size = len(schema["symbols"]) if kind == _ENUM else schema["size"] if kind == _FIXED else 0
        if not 0 <= size < 2**31:
            raise ValueError("an odd size")
        return self._add(kind, after, size, column, time)

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        return _scan(text, ends, sizes, self._frame, self._array, found)

    def labels(self, joined: bytes, which: range) -> list[Any]:
        stream, values = io.BytesIO(joined), []
        for label in which:
            schema = self._label_types.get(label)
            values.append(fastavro.schemaless_reader(stream, schema, None) if schema else ABSENT)
            stream.read(1)
        return values

    def times(self, text: Text, starts: Ints, ends: Ints) -> Ints:
        if not self._time_types:
            return np.full(len(starts), UNREAD)
        ((kind, times),) = self._time_types
        if kind == _BYTES:
            return times.read_spans(text, starts, ends, lambda span: span.decode(errors="replace"))
        return np.where(ends > 0, times.read_numbers(starts, learn=False), UNREAD)


def compile_scanner() -> None:
    schema = {"type": "record", "fields": [{"name": "x", "type": "double"}]}
    none = np.empty(0, np.int64)
    scanner = AvroScanner(Layout(["x"]), [], b"", schema)
    scanner.scan(np.empty(0, np.uint8), none, none, Found.room(0, 1, 0))
