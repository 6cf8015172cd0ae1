"""The second step: deltas in; snapshots and checkpoints out."""

import heapq
from collections.abc import Iterator
from functools import reduce
from operator import itemgetter

from covstream.kernels.jit import Ints
from covstream.records.delta import decode_delta
from covstream.records.marks import Marks, advanced
from covstream.records.snapshot import SnapshotWriter, largest_snapshot
from covstream.settings import Settings
from covstream.state.tables import Shape
from covstream.stats.bounds import blocks_for
from covstream.steps.budget import Budget
from covstream.steps.partition import Partition, Room

_GROUP_BYTES = 1 << 20
_EXPIRIES_AT_ONCE = 2000


def wanted_shape(settings: Settings) -> Shape:
    """The least state that these settings need."""
    blocks = blocks_for(settings.alpha) if settings.bounds == "blocks" else 1
    return Shape(len(settings.features), blocks, settings.window or 0)


class Merger:
    """Shares the stream limit, publishing and checkpoints among a worker's partitions."""

    def __init__(
        self, settings: Settings, writer: SnapshotWriter | None = None, budget: Budget | None = None
    ) -> None:
        self.partitions: dict[int, Partition] = {}
        self._settings = settings
        self._writer = writer or SnapshotWriter(settings)
        self._budget = budget or Budget.of(settings, wanted_shape(settings))
        self._group = max(1, _GROUP_BYTES // largest_snapshot(settings))

    def __len__(self) -> int:
        return sum(map(len, self.partitions.values()))

    def live(self) -> list[Partition]:
        """The partitions whose state is at least as new as any snapshot of it."""
        return [part for part in self.partitions.values() if part.caught_up and not part.damaged]

    def marks(self) -> Marks:
        """The furthest read marks that any partition has been told."""
        return reduce(advanced, filter(None, (part.marks for part in self.partitions.values())), {})

    def add(self, number: int, offset: int, record: bytes, sent: int, now: int) -> None:
        """Merge a delta record of partition `number`. Raises Corrupt or TooNew."""
        delta = decode_delta(record, len(self._settings.features))
        room = Room(self._budget.streams - len(self), self._budget.reason)
        self.partitions[number].apply(delta, offset, sent, now, room)

    def publish(self, now: int, leaving: bool = False) -> Iterator[int]:
        """Publish the streams that are due, stalest first, for as long as the caller iterates.

        Yields the bytes of each small group. When `leaving`, every changed stream is due.
        """
        published_by = now if leaving else now - self._settings.snapshot_interval_ms
        queues = [self._groups(part, published_by) for part in self.live()]
        for _, part, slots in heapq.merge(*queues, key=itemgetter(0)):
            yield part.publish(slots, self._writer, now)

    def checkpoint(self, now: int, budget: int) -> None:
        """Write about `budget` bytes of the checkpoints that are due, longest overdue first."""
        for part in sorted(self.live(), key=lambda part: part.rounds.unsaved_since or now):
            if budget > 0:
                budget -= part.checkpoint(now, budget)

    def expire(self, now: int) -> None:
        """Remove the streams that have been idle for longer than STREAM_TTL."""
        if ttl := self._settings.stream_ttl:
            for part in self.live():
                # After an outage, give the input that piled up time to arrive.
                if now - part.owned_since >= min(ttl, 60_000):
                    part.expire(now - ttl, _EXPIRIES_AT_ONCE)

    def _groups(
        self, part: Partition, published_by: int
    ) -> Iterator[tuple[tuple[int, int], Partition, Ints]]:
        """A partition's due streams, a few at a time, each group after its place in the queue."""
        slots, changed = part.unpublished(published_by)
        for at in range(0, len(slots), self._group):
            yield (changed[at], at), part, slots[at : at + self._group]
