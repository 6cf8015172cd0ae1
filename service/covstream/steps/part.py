"""An optional part of every stream's state, such as a decayed estimate."""

from abc import ABC, abstractmethod
from collections import Counter
from typing import Any

import numpy as np

from covstream.kernels.jit import Floats, Ints
from covstream.records.messages import SiteSummary
from covstream.state.parcels import Parcels, Rows
from covstream.state.selection import Selection

MOST_VALUES = 100_000
"""Of a parcel, so that it fits in a record."""


class Part(ABC):
    """Accumulate reduces rows to parcels with one instance, and merge adds them to another.

    With SAMPLE, rows are made in the merge step, which then does both. A part starts empty for a
    stream whose checkpoint lacks it, and again whenever that stream's rows come without it. So it
    can be turned on at any time, and never silently has a gap.
    """

    name: str
    """Of its section in deltas and checkpoints. It holds any setting that changes their meaning."""
    waits = False
    """Whether it closes periods of event time. Its parcels then reach `add` in the order in which
    their records came, and none may span two periods, or two ticks of record timestamps."""

    @abstractmethod
    def reduce(self, rows: Rows) -> Parcels:
        """Parcels of at most MOST_VALUES, in the order of the streams' numbers. Stateless."""

    @abstractmethod
    def reduce_summaries(self, streams: Ints, summaries: list[SiteSummary]) -> Parcels:
        """Parcels for site summaries of these streams, in the same order. Stateless."""

    @property
    @abstractmethod
    def nbytes(self) -> int:
        """The memory in use."""

    @abstractmethod
    def stream_bytes(self, grace: int) -> int:
        """The memory that a full-grown stream takes."""

    @abstractmethod
    def resize(self, slots: int) -> None:
        """Make room for this many slots. Each is cleared before it is used."""

    @abstractmethod
    def clear(self, slot: int) -> None:
        """Make a slot that of a stream with no rows."""

    @abstractmethod
    def add(self, parcels: Parcels, settled: Ints) -> None:
        """Take in parcels whose `stream` is a slot.

        For a part that waits, the periods of parcel i's stream that end by `settled[i]` close
        first. It is NEVER where nothing is to close.
        """

    def settle(self, settled: Ints) -> Ints:
        """Close the periods of each slot that end by `settled[slot]`; returns the changed slots.

        After a silence that time lies far ahead, so close only periods that have been opened.
        """
        return np.empty(0, np.int64)

    def narrow(self, parcel: Floats, kept: Selection) -> Floats:
        """For a part that waits: a parcel's values, with only the `kept` features."""
        raise NotImplementedError

    def take_counts(self) -> Counter[str]:
        """What a part that waits has counted for the metrics since the last call."""
        return Counter()

    @abstractmethod
    def save(self, slot: int, kept: Selection | None = None) -> bytes:
        """A stream's state, for its checkpoint; or for that of a stream of the `kept` features."""

    @abstractmethod
    def load(self, slot: int, saved: bytes) -> None:
        """Give a cleared slot what `save` returned."""

    def describe(self, slots: Ints) -> list[dict[str, Any]]:
        """The fields to add to each of these streams' snapshots."""
        return [{} for _ in slots]
