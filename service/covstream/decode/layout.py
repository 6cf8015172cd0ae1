"""The careful reader: a parsed value's rows or readings, or the reason why it has none.

It is the reference for the scanners, and the source of every message.
"""

import logging
import math
import reprlib
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

from covstream.decode import connect, remedies
from covstream.decode.found import MAX_BATCH_ROWS
from covstream.decode.json_values import (
    ABSENT,
    Path,
    Unusable,
    field_path,
    joined_key,
    leaves,
    look_up,
    number,
    shown,
    stream_key,
)
from covstream.decode.times import Times
from covstream.records.messages import Reason
from covstream.settings import PREFIX, Settings

log = logging.getLogger(__name__)

RECORD_KEY = "@key"
OTHER_SERIES = -1
_FLOAT = {float}
_SENML_BASES = ("bn", "bt")


class Row(NamedTuple):
    """A row's values, with the stream and the event time where the payload gives them.

    A reading's two values are its feature's index, or OTHER_SERIES, and its number.
    """

    values: list[float]
    key: bytes | None = None
    event_time: int | None = None


class Types(NamedTuple):
    """How to read the time, and the schemas of those values that are decimals, by their index."""

    times: Times
    decimals: dict[int, connect.Schema]


class _Entry(NamedTuple):
    """What should be one row or reading, and the document around its array, if there is one."""

    item: Any
    outer: Any
    types: Types


class Layout:
    """Where in a value the numbers, the series, the stream ID and the event time are."""

    def __init__(
        self,
        features: Sequence[str],
        key_field: str | None = None,
        time_field: str | None = None,
        *,
        series_field: str | None = None,
        value_field: str = "value",
        rows_field: str | None = None,
        time_format: str | None = None,
    ) -> None:
        self.features, self.key_field, self.time_field = features, key_field, time_field
        self.series_field, self.rows_field = series_field, rows_field
        self.value_fields = [value_field] if series_field else list(features)
        self.paths = [field_path(name) for name in self.value_fields]
        self.key_fields = [key_field] if key_field else []
        if key_field and "," in key_field:
            self.key_fields = [name.strip() for name in key_field.split(",")]
        self.series = {name.encode(errors="surrogateescape"): k for k, name in enumerate(features)}
        self.is_senml = bool(series_field) and not {key_field, time_field}.isdisjoint(_SENML_BASES)
        self.plain_types = Types(Times(time_format), {})
        self._time_format = time_format
        self._flat = not any(name.startswith("/") for name in self.value_fields)
        # Any one of these shows that an object is the data, and not a wrapper around it.
        others = [name for name in (series_field, rows_field) if name and name != RECORD_KEY]
        self.signs = self.paths + [field_path(name) for name in others]
        self.names_payload = any(path[0] == "payload" for path in self.signs)
        self.marks: list[Path] = [(name,) for name in connect.CHANGE_FIELDS]
        """The fields that `needs_care` goes by."""
        self.marks += [("schema",)] if self.names_payload else []
        self.marks += [field_path(key_field)] if key_field and "," in key_field else []
        self._told_of_updates = False

    @staticmethod
    def of(settings: Settings) -> "Layout":
        return Layout(
            settings.features,
            None if settings.stream else settings.key_field,
            settings.time_field,
            series_field=settings.series_field,
            value_field=settings.value_field,
            rows_field=settings.rows_field,
            time_format=settings.time_format,
        )

    def field_names(self) -> set[str]:
        """The name of every field that is read, at whatever depth."""
        labels = map(field_path, filter(None, [*self.key_fields, self.time_field]))
        return {step for path in [*self.signs, *labels] for step in path}

    def items(self, document: Any) -> list[Any]:
        """The objects or arrays in a value that should each be a row or a reading.

        They stand alone: logical types are decoded, and the fields around an array copied in.
        """
        if connect.is_envelope(document):
            payload = connect.decoded(document["payload"], document["schema"])
            document = document | {"payload": payload}
        entries = (entry for entry in self._entries(document) if not self.is_delete(entry.item))
        return [
            _beside(outer) | item if isinstance(outer, dict) and isinstance(item, dict) else item
            for item, outer, _ in entries
        ]

    def rows(self, documents: list[Any], size: int, record_key: bytes) -> list[Row]:
        """The rows of a value of `size` bytes; none for a delete. Raises Unusable for any one."""
        entries = [entry for document in documents for entry in self._entries(document)]
        entries = [entry for entry in entries if not self.is_delete(entry.item)]
        if len(entries) == 1:
            return [self._row(entries[0], record_key)]
        if len(entries) > MAX_BATCH_ROWS:
            raise Unusable(Reason.TOO_LARGE, f"{len(entries)} rows; a batch takes {MAX_BATCH_ROWS}")
        # A batch of nearly empty objects would otherwise swell two hundredfold.
        most = max(4096, 4 * size) // len(self.paths)
        rows: list[Row] = []
        try:
            rows.extend(self._row(entry, record_key) for entry in entries[:most])
        except Unusable as error:
            raise Unusable(error.reason, f"row {len(rows) + 1}: {error.detail}") from None
        if len(entries) > most:
            raise Unusable(Reason.TOO_LARGE, f"{len(entries)} nearly empty rows in {size} bytes")
        return rows

    def types(self, schema: Any, above: Path = ()) -> Types:
        """What a Connect schema says of the wanted fields. Its payload lies at `above`."""
        named = dict(connect.named_types(schema, above))
        if not named:
            return self.plain_types
        rows = field_path(self.rows_field) if self.rows_field else ()

        def at(path: Path) -> connect.Schema:
            inside, outside = connect.field_names(rows + path), connect.field_names(path)
            return named.get(inside) or named.get(outside) or named.get(above) or {"name": ""}

        values = dict(enumerate(map(at, self.paths)))
        unit = connect.TIME_UNITS.get(at(field_path(self.time_field or ""))["name"])
        return Types(
            Times(unit) if unit and not self._time_format else self.plain_types.times,
            {k: kind for k, kind in values.items() if kind["name"] in connect.DECIMALS},
        )

    def needs_care(self, marks: list[Any]) -> bool:
        """Whether an object with these values of the `marks` may be more than a plain row."""
        change = dict(zip(connect.CHANGE_FIELDS, marks, strict=False))
        others = marks[len(change) :]
        return self.is_delete(change | {"before": None}) or any(m is not ABSENT for m in others)

    def is_delete(self, item: Any) -> bool:
        """Whether this is a database's word of a deleted row. Warns once if it is of an update."""
        if not isinstance(item, dict):
            return False
        if not self._told_of_updates and connect.is_update(item):
            self._told_of_updates = True
            log.warning(
                "the input has Debezium updates: each one adds a row, and neither an update nor a "
                "delete takes the old row out; the estimates are of events, not of a table's state"
            )
        return connect.is_delete(item)

    def _entries(self, document: Any) -> Iterator[_Entry]:
        types = self.plain_types
        if connect.is_envelope(document):
            if not self._has_data(document):
                types, document = self.types(document["schema"]), document["payload"]
            elif self.names_payload:
                if self.is_delete(document["payload"]):
                    return
                types = self.types(document["schema"], ("payload",))
        rows = self._rows_in(document)
        batch = isinstance(rows, list) and rows and isinstance(rows[0], dict | list)
        if batch and rows is document and self._points_into(rows):
            batch = False
        bases: dict[str, Any] = {}
        for item in rows if batch else [rows]:
            if self.is_senml and isinstance(item, dict):  # a base field holds until the next
                item = bases | item
                bases = {name: item[name] for name in _SENML_BASES if name in item}
            outer = document if rows is not document or (batch and isinstance(item, dict)) else None
            yield _Entry(item, outer, types)

    def _has_data(self, document: Any) -> bool:
        return any(look_up(document, path) is not ABSENT for path in self.signs)

    def _rows_in(self, document: Any) -> Any:
        if self.rows_field:
            rows = look_up(document, field_path(self.rows_field))
            absent = rows is ABSENT or (rows is None and isinstance(document, dict))
            return document if absent else rows
        if isinstance(document, dict) and len(document) == 1 and not self._has_data(document):
            (rows,) = document.values()  # as Telegraf sends a batch
            if isinstance(rows, list) and any(map(self._is_data_object, rows)):
                return rows
        return document

    def _is_data_object(self, item: Any) -> bool:
        return isinstance(item, dict) and self._has_data(item)

    def _points_into(self, rows: list[Any]) -> bool:
        """Whether the features are pointers such as /0/v, which make one row of the array."""
        if self.series_field or not isinstance(rows[0], dict) or self._has_data(rows[0]):
            return False
        return all(len(path) > 1 for path in self.paths) and self._has_data(rows)

    def _row(self, entry: _Entry, record_key: bytes) -> Row:
        if self.series_field:
            return self._reading(entry, self.series_field, record_key)
        item = entry.item
        if isinstance(item, list) and not (item and self._points_into(item)):
            if len(item) != len(self.paths):
                detail = f"{len(item)} values for {len(self.paths)} features"
                raise Unusable(Reason.WRONG_LENGTH, detail)
            # An array has no fields, so where there are none around it the record's stand.
            keyed = self.key_fields and self._find(entry, self.key_fields[0]) is not ABSENT
            timed = self.time_field and self._find(entry, self.time_field) is not ABSENT
            key, time = self._key(entry) if keyed else None, self._time(entry) if timed else None
            return Row(self._numbers(item, entry.types), key, time)
        if not isinstance(item, dict | list):
            raise Unusable(Reason.UNPARSEABLE, remedies.not_a_row(item))
        if self._flat and isinstance(item, dict):
            found = [item.get(name, ABSENT) for name in self.features]
        else:
            found = [look_up(item, path) for path in self.paths]
        if all(value is ABSENT for value in found):
            remedy = remedies.no_features(_fields(item), self.features, record_key)
            raise _lacks("none of the features", item, remedy)
        return Row(self._numbers(found, entry.types), self._key(entry), self._time(entry))

    def _reading(self, entry: _Entry, series_field: str, record_key: bytes) -> Row:
        item = entry.item
        series = record_key if series_field == RECORD_KEY else self._find(entry, series_field)
        if series is ABSENT and not isinstance(item, dict | list):
            raise Unusable(Reason.UNPARSEABLE, remedies.not_a_row(item))
        if series is ABSENT:
            remedy = remedies.rows_inside(_fields(item)) or f"check {PREFIX}SERIES_FIELD"
            raise _lacks(f"no {series_field}", item, remedy)
        if not series and series_field == RECORD_KEY:
            raise Unusable(Reason.NO_FEATURES, f"no key, where {PREFIX}SERIES_FIELD is @key")
        try:
            feature = self.series.get(stream_key(series, series_field))
        except Unusable as error:
            raise Unusable(Reason.NO_FEATURES, error.detail) from None
        if feature is None:
            return Row([OTHER_SERIES, math.nan])
        value = look_up(item, self.paths[0]) if isinstance(item, dict | list) else item
        if value is ABSENT:
            remedy = remedies.rows_inside(_fields(item)) or f"check {PREFIX}VALUE_FIELD"
            raise _lacks(f"no {self.value_fields[0]}", item, remedy)
        values = [feature, *self._numbers([value], entry.types)]
        return Row(values, self._key(entry), self._time(entry))

    def _numbers(self, found: list[Any], types: Types) -> list[float]:
        if set(map(type, found)) == _FLOAT:
            return found
        found = list(found)
        for k, schema in types.decimals.items():
            found[k] = connect.decimal(found[k], schema, self.value_fields[k])
        pairs = zip(found, self.value_fields, strict=True)
        return [value if type(value) is float else number(value, name) for value, name in pairs]

    def _find(self, entry: _Entry, field: str) -> Any:
        """A field of the row or reading, or else of the document around it."""
        path = field_path(field)
        positional = isinstance(entry.item, list) and not self.series_field
        value = look_up(entry.item, path)
        if positional and not (entry.item and self._points_into(entry.item)):
            value = ABSENT
        if (value is ABSENT or value is None) and entry.outer is not None:
            outside = look_up(entry.outer, path)
            return value if outside is ABSENT else outside
        return value

    def _key(self, entry: _Entry) -> bytes | None:
        if self.key_field is None:
            return None
        whole = self._find(entry, self.key_field)
        if len(self.key_fields) == 1 or (whole is not ABSENT and whole is not None):
            return stream_key(whole, self.key_field)
        return joined_key([stream_key(self._find(entry, name), name) for name in self.key_fields])

    def _time(self, entry: _Entry) -> int | None:
        if self.time_field is None:
            return None
        value = self._find(entry, self.time_field)
        if value is ABSENT or value is None:
            detail = f"{self.time_field} is {shown(value)}; send it, or unset {PREFIX}TIME_FIELD"
            raise Unusable(Reason.BAD_TIME, detail)
        if self.is_senml and self.time_field == "bt":
            offset = look_up(entry.item, ("t",))  # seconds from the base time
            if {type(value), type(offset)} <= {int, float} and max(abs(value), abs(offset)) < 1e20:
                value += offset
        try:
            return entry.types.times.read(value)
        except ValueError as error:
            raise Unusable(Reason.BAD_TIME, f"{self.time_field}: {shown(value)} {error}") from None


def _beside(outer: dict[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in outer.items() if not isinstance(value, list)}


def _fields(item: Any) -> dict[str, Any]:
    return dict(islice(leaves(item), 512)) if isinstance(item, dict) else {}


def _lacks(what: str, item: Any, remedy: str | None) -> Unusable:
    fields = f"; its fields are {reprlib.repr(list(item))}" if isinstance(item, dict) else ""
    return Unusable(Reason.NO_FEATURES, f"has {what}{fields}" + (f"; {remedy}" if remedy else ""))
