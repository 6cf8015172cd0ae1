"""The typed subscriber."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Self

from covstream.client.changes import Changes, parse
from covstream.client.snapshot import Snapshot
from covstream.records.messages import stream_name
from covstream.settings import load_settings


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
        names = [streams] if isinstance(streams, str) else streams
        self._changes = Changes(settings, None if names is None else frozenset(names))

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
