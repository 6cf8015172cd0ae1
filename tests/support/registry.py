"""A Schema Registry on loopback that knows one Avro schema."""

import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer


@contextmanager
def serving_schema(schema, port=0):
    """Yields the registry's URL. It answers every request with the schema."""
    answer = json.dumps({"schema": json.dumps(schema)}).encode()

    class Schema(BaseHTTPRequestHandler):
        def do_GET(self):
            self.wfile.write(b"HTTP/1.0 200 OK\r\nContent-Type: application/json\r\n\r\n" + answer)

    with HTTPServer(("127.0.0.1", port), Schema) as server:
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()
