"""The output topic as a subscriber wants it: each stream's latest value, then every change."""

import logging
from collections.abc import Container, Iterable, Iterator
from functools import partial

from confluent_kafka import Message

from covstream.client.matrices import Change, Matrices
from covstream.client.snapshot import Snapshot
from covstream.kafka.tail import Tail
from covstream.records.messages import stream_name
from covstream.records.wide import reference_in
from covstream.settings import Settings

log = logging.getLogger(__name__)
_TURN_SECONDS = 0.05  # how long one of two topics is waited on


class Changes(Tail):
    """Values stay bytes here, so that a superseded or unseen one is never parsed.

    A wide snapshot appears once it is whole, as a value that carries its matrices to `parse` and
    to `records.wide.whole_json`.
    """

    def __init__(self, settings: Settings, streams: Container[str] | None = None) -> None:
        super().__init__(settings, settings.output_topic)
        self.latest: dict[bytes, bytes] = {}
        self.started = False
        """Whether the history has been read, so that `latest` is up to date."""
        self._streams = streams
        self._origins: dict[bytes, tuple[int | None, int]] = {}
        self._published: dict[bytes, int] = {}
        self._matrices = Matrices(partial(Tail, settings, admin=self._admin), self._wanted)

    def close(self) -> None:
        super().close()
        self._matrices.close()

    @property
    def answering(self) -> bool:
        return super().answering and (not (tail := self._matrices.tail) or tail.answering)

    def published(self, key: bytes) -> int:
        """The Kafka timestamp of the stream's latest value, in epoch ms; 0 if it has none."""
        return self._published.get(key, 0)

    def next(self, timeout: float) -> list[tuple[bytes, bytes | None]]:
        """Keys and values, None for a removed stream; nothing until the history has been read."""
        turn = min(timeout, _TURN_SECONDS)
        changes = self._apply(self._whole(self.poll(turn if self._matrices.waiting else timeout)))
        if self.caught_up:  # Parts that are read far ahead of their snapshots are not kept.
            changes += self._apply(self._matrices.poll(turn if self._matrices.waiting else 0))
        if self.started:
            return changes
        self.started = self.caught_up and self._matrices.settled
        return sorted(self.latest.items()) if self.started else []

    def catch_up(self) -> dict[bytes, bytes]:
        """Block until `latest` has all that is committed now, and return it in key order."""
        self._apply(self._whole(self.until_now()), keep=False)
        waiting = self._matrices.waiting
        owed = {key: queue[-1] for key, queue in waiting.items()}
        while owed:
            newest = {key: waiting[key][-1] for key in owed}
            self._apply(self._matrices.until_now(), keep=False)
            # Compaction may have left only the parts of a snapshot that has been written since.
            self._apply(self._whole(self.until_now()), keep=False)
            owed = {key: held for key, held in owed.items() if held in waiting.get(key, ())}
            lost = [key for key in owed if waiting[key][-1] is newest[key]]
            self._matrices.report(lost)
            owed = {key: held for key, held in owed.items() if key not in lost}
        self.started = True
        return dict(sorted(self.latest.items()))

    def _wanted(self, key: bytes) -> bool:
        return self._streams is None or stream_name(key) in self._streams

    def _whole(self, records: Iterable[Message]) -> Iterator[Change]:
        """The changes that can be given now. Wide snapshots without their parts are held back."""
        for record in records:
            key, value = record.key(), record.value()
            if key is None or not self._wanted(key):
                continue
            # Once partitions have been added, a stream's older snapshots are in another one.
            origin = record.partition(), record.timestamp()[1]
            partition, timestamp = self._origins.get(key, origin)
            if partition != origin[0] and timestamp > origin[1]:
                continue
            self._origins[key] = origin
            change = Change(key, value, origin[1])
            if not (value and (reference := reference_in(value))):
                self._matrices.waiting.pop(key, None)
                yield change
            elif whole := self._matrices.hold(change, reference):
                yield whole

    def _apply(
        self, changes: Iterable[Change], keep: bool = True
    ) -> list[tuple[bytes, bytes | None]]:
        """Bring `latest` up to date, and with `keep` return what changed it."""
        applied = []
        for key, value, timestamp in changes:
            if value is not None:
                self._published[key], self.latest[key] = timestamp, value
            elif self.latest.pop(key, None) is None:
                continue
            else:
                del self._published[key]
            if keep:
                applied.append((key, value))
        return applied


def parse(key: bytes, value: bytes) -> Snapshot | None:
    """The snapshot, or None with a warning where something else wrote to the output topic."""
    try:
        return Snapshot.from_json(value)
    except ValueError as error:
        log.warning("ignoring the record with key %r: %s", key, error)
        return None
