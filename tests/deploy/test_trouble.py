"""The alerts in real Prometheus, for a worker that is really in each trouble.

A minute in the rules takes a second here, and no alert has to hold for more than one.
"""

import re
import struct
import time
from contextlib import closing

import pytest
import yaml
from confluent_kafka import OFFSET_END, TopicPartition

from covstream.local.broker import free_port
from tests.conftest import QUICK_BROKER
from tests.deploy.prometheus import Prometheus
from tests.support.application import Application
from tests.support.broker import new_broker
from tests.support.needs import ROOT
from tests.support.registry import serving_schema
from tests.support.waiting import wait_for

SCHEMA = {"type": "array", "items": "double"}
FRAMED = b"\0\0\0\0\1\6" + struct.pack("<3d", 1, 2, 3) + b"\0"


def quickened(rule):
    expression = re.sub(r"(\[|offset )(\d+)m", r"\1\2s", rule["expr"])
    expression = re.sub(r"(_age_seconds\{.*?\} > \d+)", r"\1 / 60", expression)
    return rule | {"expr": expression, "for": "1s"}


class Alerts:
    def __init__(self, start, folder, changes=()):
        text = (ROOT / "deploy/alerts.yaml").read_text()
        for old, new in [("> 45\n", "> 300\n"), *changes]:  # Kafka is not asked every second
            text = text.replace(old, new)
        (group,) = yaml.safe_load(text)["groups"]
        self.port = free_port()
        rules = list(map(quickened, group["rules"]))
        self._prometheus = Prometheus(start, folder, {"covstream": self.port}, rules)

    def firing(self):
        found = self._prometheus.query('ALERTS{alertstate="firing"}')
        return {series["metric"]["alertname"].removeprefix("Covstream") for series in found}

    def fire(self, *names, while_doing=lambda: None):
        """Wait until each of these has fired."""
        seen = set()

        def all_seen():
            while_doing()
            seen.update(self.firing())
            return seen >= {*names}

        wait_for(all_seen, lambda: f"{names}, having seen {seen}")

    def end(self, *names):
        """Wait until none of these fires; by default, none at all."""

        def left():
            return self.firing() & {*names} if names else self.firing()

        wait_for(lambda: not left(), lambda: f"the end of {left()}")

    def are_quiet(self):
        """Wait until the worker is scraped, and nothing fires."""
        wait_for(lambda: self._prometheus.query("covstream_ready == 1"), "a scrape")
        self.end()


def test_a_broker_that_dies(start, tmp_path):
    alerts = Alerts(start, tmp_path)
    with (
        new_broker(properties=QUICK_BROKER) as broker,
        closing(Application(broker.address, tmp_path, http_port=alerts.port)) as app,
    ):
        worker = app.start_worker().ready()
        alerts.are_quiet()
        lines = len(worker.log.splitlines())
        broker.kill()
        alerts.fire("KafkaUnreachable", "NotReady")
        assert len(worker.log.splitlines()) - lines < 12, worker.log


@pytest.mark.parametrize(
    ("settings", "alert"),
    # With a forecast, read marks are committed even while no input is read.
    [({}, "Stalled"), ({"forecast": "1h"}, "IntervalsStuck")],
)
def test_a_registry_that_is_away_and_then_back(settings, alert, app, start, tmp_path):
    alerts, port, sent = Alerts(start, tmp_path), free_port(), []

    def send(count=200):
        app.send(b"s", [FRAMED] * count)
        sent.append(count)

    url = f"http://127.0.0.1:{port}"
    worker = app.start_worker(http_port=alerts.port, schema_registry_url=url, **settings)
    if settings:
        worker.wait(lambda: worker.metric("covstream_read_mark_age_seconds"), "a first read mark")
    alerts.are_quiet()
    send(1)
    alerts.fire("InputPaused")
    alerts.fire("FallingBehind", alert, while_doing=send)
    with serving_schema(SCHEMA, port):
        app.snapshot(b"s", sum(sent))
    alerts.end("InputPaused", "FallingBehind", alert)


def test_bad_input_and_slow_output(app, start, tmp_path):
    def send():
        app.send(b"a", [[1, 2, 3]], timestamp=int(time.time() - 100) * 1000)
        app.send(b"b", [[1, 2, None], [1, None, 3], b"not JSON"])

    alerts = Alerts(start, tmp_path, [("> 1800", "> 180")])  # spares the test half a minute
    app.start_worker(http_port=alerts.port, max_streams=2, snapshot_interval_ms=6000).ready()
    alerts.are_quiet()
    slowness = "Slow", "SnapshotsStale", "CheckpointOverdue"
    alerts.fire("DeadLetters", "RowsSkipped", "NearStreamLimit", *slowness, while_doing=send)


def test_streams_that_do_not_fit(app, start, tmp_path):
    alerts = Alerts(start, tmp_path)
    app.settings["http_port"] = alerts.port
    worker = app.start_worker()
    for key in range(20):
        app.send(b"%d" % key, [[1, 2, 3]] * 200)
    for key in range(20):
        app.snapshot(b"%d" % key, 200)
    worker.stop()
    app.start_worker(memory_limit=100_000)
    alerts.fire("OutOfMemory")


def test_deltas_that_are_deleted_while_the_worker_is_down(app, start, tmp_path):
    alerts = Alerts(start, tmp_path)
    app.settings |= {"http_port": alerts.port, "partitions": 1}
    worker = app.start_worker()
    app.send(b"s", [[1, 2, 3]] * 5)
    app.snapshot(b"s", 5)
    alerts.are_quiet()
    worker.kill()
    deltas = TopicPartition(app.topic("deltas"), 0, OFFSET_END)
    app.admin.delete_records([deltas])[deltas].result()
    app.start_worker()
    alerts.fire("Repaired")


def test_a_worker_that_keeps_going_down_and_loses_input_meanwhile(app, start, tmp_path):
    alerts = Alerts(start, tmp_path, [("[30m]", "[300m]")])  # a start takes seconds, here too
    app.settings |= {"http_port": alerts.port, "on_input_gap": "continue"}
    worker = app.start_worker()
    app.send(b"s", [[1, 2, 3]], partition=0)
    app.snapshot(b"s", 1)
    alerts.are_quiet()
    worker.stop()
    alerts.fire("Down", "WorkerDown")

    app.send(b"s", [[1, 2, 3]] * 5, partition=0)
    unread = TopicPartition(app.topic("observations"), 0, 4)
    app.admin.delete_records([unread])[unread].result()
    worker = app.start_worker()
    alerts.fire("InputLost")
    for _ in range(2):
        worker.kill()
        alerts.fire("Down")
        worker = app.start_worker()
        alerts.end("Down")
    alerts.fire("Restarting")
