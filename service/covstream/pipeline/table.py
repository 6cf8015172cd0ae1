"""A partition's streams that have one number of features, and so can share arrays."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import compress

import numpy as np

from covstream.estimators.catalogue import estimators_for
from covstream.estimators.estimator import Context, Estimator, Fields, Setup
from covstream.eventtime.intervals import Closed
from covstream.eventtime.sampling import Sampled, Sampling
from covstream.eventtime.timeline import Timeline
from covstream.kernels.jit import Flags, Ints, Records
from covstream.notices import warn_once
from covstream.pipeline.cutting import Cutter, Runs
from covstream.pipeline.numbers import NONE
from covstream.pipeline.refusals import Refused, refused_readings
from covstream.pipeline.waiting import Waiting
from covstream.records.delta import Delta
from covstream.records.messages import Outgoing, Reason
from covstream.records.pieces import NEVER, Features, Pieces
from covstream.records.watermarks import LowWatermark
from covstream.settings import Settings
from covstream.stats.selection import Selection
from covstream.stats.summary import summary_size


@dataclass
class Effects:
    """What pieces or the passing of time did. Streams are given by their numbers."""

    touched: list[Ints] = field(default_factory=list)
    """These need saving."""
    changed: list[Ints] = field(default_factory=list)
    """These need publishing too."""
    sampled: list[Records] = field(default_factory=list)
    """The headers of the rows that SAMPLE made."""
    refused: list[tuple[Reason, str, Iterable[Refused]]] = field(default_factory=list)
    late_readings: int = 0
    counts: Counter[str] = field(default_factory=Counter)
    events: list[Outgoing] = field(default_factory=list)


class Table:
    """Each stream has a slot in every estimator, and in whatever its input waits in."""

    def __init__(self, settings: Settings, p: int, blocks: int) -> None:
        self.p = p
        self.numbers = np.zeros(0, np.int64)
        """By slot, the stream's number, or NONE."""
        self.features: list[Features] = []
        self._keys: list[bytes] = []
        self._settings, self._spare = settings, list[int]()
        self._estimators = estimators_for(Setup(settings, p, blocks, self._keys, self.features))
        self._sampling = Sampling(settings, p, self.features) if settings.sample else None
        # Sampled rows have waited already.
        self._waiting = {e: Waiting(e) for e in self._estimators if e.waits and not settings.sample}
        self._by_slot: list[Estimator | Timeline | Sampling] = [*self._estimators]
        self._by_slot += [waiting.timeline for waiting in self._waiting.values()]
        self._by_slot += [self._sampling] if self._sampling else []

    def __len__(self) -> int:
        return len(self.numbers) - len(self._spare)

    @property
    def waits(self) -> bool:
        """Whether anything waits for the watermark."""
        return bool(self._sampling or self._waiting)

    @property
    def nbytes(self) -> int:
        return sum(own.nbytes for own in self._by_slot)

    @property
    def stream_bytes(self) -> int:
        """The memory that a full-grown stream takes, with nothing waiting."""
        sampling = self._sampling.stream_bytes if self._sampling else 0
        return sampling + sum(estimator.stream_bytes for estimator in self._estimators)

    @property
    def snapshot_size(self) -> tuple[int, int]:
        """As `Estimator.snapshot_size`."""
        matrices, vectors = map(sum, zip(*(e.snapshot_size for e in self._estimators), strict=True))
        return matrices, vectors + 2 * bool(self._sampling)

    def open(self, number: int, key: bytes, features: Features) -> int:
        """The slot of a new, empty stream."""
        if not self._spare:
            old = len(self.numbers)
            new = old * 5 // 4 + min(16, 1 + 256 // self.p)
            self.numbers = np.append(self.numbers, np.full(new - old, NONE))
            self._keys += [b""] * (new - old)
            self.features += [()] * (new - old)
            self._spare = list(range(new - 1, old - 1, -1))
            for own in self._by_slot:
                own.resize(new)
            for slot in self._spare:
                self._clear(slot)
        slot = self._spare.pop()
        self.numbers[slot], self._keys[slot], self.features[slot] = number, key, features
        return slot

    def close(self, slot: int) -> None:
        """Forget a stream."""
        self._clear(slot)
        self.numbers[slot], self._keys[slot], self.features[slot] = NONE, b"", ()
        self._spare.append(slot)

    def save(self, slot: int, selection: Selection | None = None) -> dict[str, bytes]:
        """The sections of a stream's checkpoint; with a selection, for the selected features."""
        sections = {e.name: e.save(slot, selection) for e in self._estimators}
        sections |= {w.name: w.save(slot, selection) for w in self._waiting.values()}
        sections |= self._sampling.save(slot, selection) if self._sampling else {}
        return {name: section for name, section in sections.items() if section}

    def load(self, slot: int, sections: Mapping[str, bytes]) -> None:
        """Give a new stream its sections. That of an estimator which is now off is dropped."""
        for estimator in self._estimators:
            if estimator.name in sections:
                estimator.load(slot, sections[estimator.name])
            else:
                self._note_restart(estimator, sections)
                estimator.begin(slot, sections)
        for waiting in self._waiting.values():
            if waiting.name in sections:
                waiting.timeline.load(slot, sections[waiting.name])
        if self._sampling:
            self._sampling.load(slot, sections)

    def add(self, pieces: Pieces, delta: Delta, only: str | None) -> None:
        """Take in a delta's pieces, whose `stream` is a slot: for all estimators, or `only` one."""
        if self._sampling:
            assert delta.arrival
            self._sampling.hold(pieces, delta.arrival)
            for estimator in self._estimators:
                estimator.expect(pieces)
            return
        for estimator in self._estimators:
            if estimator.name == only or not (only or estimator.name in delta.copies):
                self._give(estimator, pieces, delta)

    def advance(self, watermark: LowWatermark, moving: Flags, effects: Effects) -> None:
        """Bring the streams whose numbers are `moving` up to the watermark."""
        moving = moving[self.numbers] & (self.numbers != NONE)
        if self._sampling:
            self._take_sampled(self._sampling.advance(watermark, moving), effects, settles=True)
        for waiting in self._waiting.values():
            effects.changed.append(self.numbers[waiting.advance(watermark, moving)])

    def finish(self, before: int | None, effects: Effects) -> None:
        """With no broker: close the intervals that end by this time, or with None all; and every
        period before the one that a stream's last row is in."""
        is_open = self.numbers != NONE
        if self._sampling:
            settled = np.where(is_open, -NEVER if before is None else before, NEVER)
            self._take_sampled(self._sampling.close(settled), effects, settles=False)
        for estimator, waiting in self._waiting.items():
            settled = np.where(is_open, waiting.timeline.latest, NEVER)
            effects.changed.append(self.numbers[estimator.settle(settled)])

    def retired(self, slots: Ints) -> dict[int, Features]:
        """For those of these streams that are to lose features, by number: the ones that stay."""
        kept = {}
        for estimator in self._estimators:
            for slot, gone in estimator.retired(slots).items():
                kept[int(self.numbers[slot])] = tuple(compress(self.features[slot], ~gone))
        return kept

    def describe(self, slots: Ints) -> list[Fields]:
        """What each of these streams' snapshots is to say."""
        fields, *others = (estimator.describe(slots) for estimator in self._estimators)
        for more in [*others, self._sampling.describe(slots)] if self._sampling else others:
            for own, added in zip(fields, more, strict=True):
                own |= added
        return fields

    def collect(self, effects: Effects) -> None:
        """Move the estimators' counts and events to the effects."""
        for estimator in self._estimators:
            if estimator.counts or estimator.events:
                effects.counts.update(estimator.counts)
                events = estimator.events
                effects.events += (Outgoing(e.topic, self._keys[e.slot], e.value) for e in events)
                estimator.counts.clear()
                events.clear()

    def _clear(self, slot: int) -> None:
        for own in self._by_slot:
            own.clear(slot)

    def _give(self, estimator: Estimator, pieces: Pieces, delta: Delta) -> None:
        waiting = self._waiting.get(estimator)
        is_particular = estimator.needs_rows or estimator.waits or estimator.digest_head
        if is_particular and estimator.name not in delta.cut_for:
            self._note_restart(estimator, [*delta.cut_for, *delta.copies])
            for slot in np.unique(pieces.headers["stream"]).tolist():
                estimator.clear(slot)
                if waiting:
                    waiting.timeline.clear(slot)
        elif waiting and delta.arrival:
            waiting.hold(pieces, delta.arrival)
        else:
            estimator.add(pieces, Context(self._digest_at(estimator, delta)))

    def _digest_at(self, estimator: Estimator, delta: Delta) -> int | None:
        at = 2 + summary_size(self.p)
        for name, head in delta.cut_for.items() if estimator.digest_head else ():
            if name == estimator.name:
                return at
            at += head and head + summary_size(self.p)
        return None

    def _note_restart(self, estimator: Estimator, earlier: Iterable[str]) -> None:
        kind = estimator.name.split()[0]
        if any(
            name.split()[0] == kind and not name.startswith(estimator.name + " ")
            for name in earlier
        ):
            message = (
                f"{estimator.depends_on} has changed, so each stream's `{kind}` starts empty; "
                "its other estimates are kept"
            )
            warn_once(self._settings, kind, message)

    def _take_sampled(self, sampled: Sampled, effects: Effects, settles: bool) -> None:
        effects.touched.append(self.numbers[sampled.touched])
        for reason, detail, slots, readings in sampled.refused:
            letters = list(refused_readings(slots, readings, self._keys, self.features))
            effects.refused.append((reason, detail, letters))
            effects.changed.append(self.numbers[slots])
            effects.late_readings += int(readings["count"].sum()) * (reason == Reason.LATE)
        for closed in sampled.rows:
            self._add_sampled(closed, effects)
        for estimator in self._estimators:
            if estimator.waits:
                settled = sampled.settled if settles else np.full_like(sampled.settled, NEVER)
                effects.changed.append(self.numbers[estimator.settle(settled)])

    def _add_sampled(self, closed: Closed, effects: Effects) -> None:
        assert self._sampling
        slots, streams = np.unique(closed.slots, return_inverse=True)
        times = closed.event_times, self._sampling.ticks[closed.slots]
        # No row is summarised here, so the blocks do not depend on how many closed together.
        runs = Runs(closed.rows, streams, np.ones_like(streams), *times)
        pieces = Cutter(self._estimators).cut(runs, np.zeros_like(slots))
        headers = pieces.headers
        headers["stream"] = slots[headers["stream"]]
        context = Context(None, headers["latest"].copy(), closed.observed)  # they come in order
        for estimator in self._estimators:
            estimator.add(pieces, context)
        headers["stream"] = self.numbers[headers["stream"]]
        effects.sampled.append(headers)
        effects.counts.update(sampled_rows=len(closed.slots), filled_values=closed.filled)
