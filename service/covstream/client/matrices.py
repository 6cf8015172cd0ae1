"""Holds each wide snapshot back until its matrices have been read from their own topic.

Either topic may be ahead of the other, although one transaction writes both. So snapshots wait for
their parts, and each stream's last whole set of parts waits for its snapshot.
"""

import logging
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from confluent_kafka import Message

from covstream.errors import printable
from covstream.kafka.tail import Tail
from covstream.records.messages import stream_name
from covstream.records.wide import Assembler, Reference, stream_of

log = logging.getLogger(__name__)
_MOST_WAITING = 100
_OVERDUE_SECONDS = 30


class Change(NamedTuple):
    """A record of the output topic. The value is None for a removed stream."""

    key: bytes
    value: bytes | None
    timestamp: int


class Matrices:
    """Opens a topic only once a snapshot names it, so narrow streams need no access to one."""

    def __init__(self, open_tail: Callable[[str], Tail], wanted: Callable[[bytes], bool]) -> None:
        self.tail: Tail | None = None
        self.waiting: dict[bytes, deque[tuple[str, Change]]] = {}
        """Each stream's snapshots that lack their parts, oldest first, after their checksums."""
        self._open_tail = open_tail
        self._wanted = wanted
        self._assembler = Assembler()
        self._topic: tuple[int, str] | None = None  # the newest that was named, after its time
        self._progress_at = time.monotonic()
        self._told: set[bytes] = set()

    def close(self) -> None:
        if self.tail:
            self.tail.close()

    @property
    def settled(self) -> bool:
        """Whether no snapshot waits for parts that are known to be there to read."""
        return not self.waiting or not (self.tail and self.tail.exists and not self.tail.caught_up)

    def hold(self, change: Change, reference: Reference) -> Change | None:
        """Take a wide snapshot. Returns it with its matrices if they came first."""
        if not self.waiting:
            self._progress_at = time.monotonic()
        named = change.timestamp, reference.topic
        self._topic = max(named, self._topic or named)
        queue = self.waiting.setdefault(change.key, deque(maxlen=_MOST_WAITING))
        queue.append((reference.checksum, change))
        return self._release(change.key)

    def poll(self, timeout: float) -> list[Change]:
        """The snapshots that the next parts make whole."""
        if not (tail := self._open()):
            return []
        changes = list(self._read(tail.poll(timeout)))
        if self.settled and time.monotonic() - self._progress_at > _OVERDUE_SECONDS:
            self.report(self.waiting.keys() - self._told)
        return changes

    def until_now(self) -> Iterator[Change]:
        """Like `poll`, through all that is committed. Raises CovstreamError as a Tail does."""
        if tail := self._open():
            yield from self._read(tail.until_now())

    def report(self, keys: Iterable[bytes]) -> None:
        """Warn that these streams' parts are not coming."""
        for key in keys:
            self._told.add(key)
            log.warning(
                "passing over the latest snapshot of stream %s, as topic %s lacks its matrices",
                printable(stream_name(key)),
                self.tail and self.tail.topic,
            )

    def _open(self) -> Tail | None:
        if self._topic and (not self.tail or self.tail.topic != self._topic[1]):
            self.close()
            self.tail = self._open_tail(self._topic[1])
        return self.tail

    def _read(self, records: Iterable[Message]) -> Iterator[Change]:
        for record in records:
            self._progress_at, key = time.monotonic(), record.key() or b""
            if not self._wanted(stream := stream_of(key)):
                continue
            whole = self._assembler.add(key, record.value(), record.headers())  # type: ignore[arg-type]
            if whole and (change := self._release(stream)):
                yield change

    def _release(self, key: bytes) -> Change | None:
        """The waiting snapshot that is now whole. Those before it never will be."""
        queue, checksum = self.waiting.get(key, deque()), self._assembler.checksum(key)
        change = None
        while any(wanted == checksum for wanted, _ in queue):
            _, change = queue.popleft()
        if change is None:
            return None
        if not queue:
            del self.waiting[key]
        self._told.discard(key)
        return change._replace(value=self._assembler.joined(key, change.value or b""))
