"""Works out the read marks of a worker's input partitions, and which of those run ahead."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints, kernel
from covstream.records.marks import Arrival, Mark, Marks, frontier_of
from covstream.state.parcels import TICK

MOST_AHEAD_BYTES = 64 << 20
"""Once this much of a worker's deltas is waiting for other partitions, it holds back its own."""
# A record can reach its partition after one that was sent later has reached another.
_IN_FLIGHT_MS = 1000
_MOST_SKEW_MS = 5000
_MOST_ENDS = 1000
_Place = tuple[str, int]


class Origins(NamedTuple):
    """For each record of a batch: its partition's rank, and a time that it came no sooner than."""

    sources: Ints
    timestamps: Ints


class _End(NamedTuple):
    """A partition's end offset, which it had reached by `reached` and not passed at `stood`."""

    offset: int
    reached: int
    stood: int


class _Sent(NamedTuple):
    """A partition's share of one commit's parcels."""

    tick: int
    came_by: int
    size: int


@kernel
def _never_back(timestamps: Ints, sources: Ints, greatest: Ints, credible: int) -> Ints:
    steady = np.empty_like(timestamps)
    for i in range(len(timestamps)):
        if timestamps[i] <= credible:
            greatest[sources[i]] = max(greatest[sources[i]], timestamps[i])
        steady[i] = greatest[sources[i]]
    return steady


class ReadMarks:
    """A partition's *source* is its rank, by number and then by topic. Times are epoch ms."""

    def __init__(self, topics: Sequence[str]) -> None:
        self.topics = {topic: rank for rank, topic in enumerate(sorted(topics))}
        self._partition_counts: Counter[str] = Counter()
        self._ends: dict[_Place, deque[_End]] = {}
        self._sent: dict[_Place, deque[_Sent]] = defaultdict(deque)  # and not yet passed
        self._sent_bytes: Counter[_Place] = Counter()
        self.rewind()

    def rewind(self) -> None:
        """Forget how far the partitions have been read, and any take that is not confirmed."""
        self._unconfirmed: dict[_Place, _Sent] = {}
        self._withheld = False  # whether the last take had no marks, for want of the ends
        self._greatest = np.zeros(0, np.int64)  # by source, of the record timestamps
        self._records = np.zeros(0, np.int64)  # by source, since the last `take`
        self._read_to_end: dict[_Place, int] = defaultdict(int)

    def note_ends(self, ends: Mapping[_Place, int], asked: int, answered: int) -> None:
        """Take the end offset of every input partition."""
        self._partition_counts = Counter(topic for topic, _ in ends)
        self._ends = {place: self._ends.get(place, deque()) for place in ends}
        for place, offset in ends.items():
            own = self._ends[place]
            if own and own[-1].offset == offset:
                own[-1] = own[-1]._replace(stood=asked)
            else:
                if len(own) == _MOST_ENDS:
                    own.pop()
                own.append(_End(offset, answered, asked))

    def origins(self, sources: Ints, timestamps: Ints, now: int) -> Origins:
        """Note a batch. A record's timestamp gives way to a greater one before it in its partition.

        One from the future is passed over, as it would claim that all until then had been read.
        """
        records = np.bincount(sources, minlength=len(self._records))
        self._make_room(len(records))
        self._records += records
        steady = _never_back(timestamps, sources, self._greatest, now + _MOST_SKEW_MS)
        return Origins(sources, steady)

    def has_news(self, positions: Mapping[_Place, int]) -> bool:
        """Whether there are marks to tell that the last `take` did not."""
        return (self._withheld and bool(self._ends)) or any(
            (ends := self._ends.get(place)) and ends[0].offset <= position
            for place, position in positions.items()
        )

    def take(self, positions: Mapping[_Place, int], size: int, now: int) -> Arrival:
        """What to say with `size` bytes of parcels, when reading has come to these offsets."""
        marks = {topic: [Mark()] * self._partition_counts[topic] for topic in self.topics}
        self._make_room(max(map(self._source, positions), default=0) + 1)
        read = [place for place in positions if self._records[self._source(place)]]
        came_after = min((self._read_to_end[place] for place in read), default=0)
        came_by = max((self._came_by(place, positions[place], now) for place in read), default=now)
        size_a_record = size / max(self._records.sum(), 1)
        for place, position in positions.items():
            source, ends = self._source(place), self._ends.get(place)
            while ends and ends[0].offset <= position:
                self._read_to_end[place] = (ends.popleft().stood - _IN_FLIGHT_MS) // TICK * TICK
            tick = int(self._greatest[source]) // TICK * TICK
            if place[1] < len(marks[place[0]]):
                marks[place[0]][place[1]] = Mark(tick, self._read_to_end[place])
            if records := self._records[source]:
                self._unconfirmed[place] = _Sent(tick, came_by, int(records * size_a_record))
        self._records[:], self._withheld = 0, not self._ends
        return Arrival(came_after, came_by, {} if self._withheld else marks)

    def confirm(self) -> None:
        """The last take has committed. Only now does it count as waiting: a partition that was
        held back for an aborted one would wait for its own mark."""
        for place, sent in self._unconfirmed.items():
            self._sent[place].append(sent)
            self._sent_bytes[place] += sent.size
        self._unconfirmed = {}

    def ahead(self, committed: Marks) -> set[_Place]:
        """The partitions to pause, given the marks that all workers have committed.

        Only a partition that is strictly behind holds another back, so one of them always reads on.
        """
        self._catch_up(committed)
        frontier = frontier_of(committed)
        for place, sent in self._sent.items():
            while sent and sent[0].tick <= frontier.tick_for(sent[0].came_by):
                self._sent_bytes[place] -= sent.popleft().size
        sizes = +self._sent_bytes
        if sizes.total() < MOST_AHEAD_BYTES:
            return set()
        return {place for place, size in sizes.items() if size * len(sizes) >= MOST_AHEAD_BYTES}

    def _catch_up(self, committed: Marks) -> None:
        """Go on from where a partition's last owner, or this one before a rewind, left off."""
        for topic in committed.keys() & self.topics:
            for number, mark in enumerate(committed[topic]):
                place = topic, number
                self._make_room((source := self._source(place)) + 1)
                self._greatest[source] = max(self._greatest[source], mark.tick)
                self._read_to_end[place] = max(self._read_to_end[place], mark.end)

    def _came_by(self, place: _Place, position: int, now: int) -> int:
        ends = self._ends.get(place, ())
        return next((end.reached for end in ends if end.offset >= position), now)

    def _source(self, place: _Place) -> int:
        return place[1] * len(self.topics) + self.topics[place[0]]

    def _make_room(self, sources: int) -> None:
        if sources > len(self._records):
            self._greatest = lengthened(self._greatest, sources)
            self._records = lengthened(self._records, sources)
