"""Both steps joined directly, with no broker."""

import sys
import time
from collections.abc import Iterator

import numpy as np

from covstream.records.checkpoint import Progress
from covstream.records.messages import Batch, Rejection
from covstream.settings import Settings
from covstream.steps.accumulate import Accumulator
from covstream.steps.merge import Merger, wanted_shape
from covstream.steps.partition import Partition


class Pipeline:
    """The worker's decoding, statistics and snapshots. It has no limit on streams."""

    def __init__(self, settings: Settings) -> None:
        settings = settings.model_copy(update={"max_streams": sys.maxsize})
        shape = wanted_shape(settings)
        self._accumulator = Accumulator(settings, shape, delta_partitions=1)
        self._merger = Merger(settings)
        self._partition = Partition(settings, shape, 0, Progress(), now=0)
        self._merger.partitions[0] = self._partition

    def feed(self, batch: Batch) -> list[Rejection]:
        """Take a batch through both steps, as one commit does."""
        rejections = self._accumulator.add(batch, time.time_ns() // 1_000_000)
        for record in self._accumulator.take().records:
            self._merger.add(0, self._partition.position, record.value or b"", sent=0, now=0)
        self._partition.take()
        return rejections

    def snapshots(self) -> Iterator[bytes]:
        """The snapshots of the streams that have changed since the last call, oldest first."""
        for _ in self._merger.publish(now=0, leaving=True):
            yield from (record.value or b"" for record in self._partition.take().records)


def warm_up() -> None:
    """Compile every kernel that the worker uses, or load it from the cache."""
    settings = Settings.model_construct(features=("x",), window=30_000)
    pipeline = Pipeline(settings)
    pipeline.feed(Batch([b"key"], [b'{"x": 1}'], np.zeros(1, dtype=np.int64), [None]))
    list(pipeline.snapshots())
