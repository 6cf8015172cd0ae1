"""What the page asks about all streams at once. page/api.js describes the answers."""

import re
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from fnmatch import translate
from typing import Any, TypeVar
from urllib.parse import unquote_to_bytes

from covstream.client.condition import STATES, State
from covstream.web.incidents import Episode, Incidents
from covstream.web.latest import Latest, Stream, escaped
from covstream.web.pairs import Change
from covstream.web.review import Review

Query = Mapping[str, str]
Json = dict[str, Any]
T = TypeVar("T")

_PAGE = 50
_FRESH_SECONDS = 1.0
_MOST_REMEMBERED = 64
_SORTS: dict[str, Callable[[Stream], float]] = {
    "name": lambda stream: 0,
    "rows": lambda stream: -stream.condition.n,
    "quiet": lambda stream: stream.condition.heard,
    "change": lambda stream: -max((c.size for c in stream.highlights.changes), default=0),
}


class Overview:
    """Whatever goes through every stream is done once a second, however many pages are open."""

    def __init__(self, latest: Latest, review: Review, incidents: Incidents) -> None:
        self._latest, self._review, self._incidents = latest, review, incidents
        self._remembered: dict[object, Any] = {}
        self._forget_at = 0.0
        self._lock = threading.RLock()

    def service(self) -> Json:
        counts = self._counts()
        return {
            "state": self._latest.progress,
            "topic": self._latest.topic,
            "streams": counts.total(),
            "incidents": counts["incident"],
        }

    def streams(self, query: Query) -> Json:
        choice = query.get("sort", "worst"), query.get("q", "").strip(), query.get("state")
        shown, paging = _page(self._once(choice, lambda: self._listed(*choice)), query)
        self._review.want(shown)
        return {
            "counts": {state: self._counts()[state] for state in STATES},
            "scored": self._latest.scored,
            "paging": paging,
            "streams": [self.brief(stream) for stream in shown],
        }

    def changes(self, query: Query) -> Json:
        shown, paging = _page(self._once("changes", self._changes), query)
        self._review.want(stream for stream, _ in shown)
        rows = [
            self._naming(stream) | {"stale": self._latest.is_stale(stream)} | asdict(change)
            for stream, change in shown
        ]
        return {"paging": paging, "changes": rows}

    def incidents(self, query: Query) -> Json:
        episodes = self._once("episodes", lambda: self._incidents.episodes(self._states()))
        shown, paging = _page(episodes, query)
        chosen = shown
        if "stream" in query:
            key = unquote_to_bytes(query["stream"])
            chosen = [each for each in episodes if each.key == key and _is_asked_for(each, query)]
        return {
            "scored": self._latest.scored,
            "problem": self._incidents.problem,
            "paging": paging,
            "episodes": self.described(shown),
            "chosen": next(iter(self.described(chosen[:1])), None),
        }

    def brief(self, stream: Stream) -> Json:
        condition, (strongest, changes) = stream.condition, stream.highlights
        return self._naming(stream) | {
            "state": self._latest.state(stream),
            "n": condition.n,
            "skipped": condition.skipped,
            "event_time": condition.event_time,
            "quiet_ms": max(0, self._latest.now - condition.heard),
            "stale": self._latest.is_stale(stream),
            "scored": condition.anomaly is not None,
            "incident": condition.incident,
            "silent": [{"feature": f, "since": at} for f, at in condition.silent.items()],
            "stuck": condition.stuck,
            "strongest": strongest,
            "change": changes[0] if changes else None,
        }

    def described(self, episodes: Sequence[Episode]) -> list[Json]:
        return [
            self._naming(stream) | {k: v for k, v in episode._asdict().items() if k != "key"}
            for episode in episodes
            if (stream := self._latest.find(episode.key))
        ]

    def _naming(self, stream: Stream) -> Json:
        return {"id": escaped(stream.key), "name": self._latest.label(stream)}

    def _once(self, what: object, work: Callable[[], T]) -> T:
        with self._lock:
            now = time.monotonic()
            if now >= self._forget_at or len(self._remembered) > _MOST_REMEMBERED:
                self._remembered, self._forget_at = {}, now + _FRESH_SECONDS
            if what not in self._remembered:
                answer = work()
                self._remembered[what] = answer
            remembered: T = self._remembered[what]
            return remembered

    def _states(self) -> dict[Stream, State]:
        """In name order."""
        return self._once("states", lambda: {s: self._latest.state(s) for s in self._by_name()})

    def _by_name(self) -> list[Stream]:
        streams = self._latest.streams() if self._latest.loaded else []
        return sorted(streams, key=lambda stream: stream.sort_name)

    def _counts(self) -> Counter[State]:
        return self._once("counts", lambda: Counter(self._states().values()))

    def _listed(self, sort: str, search: str, state: str | None) -> list[Stream]:
        states = self._states()
        streams = [stream for stream, own in states.items() if state in (None, own)]
        if search:
            text = search.casefold()
            pattern = re.compile(translate(text)).match if "*" in text else lambda _: None
            streams = [s for s in streams if text in (name := s.name.casefold()) or pattern(name)]
        streams.sort(key=_SORTS.get(sort.lstrip("-"), lambda s: STATES.index(states[s])))
        return streams[::-1] if sort.startswith("-") else streams

    def _changes(self) -> list[tuple[Stream, Change]]:
        found = [(s, change) for s in self._states() for change in s.highlights.changes]
        return sorted(found, key=lambda each: -each[1].size)


def _is_asked_for(episode: Episode, query: Query) -> bool:
    since = "null" if episode.since is None else str(episode.since)
    asked = query.get("kind"), query.get("since"), query.get("feature")
    return (episode.kind, since, episode.subject[1]) == asked


def _page(items: list[T], query: Query) -> tuple[list[T], Json]:
    """An offset past the end, as when streams have gone, gives the last page."""
    asked = query.get("offset", "")[:9]
    offset = min(int(asked) if asked.isdecimal() else 0, max(0, len(items) - 1) // _PAGE * _PAGE)
    return items[offset : offset + _PAGE], {"offset": offset, "size": _PAGE, "total": len(items)}
