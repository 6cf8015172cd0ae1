"""Readings as they travel: in a parcel for each stream and tick, and reduced if they are many."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, inner, kernel
from covstream.state.parcels import PARCEL, TICK, Parcels, by_stream
from covstream.state.selection import Selection

READING = np.dtype(
    [("time", "<i8"), ("value", "<f8"), ("source", "<u4"), ("feature", "<u2"), ("count", "<u2")]
)
"""`source` ranks the input partition. `count` is 1, plus the readings that this one replaced."""
WORDS = READING.itemsize // 8
"""How many of a parcel's values the bytes of one reading take."""
# A few readings travel as they are, so that each keeps its value should it turn out late.
_MOST_UNREDUCED = 32
_MOST_IN_A_PARCEL = 30_000
_MOST_REPLACED = 2**16 - 1


class ReadingColumns(NamedTuple):
    """Readings in the order in which they were read."""

    streams: Ints
    features: Ints
    values: Floats
    event_times: Ints
    timestamps: Ints
    sources: Ints


@inner
def replaces(time: int, source: int, earlier_time: int, earlier_source: int) -> bool:
    """Whether a reading stands in place of one that was read before it."""
    return time > earlier_time or (time == earlier_time and source >= earlier_source)


@kernel
def _pack(
    given: ReadingColumns,
    order: Ints,
    starts: Ints,
    interval: int,
    last: Ints,
    headers: Records,
    out: Records,
) -> tuple[int, int]:
    """Returns how many parcels and readings it wrote. `last` is each feature's newest in `out`."""
    parcels = used = first = tick = 0
    for stream in range(len(starts) - 1):
        for at in range(starts[stream], starts[stream + 1]):
            i = order[at]
            time, feature, source = given.event_times[i], given.features[i], given.sources[i]
            if (
                at == starts[stream]
                or given.timestamps[i] // TICK != tick
                or used - first == _MOST_IN_A_PARCEL
            ):
                headers[parcels]["stream"], headers[parcels]["latest"] = stream, time
                headers[parcels]["timestamp"] = given.timestamps[i]
                parcels, first, tick = parcels + 1, used, given.timestamps[i] // TICK
            reading = out[max(last[feature], 0)]
            if (
                used - first >= _MOST_UNREDUCED
                and last[feature] >= first
                and reading["time"] // interval == time // interval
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
            header = headers[parcels - 1]
            header["size"], header["latest"] = WORDS * (used - first), max(header["latest"], time)
    return parcels, used


def pack_readings(given: ReadingColumns, stream_count: int, p: int, interval: int) -> Parcels:
    """Parcels in the order of the streams' numbers. They give the same rows as the readings."""
    order, starts = by_stream(given.streams, stream_count)
    headers, out = np.empty(len(order), PARCEL), np.empty(len(order), READING)
    parcels, used = _pack(given, order, starts, interval, np.full(p, -1), headers, out)
    return Parcels(headers[:parcels].copy(), out[:used].view(np.float64).copy())


def unpack_readings(parcels: Parcels) -> tuple[Ints, Records]:
    """Each reading's stream, and the readings."""
    streams = np.repeat(parcels.headers["stream"], parcels.headers["size"] // WORDS)
    return streams, parcels.values.view(READING)


def narrow_readings(parcel: Floats, kept: Selection) -> Floats:
    """A parcel's readings of the `kept` features."""
    numbers = np.full(kept.p, -1)
    numbers[kept.features] = np.arange(len(kept.features))
    readings: Records = parcel.view(READING)
    readings = readings[numbers[readings["feature"]] >= 0]
    readings["feature"] = numbers[readings["feature"]]
    return np.frombuffer(readings)
