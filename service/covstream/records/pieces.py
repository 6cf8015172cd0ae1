"""Pieces: the form in which a stream's input travels from the accumulate step to the estimators.

A piece is a header and some float64 values:

| kind     | `count`          | values                                                           |
|----------|------------------|------------------------------------------------------------------|
| ROWS     | rows             | each row's event time, then the rows, with NaN for a gap         |
| SUMMARY  | input rows in it | the least and greatest event time, a summary, and any digests    |
| SKIPPED  | incomplete rows  | how often each feature was missing; only in format versions 1, 2 |
| READINGS | readings         | the bytes of the readings, which SAMPLE is to make rows from     |

A summary has NaN for the anchor of a feature that its rows did not have.

In a record, pieces are their number and that of their values (u32), the values, some of the fields
of their headers, and the key of each one's stream (MessagePack).
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from covstream.kernels.arrays import gather, joined
from covstream.kernels.jit import Floats, Ints, Records, inner
from covstream.kernels.strings import Strings
from covstream.records.envelope import Content, Unpacker

NEVER = -(2**52)
"""A time before all others. Its negative is after all others."""
ROWS, SUMMARY, SKIPPED, READINGS = range(4)
Features = tuple[str, ...]
"""The names of some features, in the order of their columns."""
PIECE = np.dtype(
    [
        ("stream", "i8"),
        ("kind", "i8"),
        ("count", "i8"),
        ("size", "i8"),  # how many values it has
        ("features", "i8"),  # which of its delta's lists of features it has
        ("oldest", "i8"),  # the least and the greatest timestamp of the records behind it
        ("timestamp", "i8"),
        ("latest", "i8"),  # the greatest event time
    ]
)


class Pieces(NamedTuple):
    """A PIECE for each, and their values end to end."""

    headers: Records
    values: Floats

    @staticmethod
    def none() -> "Pieces":
        return Pieces(np.empty(0, PIECE), np.empty(0))

    @staticmethod
    def of(headers: Records, values: Sequence[Floats]) -> "Pieces":
        """These headers, each with its own values, whose number becomes its `size`."""
        headers = headers.copy()
        headers["size"] = list(map(len, values))
        return Pieces(headers, np.concatenate([np.empty(0), *values]))

    @staticmethod
    def joined(parts: Sequence["Pieces"]) -> "Pieces":
        return Pieces(*map(joined, zip(*parts, strict=True)))

    def starts(self) -> Ints:
        """Where each piece's values begin."""
        starts: Ints = np.cumsum(self.headers["size"]) - self.headers["size"]
        return starts

    def each(self) -> Iterator[tuple[np.void, Floats]]:
        """Each piece's header and values."""
        for header, start in zip(self.headers, self.starts().tolist(), strict=True):
            yield header, self.values[start : start + header["size"]]

    def select(self, chosen: Ints) -> "Pieces":
        """A copy of these pieces, in this order."""
        headers = self.headers.take(chosen)
        return Pieces(headers, gather(self.values, self.starts()[chosen], headers["size"].copy()))


def write_pieces(keys: Strings, pieces: Pieces, stored: np.dtype[np.void]) -> Content:
    """`stored` has the fields of the headers that are kept."""
    headers, values = pieces
    counts = np.array([len(headers), len(values)], "<u4").tobytes()
    kept = headers[list(stored.names or ())].astype(stored)
    return counts, values.astype("<f8", copy=False).data, kept.tobytes(), keys.pack()


def read_pieces(content: bytes | memoryview, stored: np.dtype[np.void]) -> tuple[Strings, Pieces]:
    """Raises ValueError."""
    section = Unpacker(content)
    count, value_count = section.take("<u4", 2).tolist()
    values, headers = section.take("<f8", value_count).astype(np.float64), np.zeros(count, PIECE)
    headers[list(stored.names or ())] = section.take(stored, count)
    return Strings.unpack(bytearray(section.rest()), count), Pieces(headers, values)


@inner
def gaps(row: Floats) -> int:
    """How many features a row lacks, or the anchors of a summary do."""
    count = 0
    for k in range(len(row)):
        count += math.isnan(row[np.uint64(k)])
    return count


@inner
def run_end(rows: Floats, start: int, most_gaps: int) -> int:
    """The first row from `start` on that has more gaps than this, or the number of rows."""
    while start < len(rows) and gaps(rows[start]) <= most_gaps:
        start += 1
    return start
