"""Numbers the streams that accumulate meets, and gathers what is bound for each delta partition."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Floats, Ints, Records
from covstream.kernels.key_numbers import KeyNumbers
from covstream.kernels.strings import Strings
from covstream.records.delta import PIECES, Delta, Section, encode_delta, route
from covstream.records.marks import Arrival
from covstream.state.parcels import PARCEL, Parcels
from covstream.state.pieces import HEADER, Pieces, fewest_summary_rows

_MOST_KEYS, _MOST_KEY_BYTES = 250_000, 8 << 20
_MEMORY_MS = 3000
# A busy stream's summaries may be longer, so its rows are counted. One that goes quiet starts from
# 0, as it may have been reset. Nothing but the size of deltas depends on this.
_STREAM = np.dtype([("partition", "i8"), ("rows", "i8"), ("busy_at", "i8")])


def joined(parts: Sequence[NDArray[Any]]) -> NDArray[Any]:
    return parts[0] if len(parts) == 1 else np.concatenate(parts, dtype=parts[0].dtype)


class Outbox:
    """Holds pieces, and the parcels of these sections, from one commit to the next."""

    def __init__(self, partitions: int, sections: Sequence[str]) -> None:
        self.sizes: dict[str, int] = defaultdict(int)
        """The bytes that each section holds."""
        self._partitions = partitions
        self._sections = sections
        self._queued: dict[int, dict[str, list[tuple[Records, Floats]]]] = {}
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

    def recall(self, streams: Ints, rows: Ints, p: int, now: int) -> Ints:
        """The rows that each stream has lately had, to which these are now added."""
        earlier = np.zeros_like(rows)
        busy = np.flatnonzero(rows >= fewest_summary_rows(p))
        chosen, counts, busy_at = streams[busy], self._streams["rows"], self._streams["busy_at"]
        earlier[busy] = counts[chosen] * (now - busy_at[chosen] < _MEMORY_MS)
        counts[chosen], busy_at[chosen] = earlier[busy] + rows[busy], now
        return earlier

    def put(self, section: str, items: Pieces | Parcels) -> None:
        """Share out pieces or parcels that are in the order of their partitions."""
        headers, values = items
        partitions = self._streams["partition"][headers["stream"]]
        ends = np.searchsorted(partitions, np.arange(self._partitions + 1))
        value_ends = np.append(0, np.cumsum(headers["size"]))[ends].tolist()
        for i in np.flatnonzero(np.diff(ends)).tolist():
            share = headers[ends[i] : ends[i + 1]], values[value_ends[i] : value_ends[i + 1]]
            self._queued.setdefault(i, {}).setdefault(section, []).append(share)
        self.sizes[section] += values.nbytes + headers.nbytes

    def records(self, arrival: Arrival | None) -> Iterator[tuple[int, bytes]]:
        """Each delta, after its partition. Marks go to every partition."""
        for partition in range(self._partitions) if arrival and arrival.marks else self._queued:
            keys, headers, values = self._gathered(partition, PIECES, HEADER)
            sections = {}
            for name in self._sections:
                own_keys, *parcels = self._gathered(partition, name, PARCEL)
                sections[name] = Section(own_keys, Parcels(*parcels))
            for record in encode_delta(Delta(keys, Pieces(headers, values), sections, arrival)):
                yield partition, record

    def clear(self) -> None:
        self._queued.clear()
        self.sizes.clear()
        if len(self._numbers) > _MOST_KEYS or self._numbers.nbytes > _MOST_KEY_BYTES:
            self._numbers, self._streams = KeyNumbers(), np.zeros(0, _STREAM)

    def _gathered(
        self, partition: int, section: str, header: np.dtype[np.void]
    ) -> tuple[Strings, NDArray[Any], NDArray[Any]]:
        shares = self._queued.get(partition, {}).get(section, [(np.empty(0, header), np.empty(0))])
        headers, values = map(joined, zip(*shares, strict=True))
        return self._numbers.keys[headers["stream"]], headers, values
