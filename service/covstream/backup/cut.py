"""Reads an application's state as of one set of input positions, while its workers go on.

The order makes it consistent. Deltas are copied from the very start, since workers delete them as
they checkpoint. The checkpoints are read before the positions, so they hold no later input. The
deltas are then read to their ends, so they hold all earlier input; and each says what its
transaction read, so those of later input are left out.
"""

import time
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient

from covstream.backup.copies import CheckpointCopy, CopiedDelta, Spool
from covstream.errors import CovstreamError
from covstream.kafka import offsets
from covstream.kafka.offsets import Place, place_name
from covstream.kafka.reader import STALL_SECONDS, TO_THE_END, Displaced, Reader
from covstream.records.checkpoint import Position
from covstream.records.envelope import Kind, unseal
from covstream.records.export import PartitionStart, StoredDelta, StoredStream
from covstream.records.origin import Spans
from covstream.settings import Settings
from covstream.worker.application import stored_record
from covstream.worker.locate import stamped_position
from covstream.worker.restore import check_nothing_deleted


def _try_again(why: str) -> KafkaException:
    return KafkaException(KafkaError(KafkaError._STATE, why))


def came_before(origin: Spans, positions: Mapping[Place, Position]) -> bool:
    """Whether a transaction's input lies before the positions. Raises KafkaException if it lies
    on both sides, as when it read a partition that they do not know of yet."""
    known = {place: positions[place].offset if place in positions else -1 for place in origin}
    if all(end <= known[place] for place, (_, end) in origin.items()):
        return True
    if all(first >= known[place] for place, (first, _) in origin.items()):
        return False
    raise _try_again("the input partitions changed during the export")


class Cut:
    """Blocks until it has read all. Call it `patiently`: it raises KafkaException, and Gone."""

    def __init__(
        self, settings: Settings, admin: AdminClient, partitions: int, state_id: str, spool: Spool
    ) -> None:
        self._admin, self._spool = admin, spool
        self._deltas: dict[Place, list[CopiedDelta]] = {
            (settings.delta_topic, number): [] for number in range(partitions)
        }
        sources = [(settings.checkpoint_topic, number) for number in range(partitions)]
        self._checkpoints = {place: CheckpointCopy(place, spool) for place in sources}
        self._unfinished = dict(self._checkpoints)
        firsts = {p: e.first for p, e in offsets.extents(admin, [*self._deltas, *sources]).items()}
        with closing(Reader(settings, TO_THE_END)) as self._reader:
            self._reader.read_from(firsts)
            self._read_checkpoints()
            self._read_to_the_end(self._deltas)
            earlier = {place: len(copied) for place, copied in self._deltas.items()}
            self.positions = self._find_positions(settings, state_id)
            self._read_to_the_end(self._deltas)
        for place, saved in zip(self._deltas, self._checkpoints.values(), strict=True):
            check_nothing_deleted(place, saved.progress, firsts[place])
            self._leave_out_later(place, earlier[place])

    def frames(self) -> Iterator[PartitionStart | StoredStream | StoredDelta]:
        for (place, deltas), saved in zip(
            self._deltas.items(), self._checkpoints.values(), strict=True
        ):
            yield PartitionStart(place[1], saved.progress)
            yield from saved.streams()
            for delta in deltas:
                if delta.value.offset >= saved.progress.replay_from:
                    self._kind(place, delta)  # a corrupt one must show now, and not at the import
                    yield delta.stored(self._spool)

    def _read_checkpoints(self) -> None:
        while self._unfinished:
            before = {place: copy.last_change for place, copy in self._unfinished.items()}
            self._read_to_the_end(self._unfinished)
            # What has been seen of a transaction has committed, so its rest is there to be read.
            for place, copy in list(self._unfinished.items()):
                if copy.whole or copy.last_change == before[place]:
                    del self._unfinished[place]
            self._reader.pause(self._checkpoints.keys() - self._unfinished.keys())

    def _read_to_the_end(self, places: Collection[Place]) -> None:
        listed, fetched = offsets.ends(self._admin, list(places)), self._reader.ends()
        ends = {place: max(end, fetched.get(place, 0)) for place, end in listed.items()}
        reached, moved_at = None, time.monotonic()
        while behind := {p: at for p, at in self._reader.positions.items() if at < ends.get(p, 0)}:
            if behind != reached:
                reached, moved_at = behind, time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                name = place_name(min(behind))
                raise _try_again(f"an open transaction or an absent broker holds back {name}")
            self._poll()

    def _poll(self) -> None:
        try:
            messages = self._reader.poll(500, 0.01)
        except Displaced:
            raise _try_again("the workers delete deltas before the export has read them") from None
        for message in messages:
            place = message.topic() or "", message.partition() or 0
            if place in self._deltas:
                self._deltas[place].append(CopiedDelta.of(message, self._spool))
            elif place in self._unfinished:
                self._unfinished[place].add(message)

    def _find_positions(self, settings: Settings, state_id: str) -> dict[Place, Position]:
        """The group's, which one reply gives as of one moment; or else the state's own copies."""
        kept = self._checkpoints[settings.checkpoint_topic, 0].positions
        committed = offsets.committed(settings, settings.application_id, kept) if kept else {}
        return {p: stamped_position(settings, state_id, committed[p]) or kept[p] for p in kept}

    def _leave_out_later(self, place: Place, earlier: int) -> None:
        """The first so many deltas had committed before the positions were asked for."""
        certain, rest = self._deltas[place][:earlier], self._deltas[place][earlier:]
        if any(
            delta.origin and not delta.origin.keys() <= self.positions.keys() for delta in certain
        ):
            raise _try_again("the input partitions changed during the export")
        for delta in rest:
            if delta.origin is None and self._kind(place, delta) != Kind.RESET:
                raise CovstreamError(
                    "a worker of release 0.1 is at work, and does not say which input its deltas "
                    "hold; upgrade or stop the workers, then export"
                )
            if delta.origin is None or came_before(delta.origin, self.positions):
                certain.append(delta)
        self._deltas[place] = certain

    def _kind(self, place: Place, delta: CopiedDelta) -> Kind:
        with stored_record(place, delta.value.offset):
            return unseal(self._spool.get(delta.value), Kind.PIECES, Kind.RESET).kind
