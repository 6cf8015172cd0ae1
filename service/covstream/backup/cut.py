"""Reads an application's state as of one set of input positions, while its workers go on.

The order makes it consistent. Deltas are copied from the very start, since workers delete them as
they checkpoint. The checkpoints are read before the positions, so they hold no later input. The
deltas are then read to their ends, so they hold all earlier input; and each names its input, so
those of later input are left out. The rest go through the same checks as in a worker, so the file
has no delta twice, and lacks none.
"""

import time
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import closing

from confluent_kafka import KafkaError, KafkaException
from confluent_kafka.admin import AdminClient
from msgspec import UNSET
from msgspec.structs import replace

from covstream.backup.copies import CheckpointCopy, CopiedDelta, Spool, Spooled
from covstream.errors import CovstreamError
from covstream.kafka import offsets
from covstream.kafka.application import stored_record
from covstream.kafka.input_positions import stamped_position
from covstream.kafka.offsets import TopicAndPartition, partition_name
from covstream.kafka.reader import STALL_SECONDS, TO_THE_END, Displaced, Reader
from covstream.pipeline.positions import Due, InputPositions
from covstream.records.checkpoint import Position, Progress
from covstream.records.envelope import Kind, claimed_kind, unseal
from covstream.records.export import PartitionStart, StoredDelta, StoredStream
from covstream.settings import Settings


def _try_again(why: str) -> KafkaException:
    return KafkaException(KafkaError(KafkaError._STATE, why))


def deltas_up_to(
    positions: Mapping[TopicAndPartition, Position], progress: Progress, log: Iterable[Due]
) -> Iterator[Due]:
    """The records that bring a partition from its checkpoints exactly to the positions.

    Raises KafkaException, at the end, if they do not; and Corrupt or TooNew.
    """
    inputs = InputPositions(progress.inputs or None, progress.replay_from)
    wanted = [position.span(*tp, position.offset) for tp, position in positions.items()]
    inputs.stop_at(wanted)
    for record in log:
        yield from inputs.admit(*record)
    if not inputs.stands_at_the_stops():
        raise _try_again(
            "the deltas do not match the input positions; if no worker runs, start one to mend that"
        )


class Cut:
    """Blocks until it has read all. Call it `patiently`: it raises KafkaException, and Gone."""

    def __init__(
        self, settings: Settings, admin: AdminClient, partitions: int, state_id: str, spool: Spool
    ) -> None:
        self._admin, self._spool = admin, spool
        self._deltas: dict[TopicAndPartition, list[CopiedDelta]] = {
            (settings.delta_topic, number): [] for number in range(partitions)
        }
        sources = [(settings.checkpoint_topic, number) for number in range(partitions)]
        self._checkpoints = {tp: CheckpointCopy(tp, spool) for tp in sources}
        self._unfinished = dict(self._checkpoints)
        firsts = {p: e.first for p, e in offsets.extents(admin, [*self._deltas, *sources]).items()}
        with closing(Reader(settings, TO_THE_END)) as self._reader:
            self._reader.read_from(firsts)
            self._read_checkpoints()
            self._read_to_the_end(self._deltas)
            earlier = {tp: len(copied) for tp, copied in self._deltas.items()}
            self.positions = self._find_positions(settings, state_id)
            self._read_to_the_end(self._deltas)
        for tp, saved in zip(self._deltas, self._checkpoints.values(), strict=True):
            if saved.progress.replay_from < firsts[tp]:
                raise _try_again(
                    f"deltas of {partition_name(tp)} were deleted before a checkpoint covered "
                    "them; start a worker to mend that"
                )
            self._check_no_earlier_release(self._deltas[tp][earlier[tp] :])
            # A corrupt one must show now, and not at the import.
            for delta in self._due(tp, saved.progress):
                with stored_record(tp, delta.offset):
                    unseal(delta.record, Kind.PIECES, Kind.RESET)

    def frames(self) -> Iterator[PartitionStart | StoredStream | StoredDelta]:
        for tp, saved in zip(self._deltas, self._checkpoints.values(), strict=True):
            yield PartitionStart(tp[1], replace(saved.progress, inputs=UNSET))
            yield from saved.streams()
            for record, offset, sent in self._due(tp, saved.progress):
                yield StoredDelta(offset, sent, record)

    def _due(self, tp: TopicAndPartition, progress: Progress) -> Iterator[Due]:
        log = (
            Due(self._checked(tp, value), value.offset, sent)
            for value, sent in self._deltas[tp]
            if value.offset >= progress.replay_from
        )
        return deltas_up_to(self.positions, progress, log)

    def _checked(self, tp: TopicAndPartition, value: Spooled) -> bytes:
        with stored_record(tp, value.offset):
            unseal(record := self._spool.get(value), *Kind)
        return record

    def _read_checkpoints(self) -> None:
        while self._unfinished:
            before = {tp: copy.last_change for tp, copy in self._unfinished.items()}
            self._read_to_the_end(self._unfinished)
            # What has been seen of a transaction has committed, so its rest is there to be read.
            for tp, copy in list(self._unfinished.items()):
                if copy.whole or copy.last_change == before[tp]:
                    del self._unfinished[tp]
            self._reader.pause(self._checkpoints.keys() - self._unfinished.keys())

    def _read_to_the_end(self, tps: Collection[TopicAndPartition]) -> None:
        listed, fetched = offsets.ends(self._admin, list(tps)), self._reader.ends()
        ends = {tp: max(end, fetched.get(tp, 0)) for tp, end in listed.items()}
        reached, moved_at = None, time.monotonic()
        while behind := {p: at for p, at in self._reader.positions.items() if at < ends.get(p, 0)}:
            if behind != reached:
                reached, moved_at = behind, time.monotonic()
            elif time.monotonic() - moved_at > STALL_SECONDS:
                name = partition_name(min(behind))
                raise _try_again(f"an open transaction or an absent broker holds back {name}")
            self._poll()

    def _poll(self) -> None:
        try:
            messages = self._reader.poll(500, 0.01)
        except Displaced:
            raise _try_again("the workers delete deltas before the export has read them") from None
        for message in messages:
            tp = message.topic() or "", message.partition() or 0
            if tp in self._deltas:
                self._deltas[tp].append(CopiedDelta.of(message, self._spool))
            elif tp in self._unfinished:
                self._unfinished[tp].add(message)

    def _find_positions(
        self, settings: Settings, state_id: str
    ) -> dict[TopicAndPartition, Position]:
        """The group's, which one reply gives as of one moment; or else the state's own copies."""
        kept = self._checkpoints[settings.checkpoint_topic, 0].positions
        committed = offsets.committed(settings, settings.application_id, kept) if kept else {}
        return {p: stamped_position(settings, state_id, committed[p]) or kept[p] for p in kept}

    def _check_no_earlier_release(self, deltas: list[CopiedDelta]) -> None:
        """These deltas came after the positions were asked for, and may lie on either side."""
        if any(claimed_kind(self._spool.get(delta.value)) == Kind.PIECES for delta in deltas):
            raise CovstreamError(
                "a worker of an earlier release is at work; upgrade or stop the workers, or export "
                "with their own release"
            )
