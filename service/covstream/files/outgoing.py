"""A file's rows as input records for a broker, or as what a worker would decode from those.

Each record is a JSON object, so that a worker with other features cannot mistake one column for
another. Its event time goes in a header and not in its timestamp: a broker deletes records by their
timestamps, refuses those far ahead of its clock, and takes none from before 1970.
"""

import os
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import msgspec
import numpy as np

from covstream.clock import now_ms
from covstream.decode.incoming import EVENT_TIME
from covstream.decode.json_values import as_object, field_path
from covstream.decode.layout import RECORD_KEY
from covstream.files.chunk import Chunk, Labels
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.messages import CONTENT_TYPE, JSON, Decoded, Readings, stream_name
from covstream.settings import Settings

_IS_JSON = (CONTENT_TYPE, JSON.encode())
_ENCODER = msgspec.json.Encoder()
_RECORDS_AT_ONCE = 2000


def decoded(chunk: Chunk, settings: Settings) -> Decoded:
    """The chunk's rows must be C-contiguous."""
    if chunk.series:
        chunk = chunk.take(~np.isnan(chunk.rows[:, 0]))
    keys = Strings.of(chunk.streams.names)[np.ascontiguousarray(chunk.streams.codes)]
    times, zeros = _event_times(chunk), np.zeros(len(chunk.rows), np.int64)
    if not chunk.series:
        return Decoded(keys, zeros + 1, times, zeros, zeros, chunk.rows)
    numbers = {os.fsencode(name): k for k, name in enumerate(settings.features)}
    readings = Readings(keys, chunk.series.numbered(numbers), chunk.rows[:, 0], times, zeros, zeros)
    return Decoded.of_readings(readings, len(settings.features))


def records(
    chunk: Chunk, settings: Settings, twins: Mapping[str, str] | None = None
) -> Iterator[Iterator[tuple[bytes, bytes, list[Any]]]]:
    """The key, value and headers of a record for each row or reading, in small lots.

    `twins` gives some fields a second name, under which they are written too.
    """
    if settings.series_field and not chunk.series:
        chunk = _as_readings(chunk, settings)
    for start in range(0, len(chunk.rows), _RECORDS_AT_ONCE):
        part = chunk.take(slice(start, start + _RECORDS_AT_ONCE))
        fields = _fields(part, settings)
        for name, twin in (twins or {}).items():
            if name in fields:
                fields.setdefault(twin, fields[name])
        tree = as_object([field_path(name) for name in fields], list(fields.values()))
        values = _ENCODER.encode_lines(_objects(tree)).splitlines()
        keys = part.series if part.series and settings.series_field == RECORD_KEY else part.streams
        yield zip(keys.tolist(), values, _headers(part), strict=True)


def _event_times(chunk: Chunk) -> Ints:
    if chunk.event_times is None:
        return np.full(len(chunk.rows), now_ms())
    return np.ascontiguousarray(chunk.event_times)


def _as_readings(chunk: Chunk, settings: Settings) -> Chunk:
    rows, features = np.nonzero(~np.isnan(chunk.rows))
    series = Labels(list(map(os.fsencode, settings.features)), features)
    return chunk.take(rows)._replace(rows=chunk.rows[rows, features][:, None], series=series)


def _headers(chunk: Chunk) -> list[list[Any]]:
    if chunk.event_times is None:
        return [[_IS_JSON]] * len(chunk.rows)
    return [[_IS_JSON, (EVENT_TIME, b"%d" % ms)] for ms in chunk.event_times.tolist()]


def _fields(chunk: Chunk, settings: Settings) -> dict[str, list[Any]]:
    fields: dict[str, list[Any]] = {}
    if settings.time_field:
        moments = np.datetime_as_string(_event_times(chunk).astype("datetime64[ms]"))
        fields[settings.time_field] = [f"{moment}+00:00" for moment in moments.tolist()]
    names = (settings.value_field,) if chunk.series else settings.features
    fields.update(zip(names, chunk.rows.T.tolist(), strict=True))
    for field, labels in (settings.key_field, chunk.streams), (settings.series_field, chunk.series):
        if field and labels and field != RECORD_KEY:
            texts = list(map(stream_name, labels.names))
            fields[field] = list(map(texts.__getitem__, labels.codes.tolist()))
    return fields


def _objects(tree: dict[str, Any]) -> list[Any]:
    """An object for each row, from an object of columns."""
    columns = [_objects(part) if isinstance(part, dict) else part for part in tree.values()]
    try:
        return list(map(_struct(tuple(tree)), *columns))
    except ValueError:  # a struct cannot have a name that needs an escape
        return [dict(zip(tree, row, strict=True)) for row in zip(*columns, strict=True)]


@cache
def _struct(names: tuple[str, ...]) -> type[msgspec.Struct]:
    fields = {f"field{i}": name for i, name in enumerate(names)}
    return msgspec.defstruct("Row", list(fields), rename=fields, gc=False)
