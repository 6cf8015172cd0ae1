"""What `covstream serve` answers, besides its metrics."""

import bisect
from http import HTTPStatus
from urllib.parse import parse_qs, quote, unquote_to_bytes

import orjson

from covstream.listener import Reply, probe
from covstream.records.messages import stream_name
from covstream.view.latest import Latest

PAGE = 1000
_PREFIX = "/streams/"


def answer(latest: Latest, path: str, query: str) -> Reply:
    if path in ("/healthz", "/readyz"):
        return probe(path == "/healthz" or latest.current)
    if not f"{path}/".startswith(_PREFIX):
        return _error(HTTPStatus.NOT_FOUND, "try /streams, /streams/NAME or /metrics")
    if not latest.loaded:
        return _error(HTTPStatus.SERVICE_UNAVAILABLE, latest.delay)
    # The server has read the request's bytes as Latin-1.
    name = stream_name(unquote_to_bytes(path[len(_PREFIX) :].encode("latin-1")))
    if not name:
        return _list(latest, after=parse_qs(query).get("after", [""])[0])
    if value := latest.get(name):
        return Reply(HTTPStatus.OK, value, "application/json")
    return _error(HTTPStatus.NOT_FOUND, f"no stream is named {name}; /streams lists them")


def _list(latest: Latest, after: str) -> Reply:
    names = latest.names()
    first = bisect.bisect_right(names, after)
    page, streams = names[first : first + PAGE], []
    for name in page:
        if value := latest.get(name):
            fields = orjson.loads(value)
            brief = {"stream": name, "n": fields["n"], "event_time": fields["event_time"]}
            streams.append(brief | {"url": _PREFIX + _escaped(name)})
    following = f"/streams?after={_escaped(page[-1])}" if first + PAGE < len(names) else None
    listing = {"streams": streams, "next": following, "current": latest.current}
    return Reply(HTTPStatus.OK, orjson.dumps(listing), "application/json")


def _escaped(name: str) -> str:
    # Clients resolve the names `.` and `..` as they would a folder's.
    return name.replace(".", "%2E") if name in (".", "..") else quote(name, safe="")


def _error(status: HTTPStatus, message: str) -> Reply:
    return Reply(status, orjson.dumps({"error": message}), "application/json")
