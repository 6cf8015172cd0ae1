"""Serves /metrics, /healthz and /readyz."""

import socket
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from prometheus_client import CollectorRegistry
from prometheus_client.exposition import choose_encoder

from covstream.errors import CovstreamError
from covstream.settings import PREFIX
from covstream.worker.health import Health


def serve(host: str, port: int, registry: CollectorRegistry, health: Health) -> ThreadingHTTPServer:
    """Start serving in the background. Raises CovstreamError if the address cannot be had."""

    class Handler(BaseHTTPRequestHandler):
        timeout = 10

        def do_GET(self) -> None:
            path = self.path.partition("?")[0]
            probes = {"/healthz": health.alive, "/readyz": health.alive and health.ready}
            status = HTTPStatus.OK if path == "/metrics" or probes.get(path) else None
            status = status or (
                HTTPStatus.SERVICE_UNAVAILABLE if path in probes else HTTPStatus.NOT_FOUND
            )
            body, content_type = f"{status.phrase}\n".encode(), "text/plain"
            if path == "/metrics":
                encode, content_type = choose_encoder(self.headers.get("Accept", ""))
                body = encode(registry)
            self.send_response(status)
            self.send_header("Content-Type", content_type)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """Probes and scrapes are not worth a line each."""

    class Server(ThreadingHTTPServer):
        address_family = socket.AF_INET6 if ":" in host else socket.AF_INET

        def handle_error(self, request: object, client_address: object) -> None:
            """A client that hung up is no fault of the worker's."""

    try:
        server = Server((host, port), Handler)
    except OSError as error:
        raise CovstreamError(
            f"cannot listen on {host}:{port}: {error.strerror}; "
            f"check {PREFIX}HTTP_HOST and {PREFIX}HTTP_PORT"
        ) from None
    threading.Thread(target=server.serve_forever, args=[0.1], name="http", daemon=True).start()
    return server
