"""SAMPLE in the merge step: pieces of readings in, rows and dead letters out."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from covstream.eventtime.advice import Advice
from covstream.eventtime.calendar import HOUR, Calendar
from covstream.eventtime.clocks import Leeway
from covstream.eventtime.intervals import Closed
from covstream.eventtime.quarantine import Quarantine
from covstream.eventtime.readings import Readings, select_readings, unpack_readings
from covstream.eventtime.sampler import Sampler
from covstream.eventtime.timeline import Released, Timeline
from covstream.kernels.jit import Flags, Ints, Records
from covstream.records.messages import Reason
from covstream.records.pieces import Pieces
from covstream.records.watermarks import Arrival, LowWatermark
from covstream.settings import PREFIX, Settings, duration_text
from covstream.stats.selection import Selection

_INTERVALS, _WAITING, _LEAPS = "sampler", "readings waiting", "leaps"
_WILD = "its time is far ahead of its stream's readings before and after it, as by a wrong clock"
_LONG_CLOSED = (
    "its time is far behind its stream's: either it is old, or its clock is wrong, or earlier "
    "readings had times far ahead, which moved the stream on"
)


class Refusal(NamedTuple):
    """Readings that are to be dead letters for one reason, and each one's slot."""

    reason: Reason
    detail: str
    slots: Ints
    readings: Records


class Sampled(NamedTuple):
    """What the passing of time did."""

    touched: Ints
    """The slots whose readings have moved on, so that they need saving."""
    refused: list[Refusal]
    rows: Iterator[Closed]
    """Take them all before going on."""
    settled: Ints
    """By slot, how far event time is settled, or NEVER."""


class Sampling:
    """The sampled streams of p features, by slot.

    `features` has each slot's names, and its owner keeps it up to date. Without it, they are those
    of the settings.
    """

    def __init__(
        self, settings: Settings, p: int, features: Sequence[Sequence[str]] | None = None
    ) -> None:
        assert settings.sample
        calendar, leeway = Calendar.of(settings, settings.sample), Leeway.of(settings)
        self._settings, self._features, self._length = settings, features, settings.sample
        self._timeline = Timeline(*leeway)
        self._quarantine = Quarantine(p, calendar, leeway)
        self._sampler = Sampler(settings, p, calendar)
        self._advice = Advice(settings, p, calendar, self._names)

    @property
    def nbytes(self) -> int:
        return self._timeline.nbytes + self._quarantine.nbytes + self._sampler.nbytes

    @property
    def stream_bytes(self) -> int:
        """The memory that a full-grown stream takes, with nothing waiting."""
        return self._quarantine.stream_bytes + self._sampler.stream_bytes(self._settings.grace)

    @property
    def ticks(self) -> Ints:
        """By slot, the record timestamp of the last reading that took its turn."""
        return self._timeline.ticks

    def resize(self, slots: int) -> None:
        """Make room for this many slots. Each is cleared before it is used."""
        for stage in self._timeline, self._quarantine, self._sampler, self._advice:
            stage.resize(slots)

    def clear(self, slot: int) -> None:
        for stage in self._timeline, self._quarantine, self._sampler, self._advice:
            stage.clear(slot)

    def hold(self, pieces: Pieces, arrival: Arrival) -> None:
        """Keep pieces of readings, whose `stream` is a slot, until the watermark passes them."""
        self._timeline.hold(pieces, arrival.came_after, arrival.came_by)

    def advance(self, watermark: LowWatermark, moving: Flags) -> Sampled:
        """Bring the slots that are `moving` up to the watermark."""
        released, wild = self._quarantine.release(self._timeline, watermark, moving)
        self._advice.note_readings(unpack_readings(released.pieces))
        late, rows = self._sampler.add(released)
        refusals = [Refusal(Reason.FUTURE_TIME, _WILD, *wild), *self._explained(late)]
        refused = [refusal for refusal in refusals if len(refusal.slots)]
        touched = released.pieces.headers["stream"]
        return Sampled(touched, refused, self._watched(rows), released.settled)

    def close(self, settled: Ints) -> Sampled:
        """With no broker: close each slot's intervals that end by `settled[slot]`."""
        _, rows = self._sampler.add(Released(Pieces.none(), settled[:0], settled))
        return Sampled(settled[:0], [], self._watched(rows), settled)

    def describe(self, slots: Ints) -> list[dict[str, Any]]:
        """The field that each of these streams' snapshots gets."""
        fields = []
        for slot, fills, late in zip(slots.tolist(), *self._sampler.counts(slots), strict=True):
            filled = dict(zip(self._names(slot), fills, strict=True))
            fields.append({"interval_ms": self._length, "filled": filled, "late": late})
        return [{"sampling": own} for own in fields]

    def save(self, slot: int, selection: Selection | None = None) -> dict[str, bytes]:
        """A stream's sections of a checkpoint; with a selection, for the selected features."""
        rewrite = partial(select_readings, selection=selection) if selection else None
        sections = {
            _INTERVALS: self._sampler.save(slot, selection),
            _WAITING: self._timeline.save(slot, rewrite),
            _LEAPS: self._quarantine.save(slot, selection),
        }
        return {name: section for name, section in sections.items() if section}

    def load(self, slot: int, sections: Mapping[str, bytes]) -> None:
        """Give a cleared slot its sections, of those of a checkpoint."""
        stages = (_INTERVALS, self._sampler), (_WAITING, self._timeline), (_LEAPS, self._quarantine)
        for name, stage in stages:
            if name in sections:
                stage.load(slot, sections[name])

    def _names(self, slot: int) -> Sequence[str]:
        return self._settings.features if self._features is None else self._features[slot]

    def _watched(self, rows: Iterator[Closed]) -> Iterator[Closed]:
        for closed in rows:
            self._advice.note_rows(closed)
            yield closed

    def _explained(self, late: Readings) -> Iterator[Refusal]:
        """GRACE is to blame only for a lag that a longer one might allow."""
        grace = self._settings.grace
        lags = self._timeline.latest[late.slots] - late.readings["time"]
        far = lags > HOUR + 10 * max(grace, self._length)
        just_late = f"its interval had closed; {PREFIX}GRACE is {duration_text(grace)}"
        for detail, chosen in (just_late, np.flatnonzero(~far)), (_LONG_CLOSED, far):
            yield Refusal(Reason.LATE, detail, late.slots[chosen], late.readings[chosen])
