"""A file's rows as input records for a broker, or as what a worker would decode from those.

Each record is a JSON object, so that a worker with other features cannot mistake one column for
another. Its event time goes in a header and not in its timestamp: a broker deletes records by their
timestamps, refuses those far ahead of its clock, and takes none from before 1970.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from covstream.clock import now_ms
from covstream.decode.incoming import EVENT_TIME
from covstream.decode.layout import RECORD_KEY
from covstream.decode.remedies import escaped
from covstream.decode.where import Where
from covstream.files.chunk import Chunk, Labels
from covstream.files.json_writer import Texts, json_objects
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.columns import RecordColumns
from covstream.records.messages import (
    CONTENT_TYPE,
    JSON,
    Cells,
    Decoded,
    Readings,
    name_bytes,
    stream_name,
)
from covstream.settings import Settings

_VALUES_AT_ONCE = 1 << 16


def decoded(chunk: Chunk, settings: Settings) -> Decoded:
    """The chunk's rows must be C-contiguous."""
    if chunk.series:
        chunk = chunk.take(~np.isnan(chunk.rows[:, 0]))
    keys = _strings(chunk.streams)
    times, zeros = _event_times(chunk), np.zeros(len(chunk.rows), np.int64)
    discovers = not settings.features
    if chunk.series:
        numbers = {name_bytes(name): k for k, name in enumerate(settings.features)}
        features = (chunk.series.in_use() if discovers else chunk.series).numbered(numbers)
        readings = Readings(keys, features, chunk.rows[:, 0], times, zeros, zeros)
        batch = Decoded.of_readings(readings, len(settings.features))
        return _with_names(batch, Cells.of(batch.rows), list(numbers)) if discovers else batch
    if not discovers:
        return Decoded(keys, zeros + 1, times, zeros, zeros, chunk.rows)
    present = np.flatnonzero(~np.isnan(chunk.rows).all(axis=0))
    names = [name_bytes(chunk.features[k]) for k in present]
    batch = Decoded(keys, zeros + 1, times, zeros, zeros, np.empty((len(keys), 0)))
    return _with_names(batch, Cells.of(chunk.rows[:, present]), names)


def _with_names(batch: Decoded, cells: Cells, names: list[bytes]) -> Decoded:
    batch.cells, batch.names = cells, Strings.of(names)
    return batch


def records(
    chunk: Chunk, settings: Settings, twins: Mapping[str, str] | None = None
) -> Iterator[RecordColumns]:
    """A record for each row or reading, in small lots.

    `twins` gives some fields a second name, under which they are written too.
    """
    if settings.series_field and not chunk.series:
        chunk = _as_readings(chunk)
    size = max(1, _VALUES_AT_ONCE // (chunk.rows.shape[1] + 4))
    for start in range(0, len(chunk.rows), size):
        part = chunk.take(slice(start, start + size))
        fields = _fields(part, settings)
        for name, twin in (twins or {}).items():
            if name in fields:
                fields.setdefault(twin, fields[name])
        headers = {CONTENT_TYPE: Strings.of([JSON.encode()])[np.zeros(len(part.rows), np.int64)]}
        if part.event_times is not None:
            headers[EVENT_TIME] = Strings.of([b"%d" % ms for ms in part.event_times.tolist()])
        keys = part.series if part.series and settings.series_field == RECORD_KEY else part.streams
        yield RecordColumns(_strings(keys), json_objects(part.rows, fields), headers)


def _strings(labels: Labels) -> Strings:
    return Strings.of(labels.names)[np.ascontiguousarray(labels.codes)]


def _event_times(chunk: Chunk) -> Ints:
    if chunk.event_times is None:
        return np.full(len(chunk.rows), now_ms())
    return np.ascontiguousarray(chunk.event_times)


def _as_readings(chunk: Chunk) -> Chunk:
    rows, features = np.nonzero(~np.isnan(chunk.rows))
    series = Labels(list(map(name_bytes, chunk.features)), features)
    return chunk.take(rows)._replace(rows=chunk.rows[rows, features][:, None], series=series)


def _fields(chunk: Chunk, settings: Settings) -> dict[str, int | Texts]:
    fields: dict[str, int | Texts] = {}
    if settings.time_field:
        times, codes = np.unique(_event_times(chunk), return_inverse=True)
        moments = np.datetime_as_string(times.astype("datetime64[ms]")).tolist()
        fields[settings.time_field] = Texts([f"{moment}+00:00" for moment in moments], codes)
    # A worker with the same WHERE must find that these rows meet it, as they do.
    for condition in Where(settings.where).conditions:
        if condition.wanted and not condition.field.startswith("@"):
            fields[condition.field] = Texts([min(condition.wanted)], np.zeros_like(chunk.lines))
    names = [settings.value_field] if chunk.series else list(chunk.features)
    if settings.feature_prefix and not chunk.series:
        names = [f"{settings.feature_prefix}/{escaped(name)}" for name in names]
    fields.update({name: k for k, name in enumerate(names)})
    for field, labels in (settings.key_field, chunk.streams), (settings.series_field, chunk.series):
        if field and labels and field != RECORD_KEY:
            fields[field] = Texts(list(map(stream_name, labels.names)), labels.codes)
    return fields
