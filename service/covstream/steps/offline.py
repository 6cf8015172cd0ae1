"""Both steps joined directly, with no broker."""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from covstream.clock import now_ms
from covstream.decode.decoder import compile_scanners
from covstream.kernels.jit import Floats, Ints
from covstream.records.checkpoint import Progress
from covstream.records.delta import READINGS, Delta, decode_delta
from covstream.records.marks import frontier_of
from covstream.records.messages import CONTENT_TYPE, F64, Batch, Decoded, Headers, Rejection
from covstream.settings import Settings
from covstream.state.intervals import Closed
from covstream.state.parcels import Parcels
from covstream.state.sampler import Sampler
from covstream.state.tables import NEVER
from covstream.state.timeline import Released, Timeline
from covstream.steps.accumulate import Accumulator
from covstream.steps.merge import Merger, wanted_shape
from covstream.steps.partition import Partition
from covstream.steps.read_marks import ReadMarks
from covstream.steps.slots import Slots


class Pipeline:
    """The worker's decoding, statistics and snapshots. It has no limit on streams, and no clock:
    intervals close as event time passes, and never by silence."""

    def __init__(self, settings: Settings) -> None:
        self.counts: Counter[str] = Counter()
        """What the worker's metrics would have counted so far."""
        shape = wanted_shape(settings)
        self._accumulator = Accumulator(settings, shape, delta_partitions=1)
        unlimited = {"max_streams": sys.maxsize, "future_allowance": -NEVER}
        settings = settings.model_copy(update=unlimited)
        self._merger = Merger(settings)
        self._partition = Partition(settings, shape, 0, Progress(), now=0)
        self._merger.partitions[0] = self._partition

    def feed(self, batch: Batch) -> list[Rejection]:
        """Take a batch through both steps, as one commit does."""
        rejections = self._accumulator.add(batch, now_ms())
        self._commit()
        return rejections

    def feed_decoded(self, decoded: Decoded) -> None:
        """Like `feed`. Readings that are fed in the order of their event times are never late."""
        self._accumulator.add_decoded(decoded, now_ms())
        self._commit()

    def close(self, before: int | None = None) -> None:
        """Close the intervals that end by this time, or with None all; and every period before
        the one that a stream's last row is in."""
        self._partition.close(before)
        self.counts.update(self._partition.take().counts)

    def snapshots(self) -> Iterator[bytes]:
        """The snapshots of the streams that have changed since the last call, oldest first."""
        for _ in self._merger.publish(now=0, leaving=True):
            output = self._partition.take()
            self.counts.update(output.counts)
            yield from (record.value or b"" for record in output.records)

    def _commit(self) -> None:
        output = self._accumulator.take()
        for record in output.records:
            self._merger.add(0, self._partition.position, record.value or b"", sent=0, now=0)
        self.counts.update(output.counts + self._partition.take().counts)


class SampledRows:
    """The rows that SAMPLE, FILL and CHANGE make: each one's stream, event time and values."""

    def __init__(self, settings: Settings) -> None:
        assert settings.sample
        self._p = len(settings.features)
        self._accumulator = Accumulator(settings, wanted_shape(settings), delta_partitions=1)
        self._timeline = Timeline(settings.grace, future_allowance=-NEVER)
        self._sampler = Sampler(self._p, settings.sample, settings.fill, settings.change)
        self._slots = Slots()

    def feed_decoded(self, decoded: Decoded) -> tuple[list[bytes], Ints, Floats]:
        """The rows that this batch closes."""
        self._accumulator.add_decoded(decoded, now_ms())
        marks = {}
        for record in self._accumulator.take().records:
            delta = decode_delta(record.value or b"", self._p)
            assert isinstance(delta, Delta)
            assert delta.arrival
            (keys, parcels), marks = delta.sections[READINGS], delta.arrival.marks
            self._enter([key for key in set(keys.tolist()) if self._slots.get(key) is None])
            parcels.headers["stream"] = self._slots.of(keys)
            self._timeline.hold(parcels, 0, 0)
        everyone = np.ones(len(self._slots), np.bool_)
        return self._rows(self._timeline.release(frontier_of(marks), everyone))

    def close(self) -> tuple[list[bytes], Ints, Floats]:
        """The rows of all the intervals that are still open."""
        settled = np.full(len(self._slots), -NEVER)
        return self._rows(Released(Parcels.none(), settled[:0], settled))

    def _enter(self, keys: list[bytes]) -> None:
        for table in (self._timeline, self._sampler) if keys else ():
            table.resize(len(self._slots) + len(keys))
        for key in sorted(keys):
            self._slots.add(key, slot := len(self._slots))
            self._timeline.clear(slot)
            self._sampler.clear(slot)

    def _rows(self, released: Released) -> tuple[list[bytes], Ints, Floats]:
        none = Closed(np.empty(0, np.int64), np.empty(0, np.int64), np.empty((0, self._p)), 0)
        lots = [none, *self._sampler.add(released)[1]]
        keys = [self._slots.key(slot) for lot in lots for slot in lot.slots.tolist()]
        times = np.concatenate([lot.event_times for lot in lots])
        return keys, times, np.concatenate([lot.rows for lot in lots])


def warm_up(settings: Settings | None = None) -> None:
    """Compile the kernels that a worker with these settings uses, or load them from the cache.

    With no settings, compile those of every setting.
    """
    wanted: dict[str, Any] = {"sample": 1000, "incomplete_rows": "pairwise"}
    wanted |= {"half_life": 4000, "forecast": 4000}
    plain = dict.fromkeys(wanted) | {"incomplete_rows": "skip"}
    variants = [plain, wanted, wanted | {"sample": None}]
    fixed: dict[str, Any] = {"features": tuple("abcdefghijkl"), "window": 30_000}
    fixed["future_allowance"] = -NEVER
    for options in [settings.model_dump(include=set(wanted))] if settings else variants:
        _rehearse(Settings.model_construct(**fixed, **options))
    compile_scanners(avro=settings is None or settings.schema_registry_url is not None)


def _rehearse(settings: Settings) -> None:
    """A wide stream starts in its row buffer, and has bounds from its hundredth row."""
    pipeline, rng = Pipeline(settings), np.random.default_rng(0)
    step = settings.sample or 100
    for times in np.arange(1), np.arange(200), np.zeros(1, np.int64):
        rows = [row.tobytes() for row in rng.normal(size=(len(times), len(settings.features)))]
        packed: list[Headers | None] = [[(CONTENT_TYPE, F64.encode())]] * len(rows)
        pipeline.feed(Batch([b"key"] * len(rows), [*rows], times * step, packed))
        pipeline.close(before=int(times[-1]) * step)
        list(pipeline.snapshots())
        pipeline._partition.checkpoint(now=-NEVER, budget=1)
    pipeline._partition.expire(seen_before=-NEVER, most=1)
    if settings.sample or settings.forecast:
        ReadMarks(["topic"]).origins(np.zeros(1, np.int64), np.zeros(1, np.int64), now=0)
