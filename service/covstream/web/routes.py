"""Which path of `covstream serve` gets which answer, besides its metrics."""

import bisect
from collections.abc import Callable
from http import HTTPStatus
from importlib.resources import files
from urllib.parse import parse_qsl, quote, unquote_to_bytes

import orjson

from covstream.listener import Reply, probe
from covstream.records.messages import stream_name
from covstream.records.wide import whole_json
from covstream.web.detail import Detail, NotFoundError
from covstream.web.latest import Latest, escaped
from covstream.web.overview import Json, Overview, Query

PAGE = 1000
_STREAMS = "/streams/"
_TYPES = {"html": "text/html", "js": "text/javascript", "css": "text/css", "svg": "image/svg+xml"}
_POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'; "
    "require-trusted-types-for 'script'"
)
_UNCACHED = ("Cache-Control", "no-cache")


class Routes:
    """Every path is answered both as it is and under `prefix`, such as `/covstream`."""

    def __init__(self, latest: Latest, overview: Overview, detail: Detail, prefix: str) -> None:
        self._latest, self._overview, self._detail = latest, overview, detail
        self._prefix = prefix
        self._files = _page_files()
        self._views: dict[str, Callable[[Query], Json]] = {
            "/api/streams": overview.streams,
            "/api/changes": overview.changes,
            "/api/incidents": overview.incidents,
            "/api/stream": detail.stream,
        }

    def answer(self, path: str, query: str) -> Reply:
        base = self._prefix if f"{path}/".startswith(f"{self._prefix}/") else ""
        if path == base:  # The page's addresses are relative, so its own must end in a slash.
            return Reply(HTTPStatus.TEMPORARY_REDIRECT, headers=[("Location", f"{base}/")])
        path, parameters = path.removeprefix(base), dict(parse_qsl(query, keep_blank_values=True))
        if path in ("/healthz", "/readyz"):
            return probe(path == "/healthz" or self._latest.current)
        if f"{path}/".startswith(_STREAMS):
            return self._snapshots(base, path[len(_STREAMS) :], parameters.get("after", ""))
        try:
            return self._files.get(path) or self._for_the_page(path, parameters)
        except NotFoundError as error:
            return _error(HTTPStatus.NOT_FOUND, str(error))

    def _for_the_page(self, path: str, query: Query) -> Reply:
        if view := self._views.get(path):
            return _json({"service": self._overview.service()} | view(query))
        if path == "/api/entry":
            return _json(self._detail.entry(query))
        if path == "/api/matrix.csv":
            name, text = self._detail.csv(query)
            saved = "Content-Disposition", f"attachment; filename*=UTF-8''{quote(name, safe='')}"
            return Reply(HTTPStatus.OK, text, "text/csv; charset=utf-8", [saved, _UNCACHED])
        raise NotFoundError("try /, /streams, /streams/NAME or /metrics")

    def _snapshots(self, base: str, name: str, after: str) -> Reply:
        if not self._latest.loaded:
            return _error(HTTPStatus.SERVICE_UNAVAILABLE, self._latest.delay)
        if not name:
            return self._list(base, after)
        key = unquote_to_bytes(name.encode("latin-1"))  # as which the server read the request
        if (stream := self._latest.find(key)) and stream.snapshot():
            return Reply(HTTPStatus.OK, whole_json(stream.value), "application/json")
        message = f"no stream is named {stream_name(key)}; /streams lists them"
        return _error(HTTPStatus.NOT_FOUND, message)

    def _list(self, base: str, after: str) -> Reply:
        names = self._latest.names()
        first = bisect.bisect_right(names, after)
        page = names[first : first + PAGE]
        streams = [
            {
                "stream": name,
                "n": stream.condition.n,
                "event_time": stream.condition.event_time,
                "url": base + _STREAMS + escaped(stream.key),
            }
            for name in page
            for stream in self._latest.named(name)
        ]
        more = first + PAGE < len(names)
        following = f"{base}/streams?after={escaped(page[-1].encode())}" if more else None
        return _json({"streams": streams, "next": following, "current": self._latest.current})


def _page_files() -> dict[str, Reply]:
    """All are read at the start, so that no request's path ever reaches the file system."""
    headers = [("Content-Security-Policy", _POLICY), ("Referrer-Policy", "no-referrer"), _UNCACHED]
    replies = {}
    for file in (files("covstream.web") / "page").iterdir():
        if kind := _TYPES.get(file.name.rpartition(".")[2]):
            path = "/" if file.name == "index.html" else f"/page/{file.name}"
            content_type = f"{kind}; charset=utf-8"
            replies[path] = Reply(HTTPStatus.OK, file.read_bytes(), content_type, headers)
    return replies


def _json(content: object, status: HTTPStatus = HTTPStatus.OK) -> Reply:
    return Reply(status, orjson.dumps(content), "application/json", [_UNCACHED])


def _error(status: HTTPStatus, message: str) -> Reply:
    return _json({"error": message}, status)
