"""Both steps joined directly, with no broker."""

import sys
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np

from covstream.clock import now_ms
from covstream.decode.decoder import compile_scanners
from covstream.estimators.catalogue import wanted_shape
from covstream.eventtime.intervals import Closed
from covstream.eventtime.sampling import Sampled, Sampling
from covstream.eventtime.watermarks import WatermarkTracker
from covstream.kernels.jit import Floats, Ints
from covstream.pipeline.accumulate import Accumulator
from covstream.pipeline.merge import Merger
from covstream.pipeline.numbers import StreamNumbers
from covstream.pipeline.partition import Partition
from covstream.records.checkpoint import Progress
from covstream.records.delta import Delta, decode_delta
from covstream.records.messages import (
    CONTENT_TYPE,
    F64,
    Batch,
    Decoded,
    Headers,
    Outgoing,
    Rejection,
)
from covstream.records.pieces import NEVER
from covstream.records.watermarks import ALL_READ, LowWatermark
from covstream.records.wide import whole_snapshots
from covstream.settings import Settings
from covstream.stats.anomaly.scorers import compile_scorers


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
        self._merger, self._topic = Merger(settings), settings.output_topic
        self._partition = Partition(settings, shape, 0, Progress(), now=0)
        self._merger.partitions[0] = self._partition
        self._event_topic, self._events = settings.anomaly_topic, list[bytes]()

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
        self._take()

    def events(self) -> list[bytes]:
        """The anomaly events since the last call."""
        events, self._events = self._events, []
        return events

    def snapshots(self) -> Iterator[bytes]:
        """The snapshots of the streams that have changed since the last call, oldest first."""
        for _ in self._merger.publish(now=0, leaving=True):
            yield from whole_snapshots(self._take(), self._topic)

    def _commit(self) -> None:
        output = self._accumulator.take()
        for record in output.records:
            self._merger.add(0, self._partition.position, record.value or b"", sent=0, now=0)
        self.counts.update(output.counts)
        self._take()

    def _take(self) -> list[Outgoing]:
        output = self._partition.take()
        self.counts.update(output.counts)
        self._events += [r.value or b"" for r in output.records if r.topic == self._event_topic]
        return output.records


class SampledRows:
    """The rows that SAMPLE, FILL and CHANGE make: each one's stream, event time and values."""

    def __init__(self, settings: Settings) -> None:
        settings = settings.model_copy(update={"future_allowance": -NEVER, "feature_ttl": None})
        self._features, self._numbers = settings.features, StreamNumbers()
        self._accumulator = Accumulator(settings, wanted_shape(settings), delta_partitions=1)
        self._sampling = Sampling(settings, len(settings.features))

    def feed_decoded(self, decoded: Decoded) -> tuple[list[bytes], Ints, Floats]:
        """The rows that this batch closes."""
        self._accumulator.add_decoded(decoded, now_ms())
        for record in self._accumulator.take().records:
            delta = decode_delta(record.value or b"", self._features)
            assert isinstance(delta, Delta)
            self._enter([key for key in set(delta.keys.tolist()) if self._numbers.get(key) is None])
            delta.pieces.headers["stream"] = self._numbers.of(delta.keys)
            self._sampling.hold(delta.pieces, ALL_READ)
        everyone = np.ones(len(self._numbers), np.bool_)
        return self._rows(self._sampling.advance(LowWatermark.of(ALL_READ.watermarks), everyone))

    def close(self) -> tuple[list[bytes], Ints, Floats]:
        """The rows of all the intervals that are still open."""
        return self._rows(self._sampling.close(np.full(len(self._numbers), -NEVER)))

    def _enter(self, keys: list[bytes]) -> None:
        if keys:
            self._sampling.resize(len(self._numbers) + len(keys))
        for key in sorted(keys):
            self._sampling.clear(self._numbers.add(key))

    def _rows(self, sampled: Sampled) -> tuple[list[bytes], Ints, Floats]:
        none = np.empty(0, np.int64)
        lots = [Closed(none, none, np.empty((0, len(self._features))), 0), *sampled.rows]
        keys = [self._numbers.key(slot) for lot in lots for slot in lot.slots.tolist()]
        times = np.concatenate([lot.event_times for lot in lots])
        return keys, times, np.concatenate([lot.rows for lot in lots])


def warm_up(settings: Settings | None = None) -> None:
    """Compile the kernels that a worker with these settings uses, or load them from the cache.

    With no settings, compile those of every setting.
    """
    wanted: dict[str, Any] = {"sample": 1000, "incomplete_rows": "pairwise"}
    wanted |= {"half_life": 4000, "forecast": 4000}
    plain = dict.fromkeys(wanted) | {"incomplete_rows": "skip"}
    varying = wanted | {"feature_ttl": -NEVER}
    variants: list[dict[str, Any]] = [plain, varying, varying | {"sample": None}]
    fixed: dict[str, Any] = {"features": tuple("abcdefghijkl"), "window": 30_000}
    fixed["future_allowance"] = -NEVER
    if settings:
        variants = [settings.model_dump(include=set(wanted))]
        variants[0]["feature_ttl"] = -NEVER if settings.features_vary else None
    for options in variants:
        _rehearse(Settings.model_construct(**fixed, **options))
    if settings is None or settings.anomaly_rate:
        compile_scorers()
    compile_scanners(settings is None or settings.schema_registry_url is not None)


def _rehearse(settings: Settings) -> None:
    """A wide stream starts in its row buffer, and has bounds from its hundredth row."""
    pipeline, rng = Pipeline(settings), np.random.default_rng(0)
    step = settings.sample or 100
    for times in np.arange(1), np.arange(200), np.arange(200, 203), np.zeros(1, np.int64):
        values = rng.normal(size=(len(times), len(settings.features)))
        values[times // 10 == 20, 0] = np.nan
        rows = [row.tobytes() for row in values]
        packed: list[Headers | None] = [[(CONTENT_TYPE, F64.encode())]] * len(rows)
        pipeline.feed(Batch([b"key"] * len(rows), [*rows], times * step, packed))
        pipeline.close(before=int(times[-1]) * step)
        list(pipeline.snapshots())
        pipeline._partition.checkpoint(now=-NEVER, budget=1)
    pipeline._partition.expire(seen_before=-NEVER, most=1)
    if settings.sample or settings.forecast:
        WatermarkTracker(settings).origins(np.zeros(1, np.int64), np.zeros(1, np.int64), now=0)
