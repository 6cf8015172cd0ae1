"""Numbers the streams that accumulate meets, and gathers what is bound for each delta partition."""

from collections.abc import Iterator

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.pipeline.cutting import FEWEST_SUMMARISED
from covstream.records.delta import route
from covstream.records.pieces import Pieces

_MOST_KEYS, _MOST_KEY_BYTES = 250_000, 8 << 20
_MEMORY_MS = 3000
# A busy stream's summaries may be longer, so its rows are counted. One that goes quiet starts from
# 0, as it may have been reset. Nothing but the size of deltas depends on this.
_STREAM = np.dtype([("partition", "i8"), ("rows", "i8"), ("busy_at", "i8")])


class Outbox:
    """Holds pieces from one commit to the next."""

    def __init__(self, partitions: int) -> None:
        self.size = 0
        """In bytes."""
        self._partitions = partitions
        self._queued: dict[int, list[Pieces]] = {}
        self._numbers, self._streams = KeyNumbers(), np.zeros(0, _STREAM)

    def number(self, keys: Strings) -> Ints:
        """Each key's number, which holds until `clear`."""
        known = len(self._numbers)
        numbers = self._numbers.of(keys)
        if (count := len(self._numbers)) > known:
            if count > len(self._streams):
                self._streams = lengthened(self._streams, 2 * count)
            new = self._numbers.keys[known:].tolist()
            self._streams["partition"][known:count] = route(new, self._partitions)
        return numbers

    def by_partition(self, streams: Ints) -> Ints:
        """The stable order that brings the streams of each partition together."""
        narrow = np.min_scalar_type(self._partitions)  # which NumPy sorts in linear time
        return np.argsort(self._streams["partition"][streams].astype(narrow), kind="stable")

    def rank(self, counts: Ints) -> tuple[Ints, Ints]:
        """The streams whose count is not 0, by partition; and each stream's place among those."""
        streams = np.flatnonzero(counts)
        streams = streams[self.by_partition(streams)]
        ranks = np.empty_like(counts)
        ranks[streams] = np.arange(len(streams))
        return streams, ranks

    def recall(self, streams: Ints, rows: Ints, now: int) -> Ints:
        """The rows that each stream has lately had, to which these are now added."""
        earlier = np.zeros_like(rows)
        busy = np.flatnonzero(rows >= FEWEST_SUMMARISED)
        chosen, counts, busy_at = streams[busy], self._streams["rows"], self._streams["busy_at"]
        earlier[busy] = counts[chosen] * (now - busy_at[chosen] < _MEMORY_MS)
        counts[chosen], busy_at[chosen] = earlier[busy] + rows[busy], now
        return earlier

    def put(self, pieces: Pieces) -> None:
        """Take pieces that are in the order of their partitions."""
        headers, values = pieces
        partitions = self._streams["partition"][headers["stream"]]
        ends = np.searchsorted(partitions, np.arange(self._partitions + 1))
        value_ends = np.append(0, np.cumsum(headers["size"]))[ends].tolist()
        for i in np.flatnonzero(np.diff(ends)).tolist():
            own = Pieces(headers[ends[i] : ends[i + 1]], values[value_ends[i] : value_ends[i + 1]])
            self._queued.setdefault(i, []).append(own)
        self.size += values.nbytes + headers.nbytes

    def contents(self, everywhere: bool) -> Iterator[tuple[int, Strings, Pieces]]:
        """Each partition that has pieces, or every one; its pieces' keys; and its pieces."""
        for partition in range(self._partitions) if everywhere else self._queued:
            pieces = Pieces.joined(self._queued.get(partition, [Pieces.none()]))
            yield partition, self._numbers.keys[pieces.headers["stream"]], pieces

    def clear(self) -> None:
        self._queued, self.size = {}, 0
        if len(self._numbers) > _MOST_KEYS or self._numbers.nbytes > _MOST_KEY_BYTES:
            self._numbers, self._streams = KeyNumbers(), np.zeros(0, _STREAM)
