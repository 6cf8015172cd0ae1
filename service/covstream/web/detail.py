"""What the page asks about one stream. page/api.js describes the answers."""

import heapq
import math
import threading
import time
from functools import cached_property
from urllib.parse import unquote_to_bytes

import orjson

from covstream.client.snapshot import Decayed, Forecast, Window
from covstream.records.messages import stream_name
from covstream.web import matrix, pairs
from covstream.web.history import Reading, time_of
from covstream.web.incidents import Incidents
from covstream.web.latest import Latest, Stream
from covstream.web.overview import Json, Overview, Query
from covstream.web.review import Review

_MOST_CHANGES = 5
_MOST_FEATURES = 20
_MOST_EPISODES = 10
_FEW_FEATURES = 12  # which are in name order unless asked otherwise
_MOST_OPEN_STREAMS = 32
_MOST_OPEN_ENTRIES = 2048**2
_REUSE = 10  # times what it took to read, for which a snapshot stands in for later ones
_CLUSTERS_SECONDS = 60  # for which an order stays, so that the picture holds still


class NotFoundError(Exception):
    """The message completes "There is ..."."""


class _Opened:
    """A parsed snapshot, with what the pages that show it can share."""

    def __init__(self, stream: Stream, before: "_Opened | None") -> None:
        began = time.monotonic()
        self.value, self.silent = stream.value, stream.condition.silent
        if not (snapshot := stream.snapshot()):
            raise NotFoundError(f"no snapshot that can be read under the name {stream.name}")
        self.snapshot, self.scopes = snapshot, pairs.scopes(snapshot)
        self.places = {name: k for k, name in enumerate(snapshot.features)}
        self.highlights = pairs.highlights(snapshot, self.silent, _MOST_CHANGES)
        self.version = time.time_ns()
        self.good_until = began + _REUSE * (time.monotonic() - began)
        self._clusters: tuple[float, list[int]] = (0, [])
        if before and before.snapshot.features == snapshot.features:
            self._clusters = before._clusters
        self._packed: dict[tuple[str, str], bytes] = {}
        self._lock = threading.RLock()

    @cached_property
    def by_name(self) -> list[int]:
        return matrix.by_name(self.snapshot.features)

    def order(self, name: str) -> list[int]:
        """Every scope has the clusters of all time, so that they can be compared cell by cell."""
        if name == "name":
            return self.by_name
        with self._lock:
            if time.monotonic() >= self._clusters[0]:
                order = matrix.clustered(self.snapshot.correlation)
                self._clusters = time.monotonic() + _CLUSTERS_SECONDS, order
            return self._clusters[1]

    def packed(self, scope: str, order: str) -> bytes:
        with self._lock:
            if (scope, order) not in self._packed:
                features, correlation = self.snapshot.features, self.scopes[scope].correlation
                self._packed[scope, order] = matrix.packed(features, correlation, self.order(order))
            return self._packed[scope, order]

    def choices(self, query: Query) -> tuple[str, str]:
        """The scope and the order that are asked for, or else the usual ones."""
        scope, order = query.get("scope", ""), query.get("order", "")
        if order not in ("name", "clustered"):
            order = "name" if len(self.places) <= _FEW_FEATURES else "clustered"
        return scope if scope in self.scopes else "all", order


class Detail:
    """Its methods raise NotFoundError."""

    def __init__(
        self, latest: Latest, review: Review, incidents: Incidents, overview: Overview
    ) -> None:
        self._latest, self._review = latest, review
        self._incidents, self._overview = incidents, overview
        self._opened: dict[Stream, _Opened] = {}
        self._lock = threading.Lock()

    def stream(self, query: Query) -> Json:
        if not self._latest.loaded:
            return {}
        stream, opened = self._open(query)
        self._review.want([stream])
        scope, order = opened.choices(query)
        version = f"{opened.version}-{scope}-{order}"
        answer = {
            "stream": self._overview.brief(stream),
            "estimates": {name: _basis(estimate) for name, estimate in opened.scopes.items()},
            "scope": scope,
            "recent": pairs.recent_scope(opened.snapshot),
            "order": order,
            "version": version,
            "pair": self._pair(stream, opened, query),
            "changes": opened.highlights.changes,
            "features": _features(opened, stream),
            "episodes": self._overview.described(
                self._incidents.episodes([stream])[:_MOST_EPISODES]
            ),
        }
        if query.get("have") != version:
            answer["matrix"] = orjson.Fragment(opened.packed(scope, order))
        return answer

    def entry(self, query: Query) -> pairs.Entry:
        _, opened = self._open(query)
        i, j = (opened.places.get(query.get(side, "")) for side in "ab")
        if i is None or j is None:
            raise NotFoundError("no such pair of features")
        return pairs.entry(opened.scopes[opened.choices(query)[0]], i, j)

    def csv(self, query: Query) -> tuple[str, bytes]:
        """A file's name and content."""
        stream, opened = self._open(query)
        scope, order = opened.choices(query)
        kind = "covariance" if query.get("of") == "covariance" else "correlation"
        figures = getattr(opened.scopes[scope], kind)
        text = matrix.as_csv(opened.snapshot.features, figures, opened.order(order))
        return f"{stream.name[:100]}-{kind}-{scope}.csv", text

    def _open(self, query: Query) -> tuple[Stream, _Opened]:
        key = unquote_to_bytes(query.get("id", ""))
        if not (stream := self._latest.find(key)):
            raise NotFoundError(f"no stream named {stream_name(key)}")
        with self._lock:
            opened = self._opened.pop(stream, None)
            if not opened or (
                opened.value is not stream.value and time.monotonic() > opened.good_until
            ):
                opened = _Opened(stream, opened)
            while self._opened and not self._has_room_for(opened):
                del self._opened[next(iter(self._opened))]
            self._opened[stream] = opened
        return stream, opened

    def _has_room_for(self, opened: _Opened) -> bool:
        entries = sum(len(each.places) ** 2 for each in (opened, *self._opened.values()))
        return len(self._opened) < _MOST_OPEN_STREAMS and entries <= _MOST_OPEN_ENTRIES

    def _pair(self, stream: Stream, opened: _Opened, query: Query) -> Json | None:
        a, b = query.get("a", ""), query.get("b", "")
        if a == b or a not in opened.places or b not in opened.places:
            if len(opened.places) < 2:
                return None
            strongest, changes = opened.highlights
            notable = changes[0] if changes else strongest
            a, b = (notable.a, notable.b) if notable else opened.snapshot.features[:2]
        i, j = opened.places[a], opened.places[b]
        now = {scope: pairs.entry(estimate, i, j) for scope, estimate in opened.scopes.items()}
        readings: dict[str, dict[int, Reading]] = {scope: {} for scope in now}
        for history in stream.history, self._review.follow(stream, a, b):
            for scope, reading in history.readings(a, b):
                readings.setdefault(scope, {})[reading[0]] = reading
        at = time_of(opened.snapshot)
        for scope, entry in now.items():
            readings[scope][at] = at, entry.value, entry.lower, entry.upper
        past = {scope: sorted(found.values()) for scope, found in readings.items()}
        return {"a": a, "b": b, "now": now, "history": past}


def _basis(estimate: pairs.Estimate) -> Json:
    bounds, span_ms, start = pairs.bounds_of(estimate), None, None
    if isinstance(estimate, Window | Forecast):
        span_ms, start = estimate.end - estimate.start, estimate.start
    elif isinstance(estimate, Decayed):
        span_ms = estimate.half_life_ms
    return {
        "rows": pairs.rows_of(estimate),
        "span_ms": span_ms,
        "start": start,
        "filling": isinstance(estimate, Window) and not estimate.full,
        "level": bounds and 1 - bounds.alpha,
        "warnings": bounds.warnings if bounds else (),
    }


def _features(opened: _Opened, stream: Stream) -> list[Json]:
    snapshot = opened.snapshot
    names, faulty = snapshot.features, {*opened.silent, *stream.condition.stuck}
    return [
        {
            "name": names[k],
            "mean": float(snapshot.mean[k]),
            "deviation": math.sqrt(abs(snapshot.covariance[k, k])),
            "missing": snapshot.missing.get(names[k], 0),
            "last_seen": (snapshot.last_seen or {}).get(names[k]),
        }
        for k in heapq.nsmallest(_MOST_FEATURES, opened.by_name, lambda k: names[k] not in faulty)
    ]
