"""The parts of `covstream serve` put together, for that command and for the demo."""

from typing import Self

from covstream.client.changes import Changes
from covstream.client.condition import SILENT_AFTER_MS
from covstream.settings import Settings
from covstream.web.detail import Detail
from covstream.web.incidents import Incidents
from covstream.web.latest import Latest, Stream
from covstream.web.overview import Overview
from covstream.web.review import Review
from covstream.web.routes import Routes

HISTORY_MB = 64
_BUSY_SECONDS = 0.02


class Site:
    """One thread calls `follow` again and again, and any may call `answer`.

    Blocks until the cluster answers; raises CovstreamError if it does not.
    """

    def __init__(
        self,
        settings: Settings,
        *,
        prefix: str = "",
        history_mb: int = HISTORY_MB,
        silent_after: int = SILENT_AFTER_MS,
    ) -> None:
        self._changes = Changes(settings)
        self._incidents = Incidents(settings)
        self.latest = Latest(self._changes, silent_after)
        self._review = Review(self.latest, history_mb * 10**6)
        overview = Overview(self.latest, self._review, self._incidents)
        detail = Detail(self.latest, self._review, self._incidents, overview)
        self.answer = Routes(self.latest, overview, detail, prefix).answer
        self._busy = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._incidents.close()
        self._changes.close()

    def follow(self, timeout: float) -> list[Stream]:
        """Take in what arrives within `timeout` seconds, and return the streams that it changed."""
        # Starting to read a topic can block while Kafka is away.
        events = self.latest.scored and self.latest.current and self._incidents.follow()
        wait = 0 if events else min(timeout, _BUSY_SECONDS) if self._busy else timeout
        changed = self.latest.follow(wait)
        self._busy = self._review.step(changed)
        return changed
