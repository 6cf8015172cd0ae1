"""The typed subscribers, to snapshots and to anomaly events."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from confluent_kafka import Message

from covstream.client.changes import Changes, parse
from covstream.client.events import Event
from covstream.client.snapshot import Snapshot
from covstream.kafka.tail import Tail
from covstream.records.messages import stream_name
from covstream.settings import load_settings

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Removed:
    """The stream was reset, or has expired."""

    stream: str


class Subscriber:
    """Committed snapshots: first the latest of each stream, then every new one.

    An argument left out comes from the `COVSTREAM_*` settings. `streams` keeps only those names,
    and `kafka` holds librdkafka properties. Blocks until the cluster answers, and raises
    CovstreamError if it does not. Use it from one thread.
    """

    def __init__(
        self,
        bootstrap_servers: str | None = None,
        *,
        application_id: str | None = None,
        topic: str | None = None,
        streams: str | Iterable[str] | None = None,
        kafka: Mapping[str, str] | None = None,
    ) -> None:
        settings = load_settings(
            bootstrap_servers=bootstrap_servers,
            application_id=application_id,
            output_topic=topic,
            kafka=kafka,
        )
        self._changes = Changes(settings, _names(streams))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Snapshot]:
        """Yield snapshots for ever, waiting for the topic if need be. Removals are left out."""
        while True:
            yield from (event for event in self.poll() if isinstance(event, Snapshot))

    def poll(self, timeout: float = 1.0) -> list[Snapshot | Removed]:
        """What has arrived, in order for each stream: maybe nothing, after `timeout` seconds."""
        events = (
            Removed(stream_name(key)) if value is None else parse(key, value)
            for key, value in self._changes.next(timeout)
        )
        return [event for event in events if event]

    def latest(self) -> dict[str, Snapshot]:
        """Block until all that is committed has been read, and return each stream's latest.

        `poll` and iteration go on from there. Raises CovstreamError if the topic does not exist.
        """
        snapshots = (parse(key, value) for key, value in self._changes.catch_up().items())
        return {snapshot.stream: snapshot for snapshot in snapshots if snapshot}

    def close(self) -> None:
        self._changes.close()


class Anomalies:
    """Committed anomaly events: first those that the topic still holds, then every new one.

    The arguments are Subscriber's. Events come in order for each stream. Use it from one thread.
    """

    def __init__(
        self,
        bootstrap_servers: str | None = None,
        *,
        application_id: str | None = None,
        topic: str | None = None,
        streams: str | Iterable[str] | None = None,
        kafka: Mapping[str, str] | None = None,
    ) -> None:
        settings = load_settings(
            bootstrap_servers=bootstrap_servers,
            application_id=application_id,
            anomaly_topic=topic,
            kafka=kafka,
        )
        self._streams = _names(streams)
        self._tail = Tail(settings, settings.anomaly_topic)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def __iter__(self) -> Iterator[Event]:
        """Yield events for ever, waiting for the topic if need be."""
        while True:
            yield from self.poll()

    def poll(self, timeout: float = 1.0) -> list[Event]:
        """What has arrived: maybe nothing, after `timeout` seconds."""
        return list(self._events(self._tail.poll(timeout)))

    def history(self) -> list[Event]:
        """Block until all that is committed has been read, and return the events not yet given.

        `poll` and iteration go on from there. Raises CovstreamError if the topic does not exist.
        """
        return list(self._events(self._tail.until_now()))

    def close(self) -> None:
        self._tail.close()

    def _events(self, records: Iterable[Message]) -> Iterator[Event]:
        for record in records:
            key, value = record.key() or b"", record.value() or b""
            if self._streams is not None and stream_name(key) not in self._streams:
                continue
            try:
                event = Event.from_json(value)
            except ValueError as error:
                log.warning("ignoring the record with key %r: %s", key, error)
                continue
            if event:
                yield event


def _names(streams: str | Iterable[str] | None) -> frozenset[str] | None:
    if streams is None:
        return None
    return frozenset([streams] if isinstance(streams, str) else streams)
