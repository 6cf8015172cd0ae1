"""The careful reader: one record's rows or readings at a time, or the reason why it has none.

It is the reference for the scanners, and the source of every dead letter's detail.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from covstream.decode import remedies
from covstream.decode.cells import CellPool
from covstream.decode.discovery import checked_name
from covstream.decode.fields import RECORD_KEY, Entry, field_named
from covstream.decode.formats import Formats
from covstream.decode.incoming import DOCUMENT, DONE, Incoming
from covstream.decode.json import connect
from covstream.decode.json.values import (
    ABSENT,
    Unusable,
    first_leaves,
    joined_key,
    look_up,
    number,
    shown,
    stream_key,
)
from covstream.decode.layout import Layout
from covstream.decode.missing import Missing
from covstream.decode.other_messages import OtherMessages, lacks
from covstream.decode.record_rows import OTHER_SERIES, RecordRows, by_record
from covstream.decode.scanning.found import MAX_BATCH_ROWS
from covstream.decode.times.parser import joined_time
from covstream.kernels.strings import Strings
from covstream.records.messages import Reason, stream_name
from covstream.settings import PREFIX, Settings
from covstream.stats.estimators import LARGEST_VALUE

_FLOAT = {float}


class Row(NamedTuple):
    """A row's values, with the stream and the event time where the payload gives them.

    A reading's two values are its feature's index, or OTHER_SERIES, and its number.
    """

    values: list[float]
    key: bytes | None = None
    event_time: int | None = None
    names: Sequence[bytes] = ()
    """The name of each value, or of the reading's series, unless the settings list it."""


class Careful:
    """Reads the records that the scanners have left."""

    def __init__(self, settings: Settings, layout: Layout, formats: Formats) -> None:
        self._layout, self._formats = layout, formats
        self._missing = Missing(settings.missing)
        self.others = OtherMessages(layout, rows_are_whole=not settings.sample)

    def read(self, records: Incoming, pool: CellPool) -> RecordRows:
        """Raises TryLater while the registry is out."""
        waiting = records.waiting(DOCUMENT)
        rows: list[Row] = []
        counts = []
        for i in waiting.tolist():
            try:
                own = self._record(records, i)
            except Unusable as error:
                own = []
                records.reject(i, error.reason, error.detail)
            rows += own
            counts.append(len(own))
        records.kinds[waiting] = DONE
        positions = waiting.repeat(counts)
        streams, times = records.streams[positions].tolist(), records.event_times[positions]
        for i, row in enumerate(rows):
            streams[i] = row.key or streams[i]
            if row.event_time is not None:
                times[i] = row.event_time
        values = self._values(rows, pool)
        runs = RecordRows(positions, Strings.of(streams), np.ones_like(times), times, values)
        return runs if self._layout.labels_rows else by_record(runs)

    def _values(self, rows: list[Row], pool: CellPool) -> Any:
        layout = self._layout
        values = np.array([value for row in rows for value in row.values], np.float64)
        if not (layout.discovers or layout.series_field):
            return values.reshape(-1, layout.width)
        features = pool.names.of(Strings.of([name for row in rows for name in row.names]))
        if layout.series_field:
            readings, named = values.reshape(-1, 2), np.array([bool(r.names) for r in rows], bool)
            is_other = readings[named, 0] == OTHER_SERIES
            readings[named, 0] = np.where(is_other, OTHER_SERIES - features, features)
            return readings
        sizes = [pool.add(features, values), *(len(row.values) for row in rows)]
        bounds = np.cumsum(sizes, dtype=np.float64)
        return np.column_stack([bounds[:-1], bounds[1:]])

    def entries(self, records: Incoming, position: int) -> list[Entry]:
        """Raises Unusable, or TryLater while the registry is out."""
        documents, types = self._formats.parse(records.values.item(position))
        record = records.fields(position)
        return [e for document in documents for e in self._layout.entries(document, record, types)]

    def _record(self, records: Incoming, position: int) -> list[Row]:
        """Raises Unusable if any one entry cannot be used."""
        layout, entries = self._layout, self.entries(records, position)
        if len(entries) > MAX_BATCH_ROWS:
            raise Unusable(Reason.TOO_LARGE, f"{len(entries)} rows; a batch takes {MAX_BATCH_ROWS}")
        records.tombstones += not entries
        chosen = [entry for entry in entries if layout.matches(entry)]
        # A batch of nearly empty objects would otherwise swell two hundredfold.
        size = int(records.sizes[position])
        most = max(4096, 4 * size) // max(1, len(layout.paths))
        rows, others = [], []
        for count, entry in enumerate(chosen[:most], 1):
            try:
                row = self.row(entry)
            except Unusable as error:
                place = f"row {count}: " if len(entries) > 1 else ""
                raise Unusable(error.reason, place + error.detail) from None
            rows.append(row) if row else others.append(entry)
        if len(chosen) > most:
            raise Unusable(Reason.TOO_LARGE, f"{len(entries)} nearly empty rows in {size} bytes")
        for entry in () if rows else others[:4]:
            self.others.consider(entry, position, records.keys.item(position))
        records.unmatched[position] = len(entries) - len(chosen)
        records.other_messages[position] = len(others)
        return rows

    def row(self, entry: Entry) -> Row | None:
        """None if the entry is another kind of message. Raises Unusable."""
        layout, item, names = self._layout, entry.item, []
        if layout.series_field:
            return self._reading(entry, layout.series_field)
        if layout.discovery and isinstance(item, dict | list):
            if not (features := layout.discovery.features(item, entry.types)):
                return None
            names, values = list(features), list(map(self._in_range, features.items()))
        elif not layout.is_data(entry):
            return None
        elif not isinstance(item, dict | list):
            raise Unusable(Reason.UNPARSEABLE, remedies.not_a_row(item))
        elif entry.in_order and len(item) != len(layout.paths):
            detail = f"{len(item)} values for {len(layout.paths)} features"
            raise Unusable(Reason.WRONG_LENGTH, detail)
        else:
            found = list(item) if entry.in_order else [look_up(item, p) for p in layout.paths]
            values = self._numbers(found, entry, layout.value_fields)
        return Row(values, self._key(entry), self._time(entry), names)

    def _reading(self, entry: Entry, series_field: str) -> Row | None:
        layout, item, is_data = self._layout, entry.item, self._layout.is_data(entry)
        try:
            series = self.series(entry, series_field)
        except Unusable:
            if is_data:
                raise
            return None
        feature = 0 if layout.discovers else layout.series.get(series)
        if feature is None:
            return Row([OTHER_SERIES, math.nan], names=[series])
        if not is_data:
            return None
        found = look_up(item, layout.paths[0]) if isinstance(item, dict | list) else item
        try:
            values = self._numbers([found], entry, [stream_name(series)])
        except Unusable:
            if layout.discovers:  # a series of texts is no feature
                return Row([OTHER_SERIES, math.nan], names=[series])
            raise
        names = [checked_name(series)] if layout.discovers else []
        return Row([feature, *values], self._key(entry), self._time(entry), names)

    def series(self, entry: Entry, series_field: str) -> bytes:
        """Raises Unusable."""
        parts, item = entry.parts(series_field), entry.item
        for name in (name for name, value in parts if value is ABSENT):
            if field_named(name).of_record:
                lacking = "key" if name == RECORD_KEY else name
                detail = f"no {lacking}, where {PREFIX}SERIES_FIELD is {series_field}"
                raise Unusable(Reason.NO_FEATURES, detail)
            if not isinstance(item, dict | list):
                raise Unusable(Reason.UNPARSEABLE, remedies.not_a_row(item))
            used = {*self._layout.value_fields, *(field.name for field in self._layout.labels)}
            raise lacks(f"no {name}", item, remedies.no_series(first_leaves(item), used))
        try:
            return _joined(parts)
        except Unusable as error:
            raise Unusable(Reason.NO_FEATURES, error.detail) from None

    def _numbers(self, found: list[Any], entry: Entry, features: list[str]) -> list[float]:
        if set(map(type, found)) == _FLOAT:
            return found
        for k, (value, name) in enumerate(zip(found, self._layout.value_fields, strict=True)):
            if isinstance(value, str) and value.strip().lower() in self._missing.words(features[k]):
                value = None
            if k in entry.types.decimals:
                value = connect.decimal(value, entry.types.decimals[k], name)
            found[k] = number(value, name)
        return found

    def _in_range(self, feature: tuple[bytes, float]) -> float:
        name, value = feature
        if abs(value) > LARGEST_VALUE and value not in self._missing.numbers(name.decode()):
            raise Unusable(Reason.OUT_OF_RANGE, remedies.out_of_range(name.decode(), value))
        return value

    def _parts(self, entry: Entry, setting: str | None) -> list[tuple[str, Any]]:
        parts = entry.parts(setting) if setting else []
        # An array has no fields, so where there are none around it, the record's stand.
        return [] if entry.in_order and parts and parts[0][1] is ABSENT else parts

    def _key(self, entry: Entry) -> bytes | None:
        return _joined(parts) if (parts := self._parts(entry, self._layout.key_field)) else None

    def _time(self, entry: Entry) -> int | None:
        if not (parts := self._parts(entry, self._layout.time_field)):
            return None
        for name, value in parts:
            if value is ABSENT or value is None:
                detail = f"{name} is {shown(value)}; send it, or unset {PREFIX}TIME_FIELD"
                raise Unusable(Reason.BAD_TIME, detail)
        cell = parts[0][1] if len(parts) == 1 else joined_time(value for _, value in parts)
        try:
            return entry.types.times.read(cell)
        except ValueError as error:
            detail = f"{self._layout.time_field}: {shown(cell)} {error}"
            raise Unusable(Reason.BAD_TIME, detail) from None


def _joined(parts: list[tuple[str, Any]]) -> bytes:
    return joined_key([stream_key(value, name) for name, value in parts])
