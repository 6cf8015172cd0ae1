"""Reads input as buffers: through librdkafka's C API where it can, which is far faster."""

import logging
from functools import cache
from typing import Any

import numpy as np

from covstream.kafka import clients
from covstream.kafka.fetched import Fetched
from covstream.kafka.librdkafka import NativeConsumer, Unavailable, check_layout
from covstream.kafka.raw_messages import unpack
from covstream.kafka.reader import Reader

log = logging.getLogger(__name__)


class BatchReader(Reader):
    """Kept apart from Reader, so that the client loads no Numba."""

    def fetch(self, most: int, timeout: float) -> Fetched:
        """As `poll`, which must not be called in its place."""
        consumer = self._opened() if self.positions else None
        if not isinstance(consumer, NativeConsumer):
            return Fetched.of(self.poll(most, timeout))
        fetched, notices = unpack(consumer.consume(most, timeout))
        return fetched if self._advance(notices) else Fetched.of([])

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
