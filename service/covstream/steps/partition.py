"""The streams of one delta partition: merged, published, checkpointed and removed.

A stream exists exactly when the checkpoint topic has a record of it. Its first checkpoint, an empty
one, and its removal are committed with the decision, so a replay decides nothing a second time.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import msgspec
import numpy as np

from covstream.kernels.arrays import lengthened
from covstream.kernels.jit import Ints
from covstream.kernels.strings import Strings
from covstream.records.checkpoint import (
    PROGRESS_KEY,
    Checkpoint,
    Progress,
    chunk_key,
    encode_checkpoint,
    encode_note,
)
from covstream.records.dead_letter import DeadLetter
from covstream.records.delta import READINGS, Delta, Reset
from covstream.records.marks import Marks, advanced, frontier_of
from covstream.records.messages import CONTENT_TYPE, DRIFT_LEVEL, Outgoing, Reason
from covstream.records.snapshot import SnapshotWriter
from covstream.settings import PREFIX, Settings, duration_text
from covstream.state.parcels import Parcels
from covstream.state.pieces import Pieces
from covstream.state.selection import Selection
from covstream.state.store import Store
from covstream.state.tables import NEVER, Shape
from covstream.steps.budget import KEY_BYTES
from covstream.steps.output import Output
from covstream.steps.parts import Advance, Parts
from covstream.steps.refusals import Refused, late_readings, pieces_as_input, readings_as_input
from covstream.steps.rounds import Rounds
from covstream.steps.slots import NONE, Slots
from covstream.steps.status import (
    NEW_STREAM,
    STATUS,
    note_changes,
    note_pieces,
    note_published,
    unpublished,
)


class Room(NamedTuple):
    """How many more streams may be admitted, and what to tell those that are not."""

    streams: int
    reason: str


class Partition:
    """Times are epoch ms. What is to be produced gathers in `output` until `take`."""

    def __init__(
        self, settings: Settings, shape: Shape, number: int, progress: Progress, now: int
    ) -> None:
        self.number = number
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
        self.rounds = Rounds(settings.checkpoint_interval_ms)
        self.output = Output()
        self.store = Store(shape)
        self._parts = Parts(settings, shape)
        self.marks: Marks = (progress.marks or {}) if self._parts else {}
        """How far the deltas so far say that the input has been read."""
        self._settings = settings
        self._slots = Slots()
        self._status = np.zeros(0, STATUS)
        self._decided_more = False

    def __len__(self) -> int:
        return len(self._slots)

    @property
    def caught_up(self) -> bool:
        return self.position >= self.replay_until

    @property
    def nbytes(self) -> int:
        """The memory that the streams' state takes."""
        return self.store.nbytes + self._parts.nbytes + len(self) * KEY_BYTES

    def restore(self, key: bytes, checkpoint: Checkpoint, chunks: int, now: int) -> None:
        """Take a stream from its checkpoint. It is published again, as the settings may differ."""
        stream = self._enter(key, slot := self.store.load(checkpoint.saved))
        self._parts.load(slot, checkpoint.parts)
        stream["next_offset"], stream["last_seen"] = checkpoint.next_offset, checkpoint.last_seen
        stream["chunks"], stream["unpublished"], stream["changed_at"] = chunks, True, now

    def mark_damaged(self, key: bytes, chunks: int, problem: str) -> None:
        """Hold the place of a stream whose checkpoint cannot be read."""
        self._enter(key, self.store.open())["chunks"] = chunks
        self.damaged[key] = problem

    def apply(self, delta: Delta | Reset, offset: int, sent: int, now: int, room: Room) -> None:
        """Merge the delta at `offset`, sent at time `sent`."""
        self.position = offset + 1
        if isinstance(delta, Reset):
            self.rounds.note_merged(len(delta.key), now)
            if offset >= self.progress.decided:
                self._remove(delta.key)
            return

        headers, values = delta.pieces
        self.rounds.note_merged(values.nbytes + headers.nbytes // 2, now)
        most = len(self) + room.streams
        slots, refused = self._admit(delta.keys, offset, sent, most)
        if len(refused):
            records = pieces_as_input(delta, refused, self.store.shape.features)
            self._refuse(Reason.TOO_MANY_STREAMS, room.reason, offset, records)
        self._merge(offset, sent, now, slots, delta.pieces)
        if not self._parts:
            return
        for name in self._parts.by_name.keys() - delta.sections.keys():  # they have missed rows
            self._parts.restart(name, np.unique(slots[slots != NONE]))
        for name, section in delta.sections.items():
            if name == READINGS:  # other parcels come with a piece, which has admitted their stream
                _, refused = self._admit(section.keys, offset, sent, most)
                if len(refused):
                    records = readings_as_input(section, refused, self.store.shape.features)
                    self._refuse(Reason.TOO_MANY_STREAMS, room.reason, offset, records)
            slots, parcels = self._slots.of(section.keys), section.parcels
            self.rounds.note_merged(parcels.values.nbytes + parcels.headers.nbytes, now)
            self._parts.add(name, self._uncovered(parcels, slots, offset), delta.arrival)
            self._note_parcels(name, slots[slots != NONE], sent, now)
        if delta.arrival and delta.arrival.marks:
            self._advance(delta.arrival.marks, offset, sent, now)

    def close(self, before: int | None) -> None:
        """Close what `Parts.close` does, with no regard for the grace."""
        merge = partial(self._merge, self.position, 0, 0)
        self._note(self._parts.close(before, self._status["open"], merge), self.position, now=0)

    def unpublished(self, published_by: int) -> tuple[Ints, Ints]:
        """The changed streams last published by that time, stalest first, and when they changed."""
        return unpublished(self._status, published_by)

    def publish(self, slots: Ints, writer: SnapshotWriter, now: int) -> int:
        """Add these streams' snapshots to the output, and return their size."""
        status, report = self._status, self._parts.report(self.store, slots, writer)
        keys, topic = list(map(self._slots.key, slots.tolist())), self._settings.output_topic
        snapshots = writer.write(keys, report, self._parts.describe(slots) if self._parts else None)
        for key, snapshot in zip(keys, snapshots, strict=True):
            self.output.add(Outgoing(topic, key, snapshot))
        for slot, window in zip(slots, report.windows, strict=False):
            if window and window.drift_p_value <= DRIFT_LEVEL:
                self.output.counts["drift_flags"] += int(
                    status["flagged_pane"][slot] != window.drift_pane
                )
                status["flagged_pane"][slot] = window.drift_pane
        self.output.counts.update(report.warning_counts(), snapshots=len(slots))
        self.output.waits.append(note_published(status, slots, now))
        return sum(map(len, snapshots))

    def expire(self, seen_before: int, most: int) -> None:
        """Remove up to `most` streams that have had no delta since that time."""
        status = self._status
        idle = status["open"] & ~status["unpublished"] & (status["last_seen"] < seen_before)
        for slot in np.flatnonzero(idle)[:most].tolist():
            self._remove(self._slots.key(slot))

    def checkpoint(self, now: int, budget: int, leaving: bool = False) -> int:
        """Add about `budget` bytes of checkpoints to the output, if due. Returns their size."""
        if (current := self.rounds.current) is None:
            if not self.rounds.is_due(now, leaving, self._unsaved_bytes):
                return 0
            keys = map(self._slots.key, self._unsaved().tolist())
            current = self.rounds.start(keys, self.position, self.marks, now)
        size = 0
        while current.keys and size < budget:
            if (slot := self._slots.get(current.keys.popleft())) is not None:
                size += self._save(slot)
        if not current.keys:
            self._note_progress(current.covers, current.marks)
            self.rounds.end(current)
        return size

    def streams(self, kept: Selection | None) -> Iterator[tuple[bytes, Checkpoint]]:
        """Each stream as a new application would start with it, of all or the `kept` features."""
        for slot in np.flatnonzero(self._status["open"]).tolist():
            saved, last_seen = self.store.save(slot), int(self._status["last_seen"][slot])
            if kept:
                saved = kept.of_stream(saved, self.store.shape.blocks)
            yield (
                self._slots.key(slot),
                Checkpoint(0, last_seen, saved, self._parts.save(slot, kept)),
            )

    def take(self) -> Output:
        """The output so far. If its transaction aborts, hand it to `put_back`."""
        if self._decided_more:
            self._note_progress(self.progress.replay_from, self.progress.marks or {})
        output, self.output = self.output, Output()
        return output

    def put_back(self, output: Output) -> None:
        """Send this output again, ahead of what has gathered since."""
        output.extend(self.output)
        self.output = output

    def _admit(self, keys: Strings, offset: int, sent: int, most: int) -> tuple[Ints, Ints]:
        """Each key's slot, opening up to `most` in all; and which of the keys are refused now."""
        slots = self._slots.of(keys)
        if offset < self.progress.decided or not len(unknown := np.flatnonzero(slots == NONE)):
            return slots, slots[:0]
        empty = encode_checkpoint(Checkpoint(offset, sent, self.store.blank()))
        for key in list(dict.fromkeys(keys[unknown].tolist()))[: max(most - len(self), 0)]:
            self._enter(key, slot := self.store.open())
            self._write_chunks(slot, empty)
        slots = self._slots.of(keys)
        return slots, np.flatnonzero(slots == NONE)

    def _merge(self, offset: int, sent: int, now: int, slots: Ints, pieces: Pieces) -> None:
        """A piece that a checkpoint covers gets slot NONE, and is left out."""
        unseen = offset >= self.unseen_from
        note_pieces(self._status, slots, pieces.headers, offset, sent, now, unseen)
        self.store.add(slots, pieces)

    def _uncovered(self, parcels: Parcels, slots: Ints, offset: int) -> Parcels:
        """The parcels to merge, with their slots. One that a checkpoint covers gets slot NONE."""
        (known,) = np.nonzero(slots != NONE)
        slots[known[self._status["next_offset"][slots[known]] > offset]] = NONE
        parcels.headers["stream"] = slots
        return parcels.select(np.flatnonzero(slots != NONE)) if NONE in slots else parcels

    def _note_parcels(self, name: str, slots: Ints, sent: int, now: int) -> None:
        self._status["unsaved"][slots], self._status["last_seen"][slots] = True, sent
        if name == READINGS:  # they show once their interval closes, but a new stream shows at once
            slots = slots[self._status["published_at"][slots] == NEVER]
        note_changes(self._status, slots, now)

    def _advance(self, marks: Marks, offset: int, sent: int, now: int) -> None:
        self.marks = advanced(self.marks, marks)
        moving = self._status["open"] & (self._status["next_offset"] <= offset)
        merge = partial(self._merge, offset, sent, now)
        self._note(self._parts.advance(frontier_of(self.marks), moving, merge), offset, now)

    def _note(self, advance: Advance, offset: int, now: int) -> None:
        for slots in advance.touched:
            self._status["unsaved"][slots] = True
        for slots in advance.changed:
            note_changes(self._status, slots, now)
        if offset >= self.unseen_from:
            self.output.counts.update(advance.counts)
        for late in advance.late if offset >= self.progress.decided else ():
            self.output.counts["late_readings"] += int(late.readings["count"].sum())
            grace = duration_text(self._settings.grace)
            detail = f"its interval had closed; {PREFIX}GRACE is {grace}"
            records = late_readings(late, self._slots, self._settings.features)
            self._refuse(Reason.LATE, detail, offset, records)

    def _unsaved_bytes(self) -> int:
        unsaved = self._unsaved()
        parts_bytes = self._parts.nbytes * len(unsaved) // max(len(self), 1)
        return self.store.saved_bytes(unsaved) + parts_bytes

    def _unsaved(self) -> Ints:
        return np.flatnonzero(self._status["unsaved"])

    def _enter(self, key: bytes, slot: int) -> np.void:
        if len(self._status) < self.store.slot_count:
            self._status = lengthened(self._status, self.store.slot_count)
            self._parts.resize(self.store.slot_count)
        self._parts.clear(slot)
        self._slots.add(key, slot)
        self._status[slot] = NEW_STREAM
        stream: np.void = self._status[slot]
        return stream

    def _save(self, slot: int) -> int:
        stream = self._status[slot]
        stream["next_offset"], stream["unsaved"] = self.position, False
        saved = self.store.save(slot), self._parts.save(slot)
        state = Checkpoint(self.position, int(stream["last_seen"]), *saved)
        self._write_chunks(slot, chunks := encode_checkpoint(state))
        return sum(map(len, chunks))

    def _write_chunks(self, slot: int, chunks: list[bytes]) -> None:
        key, counts = self._slots.key(slot), self._status["chunks"]
        for i in range(max(len(chunks), counts[slot])):
            self._write(chunk_key(key, i), chunks[i] if i < len(chunks) else None)
        counts[slot] = len(chunks)

    def _write(self, key: bytes, value: bytes | None) -> None:
        topic = self._settings.checkpoint_topic
        self.output.add(Outgoing(topic, key, value, self.number))
        self.output.counts["checkpoint_bytes"] += len(key) + len(value or b"")

    def _note_progress(self, replay_from: int, marks: Marks) -> None:
        decided = max(self.progress.decided, self.position)
        self.progress = Progress(replay_from, decided, marks or msgspec.UNSET)
        self._write(PROGRESS_KEY, encode_note(self.progress))
        self._decided_more = False

    def _remove(self, key: bytes) -> None:
        self.output.add(Outgoing(self._settings.output_topic, key, None))
        self._decided_more = True
        self.damaged.pop(key, None)
        if (slot := self._slots.get(key)) is not None:
            self._write_chunks(slot, [])
            self.store.close(slot)
            self._parts.clear(slot)
            self._status[slot] = np.zeros((), STATUS)
            self._slots.remove(slot)

    def _refuse(self, reason: Reason, detail: str, offset: int, records: Iterable[Refused]) -> None:
        settings, self._decided_more = self._settings, True
        where = reason.value, detail, settings.delta_topic, self.number, offset
        for key, time, content_type, value in records:
            letter = DeadLetter(*where, time, key, value, [(CONTENT_TYPE, content_type.encode())])
            self.output.add_dead_letter(settings.dead_letter_topic, letter)
