"""Records as the steps see them, free of any Kafka client type."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import NDArray

if TYPE_CHECKING:
    from covstream.kernels.strings import Strings
    from covstream.records.headers import HeaderTable

Headers = Sequence[tuple[str, bytes | None]]

CONTENT_TYPE = "content-type"
JSON = "application/json"
F64 = "application/vnd.covstream.f64"
SUMMARY = "application/vnd.covstream.summary+json"

MAX_KEY_BYTES = 1024
MAX_NAME_BYTES = 256
"""The longest name of a discovered feature."""
MAX_CHUNK_BYTES = 900_000
"""The most that one delta, checkpoint or dead-letter record holds: under Kafka's default limit."""
DRIFT_LEVEL = 0.05
"""A `drift_p_value` of this or less is a flag."""


class Reason(StrEnum):
    """Why a record was dead-lettered: its `reason` header, and the metric's label."""

    UNPARSEABLE = "unparseable"
    WRONG_LENGTH = "wrong_length"
    NO_FEATURES = "no_features"
    NO_STREAM_ID = "no_stream_id"
    NOT_A_NUMBER = "not_a_number"
    OUT_OF_RANGE = "out_of_range"
    BAD_TIME = "bad_time"
    FUTURE_TIME = "future_time"
    LATE = "late"
    BAD_SUMMARY = "bad_summary"
    FRAMED = "framed"
    TOO_LARGE = "too_large"
    TOO_DEEP = "too_deep"
    TOO_MANY_STREAMS = "too_many_streams"


class Rejection(NamedTuple):
    """Record `position` of a batch cannot be used."""

    position: int
    reason: Reason
    detail: str


class Outgoing(NamedTuple):
    """A record to produce. Partition -1 leaves it to the partitioner; timestamp 0 is now."""

    topic: str
    key: bytes | None
    value: bytes | None
    partition: int = -1
    headers: Headers | None = None
    timestamp: int = 0


@dataclass(slots=True)
class Batch:
    """Input records, column by column. Timestamps are epoch ms, negative where there is none.

    A worker gives buffers. The decoder makes the same of any list that it is given instead.
    """

    keys: "Strings | Sequence[bytes | None]"
    values: "Strings | Sequence[bytes | None]"
    timestamps: NDArray[np.int64]
    headers: "HeaderTable | Sequence[Headers | None]"
    topics: "Strings | Sequence[bytes | None] | None" = None
    """Needed only where a setting names `@topic`."""


class SiteSummary(NamedTuple):
    """A summary computed elsewhere, packed as `covstream.stats.summary` lays it out."""

    key: bytes
    packed: NDArray[np.float64]
    event_time: int
    timestamp: int


class Readings(NamedTuple):
    """One entry for each reading, in record order. `features` index the names; no NaN."""

    keys: "Strings"
    features: NDArray[np.int64]
    values: NDArray[np.float64]
    event_times: NDArray[np.int64]
    timestamps: NDArray[np.int64]
    positions: NDArray[np.int64]

    @staticmethod
    def none() -> "Readings":
        from covstream.kernels.strings import Strings  # only here, as the client loads no Numba

        none = np.empty(0, np.int64)
        return Readings(Strings.none(), none, np.empty(0), none, none, none)


class Cells(NamedTuple):
    """Sparse rows: row i has the next `sizes[i]` cells, in any order, and no feature twice.

    >>> cells = Cells.of(np.array([[1.0, np.nan], [3.0, 4.0]]))
    >>> cells.sizes.tolist(), cells.features.tolist(), cells.dense(2).tolist()
    ([1, 2], [0, 0, 1], [[1.0, nan], [3.0, 4.0]])
    """

    sizes: NDArray[np.int64]
    features: NDArray[np.int64]
    values: NDArray[np.float64]

    @staticmethod
    def of(rows: NDArray[np.float64]) -> "Cells":
        """A cell for each value that is not NaN."""
        present = ~np.isnan(rows)
        features = np.broadcast_to(np.arange(rows.shape[1]), rows.shape)[present]
        return Cells(np.count_nonzero(present, axis=1), features, rows[present])

    def row_numbers(self) -> NDArray[np.int64]:
        """The row of each cell."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def dense(self, p: int) -> NDArray[np.float64]:
        """The rows, with NaN where they have no cell."""
        rows = np.full((len(self.sizes), p), np.nan)
        rows[self.row_numbers(), self.features] = self.values
        return rows


@dataclass(slots=True)
class Decoded:
    """What a batch holds, in record order.

    Rows come in runs: run i is the next `counts[i]` (at least 1) rows of `rows`, all of stream
    `keys[i]`, with one event time and one record timestamp, from the record at `positions[i]`.
    A missing feature is NaN; every other value is within LARGEST_VALUE. A rejected record adds
    nothing but its rejection.

    Where features are discovered, `rows` has no columns. Its values are in `cells`, which have no
    NaN, and so take no more room than the input did, however many names it has.
    """

    keys: "Strings"
    counts: NDArray[np.int64]
    event_times: NDArray[np.int64]
    timestamps: NDArray[np.int64]
    positions: NDArray[np.int64]
    rows: NDArray[np.float64]
    readings: Readings = field(default_factory=Readings.none)
    other_series: int = 0
    """How many readings were of series that are not features."""
    empty_readings: int = 0
    """How many readings of features had a missing value."""
    summaries: list[SiteSummary] = field(default_factory=list)
    rejections: list[Rejection] = field(default_factory=list)
    tombstones: int = 0
    value_bytes: int = 0
    unmatched: int = 0
    """How many rows and readings WHERE passed over."""
    other_messages: int = 0
    """How many messages held no row or reading, as a heartbeat does."""
    names: "Strings | None" = None
    """The features that were discovered in this batch; None where the settings list them."""
    cells: Cells | None = None

    @staticmethod
    def of_readings(readings: Readings, p: int) -> "Decoded":
        """These readings of p features, and no rows."""
        none = np.empty(0, np.int64)
        return Decoded(readings.keys[:0], none, none, none, none, np.empty((0, p)), readings)


def name_bytes(name: str) -> bytes:
    """A name as UTF-8, whatever the locale, with any bytes that did not decode as they were."""
    return name.encode(errors="surrogateescape")


def stream_name(key: bytes) -> str:
    r"""A key as snapshots name it.

    >>> stream_name(b"EWR"), stream_name(b"\xff1")
    ('EWR', '\\xff1')
    """
    return key.decode("utf-8", "backslashreplace")


def stream_keys(name: str) -> list[bytes]:
    r"""The keys that a name may stand for.

    >>> stream_keys("EWR"), stream_keys("\\xff1")
    ([b'EWR'], [b'\\xff1', b'\xff1'])
    """
    literal = name_bytes(name)
    unescaped = re.sub(rb"\\x([89a-f][0-9a-f])", lambda m: bytes([int(m[1], 16)]), literal)
    return list(dict.fromkeys([literal, unescaped]))


class TryLater(Exception):
    """A batch cannot be decoded just now, through no fault of its own."""
