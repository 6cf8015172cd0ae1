"""Turns what the merge step cannot use back into records, for the dead-letter topic."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from covstream.decode.times.parser import iso_time
from covstream.eventtime.readings import READING
from covstream.kernels.jit import Floats, Ints, Records
from covstream.records import messages
from covstream.records.delta import Delta
from covstream.records.messages import F64, JSON
from covstream.records.pieces import READINGS, ROWS, SUMMARY, Features
from covstream.records.summaries import encode_summary
from covstream.stats.summary import summary_size

_MOST_LATE_LETTERS = 1000  # at one time, or a flood of them would never commit


class Refused(NamedTuple):
    """A record in place of input that is no longer at hand."""

    key: bytes
    event_time: int
    content_type: str
    value: bytes


def pieces_as_input(delta: Delta, chosen: Ints, listed: Features) -> Iterator[Refused]:
    """Records that add up to these pieces, whatever the input's own layout is.

    Rows of the `listed` features are packed, and any others are JSON, which can name theirs.
    """
    pieces = delta.pieces.select(chosen).each()
    for key, (header, values) in zip(delta.keys[chosen].tolist(), pieces, strict=True):
        features = delta.features[header["features"]]
        p, is_listed = len(features), features == listed
        if header["kind"] == SUMMARY:
            summary = encode_summary(values[2 : 2 + summary_size(p)], p)
            if not is_listed:
                summary = orjson.dumps({"features": features, **orjson.loads(summary)})
            yield Refused(key, int(values[1]), messages.SUMMARY, summary)
            continue
        for time, rows in _rows_by_time(header, values, p):
            if is_listed:
                yield Refused(key, time, F64, rows.astype("<f8").tobytes())
                continue
            for row in rows.tolist():
                cells = zip(features, row, strict=True)
                named = {name: value for name, value in cells if not math.isnan(value)}
                yield Refused(key, time, JSON, orjson.dumps(named))


def _rows_by_time(header: np.void, values: Floats, p: int) -> Iterator[tuple[int, Floats]]:
    if header["kind"] == ROWS:
        times, rows = np.split(values, [header["count"]])
        starts = np.flatnonzero(np.diff(times, prepend=np.nan))
        runs = np.split(rows.reshape(len(times), p), starts[1:])
        yield from zip(map(int, times[starts]), runs, strict=True)
    for reading in values.view(READING) if header["kind"] == READINGS else ():
        row = np.full((1, p), np.nan)
        row[0, reading["feature"]] = reading["value"]
        yield int(reading["time"]), row


def refused_readings(
    slots: Ints, readings: Records, keys: Sequence[bytes], features: Sequence[Features]
) -> Iterator[Refused]:
    """JSON for people to read: an object for each reading, or arrays of them in a flood."""
    streams: dict[int, list[tuple[int, dict[str, object]]]] = defaultdict(list)
    columns = readings[["time", "value", "feature", "count"]].tolist()
    for slot, (time, value, feature, count) in zip(slots.tolist(), columns, strict=True):
        reading = {"series": features[slot][feature], "time": iso_time(time), "value": value}
        streams[slot].append((time, reading | ({"replaces": count - 1} if count > 1 else {})))
    together = _MOST_LATE_LETTERS if len(columns) > _MOST_LATE_LETTERS else 1
    for slot, own in streams.items():
        for at in range(0, len(own), together):
            times, objects = zip(*own[at : at + together], strict=True)
            text = orjson.dumps(objects if together > 1 else objects[0])
            yield Refused(keys[slot], times[0], JSON, text)
