"""How much of its input a delta partition has, and which deltas go on from there.

The input topic is the truth, and a delta is only a digest of it. A delta that repeats input is
dropped. So is one that overlaps it, since a summary cannot be cut. One that leaves a gap is held
until the gap has been read again. All this follows from the log alone, so a replay decides alike.
"""

from collections.abc import Iterable, Iterator
from enum import Enum, auto
from typing import NamedTuple

from covstream.records.origin import NO_ID, Inputs, Milestone, Source, Span, inner_records, unwrap

_MOST_HELD, _MOST_HELD_BYTES = 2000, 32 << 20  # past these, the gap grows instead
_INCOMPLETE_MS = 30_000
_MOST_TRACED = 50_000  # positions in all the milestones, which share a record
_Positions = dict[Source, int]


class Due(NamedTuple):
    """A record to apply as if it lay at `offset`, and when it was sent."""

    record: bytes
    offset: int
    sent: int


class Gap(NamedTuple):
    """Input to read again. Its first reading had ended by the time `read_by`."""

    spans: tuple[Span, ...]
    read_by: int


class _Delta(NamedTuple):
    records: list[bytes]
    spans: list[Span]
    sent: int


class _Incomplete(NamedTuple):
    records: dict[int, bytes]
    spans: list[Span]
    sent: int


class _Fit(Enum):
    NEXT = auto()
    REPEAT = auto()
    EARLY = auto()
    USELESS = auto()


class InputPositions:
    """Offsets of the delta partition are `offset`s; those of the input are positions."""

    def __init__(self, stored: Inputs | None, replay_from: int) -> None:
        stored = stored or Inputs([], [Milestone(replay_from, [])], untraced=0)
        self._milestones = {
            milestone.offset: dict(zip(stored.sources, milestone.positions, strict=True))
            for milestone in stored.milestones
        }
        self.positions = dict(self._milestones[replay_from])
        self.untraced = stored.untraced
        self.repeats = 0
        """How many deltas have been dropped for holding nothing new."""
        self._starts = dict(self.positions)
        self._incomplete: dict[int, _Incomplete] = {}
        self._held: list[_Delta] = []
        self._owed: dict[Source, tuple[Span, int]] = {}  # the furthest span seen, and when
        self._required: list[Span] = []
        self._stops: dict[tuple[str, int], Span] | None = None

    @property
    def waiting(self) -> bool:
        """Whether records have been read that are yet to be applied, so a replay needs them."""
        return bool(self._held or self._incomplete)

    @property
    def recovered(self) -> bool:
        """Whether all the input is in that `require` asked for."""
        return all(self.position(span) >= span.end for span in self._required)

    def position(self, span: Span) -> int:
        return self.positions.get(span.source, span.start)

    def require(self, spans: Iterable[Span], now: int) -> None:
        """Deltas have been deleted, which an earlier owner may have had up to these ends."""
        last = self._milestones[max(self._milestones)]
        self._required = [Span(source, 0, 0, end) for source, end in last.items()] + list(spans)
        self._owe(self._required, now)

    def stop_at(self, spans: list[Span]) -> None:
        """Pass over the deltas that go beyond these ends, or are of other input partitions."""
        self._stops = {span.source[:2]: span for span in spans}

    def stands_at_the_stops(self) -> bool:
        """Whether every stream, saved or not, has exactly the input up to them."""
        stops, last = self._stops or {}, self._milestones[max(self._milestones)]
        return (
            all(source[:2] in stops for source in self.positions)
            and all(max(self.position(span), span.start) == span.end for span in stops.values())
            and all(end <= self.positions[source] for source, end in last.items())
        )

    def admit(self, record: bytes, offset: int, sent: int) -> Iterator[Due]:
        """Take the next record of the log. Raises Corrupt or TooNew."""
        origin, record = unwrap(record)
        if origin is None:
            yield Due(record, offset, sent)
            return
        whole = self._incomplete.pop(origin.id, None) or _Incomplete({}, [], sent)
        self._incomplete = {
            key: other
            for key, other in self._incomplete.items()
            if sent - other.sent < _INCOMPLETE_MS
        }
        whole.records[origin.index] = record
        whole.spans[:] = whole.spans or origin.spans
        self._follow_new_ids(origin.spans)
        if len(whole.records) < origin.count:
            self._incomplete[origin.id] = whole
            return
        if any(map(self._beyond_its_stop, whole.spans)):
            return
        records = inner_records(whole.records[i] for i in range(origin.count))
        candidates = [_Delta(records, whole.spans, sent)]
        while candidates:
            delta = candidates.pop()
            if self._sort(delta) is _Fit.NEXT:
                yield from self._apply(delta, offset)
                candidates, self._held = candidates + self._held[::-1], []
        while len(self._held) > _MOST_HELD or self._held_bytes() > _MOST_HELD_BYTES:
            del self._held[0]

    def gap(self) -> Gap | None:
        """The input to read next: up to a delta that is held, or else as far as any has told of."""
        self._owed = {s: o for s, o in self._owed.items() if self.position(o[0]) < o[0].end}
        ends = {source: (span.end, sent) for source, (span, sent) in self._owed.items()}
        nearer = dict(ends)
        for delta in self._held:
            for span in delta.spans:
                if span.first < span.end and span.source in nearer:
                    nearer[span.source] = min(nearer[span.source], (span.first, delta.sent))
        # Held deltas can stand in each other's way, and are then read again as well.
        return self._gap_up_to(nearer) or self._gap_up_to(ends)

    def pin(self, offset: int, needed: bool = False) -> None:
        """Streams are being saved or reset at this offset; a replay may start at one `needed`."""
        if needed or len(self._milestones) * len(self.positions) < _MOST_TRACED:
            self._milestones[offset] = dict(self.positions)
        else:
            self.untraced = offset

    def stored(self, replay_from: int, offset: int) -> Inputs:
        """What to keep with the checkpoints, when the log has been read up to `offset`."""
        self._milestones = {at: m for at, m in self._milestones.items() if at >= replay_from}
        milestones = [
            Milestone(at, [positions.get(source, start) for source, start in self._starts.items()])
            for at, positions in sorted(({offset: self.positions} | self._milestones).items())
        ]
        return Inputs(list(self._starts), milestones, self.untraced)

    def _beyond_its_stop(self, span: Span) -> bool:
        if self._stops is None:
            return False
        stop = self._stops.get(span.source[:2])
        return stop is None or (stop.source == span.source and span.end > stop.end)

    def _sort(self, delta: _Delta) -> _Fit:
        """Count or hold a delta that is not next, and note the input that it tells of."""
        fit = self._fit(delta.spans)
        if fit is _Fit.REPEAT:
            self.repeats += 1
        elif fit is _Fit.EARLY:
            self._held.append(delta)
        if fit is not _Fit.NEXT:
            self._owe(delta.spans, delta.sent)
        return fit

    def _held_bytes(self) -> int:
        """But for the newest, which is held whatever its size."""
        return sum(len(record) for delta in self._held[:-1] for record in delta.records)

    def _fit(self, spans: list[Span]) -> _Fit:
        reached = [(span, max(self.position(span), span.start)) for span in spans]
        read = [(span, at) for span, at in reached if span.first < span.end]
        if read and all(span.end <= at for span, at in read):
            return _Fit.REPEAT
        if any(span.first < at for span, at in read):
            return _Fit.USELESS
        for milestone in self._milestones.values():
            ends = [(span, milestone.get(span.source, 0)) for span, _ in read]
            if any(s.first < end for s, end in ends) and any(s.end > end for s, end in ends):
                return _Fit.USELESS  # some streams have only a part of it
        if any(span.first > at for span, at in reached):
            return _Fit.EARLY if read else _Fit.USELESS
        return _Fit.NEXT

    def _apply(self, delta: _Delta, offset: int) -> Iterator[Due]:
        """Input that is read again must pass over the streams that were saved with it in."""
        read = [span for span in delta.spans if span.first < span.end]
        for at, milestone in self._milestones.items() if read else ():
            if all(span.end <= milestone.get(span.source, 0) for span in read):
                offset = min(offset, at - 1)
        for span in delta.spans:
            self._starts.setdefault(span.source, span.start)
            self.positions[span.source] = max(self.position(span), span.end)
        for record in delta.records:
            yield Due(record, offset, delta.sent)

    def _owe(self, spans: list[Span], sent: int) -> None:
        for span in spans:
            if span.source not in self._owed or span.end > self._owed[span.source][0].end:
                self._owed[span.source] = span, sent

    def _gap_up_to(self, ends: dict[Source, tuple[int, int]]) -> Gap | None:
        for milestone in [*(self._milestones[at] for at in sorted(self._milestones)), None]:
            spans = []
            for source, (end, _) in sorted(ends.items()):
                end = end if milestone is None else min(end, milestone.get(source, 0))
                owed, _ = self._owed[source]
                if (first := self.position(owed)) < end:
                    # What was given up after this input was first read does not excuse it.
                    spans.append(Span(source, owed.start * (owed.start <= first), first, end))
            if spans:
                return Gap(tuple(spans), max(ends[span.source][1] for span in spans))
        return None

    def _follow_new_ids(self, spans: list[Span]) -> None:
        """A cluster can gain its topic ids in an upgrade."""
        for source, *_ in spans:
            if source not in self.positions:
                nameless = source._replace(topic_id=NO_ID)
                for table in self.positions, self._starts, *self._milestones.values():
                    if nameless in table:
                        table[source] = table.pop(nameless)
