"""The second step: deltas in; snapshots and checkpoints out."""

import heapq
from collections.abc import Container, Iterator
from functools import reduce
from operator import itemgetter

from covstream.estimators.catalogue import wanted_shape
from covstream.kernels.jit import Ints
from covstream.pipeline.budget import Budget, Room
from covstream.pipeline.partition import Partition
from covstream.pipeline.snapshots import snapshot_size
from covstream.records.delta import decode_delta
from covstream.records.watermarks import Watermarks, advanced
from covstream.settings import Settings

_GROUP_NUMBERS = 50_000  # in the snapshots that are made together
_EXPIRIES_AT_ONCE = 2000
_RECORD_BYTES = 200


class Merger:
    """Shares the stream limit, publishing and checkpoints among a worker's partitions."""

    def __init__(self, settings: Settings, budget: Budget | None = None) -> None:
        self.partitions: dict[int, Partition] = {}
        self._settings = settings
        self._budget = budget or Budget.of(settings, wanted_shape(settings))
        self._matrices = snapshot_size(settings).matrices

    def __len__(self) -> int:
        return sum(map(len, self.partitions.values()))

    def live(self, but: Container[int] = ()) -> list[Partition]:
        """The partitions whose state is at least as new as any snapshot of it."""
        return [
            partition
            for partition in self.partitions.values()
            if partition.caught_up and not partition.damaged and partition.number not in but
        ]

    def watermarks(self) -> Watermarks:
        """The furthest watermarks that any partition has been told."""
        told = (partition.watermarks for partition in self.partitions.values())
        return reduce(advanced, filter(None, told), {})

    def add(self, number: int, offset: int, record: bytes, sent: int, now: int) -> None:
        """Merge a delta record of partition `number`. Raises Corrupt or TooNew."""
        partition = self.partitions[number]
        repeats = partition.inputs.repeats
        for due in partition.inputs.admit(record, offset, sent):
            delta = decode_delta(due.record, partition.shape.features)
            partition.apply(delta, due.offset, due.sent, now, self._room())
        partition.position = offset + 1
        partition.rounds.note_merged(_RECORD_BYTES, now)  # one with no rows must be deleted too
        if offset >= partition.unseen_from:
            partition.output.counts["duplicate_deltas"] += partition.inputs.repeats - repeats

    def publish(self, now: int, leaving: bool = False) -> Iterator[int]:
        """Publish the streams that are due, stalest first, for as long as the caller iterates.

        Yields the bytes of each small group. When `leaving`, every changed stream is due.
        """
        published_by = now if leaving else now - self._settings.snapshot_interval_ms
        queues = [self._groups(partition, published_by) for partition in self.live()]
        for _, partition, numbers in heapq.merge(*queues, key=itemgetter(0)):
            yield partition.publish(numbers, now)

    def checkpoint(self, now: int, budget: int, but: Container[int] = ()) -> None:
        """Write about `budget` bytes of the checkpoints that are due, longest overdue first."""
        for partition in sorted(
            self.live(but), key=lambda partition: partition.rounds.unsaved_since or now
        ):
            if budget > 0:
                budget -= partition.checkpoint(now, budget)

    def expire(self, now: int, but: Container[int] = ()) -> None:
        """Remove the streams that have been idle for longer than STREAM_TTL."""
        if ttl := self._settings.stream_ttl:
            for partition in self.live(but):
                # After an outage, give the input that piled up time to arrive.
                if now - partition.owned_since >= min(ttl, 60_000):
                    partition.expire(now - ttl, _EXPIRIES_AT_ONCE)

    def _room(self) -> Room:
        room = self._budget.room
        tables = (
            t for partition in self.partitions.values() for t in partition.streams.tables.values()
        )
        taken = sum(len(table) * room.size_of(table.p) for table in tables)
        return room._replace(streams=room.streams - len(self), bytes=room.bytes - taken)

    def _groups(
        self, partition: Partition, published_by: int
    ) -> Iterator[tuple[tuple[int, int], Partition, Ints]]:
        """A partition's due streams, a few at a time, each group after its place in the queue."""
        numbers, changed = partition.unpublished(published_by)
        widest = max(partition.streams.tables, default=1)
        group = max(1, _GROUP_NUMBERS // (self._matrices * widest**2 + 500))
        for at in range(0, len(numbers), group):
            yield (changed[at], at), partition, numbers[at : at + group]
