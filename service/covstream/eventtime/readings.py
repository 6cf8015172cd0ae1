"""Readings as they travel: in a piece for each stream and tick, and reduced if they are many."""

from typing import NamedTuple

import numpy as np

from covstream.eventtime.calendar import Calendar, number_at
from covstream.kernels.arrays import by_stream
from covstream.kernels.jit import Floats, Ints, Records, inner, kernel
from covstream.records.pieces import PIECE, READINGS, Pieces
from covstream.records.watermarks import TICK
from covstream.stats.selection import Selection

READING = np.dtype(
    [("time", "<i8"), ("value", "<f8"), ("source", "<u4"), ("feature", "<u2"), ("count", "<u2")]
)
"""`source` ranks the input partition. `count` is 1, plus the readings that this one replaced."""
WORDS = READING.itemsize // 8
"""How many of a piece's values the bytes of one reading take."""
# A few readings travel as they are, so that each keeps its value should it turn out late.
_MOST_UNREDUCED = 32
_MOST_IN_A_PIECE = 30_000
_MOST_REPLACED = 2**16 - 1


class ReadingColumns(NamedTuple):
    """Readings in the order in which they were read."""

    streams: Ints
    features: Ints
    values: Floats
    event_times: Ints
    timestamps: Ints
    sources: Ints


class Readings(NamedTuple):
    """Each reading's slot, and its READING."""

    slots: Ints
    readings: Records


@inner
def replaces(time: int, source: int, earlier_time: int, earlier_source: int) -> bool:
    """Whether a reading stands in place of one that was read before it."""
    return time > earlier_time or (time == earlier_time and source >= earlier_source)


@kernel
def _pack(
    given: ReadingColumns,
    order: Ints,
    starts: Ints,
    calendar: Calendar,
    last: Ints,
    headers: Records,
    out: Records,
) -> tuple[int, int]:
    """Returns how many pieces and readings it wrote. `last` is each feature's newest in `out`."""
    pieces = used = first = tick = 0
    for stream in range(len(starts) - 1):
        for at in range(starts[stream], starts[stream + 1]):
            i = order[at]
            time, feature, source = given.event_times[i], given.features[i], given.sources[i]
            if (
                at == starts[stream]
                or given.timestamps[i] // TICK != tick
                or used - first == _MOST_IN_A_PIECE
            ):
                headers[pieces]["stream"], headers[pieces]["latest"] = stream, time
                headers[pieces]["timestamp"] = given.timestamps[i]
                pieces, first, tick = pieces + 1, used, given.timestamps[i] // TICK
            reading = out[max(last[feature], 0)]
            if (
                used - first >= _MOST_UNREDUCED
                and last[feature] >= first
                and number_at(calendar, reading["time"]) == number_at(calendar, time)
                and reading["count"] < _MOST_REPLACED
            ):
                reading["count"] += 1
                if not replaces(time, source, reading["time"], reading["source"]):
                    continue
            else:
                reading, last[feature] = out[used], used
                reading["feature"], reading["count"] = feature, 1
                used += 1
            reading["time"], reading["value"], reading["source"] = time, given.values[i], source
            header = headers[pieces - 1]
            header["size"], header["latest"] = WORDS * (used - first), max(header["latest"], time)
    return pieces, used


def pack_readings(given: ReadingColumns, stream_count: int, p: int, calendar: Calendar) -> Pieces:
    """Pieces in the order of the streams' numbers. They give the same rows as the readings."""
    order, starts = by_stream(given.streams, stream_count)
    headers, out = np.zeros(len(order), PIECE), np.empty(len(order), READING)
    count, used = _pack(given, order, starts, calendar, np.full(p, -1), headers, out)
    headers = headers[:count].copy()
    headers["kind"], headers["count"] = READINGS, headers["size"] // WORDS
    headers["oldest"] = headers["timestamp"]
    return Pieces(headers, out[:used].view(np.float64).copy())


def unpack_readings(pieces: Pieces) -> Readings:
    streams = np.repeat(pieces.headers["stream"], pieces.headers["size"] // WORDS)
    return Readings(streams, pieces.values.view(READING))


def select_readings(values: Floats, selection: Selection) -> Floats:
    """A piece's readings of the features that are kept, under their new numbers."""
    readings: Records = values.view(READING)
    readings = readings[selection.numbers[readings["feature"]] >= 0]
    readings["feature"] = selection.numbers[readings["feature"]]
    return np.frombuffer(readings)
