"""Turns what the merge step cannot use back into records, for the dead-letter topic."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import orjson

from covstream.decode.times import iso_time
from covstream.kernels.jit import Ints
from covstream.records.delta import Delta, Section
from covstream.records.messages import F64, JSON, SUMMARY
from covstream.records.summaries import encode_summary
from covstream.state import pieces
from covstream.state.readings import unpack_readings
from covstream.state.sampler import Late
from covstream.steps.slots import Slots

_MOST_LATE_LETTERS = 1000  # at one time, or a flood of them would never commit


class Refused(NamedTuple):
    """A record in place of input that is no longer at hand."""

    key: bytes
    event_time: int
    content_type: str
    value: bytes


def pieces_as_input(delta: Delta, chosen: Ints, p: int) -> Iterator[Refused]:
    """Records that add up to these pieces."""
    headers, values = delta.pieces
    ends = np.cumsum(headers["size"])
    for i, key in zip(chosen.tolist(), delta.keys[chosen].tolist(), strict=True):
        piece = values[ends[i] - headers[i]["size"] : ends[i]]
        if headers[i]["kind"] == pieces.ROWS:
            times, rows = np.split(piece, [headers[i]["count"]])
            starts = np.flatnonzero(np.diff(times, prepend=np.nan))
            for start, run in zip(starts, np.split(rows, starts[1:] * p), strict=True):
                yield Refused(key, int(times[start]), F64, run.astype("<f8").tobytes())
        elif headers[i]["kind"] == pieces.SUMMARY:
            yield Refused(key, int(piece[1]), SUMMARY, encode_summary(piece[2:], p))


def readings_as_input(section: Section, chosen: Ints, p: int) -> Iterator[Refused]:
    """Packed rows that give these parcels' readings again, whatever the input's own layout is."""
    parcels, keys = section.parcels.select(chosen), section.keys[chosen].tolist()
    parcels.headers["stream"] = np.arange(len(keys))
    for i, reading in zip(*unpack_readings(parcels), strict=True):
        row = np.full(p, np.nan, "<f8")
        row[reading["feature"]] = reading["value"]
        yield Refused(keys[i], int(reading["time"]), F64, row.tobytes())


def late_readings(late: Late, slots: Slots, features: Sequence[str]) -> Iterator[Refused]:
    """JSON for people to read: an object for each reading, or arrays of them in a flood."""
    streams: dict[int, list[tuple[int, dict[str, object]]]] = defaultdict(list)
    columns = late.readings[["time", "value", "feature", "count"]].tolist()
    for slot, (time, value, feature, count) in zip(late.slots.tolist(), columns, strict=True):
        reading = {"series": features[feature], "time": iso_time(time), "value": value}
        streams[slot].append((time, reading | ({"replaces": count - 1} if count > 1 else {})))
    together = _MOST_LATE_LETTERS if len(columns) > _MOST_LATE_LETTERS else 1
    for slot, own in streams.items():
        for at in range(0, len(own), together):
            times, objects = zip(*own[at : at + together], strict=True)
            text = orjson.dumps(objects if together > 1 else objects[0])
            yield Refused(slots.key(slot), times[0], JSON, text)
