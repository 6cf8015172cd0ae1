"""Each stream's latest snapshot and condition, kept by one thread and read by others."""

import logging
from dataclasses import dataclass, field
from urllib.parse import quote

from covstream.client.changes import Changes
from covstream.client.condition import Condition, State, condition_of, natural
from covstream.client.snapshot import Snapshot
from covstream.clock import now_ms
from covstream.errors import CovstreamError
from covstream.records.messages import stream_name
from covstream.web.history import History
from covstream.web.pairs import UNREVIEWED, Highlights

log = logging.getLogger(__name__)


@dataclass(eq=False, slots=True)
class Stream:
    """The value stays bytes until it is asked for, as most are replaced before that."""

    key: bytes
    name: str
    sort_name: str
    value: bytes
    condition: Condition
    highlights: Highlights = UNREVIEWED
    history: History = field(default_factory=History)
    followed: dict[tuple[str, str], History] = field(default_factory=dict)
    """The finer history of the pairs that someone has looked at."""
    reviewed: float = 0
    """When `highlights` and the histories were last brought up to date."""

    def snapshot(self) -> Snapshot | None:
        """None where something else wrote a value that only begins like one."""
        try:
            return Snapshot.from_json(self.value)
        except (CovstreamError, ValueError):
            return None


def escaped(key: bytes) -> str:
    """A key as part of an address."""
    # Clients resolve the names `.` and `..` as they would a folder's.
    return "%2E" * len(key) if key in (b".", b"..") else quote(key, safe="")


class Latest:
    def __init__(self, changes: Changes, silent_after: int) -> None:
        self._changes = changes
        self._silent_after = silent_after
        self._streams: dict[bytes, Stream] = {}
        # Two keys can have one name, such as the bytes ff fe and the text that spells them.
        self._named: dict[str, tuple[Stream, ...]] = {}
        self.topic = changes.topic
        self.loaded = False
        """Whether the topic's history has been read."""
        self.scored = False
        """Whether any snapshot has shown that the workers look for anomalies."""
        self.now = now_ms()
        """The clock, stopped while Kafka is away: an outage is not the streams' silence."""

    def __len__(self) -> int:
        return len(self._streams)

    @property
    def current(self) -> bool:
        return self.loaded and self._changes.answering

    @property
    def progress(self) -> str:
        if not self._changes.answering:
            return "away"
        return "current" if self.loaded else "reading" if self._changes.exists else "waiting"

    @property
    def delay(self) -> str:
        """Why nothing is loaded yet."""
        doing = "still reading" if self._changes.exists else "waiting for a worker to create"
        return f"{doing} topic {self.topic}"

    def follow(self, timeout: float) -> list[Stream]:
        """Take in what arrives within `timeout` seconds, and return the streams that it changed.

        Raises CovstreamError if the workers write a later schema.
        """
        changed = [self._take(key, value) for key, value in self._changes.next(timeout)]
        if self._changes.answering:
            self.now = now_ms()
        if self._changes.started and not self.loaded:
            self.loaded = True
            log.info("ready", extra={"streams": len(self._streams)})
        return [stream for stream in changed if stream]

    def streams(self) -> list[Stream]:
        return list(self._streams.values())

    def names(self) -> list[str]:
        return sorted(self._named.copy())

    def named(self, name: str) -> tuple[Stream, ...]:
        return self._named.get(name, ())

    def find(self, key: bytes) -> Stream | None:
        """The stream with this key, or else one with this name."""
        return self._streams.get(key) or next(iter(self.named(stream_name(key))), None)

    def label(self, stream: Stream) -> str:
        """Its name, with its key where another stream has a better claim to that name."""
        if len(self.named(stream.name)) < 2 or stream.key == stream.name.encode():
            return stream.name
        return f"{stream.name} (key {stream.key.hex()})"

    def state(self, stream: Stream) -> State:
        return stream.condition.state(self.now, self._silent_after)

    def is_stale(self, stream: Stream) -> bool:
        return stream.condition.is_stale(self.now, self._silent_after)

    def _take(self, key: bytes, value: bytes | None) -> Stream | None:
        stream = self._streams.get(key)
        # The workers' clocks matter only for what was published before this process started.
        published = now_ms() if self.loaded else min(self._changes.published(key), now_ms())
        before = stream.condition if stream else None
        try:
            condition = condition_of(value, published, before) if value else None
        except CovstreamError:
            if not self._streams:
                raise
            condition = None  # One stray record must not end the service.
        if not (value and condition):
            if stream:
                self._remove(stream)
            return None
        self.scored |= condition.anomaly is not None
        if stream:
            stream.value, stream.condition = value, condition
        else:
            name = stream_name(key)
            stream = self._streams[key] = Stream(key, name, natural(name), value, condition)
            self._named[name] = (*self.named(name), stream)
        return stream

    def _remove(self, stream: Stream) -> None:
        del self._streams[stream.key]
        if others := tuple(other for other in self._named[stream.name] if other is not stream):
            self._named[stream.name] = others
        else:
            del self._named[stream.name]
