"""A Schema Registry on loopback, with the few routes of Confluent's REST API that are needed."""

import io
import json
import threading
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import fastavro

_PROTOBUF_SOURCE = 'syntax = "proto3";'


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path, _, query = self.path.partition("?")
        self.server.requests.append((path, self.headers["Authorization"]))
        body = self.server.routes.get(unquote(path), self.server.routes.get("*"))
        is_protobuf = isinstance(body, dict) and body.get("schemaType") == "PROTOBUF"
        if is_protobuf and "format=serialized" not in query:
            body = body | {"schema": _PROTOBUF_SOURCE}
        self._answer(body)

    def do_POST(self):
        """Registers a schema under a subject, or looks it up there."""
        subject = unquote(self.path.partition("?")[0].split("/")[2])
        schema = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        ids, routes = self.server.ids, self.server.routes
        number = ids.setdefault(schema["schema"], 100 + len(ids))
        version = schema | {"subject": subject, "version": 1, "id": number}
        routes[f"/schemas/ids/{number}"], routes[f"/subjects/{subject}/versions/1"] = (
            schema,
            version,
        )
        self._answer(version)

    def _answer(self, body):
        """None is an unknown schema, and a number is a bare HTTP status."""
        status = 200
        if body is None:
            status, body = 404, {"error_code": 40403, "message": "Schema not found"}
        elif isinstance(body, int):
            status, body = body, {"error_code": body, "message": "no"}
        self.send_response(status)
        self.send_header("Content-Type", "application/vnd.schemaregistry.v1+json")
        self.end_headers()
        self.wfile.write(json.dumps(body).encode())

    def log_message(self, *_):
        pass


@contextmanager
def serving(routes, port=0):
    """Yields the server, with its `url`, its `routes` by path or "*", and its `requests`."""
    with ThreadingHTTPServer(("127.0.0.1", port), _Handler) as server:
        server.routes, server.requests, server.ids = dict(routes), [], {}
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def serving_schema(schema, port=0):
    """Yields the URL of a registry that answers every request with this Avro schema."""
    with serving({"*": {"schema": json.dumps(schema)}}, port) as server:
        yield server.url


def framed(schema_id, payload):
    return b"\0" + schema_id.to_bytes(4) + payload


def avro_record(name, **fields):
    listed = [{"name": field, "type": kind} for field, kind in fields.items()]
    return {"type": "record", "name": name, "namespace": "lab", "fields": listed}


def avro(schema, datum):
    out = io.BytesIO()
    fastavro.schemaless_writer(out, schema, datum)
    return out.getvalue()
