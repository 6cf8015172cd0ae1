"""Reads input as buffers: through librdkafka's C API where it can, which is far faster."""

import logging
from collections.abc import Collection
from concurrent.futures import Future, ThreadPoolExecutor, wait
from functools import cache
from typing import Any

import numpy as np

from covstream.kafka import clients
from covstream.kafka.fetched import Fetched
from covstream.kafka.librdkafka import NativeConsumer, Unavailable, check_layout
from covstream.kafka.offsets import TopicAndPartition
from covstream.kafka.raw_messages import unpack
from covstream.kafka.reader import Notice, Reader
from covstream.settings import Settings

log = logging.getLogger(__name__)


class BatchReader(Reader):
    """Kept apart from Reader, so that the client loads no Numba."""

    def __init__(self, settings: Settings, tuning: dict[str, Any] | None = None) -> None:
        super().__init__(settings, tuning)
        self._copier = ThreadPoolExecutor(1, "read-ahead")
        self._ahead: Future[tuple[Fetched, list[Notice]]] | None = None

    def fetch(self, most: int, timeout: float, read_ahead: bool = False) -> Fetched:
        """As `poll`, which must not be called in its place.

        With `read_ahead`, another thread copies the next call's batch while the caller decodes
        this one. `positions` move only past what has been returned.
        """
        consumer = self._opened() if self.positions else None
        if not isinstance(consumer, NativeConsumer):
            return Fetched.of(self.poll(most, timeout))

        def read() -> tuple[Fetched, list[Notice]]:
            return unpack(consumer.consume(most, timeout))

        ahead, self._ahead = self._ahead, None
        fetched, notices = ahead.result() if ahead else read()
        if not self._advance(notices):
            return Fetched.of([])
        if read_ahead:
            self._ahead = self._copier.submit(read)
        return fetched

    def add(self, positions: dict[TopicAndPartition, int]) -> None:
        self._wait()
        super().add(positions)

    def pause(self, tps: Collection[TopicAndPartition]) -> None:
        self._wait()
        super().pause(tps)

    def close(self) -> None:
        self._wait()
        self._ahead = None
        super().close()

    def _wait(self) -> None:
        """The client's partitions must not change in the middle of a read."""
        if self._ahead:
            wait([self._ahead])

    def _new_consumer(self) -> Any:
        try:
            return clients.consumer(self._settings, self._tuning, NativeConsumer)
        except Unavailable as reason:
            _say_once(str(reason))
            return super()._new_consumer()


def compile_reader() -> None:
    """Compile the reader's kernels or load them, so that no record has to wait for that."""
    try:
        check_layout()
    except Unavailable as reason:
        _say_once(str(reason))
    else:
        unpack(np.empty(0, np.int64))


@cache
def _say_once(reason: str) -> None:
    log.info("input is read through confluent-kafka, which is slower: %s", reason)
