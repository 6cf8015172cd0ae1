"""Sees that checkpoints are committed, since a transaction that Kafka has confirmed can yet tear.

It tears between partitions, so one record speaks for all that it wrote to a partition.
"""

import time
from collections.abc import Iterator

from covstream.kafka.reader import TO_THE_END, Displaced, Reader
from covstream.settings import Settings

_IDLE_SECONDS = 10


class ReadBack:
    """Awaits at most one record of each checkpoint partition."""

    def __init__(self, settings: Settings) -> None:
        self.awaited: dict[int, int] = {}
        """By partition, the offset of the record."""
        self._topic = settings.checkpoint_topic
        self._reader = Reader(settings, TO_THE_END | {"fetch.wait.max.ms": 100})
        self._used_at = 0.0

    def expect(self, number: int, offset: int) -> None:
        self.awaited[number], tp = offset, (self._topic, number)
        if tp not in self._reader.positions:
            self._reader.add({tp: offset})
        elif self._reader.positions[tp] > offset:  # passed while another was awaited
            self._start_over()

    def forget(self, number: int) -> None:
        self.awaited.pop(number, None)
        if (self._topic, number) in self._reader.positions:
            self._start_over()

    def poll(self, timeout: float = 0) -> Iterator[tuple[int, bool]]:
        """The partitions that have been read past their record, and whether it was there."""
        if not self.awaited:
            if time.monotonic() - self._used_at > _IDLE_SECONDS:
                self._start_over()
            return
        self._used_at = time.monotonic()
        try:
            seen = {(m.partition(), m.offset()) for m in self._reader.poll(5000, timeout)}
        except Displaced as displaced:
            seen = set()
            self._reader.positions[displaced.tp] += 1
        for number, offset in list(self.awaited.items()):
            if self._reader.positions[self._topic, number] > offset:
                del self.awaited[number]
                yield number, (number, offset) in seen

    def close(self) -> None:
        self._reader.close()

    def _start_over(self) -> None:
        self._reader.read_from({(self._topic, n): offset for n, offset in self.awaited.items()})
