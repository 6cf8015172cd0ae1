"""A small HTTP server for GET requests, which the worker and `serve` both use."""

import logging
import socket
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import NamedTuple

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from covstream.errors import CovstreamError
from covstream.settings import PREFIX

log = logging.getLogger(__name__)


class Reply(NamedTuple):
    status: HTTPStatus
    body: bytes = b""
    """Empty for the status in words."""
    content_type: str = "text/plain"
    headers: Sequence[tuple[str, str]] = ()


def probe(passes: bool) -> Reply:
    return Reply(HTTPStatus.OK if passes else HTTPStatus.SERVICE_UNAVAILABLE)


@contextmanager
def listening(
    host: str, port: int, registry: CollectorRegistry, answer: Callable[[str, str], Reply]
) -> Iterator[int]:
    """Serve `/metrics`, and `answer(path, query)` elsewhere, on other threads. Yields the port.

    Raises CovstreamError if the address cannot be had.
    """

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path, _, query = self.path.partition("?")
            if path == "/metrics":
                encode, content_type = choose_encoder(self.headers.get("Accept", ""))
                reply = Reply(HTTPStatus.OK, encode(registry), content_type)
            else:
                reply = answer(path, query)
            body = reply.body or f"{reply.status.phrase}\n".encode()
            self.send_response(reply.status)
            self.send_header("Content-Type", reply.content_type)
            self.send_header("Content-Length", str(len(body)))
            self.send_header("X-Content-Type-Options", "nosniff")
            for name, value in reply.headers:
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Probes and scrapes are not worth a line each."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        request_queue_size = 256  # A connection that finds it full waits a second to try again.

        def handle_error(self, request: object, client_address: object) -> None:
            """A client that hung up is no fault of ours."""
            if not isinstance(sys.exception(), OSError):
                log.exception("a request failed")

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise CovstreamError(
            f"cannot listen on {host}:{port}: {error.strerror}; "
            f"check {PREFIX}HTTP_HOST and {PREFIX}HTTP_PORT"
        ) from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.1], name="http", daemon=True).start()
        try:
            yield server.server_address[1]
        finally:
            server.shutdown()
