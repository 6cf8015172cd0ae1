"""Where in a value the numbers, the series, the stream ID and the event time are."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import UTC, tzinfo
from typing import Any

from covstream.decode.discovery import Discovery
from covstream.decode.field_types import Types
from covstream.decode.fields import MEMBER_NAME, RECORD_KEY, Entry, field_named, fields_in
from covstream.decode.json import connect, senml
from covstream.decode.json.values import ABSENT, KEEP_ALIVES, Path, field_path, look_up
from covstream.decode.times.parser import Times
from covstream.decode.where import Where
from covstream.errors import CovstreamError
from covstream.records.messages import name_bytes
from covstream.settings import Settings

__all__ = ["RECORD_KEY", "Layout"]

log = logging.getLogger(__name__)

_Place = tuple[Any, tuple[Any, ...], str | None]
"""What a pointer leads to, what lies around that, and the member's name that a * last matched."""


class Layout:
    """Splits a parsed value into entries. A `pattern` stands in for a list of features."""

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
        zone: tzinfo = UTC,
        where: Sequence[str] = (),
        pattern: str | None = None,
    ) -> None:
        self.features, self.key_field, self.time_field = features, key_field, time_field
        self.series_field, self.rows_field = series_field, rows_field
        self.rows_path = field_path(rows_field) if rows_field else ()
        self.value_fields = [value_field] if series_field else list(features)
        self.paths = [field_path(name) for name in self.value_fields]
        self.series = {name_bytes(name): k for k, name in enumerate(features)}
        self.conditions = Where(where).conditions
        choosing = [*fields_in(series_field), *(field_named(c.field) for c in self.conditions)]
        self.labels = [*fields_in(key_field), *fields_in(time_field), *choosing]
        """The fields that are read, but not as numbers."""
        self.labels_rows = bool(key_field or time_field or series_field)
        """Whether the rows of one record may differ in their stream, time or series."""
        if any(field.name == "@header" for field in self.labels):
            raise CovstreamError("@header needs the header's name, as in @header:mqtt-topic")
        self.record_fields = list(dict.fromkeys(f.name for f in self.labels if f.of_record))
        own = [field.path for field in self.labels if not (field.outward or field.of_record)]

        self.discovers = pattern is not None
        self.width = 2 if series_field or pattern else len(features)
        """Of a row in `RecordRows`."""
        self.discovery = Discovery(pattern, own) if pattern and not series_field else None
        self.by_position = bool(self.paths) and all(
            name.startswith("/") and field_path(name)[0].isdecimal() for name in self.value_fields
        )
        if self.discovery:
            self.by_position = any(path[0].isdecimal() for path in own)
        self._names_by_base = key_field == "bn"
        self._is_senml = bool(series_field) and (
            (series_field, value_field) == ("n", "v")
            or not {key_field, time_field}.isdisjoint(senml.BASES)
        )
        self._time_format, self._zone = time_format, zone
        self.plain_types = Types(self.times(time_format), {}, {})

        self.signs = self.paths + [field.path for field in choosing if not field.of_record]
        """Any one of these shows that an object is the data, and not a wrapper around it."""
        self.signs += filter(None, [self.rows_path, self.discovery.root if self.discovery else ()])
        self.names_payload = any(path[0] == "payload" for path in self.signs)
        self.cues = list(connect.CHANGE_FIELDS)
        """The fields that `needs_care` goes by."""
        self.cues += ["schema"] if self.names_payload or self.discovery else []
        self.cues += senml.BASES if self._is_senml else ()
        self.cues += [
            name for name in (key_field, time_field, series_field) if name and "," in name
        ]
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
            zone=settings.zone,
            where=settings.where,
            pattern=None if settings.features else settings.feature_pattern or "*",
        )

    def field_names(self) -> set[str]:
        """The name of every field that the settings name, at whatever depth."""
        paths = [*self.signs, *(field.path for field in self.labels)]
        return {step for path in paths for step in path}

    def times(self, time_format: str | None) -> Times:
        return Times(time_format, zone=self._zone, mark_repeats=True)

    def types(
        self, found: Iterable[tuple[Path, connect.Schema]], above: Path = (), numerals: bool = True
    ) -> Types:
        """What a schema's named types say of a row's fields. Its payload lies at `above`."""
        named, rows = dict(found), connect.field_names(self.rows_path)
        whole = named.get(above, connect.UNNAMED)  # the payload may be a bare decimal
        named |= {path[len(rows) :]: named[path] for path in named if path[: len(rows)] == rows}
        types = self.plain_types._replace(named=named, numerals=numerals)
        for k, path in enumerate(self.paths):
            if (kind := named.get(connect.field_names(path), whole))["name"] in connect.DECIMALS:
                types = types._replace(decimals=types.decimals | {k: kind})
        unit = connect.TIME_UNITS.get(types.at(field_named(self.time_field or "").path)["name"])
        return types._replace(times=self.times(unit)) if unit and not self._time_format else types

    def entries(
        self,
        document: Any,
        record: Mapping[str, Any] | None = None,
        types: Types | None = None,
        decode: bool = False,
    ) -> list[Entry]:
        """The parts of a value that should each be a row or a reading, but for deletes.

        With `decode`, the named types in an envelope become plain numbers and texts.
        """
        types = types or self.plain_types
        if connect.is_envelope(document):
            schema, payload = document["schema"], document["payload"]
            if decode:
                schema, payload = None, connect.decoded(payload, schema)
            if not self._has_data(document):
                types, document = self.types(connect.named_types(schema, ())), payload
            elif self.names_payload:
                if self.is_delete(payload):
                    return []
                types = self.types(connect.named_types(schema, ("payload",)), ("payload",))
                document = document | {"payload": payload}
        entries = self._entries(document, record or {}, types)
        if self._is_senml:
            entries = senml.resolved(entries, self._takes_full_name)
        return [entry for entry in entries if not self.is_delete(entry.item)]

    def matches(self, entry: Entry) -> bool:
        """Whether it meets the conditions of WHERE."""
        return all(c.matches(entry.find(c.field)) for c in self.conditions)

    def is_data(self, entry: Entry) -> bool:
        """False for what holds no value at all, as a heartbeat or an empty batch does."""
        item = entry.item
        if isinstance(item, str):
            if item.strip().lower() in KEEP_ALIVES:
                return False
            named = self.series_field and entry.parts(self.series_field)[0][1] is not ABSENT
            return bool(named) or any(map(str.isdigit, item))
        if not isinstance(item, dict | list):
            return True
        if self.discovery:
            return bool(self.discovery.features(item, entry.types))
        if entry.in_order or not self.paths:
            return bool(item)
        return any(look_up(item, path) is not ABSENT for path in self.paths)

    def needs_care(self, cues: list[Any]) -> bool:
        """Whether an object with these values of the `cues` may be more than a plain row."""
        change = dict(zip(connect.CHANGE_FIELDS, cues, strict=False))
        others = cues[len(change) :]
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

    def _takes_full_name(self, name: str) -> bool:
        return name in self.features if self.features else not self._names_by_base

    def _entries(self, document: Any, record: Mapping[str, Any], types: Types) -> Iterator[Entry]:
        for rows, around, name in self._places(document):
            own = record if name is None else {**record, MEMBER_NAME: name}
            is_batch = isinstance(rows, list) and rows and isinstance(rows[0], dict | list)
            if is_batch and not around and self._points_into(rows):
                is_batch = False
            for item in rows if is_batch else [rows]:
                outer = around or ((rows,) if is_batch and isinstance(item, dict) else ())
                yield Entry(item, outer, own, types, self._is_in_order(item))

    def _places(self, document: Any) -> list[_Place]:
        """Where the rows are. A value that lacks that place is itself the row."""
        if self.rows_path:
            return list(follow(document, self.rows_path, (document,))) or [(document, (), None)]
        if isinstance(document, dict) and len(document) == 1 and not self._has_data(document):
            (rows,) = document.values()  # as Telegraf sends a batch
            if isinstance(rows, list) and any(map(self._is_data_object, rows)):
                return [(rows, (document,), None)]
        return [(document, (), None)]

    def _has_data(self, document: Any) -> bool:
        return any(look_up(document, path) is not ABSENT for path in self.signs)

    def _is_data_object(self, item: Any) -> bool:
        anything = self.discovery and self.discovery.is_deep
        return isinstance(item, dict) and bool(anything or self._has_data(item))

    def _is_in_order(self, item: Any) -> bool:
        if not isinstance(item, list) or self.series_field or self.by_position:
            return False
        return not (item and self._points_into(item))

    def _points_into(self, rows: list[Any]) -> bool:
        """Whether the features are pointers such as /0/v, which make one row of the array."""
        if self.series_field or not isinstance(rows[0], dict | list) or self._has_data(rows[0]):
            return False
        return all(len(path) > 1 for path in self.paths) and self._has_data(rows)


def follow(
    value: Any, path: Path, around: tuple[Any, ...], name: str | None = None
) -> Iterator[_Place]:
    """Whatever is at a path, in which * stands for each element of an array or an object."""
    if "*" not in path:
        if (found := look_up(value, path)) is not ABSENT and found is not None:
            yield found, around, name
        return
    star = path.index("*")
    many, rest = look_up(value, path[:star]), path[star + 1 :]
    members = [(name, element) for element in many] if isinstance(many, list) else []
    for own_name, member in many.items() if isinstance(many, dict) else members:
        yield from follow(member, rest, (member, *around) if rest else around, own_name)
