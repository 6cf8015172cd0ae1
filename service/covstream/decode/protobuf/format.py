"""Protobuf as a format: a schema's message types, and the indexes that pick one of them."""

import base64
import importlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import islice
from typing import Any

from confluent_kafka.schema_registry.confluent import meta_pb2
from google.protobuf import descriptor_pb2, descriptor_pool, message_factory
from google.protobuf.message import DecodeError

from covstream.decode.field_types import Types
from covstream.decode.json.connect import TIME_UNITS, Schema
from covstream.decode.json.values import Path, Unusable
from covstream.decode.layout import Layout
from covstream.decode.protobuf.documents import Documents, name_of
from covstream.decode.protobuf.plan import DEEPEST, ProtobufScanner
from covstream.decode.scanning.labels import Labels
from covstream.records.messages import Reason

_BUILT_IN = re.compile(r"((google/(?:protobuf|type))|confluent(?:/types?)?)/(\w+)\.proto")
"""The files that a schema may import without a reference, as every registry has them."""
_MOST_FIELDS = 20_000  # a message may hold its own type


def is_serialized(text: str) -> bool:
    """Whether a schema is a descriptor in base64, and not the source of a .proto file."""
    return re.fullmatch(r"[A-Za-z0-9+/=\s]*", text) is not None


class ProtobufFormat:
    """A `Format`. `texts` are the serialized files by name, each after those that it imports."""

    is_text = False

    def __init__(self, layout: Layout, texts: Mapping[str, str]) -> None:
        self._layout, self._wanted = layout, layout.field_names()
        self._pool = descriptor_pool.DescriptorPool()
        for name, text in texts.items():
            if not is_serialized(text):
                detail = "the registry gives its Protobuf schema as text, even to format=serialized"
                raise Unusable(Reason.FRAMED, detail)
            self._file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text))
            self._file.name = name or "the schema of a value"
            self._add(self._file)
        self._types: dict[str, Types] = {}

    def _add(self, file: Any) -> None:
        for name in file.dependency:
            with suppress(KeyError):
                self._pool.FindFileByName(name)
                continue
            if not (match := _BUILT_IN.fullmatch(name)):
                raise Unusable(Reason.FRAMED, f"its schema imports {name!r:.80} with no reference")
            package = match[1] if match[2] else f"confluent_kafka/schema_registry/{match[1]}"
            module = importlib.import_module(f"{package}/{match[3]}_pb2".replace("/", "."))
            other = descriptor_pb2.FileDescriptorProto.FromString(module.DESCRIPTOR.serialized_pb)
            other.name = name
            self._add(other)
        self._pool.Add(file)

    def read(self, payload: bytes) -> tuple[Any, Types]:
        descriptor, start = self._message_type(payload)
        try:
            message = message_factory.GetMessageClass(descriptor).FromString(payload[start:])
        except DecodeError:
            detail = f"does not fit its schema, {descriptor.full_name}"
            raise Unusable(Reason.UNPARSEABLE, detail) from None
        documents = Documents(self._wanted, most=_MOST_FIELDS + 4 * len(payload))
        return documents.of(message), self._types_of(descriptor)

    def opening(self, payload: bytes) -> bytes:
        return payload[: self._message_type(payload)[1]]

    def scanner(self, labels: Labels, frame: bytes, opening: bytes) -> ProtobufScanner:
        descriptor = self._message_type(opening)[0]
        types = self._types_of(descriptor)
        return ProtobufScanner(self._layout, labels, types, frame + opening, descriptor)

    def _message_type(self, payload: bytes) -> tuple[Any, int]:
        """The type that the indexes at the start lead to, and where they end.

        Their count comes first, and a lone 0 stands for the first message of the file.
        """
        names, messages = [self._file.package], self._file.message_type
        with suppress(IndexError):
            count, at = _index(payload, 0)
            for _ in range(count or 1):
                index, at = _index(payload, at) if count else (0, at)
                names.append(messages[index].name)
                messages = messages[index].nested_type
            return self._pool.FindMessageTypeByName(".".join(filter(None, names))), at
        raise Unusable(Reason.FRAMED, "its message indexes lead to no message of its schema")

    def _types_of(self, descriptor: Any) -> Types:
        if descriptor.full_name not in self._types:
            named = islice(self._named_types(descriptor, ()), _MOST_FIELDS)
            times = (pair for pair in named if pair[1]["name"] in TIME_UNITS)
            self._types[descriptor.full_name] = self._layout.types(times, numerals=False)
        return self._types[descriptor.full_name]

    def _named_types(self, descriptor: Any, above: Path) -> Iterator[tuple[Path, Schema]]:
        """Connect's converter keeps the name of a type of Debezium's in an option of the field."""
        for field in descriptor.fields if len(above) < DEEPEST else ():
            path, meta = (*above, name_of(field, self._wanted)), _meta(field)
            yield path, {"name": meta.params.get("connect.name", "")}
            if field.message_type:
                yield from self._named_types(field.message_type, path)


def _meta(field: Any) -> Any:
    options = descriptor_pb2.FieldOptions.FromString(field.GetOptions().SerializeToString())
    return options.Extensions[meta_pb2.field_meta]  # type: ignore[attr-defined]


def _index(payload: bytes, at: int) -> tuple[int, int]:
    """A zigzag integer and the position after it. Raises IndexError unless it can be an index."""
    bits = 0
    for i in range(5):
        bits |= (payload[at + i] & 0x7F) << 7 * i
        if payload[at + i] < 0x80 and not bits & 1:
            return bits >> 1, at + i + 1
    raise IndexError
