"""`covstream serve` as a process."""

import json
import re
import urllib.error
import urllib.request
from collections import Counter

from prometheus_client.parser import text_string_to_metric_families

from covstream.local.child import Child
from tests.support.application import COVSTREAM
from tests.support.waiting import wait_for


class Server:
    def __init__(self, app, *arguments):
        self.process = Child(
            [*COVSTREAM, "serve", *arguments], app.folder / "serve.log", app.environment()
        )
        log = self.process.output
        self.port = int(wait_for(lambda: re.search(r'"http_port": (\d+)', log()), log)[1])
        self.url = f"http://127.0.0.1:{self.port}"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()

    def get(self, path):
        try:
            reply = urllib.request.urlopen(self.url + path, timeout=30)
        except urllib.error.HTTPError as refusal:
            reply = refusal
        with reply:
            is_json = reply.headers["Content-Type"] == "application/json"
            return reply.status, json.load(reply) if is_json else reply.read().decode()

    def ready(self):
        wait_for(lambda: self.get("/readyz")[0] == 200, self.process.output)
        return self

    def samples(self):
        families = text_string_to_metric_families(self.get("/metrics")[1])
        return [s for f in families for s in f.samples if s.name.startswith("covstream_")]

    def gauge(self, name, **labels):
        name = f"covstream_{name}"
        (value,) = (s.value for s in self.samples() if (s.name, s.labels) == (name, labels))
        return value

    def streams_with_gauges(self):
        return Counter(s.labels["stream"] for s in self.samples() if "stream" in s.labels)
