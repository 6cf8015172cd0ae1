"""The streams of one delta partition: merged, published, checkpointed and removed.

A stream exists exactly when the checkpoint topic has a record of it. Its first checkpoint, an empty
one, and its removal are committed with the decision, so a replay decides nothing a second time.
"""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints
from covstream.pipeline.admission import Admission
from covstream.pipeline.budget import KEY_BYTES, Room
from covstream.pipeline.numbers import NONE
from covstream.pipeline.output import Output
from covstream.pipeline.positions import InputPositions
from covstream.pipeline.refusals import Refused, pieces_as_input
from covstream.pipeline.rounds import Rounds
from covstream.pipeline.snapshots import snapshot_size
from covstream.pipeline.status import (
    NEW_STREAM,
    STATUS,
    note_changes,
    note_pieces,
    note_published,
    unpublished,
)
from covstream.pipeline.streams import Streams
from covstream.pipeline.table import Effects
from covstream.records.checkpoint import (
    PROGRESS_KEY,
    Checkpoint,
    Progress,
    Shape,
    chunk_key,
    encode_checkpoint,
    encode_note,
)
from covstream.records.dead_letter import DeadLetter
from covstream.records.delta import Delta, Reset
from covstream.records.messages import CONTENT_TYPE, Outgoing, Reason
from covstream.records.snapshot import SnapshotWriter
from covstream.records.watermarks import LowWatermark, Watermarks, advanced
from covstream.settings import Settings


class Partition:
    """Times are epoch ms. What is to be produced gathers in `output` until `take`."""

    def __init__(
        self, settings: Settings, shape: Shape, number: int, progress: Progress, now: int
    ) -> None:
        self.number, self.shape = number, shape
        self.owned_since = now
        self.progress = progress
        self.position = progress.replay_from
        """The offset of the next delta."""
        self.replay_until = 0
        """An earlier owner may have published the deltas before this."""
        self.unseen_from = 0
        """No earlier owner has published the deltas from this on."""
        self.damaged: dict[bytes, str] = {}
        """Streams whose checkpoint cannot be read, and why. A reset clears one."""
        self.inputs = InputPositions(progress.inputs or None, progress.replay_from)
        self.rounds = Rounds(settings.checkpoint_interval_ms)
        self.output = Output()
        self.streams = Streams(settings, shape.blocks)
        self.watermarks: Watermarks = progress.watermarks or {}
        """How far the deltas so far say that the input has been read."""
        self._settings = settings
        self._admission = Admission(settings, self.streams, progress.widths or [])
        self._writer = SnapshotWriter(settings, number, snapshot_size(settings))
        self._status = np.zeros(0, STATUS)
        self._decided_more = False

    def __len__(self) -> int:
        return len(self.streams)

    @property
    def caught_up(self) -> bool:
        return self.position >= self.replay_until and self.inputs.recovered

    @property
    def saving(self) -> bool:
        """Whether `take` would give records for the checkpoint topic."""
        return self._decided_more or self.output.counts["checkpoint_bytes"] > 0

    @property
    def nbytes(self) -> int:
        """The memory that the streams' state takes."""
        return self.streams.nbytes + len(self) * KEY_BYTES

    def restore(self, key: bytes, checkpoint: Checkpoint, chunks: int, now: int) -> None:
        """Take a stream from its checkpoint. It is published again, as the settings may differ.

        Raises Corrupt.
        """
        number = self._open(key, checkpoint)
        self.streams.change_features(number, self.streams.in_order(checkpoint.features))
        stream = self._status[number]
        stream["next_offset"], stream["last_seen"] = checkpoint.next_offset, checkpoint.last_seen
        stream["chunks"], stream["unpublished"], stream["changed_at"] = chunks, True, now

    def mark_damaged(self, key: bytes, chunks: int, problem: str) -> None:
        """Hold the place of a stream whose checkpoint cannot be read."""
        number = self._open(key, Checkpoint(0, 0, self._settings.features or ("",), {}))
        self._status[number]["chunks"], self.damaged[key] = chunks, problem

    def apply(self, delta: Delta | Reset, offset: int, sent: int, now: int, room: Room) -> None:
        """Merge the delta at `offset`, sent at time `sent`."""
        self.position = offset + 1
        if isinstance(delta, Reset):
            self.rounds.note_merged(len(delta.key), now)
            if offset >= self.progress.decided:
                self.inputs.pin(self.position)
                self._remove(delta.key)
            return

        effects, unseen = Effects(), offset >= self.unseen_from
        self.rounds.note_merged(delta.pieces.values.nbytes + delta.pieces.headers.nbytes // 2, now)
        numbers, room = self._admit(delta, offset, sent, room)
        note_pieces(self._status, numbers, delta.pieces.headers, offset, sent, now, unseen)
        if wanted := self.streams.new_features(numbers, delta):
            if unseen and offset >= self.progress.decided:
                self._decided_more |= self._admission.decide(wanted, offset, room)
            self._admission.grow(wanted, offset)
            effects.changed.append(np.array(list(wanted)))
        self.streams.add(numbers, delta, effects)
        for name, copy in delta.copies.items():
            own = self.streams.numbers.of(copy.keys)
            note_pieces(self._status, own, copy.pieces.headers, offset, sent, now, False)
            self.streams.add(own, copy, effects, only=name)
        if delta.arrival and delta.arrival.watermarks:
            self.watermarks = advanced(self.watermarks, delta.arrival.watermarks)
            moving = self._status["next_offset"] <= offset
            self.streams.advance(LowWatermark.of(self.watermarks), moving, effects)
        effects.touched.append(numbers[numbers != NONE])
        self._note(effects, offset, sent, now)

    def close(self, before: int | None) -> None:
        """Close what `Table.finish` does, with no regard for the grace."""
        self.streams.finish(before, effects := Effects())
        self._note(effects, self.position, sent=0, now=0)

    def unpublished(self, published_by: int) -> tuple[Ints, Ints]:
        """The changed streams last published by that time, stalest first, and when they changed."""
        return unpublished(self._status, published_by)

    def publish(self, numbers: Ints, now: int) -> int:
        """Add these streams' snapshots to the output, and return their size."""
        output, effects, size = self.output, Effects(), self.output.size
        for number, features, fields in self.streams.describe(numbers, effects):
            key = self.streams.numbers.key(number)
            for record in self._writer.write(key, features, fields, output.counts):
                output.add(record)
        output.counts.update(effects.counts, snapshots=len(numbers))
        output.waits.append(note_published(self._status, numbers, now))
        return output.size - size

    def expire(self, seen_before: int, most: int) -> None:
        """Remove up to `most` streams that have had no delta since that time."""
        status = self._status
        idle = status["open"] & ~status["unpublished"] & (status["last_seen"] < seen_before)
        for number in np.flatnonzero(idle)[:most].tolist():
            self._remove(self.streams.numbers.key(number))

    def checkpoint(self, now: int, budget: int, leaving: bool = False) -> int:
        """Add about `budget` bytes of checkpoints to the output, if due. Returns their size."""
        if (current := self.rounds.current) is None:
            if self.inputs.waiting or not self.rounds.is_due(now, leaving, self._unsaved_bytes):
                return 0
            keys = map(self.streams.numbers.key, np.flatnonzero(self._status["unsaved"]).tolist())
            current = self.rounds.start(keys, self.position, self.watermarks, now)
        self.inputs.pin(self.position, needed=self.position == current.covers)
        size, self._decided_more = 0, True
        while current.keys and size < budget:
            if (number := self.streams.numbers.get(current.keys.popleft())) is not None:
                size += self._save(number)
        if not current.keys:
            self._note_progress(current.covers, current.watermarks)
            self.rounds.end(current)
        return size

    def checkpoints(self) -> Iterator[tuple[bytes, Checkpoint]]:
        """Each stream as a new application would start with it."""
        for number in np.flatnonzero(self._status["open"]).tolist():
            last_seen, saved = int(self._status["last_seen"][number]), self.streams.save(number)
            yield self.streams.numbers.key(number), Checkpoint(0, last_seen, *saved)

    def take(self) -> Output:
        """The output so far. If its transaction aborts, hand it to `put_back`."""
        if self._decided_more:
            self._note_progress(self.progress.replay_from, self.progress.watermarks or {})
        output, self.output = self.output, Output()
        return output

    def put_back(self, output: Output) -> None:
        """Send this output again, ahead of what has gathered since."""
        output.extend(self.output)
        self.output = output

    def _admit(self, delta: Delta, offset: int, sent: int, room: Room) -> tuple[Ints, Room]:
        """Each piece's stream, opening those that there is room for; and the room that is left."""
        numbers = self.streams.numbers.of(delta.keys)
        if offset < self.progress.decided or not len(unknown := np.flatnonzero(numbers == NONE)):
            return numbers, room
        admitted, room = self._admission.new_streams(delta, unknown, room)
        blanks = {own: Checkpoint(offset, sent, own, {}) for own in set(admitted.values())}
        chunks = {features: encode_checkpoint(blank) for features, blank in blanks.items()}
        for key, features in admitted.items():
            self._write_chunks(self._open(key, blanks[features]), chunks[features])
        numbers = self.streams.numbers.of(delta.keys)
        if len(refused := np.flatnonzero(numbers == NONE)):
            letters = pieces_as_input(delta, refused, self._settings.features)
            self._refuse(Reason.TOO_MANY_STREAMS, room.reason, offset, letters)
        return numbers, room

    def _note(self, effects: Effects, offset: int, sent: int, now: int) -> None:
        unseen = offset >= self.unseen_from
        for headers in effects.sampled:
            effects.touched.append(numbers := headers["stream"].copy())
            note_pieces(self._status, numbers, headers, offset, sent, now, unseen)
        for numbers in effects.touched:
            self._status["unsaved"][numbers] = True
        for numbers in effects.changed:
            note_changes(self._status, numbers, now)
        if self._settings.feature_ttl and effects.touched:
            self.streams.retire(np.unique(np.concatenate(effects.touched)))
        if unseen:
            self.output.counts.update(effects.counts)
            for event in effects.events:
                self.output.add(event)
        for reason, detail, letters in effects.refused if offset >= self.progress.decided else ():
            self._refuse(reason, detail, offset, letters)
        if offset >= self.progress.decided:
            self.output.counts["late_readings"] += effects.late_readings

    def _unsaved_bytes(self) -> int:
        return self.streams.nbytes * int(self._status["unsaved"].sum()) // max(len(self), 1)

    def _open(self, key: bytes, checkpoint: Checkpoint) -> int:
        number = self.streams.open(key, checkpoint.features, checkpoint.sections)
        if number >= len(self._status):
            self._status = lengthened(self._status, number * 5 // 4 + 16)
        self._status[number] = NEW_STREAM
        return number

    def _save(self, number: int) -> int:
        stream = self._status[number]
        stream["next_offset"], stream["unsaved"] = self.position, False
        state = Checkpoint(self.position, int(stream["last_seen"]), *self.streams.save(number))
        self._write_chunks(number, chunks := encode_checkpoint(state))
        return sum(map(len, chunks))

    def _write_chunks(self, number: int, chunks: list[bytes]) -> None:
        key, counts = self.streams.numbers.key(number), self._status["chunks"]
        for i in range(max(len(chunks), counts[number])):
            self._write(chunk_key(key, i), chunks[i] if i < len(chunks) else None)
        counts[number] = len(chunks)

    def _write(self, key: bytes, value: bytes | None) -> None:
        topic = self._settings.checkpoint_topic
        self.output.add(Outgoing(topic, key, value, self.number))
        self.output.counts["checkpoint_bytes"] += len(key) + len(value or b"")

    def _note_progress(self, replay_from: int, watermarks: Watermarks) -> None:
        decided = max(self.progress.decided, self.position)
        inputs = self.inputs.stored(replay_from, self.position)
        widths = self._admission.widths(replay_from) or msgspec.UNSET
        self.progress = Progress(replay_from, decided, watermarks or msgspec.UNSET, inputs, widths)
        self._write(PROGRESS_KEY, encode_note(self.progress))
        self._decided_more = False

    def _remove(self, key: bytes) -> None:
        number, self._decided_more = self.streams.numbers.get(key), True
        for record in self._writer.remove(
            key, 0 if number is None else len(self.streams.features(number))
        ):
            self.output.add(record)
        self.damaged.pop(key, None)
        if number is not None:
            self._write_chunks(number, [])
            self.streams.remove(number)
            self._status[number] = np.zeros((), STATUS)

    def _refuse(self, reason: Reason, detail: str, offset: int, records: Iterable[Refused]) -> None:
        settings, self._decided_more = self._settings, True
        where = reason.value, detail, settings.delta_topic, self.number, offset
        for key, time, content_type, value in records:
            letter = DeadLetter(*where, time, key, value, [(CONTENT_TYPE, content_type.encode())])
            self.output.add_dead_letter(settings.dead_letter_topic, letter)
