"""Which optional parts the settings turn on, and all of them together in one delta partition."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from covstream.kernels.jit import Floats, Ints
from covstream.records.delta import READINGS
from covstream.records.marks import Arrival
from covstream.records.snapshot import SnapshotWriter
from covstream.settings import Settings
from covstream.state.intervals import Closed
from covstream.state.parcels import Parcels, Rows
from covstream.state.periods import Rules
from covstream.state.pieces import Pieces, Runs, cut
from covstream.state.readings import narrow_readings
from covstream.state.sampler import Late, Sampler
from covstream.state.selection import Selection
from covstream.state.store import Report, Store
from covstream.state.tables import NEVER, Shape
from covstream.state.timeline import Frontier, Released, Timeline
from covstream.steps.decayed import Decayed
from covstream.steps.forecast import Forecast
from covstream.steps.pairwise import Pairwise
from covstream.steps.part import Part

_SAMPLER = "sampler"
_WAITING = " waiting"
_ONE_ROW_A_BLOCK = 1 << 40


def parts_for(settings: Settings, shape: Shape) -> list[Part]:
    """New, empty parts."""
    parts: list[Part] = []
    if pairwise := settings.incomplete_rows == "pairwise":
        parts.append(Pairwise(shape))
    if settings.half_life:
        parts.append(Decayed(shape.features, pairwise, settings.half_life))
    if settings.forecast:
        rules = Rules(settings.forecast, settings.alpha)
        parts.append(Forecast(shape.features, pairwise, rules, settings.sample))
    return parts


def count_skipped(rows: Floats, settings: Settings) -> int:
    """How many of these rows count for nothing."""
    missing = np.isnan(rows)
    pairwise = settings.incomplete_rows == "pairwise"
    return int(np.sum(missing.all(axis=1) if pairwise else missing.any(axis=1)))


class Advance(NamedTuple):
    """What the passing of time did. `touched` slots need saving, `changed` ones publishing too."""

    touched: list[Ints]
    changed: list[Ints]
    late: list[Late]
    counts: Counter[str]


class Parts:
    """The sampler, the parts, and a timeline for each section whose parcels must wait."""

    def __init__(self, settings: Settings, shape: Shape) -> None:
        self.by_name = {part.name: part for part in parts_for(settings, shape)}
        self._settings, self._shape = settings, shape
        self._sampler = None
        waiting = [name for name, part in self.by_name.items() if part.waits]
        self._stored: dict[str, Part | Sampler | Timeline] = dict(self.by_name)
        if settings.sample:
            self._sampler = Sampler(shape.features, settings.sample, settings.fill, settings.change)
            self._stored[_SAMPLER], waiting = self._sampler, [READINGS]
        allowance = settings.future_limit_ms or 0
        self._timelines = {name: Timeline(settings.grace, allowance) for name in waiting}
        self._stored |= {name + _WAITING: line for name, line in self._timelines.items()}

    def __bool__(self) -> bool:
        return bool(self._stored)

    @property
    def nbytes(self) -> int:
        return sum(stored.nbytes for stored in self._stored.values())

    @property
    def stream_bytes(self) -> int:
        """The memory that a full-grown stream takes, with nothing waiting."""
        sized = (stored for stored in self._stored.values() if not isinstance(stored, Timeline))
        return sum(stored.stream_bytes(self._settings.grace) for stored in sized)

    def resize(self, slots: int) -> None:
        for stored in self._stored.values():
            stored.resize(slots)

    def clear(self, slot: int) -> None:
        for stored in self._stored.values():
            stored.clear(slot)

    def restart(self, name: str, slots: Ints) -> None:
        """Empty one part of these streams."""
        for slot in slots.tolist():
            self.by_name[name].clear(slot)
            if name in self._timelines:
                self._timelines[name].clear(slot)

    def save(self, slot: int, kept: Selection | None = None) -> dict[str, bytes]:
        """The sections of a stream's checkpoint, or those for a stream of the `kept` features."""
        sections = {name: part.save(slot, kept) for name, part in self.by_name.items()}
        if self._sampler:
            sections[_SAMPLER] = self._sampler.save(slot, kept)
        for name, timeline in self._timelines.items():
            narrow = narrow_readings if name == READINGS else self.by_name[name].narrow
            rewrite = partial(narrow, kept=kept) if kept else None
            sections[name + _WAITING] = timeline.save(slot, rewrite)
        return sections

    def load(self, slot: int, sections: Mapping[str, bytes]) -> None:
        """The section of a part that is now off is dropped."""
        for name in self._stored.keys() & sections:
            self._stored[name].load(slot, sections[name])

    def add(self, name: str, parcels: Parcels, arrival: Arrival | None) -> None:
        """Take in a section's parcels, whose `stream` is a slot."""
        if name in self._timelines and arrival:
            self._timelines[name].hold(parcels, arrival.came_after, arrival.came_by)
        elif name in self.by_name:
            self.by_name[name].add(parcels, np.full(len(parcels.headers), NEVER))

    def advance(
        self, frontier: Frontier, moving: NDArray[np.bool_], merge: Callable[[Ints, Pieces], None]
    ) -> Advance:
        """Bring the `moving` slots up to the frontier. Sampled rows also go to `merge`."""
        done = Advance([], [], [], Counter())
        for name, timeline in self._timelines.items():
            released = timeline.release(frontier, moving)
            done.touched.append(slots := released.parcels.headers["stream"])
            if name == READINGS:
                self._sample(released, merge, done)
            else:
                self.by_name[name].add(released.parcels, released.settled_before)
                done.changed.append(slots)
            self._settle(released.settled, done)
        return done

    def close(
        self, before: int | None, moving: NDArray[np.bool_], merge: Callable[[Ints, Pieces], None]
    ) -> Advance:
        """Close the intervals that end by this time, or with None all; and every period before
        the one that a stream's last row is in."""
        done = Advance([], [], [], Counter())
        settled = np.where(moving, -NEVER if before is None else before, NEVER)
        if self._sampler:
            self._sample(Released(Parcels.none(), settled[:0], settled), merge, done)
        for name in self._timelines.keys() - {READINGS}:
            self._settle(np.where(moving, self._timelines[name].latest, NEVER), done)
        return done

    def report(self, store: Store, slots: Ints, writer: SnapshotWriter) -> Report:
        """What these streams' snapshots are to say."""
        report = writer.report(store, slots)
        if isinstance(pairwise := self.by_name.get(Pairwise.name), Pairwise):
            return pairwise.revise(report, slots, writer)
        return report

    def describe(self, slots: Ints) -> list[dict[str, Any]]:
        """The fields to add to each of these streams' snapshots."""
        fields = list(self._describe_sampling(slots)) if self._sampler else [{} for _ in slots]
        for part in self.by_name.values():
            for own, more in zip(fields, part.describe(slots), strict=True):
                own |= more
        return fields

    def _describe_sampling(self, slots: Ints) -> Iterator[dict[str, Any]]:
        assert self._sampler
        for fills, late in zip(*self._sampler.counts(slots), strict=True):
            filled = dict(zip(self._settings.features, fills, strict=True))
            yield {
                "sampling": {"interval_ms": self._settings.sample, "filled": filled, "late": late}
            }

    def _settle(self, settled: Ints, done: Advance) -> None:
        for part in self.by_name.values():
            if part.waits:
                done.changed.append(part.settle(settled))
                done.counts.update(part.take_counts())

    def _sample(
        self, released: Released, merge: Callable[[Ints, Pieces], None], done: Advance
    ) -> None:
        assert self._sampler
        late, batches = self._sampler.add(released)
        if len(late.slots):
            done.late.append(late)
            done.changed.append(late.slots)
        for closed in batches:
            self._add_rows(closed, merge)
            done.counts.update(
                sampled_rows=len(closed.slots),
                filled_values=closed.filled,
                skipped_rows=count_skipped(closed.rows, self._settings),
            )

    def _add_rows(self, closed: Closed, merge: Callable[[Ints, Pieces], None]) -> None:
        slots, streams, counts = np.unique(closed.slots, return_inverse=True, return_counts=True)
        times = closed.event_times, self._timelines[READINGS].ticks[closed.slots]
        # No row is summarised here, so the blocks do not depend on how many closed together.
        shape = self._shape._replace(blocks=_ONE_ROW_A_BLOCK)
        pieces = cut(shape, Runs(closed.rows, streams, np.ones_like(streams), *times), 0 * counts)
        merge(slots[pieces.headers["stream"]], pieces)
        rows = Rows(closed.rows, *times, np.arange(len(streams)), np.append(0, np.cumsum(counts)))
        for part in self.by_name.values():
            parcels = part.reduce(rows)
            parcels.headers["stream"] = slots[parcels.headers["stream"]]
            part.add(parcels, parcels.headers["latest"].copy())  # these rows come in time order
