"""Each stream's latest snapshot, kept by one thread and read by others."""

import logging

from covstream.client.changes import Changes, parse
from covstream.client.snapshot import Snapshot
from covstream.errors import CovstreamError
from covstream.records.messages import stream_name

log = logging.getLogger(__name__)


class Latest:
    """Values stay bytes until they are asked for, as most are replaced before that."""

    def __init__(self, changes: Changes) -> None:
        self._changes = changes
        self._values: dict[str, bytes] = {}
        self.loaded = False
        """Whether the topic's history has been read."""

    @property
    def current(self) -> bool:
        return self.loaded and self._changes.answering

    @property
    def delay(self) -> str:
        """Why nothing is loaded yet."""
        doing = "still reading" if self._changes.exists else "waiting for a worker to create"
        return f"{doing} topic {self._changes.topic}"

    def follow(self, timeout: float) -> None:
        """Take in what has arrived. Blocks for up to `timeout` seconds, or longer in an outage."""
        for key, value in self._changes.next(timeout):
            if value is None:
                self._values.pop(stream_name(key), None)
            else:
                if not self._values:
                    parse(key, value)  # raises if the workers write a later schema
                self._values[stream_name(key)] = value
        if self._changes.started and not self.loaded:
            self.loaded = True
            log.info("ready", extra={"streams": len(self._values)})

    def names(self) -> list[str]:
        return sorted(self._values.copy())

    def get(self, name: str) -> bytes | None:
        """The snapshot's JSON. None also where something else wrote under this name."""
        value = self._values.get(name, b"")
        try:
            Snapshot.from_json(value)
        except (CovstreamError, ValueError):
            return None
        return value
