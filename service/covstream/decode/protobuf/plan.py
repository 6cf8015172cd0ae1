"""Sets the Protobuf scanner up for a message type and a layout."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from google.protobuf import message_factory
from google.protobuf.descriptor import FieldDescriptor as Type

from covstream.decode.field_types import Types
from covstream.decode.json.values import ABSENT, Path
from covstream.decode.layout import Layout
from covstream.decode.protobuf import scanner
from covstream.decode.protobuf.documents import (
    TIMESTAMP,
    VALUE_TYPES,
    Documents,
    is_wrapper,
    name_of,
)
from covstream.decode.scanning.columns import ColumnScanner
from covstream.decode.scanning.found import Found
from covstream.decode.scanning.labels import Labels
from covstream.kernels.jit import Ints
from covstream.kernels.scanning import PADDING, Text

DEEPEST = 16
_MOST_FIELDS = 20_000
_KINDS = {
    Type.TYPE_DOUBLE: (scanner.DOUBLE, scanner.EIGHT_BYTES),
    Type.TYPE_FLOAT: (scanner.FLOAT, scanner.FOUR_BYTES),
    Type.TYPE_INT32: (scanner.INT32, scanner.VARINT),
    Type.TYPE_INT64: (scanner.INT64, scanner.VARINT),
    Type.TYPE_UINT32: (scanner.UINT32, scanner.VARINT),
    Type.TYPE_UINT64: (scanner.UINT64, scanner.VARINT),
    Type.TYPE_SINT32: (scanner.SINT32, scanner.VARINT),
    Type.TYPE_SINT64: (scanner.SINT64, scanner.VARINT),
    Type.TYPE_FIXED32: (scanner.UINT32, scanner.FOUR_BYTES),
    Type.TYPE_FIXED64: (scanner.UINT64, scanner.EIGHT_BYTES),
    Type.TYPE_SFIXED32: (scanner.INT32, scanner.FOUR_BYTES),
    Type.TYPE_SFIXED64: (scanner.INT64, scanner.EIGHT_BYTES),
    Type.TYPE_BOOL: (scanner.BOOL, scanner.VARINT),
    Type.TYPE_ENUM: (scanner.OPAQUE, scanner.VARINT),
    Type.TYPE_STRING: (scanner.TEXT, scanner.SIZED),
    Type.TYPE_BYTES: (scanner.OPAQUE, scanner.SIZED),
    Type.TYPE_MESSAGE: (scanner.MESSAGE, scanner.SIZED),
}
_INTEGERS = range(scanner.INT32, scanner.SINT64 + 1)
_NUMBERS = scanner.DOUBLE, scanner.FLOAT, *_INTEGERS

_Field = tuple[int, int, int, int, int, int, int, int]
"""As `scanner.FIELD`."""
_END: _Field = scanner.LAST_TAG, scanner.OPAQUE, -1, -1, -1, 0, 0, 0


class ProtobufScanner(ColumnScanner):
    """A `Scanner` of the values with one frame and one list of message indexes."""

    def __init__(
        self, layout: Layout, labels: Labels, types: Types, prefix: bytes, descriptor: Any
    ) -> None:
        super().__init__(layout, labels, types)
        self._wanted = layout.field_names()
        paths = [*layout.paths, *(field.path for field in labels.fields)]
        self._sought = {path[:n] for path in paths for n in range(len(path) + 1)}
        self._label_fields: dict[int, Any] = {}
        self._fields: list[_Field] = []
        if is_wrapper(descriptor) or descriptor.full_name in VALUE_TYPES:
            raise ValueError("a bare value")
        self._message(descriptor, ())
        self._finish()
        self._plan = _plan(prefix, self._fields)

    def _message(self, descriptor: Any, path: Path) -> int:
        """Add a message's table, and return where it starts."""
        start, fields = len(self._fields), sorted(descriptor.fields, key=lambda f: f.number)
        if len(path) >= DEEPEST or start > _MOST_FIELDS:
            raise ValueError("too many fields")
        self._fields += [_END] * (len(fields) + 1)
        if descriptor.full_name == TIMESTAMP:
            time = self._time(is_text=False, unit="ms")
            table = [
                (8, scanner.SECONDS, -1, -1, time, 0, 0, 1),
                (16, scanner.NANOS, -1, -1, time, 0, 0, 1),
            ]
        elif is_wrapper(descriptor):
            table = self._field(fields[0], path, label=-1)
        else:
            paths = [(field, (*path, name_of(field, self._wanted))) for field in fields]
            table = [row for f, at in paths for row in self._field(f, at, self._label(at))]
        self._fields[start : start + len(table)] = table
        return start

    def _field(self, field: Any, path: Path, label: int) -> list[_Field]:
        """None or one. Any member of a oneof is wanted, as it replaces the others."""
        kind, wire_type = _KINDS.get(field.type, (scanner.OPAQUE, -1))
        discovery, inner_type = self._layout.discovery, field.message_type
        is_sought = path in self._sought or bool(discovery and discovery.looks_into(path))
        is_map = bool(inner_type and inner_type.GetOptions().map_entry)
        if wire_type < 0 or (
            field.is_repeated and (path in self._sought or (is_map and is_sought))
        ):
            raise ValueError(f"{path} is not simple")
        if field.is_repeated:
            return []
        column, time, inner = -1, -1, 0
        if inner_type:
            is_sought |= bool(discovery and discovery.takes(path, self.types))
            inner = self._inner(inner_type, path, label) if is_sought else 0
            kind = scanner.MESSAGE if inner else scanner.OPAQUE
        elif (column := self._column(path, kind in _NUMBERS)) >= 0 and kind in (
            scanner.OPAQUE,
            scanner.TEXT,
        ):
            raise ValueError("a feature that is no number")
        if path == self._time_path and not inner_type:
            if kind not in (scanner.TEXT, *_INTEGERS):
                raise ValueError("a time that is not simple")
            time = self._time(is_text=kind == scanner.TEXT)
        if label >= 0:
            self._label_fields[label] = field
        group = field.containing_oneof
        oneof = 1 << group.index % 63 if group and len(group.fields) > 1 else 0
        if max(column, label, time) < 0 and not inner and not oneof:
            return []
        tag = field.number << 3 | wire_type
        return [(tag, kind, column, label, time, oneof, inner, not field.has_presence)]

    def _inner(self, descriptor: Any, path: Path, label: int) -> int:
        """Where the table of a field's message starts, or 0 if the kernel is to step over it."""
        is_time, is_feature = path == self._time_path, path in self._layout.paths
        if descriptor.full_name == TIMESTAMP and not is_feature:
            return self._message(descriptor, path) if is_time else 0
        if is_wrapper(descriptor):
            return self._message(descriptor, path)
        if descriptor.full_name in VALUE_TYPES or is_time or is_feature or label >= 0:
            raise ValueError(f"{path} is not simple")
        return self._message(descriptor, path)

    def scan(self, text: Text, ends: Ints, sizes: Ints, found: Found) -> int:
        return scanner.scan_protobuf(text, ends, sizes, self._plan, found)

    def labels(self, joined: bytes, which: Sequence[int]) -> list[Any]:
        """A span is a whole field, and so a message by itself. No tag starts with a NUL."""
        values, rest = [], joined + b"\0"
        for field in map(self._label_fields.get, which):
            size = _size_of_field(rest) if rest[0] else 0
            span, rest = rest[:size], rest[size + 1 :]
            if field is None:
                values.append(ABSENT)
                continue
            message = message_factory.GetMessageClass(field.containing_type).FromString(span)
            values.append(Documents(self._wanted).field(message, field))
        return values


def _size_of_field(span: bytes) -> int:
    def past_varint(at: int) -> int:
        return next(i for i in range(at, len(span)) if span[i] < 0x80) + 1

    start, wire_type = past_varint(0), span[0] & 7
    if wire_type in (scanner.EIGHT_BYTES, scanner.FOUR_BYTES):
        return start + (8 if wire_type == scanner.EIGHT_BYTES else 4)
    end = past_varint(start)
    size = sum((byte & 0x7F) << 7 * i for i, byte in enumerate(span[start:end]))
    return end + size if wire_type == scanner.SIZED else end


def _plan(prefix: bytes, fields: list[_Field]) -> scanner.Plan:
    text = np.frombuffer(bytearray(prefix + PADDING), np.uint8)
    return scanner.Plan(
        text, len(prefix), np.array(fields, scanner.FIELD), np.zeros(DEEPEST, scanner.LEVEL)
    )


def compile_protobuf() -> None:
    none = np.empty(0, np.int64)
    scanner.scan_protobuf(
        np.empty(0, np.uint8), none, none, _plan(b"", [_END]), Found.room(0, 1, 0)
    )
