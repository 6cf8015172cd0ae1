"""Turns what the merge step cannot use back into records, for the dead-letter topic."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import orjson

from covstream.decode.times import iso_time
from covstream.kernels.jit import Floats, Records
from covstream.records.messages import F64, JSON, SUMMARY
from covstream.records.summaries import encode_summary
from covstream.settings import Settings
from covstream.state import pieces


class Refused(NamedTuple):
    """A record in place of input that is no longer at hand."""

    event_time: int
    content_type: str
    value: bytes


def piece_as_input(kind: int, values: Floats, p: int) -> Iterator[Refused]:
    """Records that add up to the piece."""
    if kind == pieces.ROWS:
        times, rows = np.split(values, [len(values) // (p + 1)])
        starts = np.flatnonzero(np.diff(times, prepend=np.nan))
        for start, run in zip(starts, np.split(rows, starts[1:] * p), strict=True):
            yield Refused(int(times[start]), F64, run.astype("<f8").tobytes())
    elif kind == pieces.SUMMARY:
        yield Refused(int(values[1]), SUMMARY, encode_summary(values[2:], p))


def readings_as_input(readings: Records, p: int) -> Iterator[Refused]:
    """Packed rows that give these readings again, whatever the input's own layout is."""
    for time, value, feature in readings[["time", "value", "feature"]].tolist():
        row = np.full(p, np.nan, "<f8")
        row[feature] = value
        yield Refused(time, F64, row.tobytes())


def late_readings(readings: Records, settings: Settings, together: int) -> Iterator[Refused]:
    """JSON for people to read: an object for each reading, or arrays of up to `together`."""
    columns = readings[["time", "value", "feature", "count"]].tolist()
    objects = [
        {"series": settings.features[feature], "time": iso_time(time), "value": value}
        | ({"replaces": count - 1} if count > 1 else {})
        for time, value, feature, count in columns
    ]
    for at in range(0, len(objects), together):
        value = orjson.dumps(objects[at] if together == 1 else objects[at : at + together])
        yield Refused(int(readings["time"][at]), JSON, value)
