"""Makes a parsed message into the dicts and lists that its JSON would have been."""

import math
from collections.abc import Callable, Collection
from contextlib import suppress
from datetime import date, timedelta
from typing import Any

from google.protobuf import json_format

from covstream.decode.json import connect
from covstream.decode.json.values import ABSENT, Unusable
from covstream.decode.times.epoch import EPOCH
from covstream.records.messages import Reason

TIMESTAMP = "google.protobuf.Timestamp"


def _timestamp(message: Any) -> Any:
    return EPOCH + timedelta(seconds=message.seconds, microseconds=message.nanos // 1000)


def _decimal(message: Any) -> Any:
    return connect.decimal({"value": message.value, "scale": message.scale}, {}, "a decimal")


VALUE_TYPES: dict[str, Callable[[Any], Any]] = {
    TIMESTAMP: _timestamp,
    "google.type.Date": lambda message: date(message.year, message.month, message.day),
    "confluent.type.Decimal": _decimal,
    "google.protobuf.Struct": json_format.MessageToDict,
    "google.protobuf.Value": json_format.MessageToDict,
    "google.protobuf.ListValue": json_format.MessageToDict,
}
"""The messages that stand for one value, apart from the wrappers."""


def is_wrapper(descriptor: Any) -> bool:
    return bool(descriptor.file.name == "google/protobuf/wrappers.proto")


def name_of(field: Any, wanted: Collection[str]) -> str:
    """Its name in the schema, unless the settings use the camel case that JSON gives it."""
    is_camel = field.json_name in wanted and field.name not in wanted
    return str(field.json_name if is_camel else field.name)


class Documents:
    """Converts up to `most` fields, as an empty message of two bytes may stand for many zeros."""

    def __init__(self, wanted: Collection[str], most: float = math.inf) -> None:
        self._wanted, self._room = wanted, most

    def of(self, message: Any) -> Any:
        """Raises Unusable."""
        descriptor = message.DESCRIPTOR
        if is_wrapper(descriptor):
            return message.value
        if convert := VALUE_TYPES.get(descriptor.full_name):
            with suppress(ValueError, OverflowError, Unusable, json_format.Error):
                return convert(message)
            return f"an invalid {descriptor.name}"  # which matters only if the field is read
        self._room -= len(descriptor.fields)
        if self._room < 0:
            raise Unusable(Reason.TOO_LARGE, "it has too many nearly empty messages")
        fields = ((field, self.field(message, field)) for field in descriptor.fields)
        return {name_of(field, self._wanted): v for field, v in fields if v is not ABSENT}

    def field(self, message: Any, field: Any) -> Any:
        """A field that cannot tell absent from zero is zero."""
        if field.has_presence and not message.HasField(field.name):
            return ABSENT
        value = getattr(message, field.name)
        if not field.is_repeated:
            return self._single(value, field)
        if field.message_type and field.message_type.GetOptions().map_entry:
            kind = field.message_type.fields_by_name["value"]
            return {str(key): self._single(value[key], kind) for key in sorted(value)}
        return [self._single(element, field) for element in value]

    def _single(self, value: Any, field: Any) -> Any:
        if field.enum_type:
            known = field.enum_type.values_by_number.get(value)
            return known.name if known else str(value)
        return self.of(value) if field.message_type else value
