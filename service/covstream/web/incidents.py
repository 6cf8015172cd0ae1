"""The recent incidents and sensor faults, from the anomaly topic and from the snapshots."""

import logging
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from covstream.client.events import Blame, Event, IncidentClosed, IncidentOpened, SensorEvent
from covstream.errors import CovstreamError
from covstream.kafka.tail import Tail
from covstream.settings import Settings
from covstream.web.latest import Stream

log = logging.getLogger(__name__)
MOST_EPISODES = 2000


class Episode(NamedTuple):
    """An incident, or a time for which a sensor was silent or stuck."""

    key: bytes
    kind: str
    feature: str | None
    """The sensor, or the feature most to blame."""
    since: int | None
    blame: tuple[Blame, ...] = ()
    until: int | None = None
    ending: str | None = None
    """None while it is open."""

    @property
    def subject(self) -> tuple[bytes, str | None]:
        """What can have only one episode at a time: the stream, or one of its sensors."""
        return self.key, None if self.kind == "incident" else self.feature


class Incidents:
    """Kept by one thread and read by others."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._tail: Tail | None = None
        self._open: dict[tuple[bytes, str | None], Episode] = {}
        self._ended: dict[Episode, None] = {}
        self.problem: str | None = None
        """Why the topic cannot be read."""

    def close(self) -> None:
        if self._tail:
            self._tail.close()

    def follow(self) -> bool:
        """Take in the events that have arrived, and return whether there were any.

        The topic is first asked for here, so an application without scoring needs no right to it.
        """
        if self.problem:
            return False
        try:
            self._tail = self._tail or Tail(self._settings, self._settings.anomaly_topic)
            records = self._tail.poll(0)
        except CovstreamError as error:
            self.problem = str(error)
            log.warning("the page will show no past incidents: %s", error)
            return False
        for record in records:
            self.take(record.key() or b"", record.value() or b"")
        return bool(records)

    def take(self, key: bytes, value: bytes) -> None:
        if b'"type":"row"' in value:  # There may be one for every row, and none is shown.
            return
        try:
            event = Event.from_json(value)
        except (CovstreamError, ValueError):
            return
        match event:
            case IncidentOpened():
                self._begin(_incident(key, event.since, event.blame), event)
            case IncidentClosed():
                closed = _incident(key, event.since, event.blame)
                opened = self._open.pop(closed.subject, closed)
                episode = opened if opened.since == closed.since and not closed.blame else closed
                self._end(episode, event, event.reason)
            case SensorEvent(type="sensor_recovered"):
                if fault := self._open.pop((key, event.feature), None):
                    self._end(fault, event, "recovered")
            case SensorEvent():
                kind = event.type.removeprefix("sensor_")
                self._begin(Episode(key, kind, event.feature, event.since), event)

    def episodes(self, streams: Iterable[Stream]) -> list[Episode]:
        """These streams' open episodes, and then those that have ended, the latest first."""
        known = {stream.key: stream for stream in streams}
        troubled = (stream for stream in known.values() if stream.condition.has_fault)
        now = [episode for stream in troubled for episode in self._open_in(stream)]
        past = [episode for episode in self._ended.copy() if episode.key in known]
        # An event can come a moment before the snapshot that agrees with it.
        ended = {(episode.subject, episode.since) for episode in past}
        now = [episode for episode in now if (episode.subject, episode.since) not in ended]
        now.sort(key=lambda episode: (episode.kind != "incident", -(episode.since or 0)))
        return now + sorted(past, key=lambda episode: -(episode.since or 0))

    def _open_in(self, stream: Stream) -> Iterator[Episode]:
        """By the snapshot, which still tells of an episode whose first event has expired."""
        key, condition = stream.key, stream.condition
        if incident := condition.incident:
            yield _incident(key, incident.since, incident.blame)._replace(
                until=condition.event_time
            )
        for kind, features in ("silent", condition.silent), ("stuck", condition.stuck):
            for feature in features:
                begun = self._open.get((key, feature))
                since = begun.since if begun else condition.silent.get(feature)
                yield Episode(key, kind, feature, since, until=condition.event_time)

    def _begin(self, episode: Episode, event: Event) -> None:
        before = self._open.get(episode.subject)
        if before and before.kind != episode.kind:
            self._end(before, event, "ended")
        self._open[episode.subject] = episode

    def _end(self, episode: Episode, event: Event, ending: str) -> None:
        self._ended[episode._replace(until=event.event_time, ending=ending)] = None
        if len(self._ended) > MOST_EPISODES:
            del self._ended[next(iter(self._ended))]


def _incident(key: bytes, since: int | None, blame: tuple[Blame, ...]) -> Episode:
    return Episode(key, "incident", blame[0].feature if blame else None, since, blame)
