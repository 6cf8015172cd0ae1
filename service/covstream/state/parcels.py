"""What a stream's optional parts are given: rows grouped by stream, and parcels made from them."""

from typing import NamedTuple

import numpy as np

from covstream.kernels.jit import Floats, Ints, Records, kernel

TICK = 250
"""Records whose timestamps lie in one tick of this many ms count as having come together."""
PARCEL = np.dtype([("stream", "i8"), ("size", "i8"), ("timestamp", "i8"), ("latest", "i8")])
"""Whose it is, how many values it has, and its greatest record timestamp and event time."""


class Parcels(NamedTuple):
    """A PARCEL for each, and their values end to end. Only their maker knows what those mean."""

    headers: Records
    values: Floats

    @staticmethod
    def none() -> "Parcels":
        return Parcels(np.empty(0, PARCEL), np.empty(0))

    def select(self, chosen: Ints) -> "Parcels":
        """A copy of these parcels, in this order."""
        sizes = self.headers["size"]
        starts = np.cumsum(sizes) - sizes
        return Parcels(
            self.headers.take(chosen), gather(self.values, starts[chosen], sizes[chosen])
        )


class Rows(NamedTuple):
    """Rows, with NaN for a missing feature, and each one's event time and record timestamp.

    Those of stream s are `order[starts[s] : starts[s + 1]]`, as they came. There may be none.
    """

    values: Floats
    event_times: Ints
    timestamps: Ints
    order: Ints
    starts: Ints


@kernel
def by_stream(streams: Ints, stream_count: int) -> tuple[Ints, Ints]:
    """Counting sort: the stable order by stream, and where each stream starts in it."""
    starts = np.zeros(stream_count + 1, dtype=np.int64)
    for stream in streams:
        starts[stream + 1] += 1
    for stream in range(stream_count):
        starts[stream + 1] += starts[stream]
    filled, order = starts.copy(), np.empty(len(streams), dtype=np.int64)
    for i in range(len(streams)):
        order[filled[streams[i]]] = i
        filled[streams[i]] += 1
    return order, starts


@kernel
def gather(values: Floats, starts: Ints, sizes: Ints) -> Floats:
    """These stretches of the values, end to end."""
    gathered, at = np.empty(sizes.sum()), 0
    for i in range(len(starts)):
        for j in range(starts[i], starts[i] + sizes[i]):
            gathered[at] = values[j]
            at += 1
    return gathered
