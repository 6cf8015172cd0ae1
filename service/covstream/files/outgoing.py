"""A file's rows as input records, the same ones for a broker and for `compute`.

Each is a JSON object, so that a worker with other features cannot mistake one column for another.
Its event time goes in a header and not in its timestamp: a broker deletes records by their
timestamps, refuses those far ahead of its clock, and takes none from before 1970.
"""

import time
from typing import Any

import msgspec
import numpy as np

from covstream.decode.decoder import EVENT_TIME
from covstream.decode.json_values import as_object, field_path
from covstream.decode.times import iso_time
from covstream.files.source import Chunk
from covstream.records.messages import CONTENT_TYPE, JSON, Batch, Headers, Outgoing, stream_name
from covstream.settings import Settings

_IS_JSON = (CONTENT_TYPE, JSON.encode())


def records(chunk: Chunk, settings: Settings) -> list[Outgoing]:
    """One record a row, for the first input topic."""
    topic = settings.input_topics[0]
    parts = zip(chunk.keys, _values(chunk, settings), _headers(chunk), strict=True)
    return [Outgoing(topic, key, value, headers=headers) for key, value, headers in parts]


def batch(chunk: Chunk, settings: Settings) -> Batch:
    """What a worker would read if the chunk's records were produced now."""
    timestamps = np.full(len(chunk.keys), time.time_ns() // 10**6)
    return Batch([*chunk.keys], [*_values(chunk, settings)], timestamps, [*_headers(chunk)])


def _headers(chunk: Chunk) -> list[Headers | None]:
    if chunk.event_times is None:
        return [[_IS_JSON]] * len(chunk.keys)
    return [[_IS_JSON, (EVENT_TIME, b"%d" % ms)] for ms in chunk.event_times]


def _values(chunk: Chunk, settings: Settings) -> list[bytes]:
    fields: dict[str, list[Any]] = {}
    if settings.time_field:
        times = chunk.event_times or [time.time_ns() // 10**6] * len(chunk.keys)
        fields[settings.time_field] = list(map(iso_time, times))
    fields.update(zip(settings.features, chunk.rows.T.tolist(), strict=True))
    if settings.key_field:
        fields[settings.key_field] = list(map(stream_name, chunk.keys))
    rows = zip(*fields.values(), strict=True)
    if any(name.startswith("/") for name in fields):
        paths = [field_path(name) for name in fields]
        return [msgspec.json.encode(as_object(paths, row)) for row in rows]
    return [msgspec.json.encode(dict(zip(fields, row, strict=True))) for row in rows]
