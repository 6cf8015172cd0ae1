"""Works out the watermarks of a worker's input partitions, and which of those run ahead."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from covstream.eventtime.timestamps import Timestamps
from covstream.kernels.jit import Ints
from covstream.records.watermarks import TICK, Arrival, LowWatermark, Watermark, Watermarks
from covstream.settings import Settings

MOST_AHEAD_BYTES = 64 << 20
"""Once this much of a worker's deltas is waiting for other partitions, it holds back its own."""
# A record can reach its partition after one that was sent later has reached another.
_IN_FLIGHT_MS = 1000
_MOST_ENDS = 1000
_TopicPartition = tuple[str, int]


class Origins(NamedTuple):
    """For each record of a batch: its partition's source, and the timestamp to order it by."""

    sources: Ints
    timestamps: Ints


class _End(NamedTuple):
    """A partition's end offset, which it had reached by `reached` and not passed at `stood`."""

    offset: int
    reached: int
    stood: int


class _Sent(NamedTuple):
    """How much of one commit's pieces came from a partition, and its watermark then."""

    tick: int
    came_by: int
    size: int


class WatermarkTracker:
    """A partition's *source* is its rank, by number and then by topic. Times are epoch ms."""

    def __init__(self, settings: Settings) -> None:
        self.topics = {topic: rank for rank, topic in enumerate(sorted(settings.input_topics))}
        self._grace = settings.grace
        self._partition_counts: Counter[str] = Counter()
        self._ends: dict[_TopicPartition, deque[_End]] = {}
        self._waiting: dict[_TopicPartition, deque[_Sent]] = defaultdict(deque)
        self._waiting_bytes: Counter[_TopicPartition] = Counter()
        self.rewind()

    def rewind(self) -> None:
        """Forget how far the partitions have been read, and any take that is not confirmed."""
        self._unconfirmed: dict[_TopicPartition, _Sent] = {}
        self._withheld = False  # whether the last take had no watermarks, for want of the ends
        self._timestamps = Timestamps(self._grace)
        self._records: Counter[int] = Counter()  # by source, since the last `take`
        self._read_to_end: dict[_TopicPartition, int] = defaultdict(int)

    def note_ends(self, ends: Mapping[_TopicPartition, int], asked: int, answered: int) -> None:
        """Take the end offset of every input partition."""
        self._partition_counts = Counter(topic for topic, _ in ends)
        self._ends = {partition: self._ends.get(partition, deque()) for partition in ends}
        for partition, offset in ends.items():
            own = self._ends[partition]
            if own and own[-1].offset == offset:
                own[-1] = own[-1]._replace(stood=asked)
            else:
                if len(own) == _MOST_ENDS:
                    own.pop()
                own.append(_End(offset, answered, asked))

    def origins(self, sources: Ints, timestamps: Ints, now: int) -> Origins:
        """Note a batch of records, and say in what order they came."""
        self._records.update(dict(enumerate(np.bincount(sources).tolist())))
        return Origins(sources, self._timestamps.steady(sources, timestamps, now))

    def has_news(self, positions: Mapping[_TopicPartition, int]) -> bool:
        """Whether there are watermarks to tell that the last `take` did not."""
        return (self._withheld and bool(self._ends)) or any(
            (ends := self._ends.get(partition)) and ends[0].offset <= position
            for partition, position in positions.items()
        )

    def take(self, positions: Mapping[_TopicPartition, int], size: int, now: int) -> Arrival:
        """What to say with `size` bytes of pieces, when reading has come to these offsets."""
        read = [each for each in positions if self._records[self._source(each)]]
        came_after = min((self._read_to_end[each] for each in read), default=0)
        came_by = max((self._came_by(each, positions[each], now) for each in read), default=now)
        watermarks = {topic: [Watermark()] * self._partition_counts[topic] for topic in self.topics}
        size_a_record = size / max(self._records.total(), 1)
        for partition, position in positions.items():
            watermark, (topic, number) = self._advance(partition, position), partition
            if number < len(watermarks[topic]):
                watermarks[topic][number] = watermark
            if records := self._records[self._source(partition)]:
                own_size = int(records * size_a_record)
                self._unconfirmed[partition] = _Sent(watermark.tick, came_by, own_size)
        self._records, self._withheld = Counter(), not self._ends
        return Arrival(came_after, came_by, {} if self._withheld else watermarks)

    def confirm(self) -> None:
        """The last take has committed. Only now does it count as waiting: a partition that was
        held back for an aborted one would wait for its own watermark."""
        for partition, sent in self._unconfirmed.items():
            self._waiting[partition].append(sent)
            self._waiting_bytes[partition] += sent.size
        self._unconfirmed = {}

    def ahead(self, committed: Watermarks) -> set[_TopicPartition]:
        """The partitions to pause, given the watermarks that all workers have committed.

        Only a partition that is strictly behind holds another back, so one of them always reads on.
        """
        self._catch_up(committed)
        low = LowWatermark.of(committed)
        for partition, sent in self._waiting.items():
            while sent and sent[0].tick <= low.tick_for(sent[0].came_by):
                self._waiting_bytes[partition] -= sent.popleft().size
        sizes = +self._waiting_bytes
        if sizes.total() < MOST_AHEAD_BYTES:
            return set()
        return {each for each, size in sizes.items() if size * len(sizes) >= MOST_AHEAD_BYTES}

    def _advance(self, partition: _TopicPartition, position: int) -> Watermark:
        ends = self._ends.get(partition)
        while ends and ends[0].offset <= position:
            self._read_to_end[partition] = (ends.popleft().stood - _IN_FLIGHT_MS) // TICK * TICK
        tick = self._timestamps.greatest(self._source(partition)) // TICK * TICK
        return Watermark(tick, self._read_to_end[partition])

    def _catch_up(self, committed: Watermarks) -> None:
        """Go on from where a partition's last owner, or this one before a rewind, left off."""
        for topic in committed.keys() & self.topics:
            for number, watermark in enumerate(committed[topic]):
                partition = topic, number
                self._timestamps.raise_to(self._source(partition), watermark.tick)
                self._read_to_end[partition] = max(self._read_to_end[partition], watermark.end)

    def _came_by(self, partition: _TopicPartition, position: int, now: int) -> int:
        ends = self._ends.get(partition, ())
        return next((end.reached for end in ends if end.offset >= position), now)

    def _source(self, partition: _TopicPartition) -> int:
        topic, number = partition
        return number * len(self.topics) + self.topics[topic]
