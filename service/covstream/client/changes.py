"""The output topic as a subscriber wants it: each stream's latest value, then every change."""

import logging
from collections.abc import Collection, Iterable

from confluent_kafka import Message

from covstream.client.snapshot import Snapshot
from covstream.kafka.tail import Tail
from covstream.records.messages import stream_name
from covstream.settings import Settings

log = logging.getLogger(__name__)


class Changes(Tail):
    """Values stay bytes here, so that a superseded or unseen one is never parsed."""

    def __init__(self, settings: Settings, streams: Collection[str] | None = None) -> None:
        super().__init__(settings, settings.output_topic)
        self.latest: dict[bytes, bytes] = {}
        self.started = False
        """Whether the history has been read, so that `latest` is up to date."""
        self._streams = streams
        self._origins: dict[bytes, tuple[int | None, int]] = {}

    def next(self, timeout: float) -> list[tuple[bytes, bytes | None]]:
        """Keys and values, None for a removed stream; nothing until the history has been read."""
        changes = self._apply(self.poll(timeout))
        if self.started:
            return changes
        self.started = self.caught_up
        return sorted(self.latest.items()) if self.started else []

    def catch_up(self) -> dict[bytes, bytes]:
        """Block until `latest` has all that is committed now, and return it in key order."""
        for record in self.until_now():
            self._apply([record])
        self.started = True
        return dict(sorted(self.latest.items()))

    def _apply(self, records: Iterable[Message]) -> list[tuple[bytes, bytes | None]]:
        changes = []
        for record in records:
            key, value = record.key(), record.value()
            if key is None or (self._streams is not None and stream_name(key) not in self._streams):
                continue
            # Once partitions have been added, a stream's older snapshots are in another one.
            origin = record.partition(), record.timestamp()[1]
            partition, timestamp = self._origins.get(key, origin)
            if partition != origin[0] and timestamp > origin[1]:
                continue
            self._origins[key] = origin
            if value is not None:
                self.latest[key] = value
            elif self.latest.pop(key, None) is None:
                continue
            changes.append((key, value))
        return changes


def parse(key: bytes, value: bytes) -> Snapshot | None:
    """The snapshot, or None with a warning where something else wrote to the output topic."""
    try:
        return Snapshot.from_json(value)
    except ValueError as error:
        log.warning("ignoring the record with key %r: %s", key, error)
        return None
