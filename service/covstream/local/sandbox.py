"""A cluster and a worker of the demo's own, which share nothing with the user's."""

import http.client
import os
import sys
import tempfile
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from covstream.errors import CovstreamError
from covstream.kafka import clients
from covstream.kafka.tail import Tail
from covstream.local.broker import HOST, KAFKA_VERSION, LocalBroker, free_port
from covstream.local.child import Child
from covstream.pipeline.offline import Pipeline, warm_up
from covstream.records.messages import Batch, Outgoing
from covstream.settings import PREFIX, Settings, load_settings

Say = Callable[[str], None]
_APPLICATION = "demo"
_COMPILING = "The first start compiles its kernels, which takes a while; later ones do not."
_WARM_UP = (
    f"from {warm_up.__module__} import warm_up; "
    f"from {load_settings.__module__} import load_settings; warm_up(load_settings())"
)
# A second core compiles what `warm_up` comes to last.
_WARM_UP_AHEAD = (
    f"from {warm_up.__module__} import compile_scanners, compile_scorers; "
    "compile_scorers(); compile_scanners(False)"
)
_READY_SECONDS = 300
_READINGS = ("series_field", "value_field", "stream", "change")
_DURATIONS = ("window", "future_allowance", "sample", "fill", "grace", "half_life", "forecast")


def _own_values(wanted: Settings, address: str) -> dict[str, Any]:
    """The statistical settings of `wanted`, and none of those that lead to the user's cluster."""
    kept = {"alpha", "bounds", "calibration_file", "incomplete_rows", *_READINGS, *_DURATIONS}
    kept |= {"feature_pattern", "anomaly_rate", "anomaly_baseline"}
    # A column can have a name that the FEATURES variable would split, or take for a count.
    features = tuple(name.replace(",", ";") for name in wanted.features)
    if len(features) == 1 and features[0].isdecimal():
        features = (f"/{features[0]}",)
    return wanted.model_dump(include=kept, exclude_none=True) | {
        "features": features,
        "bootstrap_servers": address,
        "application_id": _APPLICATION,
        "input_topics": (f"{_APPLICATION}.observations",),
        "output_topic": f"{_APPLICATION}.snapshots",
        "matrix_topic": f"{_APPLICATION}.matrices",
        "anomaly_topic": f"{_APPLICATION}.anomalies",
        "dead_letter_topic": f"{_APPLICATION}.dead-letters",
        "snapshot_interval_ms": 100,
        "partitions": 2,
        "http_host": HOST,
        "http_port": free_port(),
    }


def _environment(values: dict[str, Any]) -> dict[str, str]:
    environment = {k: v for k, v in os.environ.items() if not k.upper().startswith(PREFIX)}
    for name, value in values.items():
        unit = "ms" if name in _DURATIONS else ""
        text = ",".join(value) if isinstance(value, tuple) else f"{value}{unit}"
        environment[PREFIX + name.upper()] = text
    if pattern := environment.pop(f"{PREFIX}FEATURE_PATTERN", None):
        environment[f"{PREFIX}FEATURES"] = pattern
    return environment


class KafkaSandbox:
    """Apache Kafka and `covstream run` on free ports, until `stack` unwinds.

    Blocks until both are ready. Raises Unavailable where Kafka cannot be had.
    """

    def __init__(self, wanted: Settings, stack: ExitStack, say: Say) -> None:
        self.refused = 0
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="covstream-demo-")))
        log = scratch / "worker.log"
        statistics = _environment(_own_values(wanted, HOST))
        compilers = []
        for code in _WARM_UP, _WARM_UP_AHEAD:
            command = [sys.executable, "-P", "-c", code]
            compilers.append(Child(command, log, statistics, scratch=scratch))
            stack.callback(compilers[-1].kill)
        say(f"Starting Apache Kafka {KAFKA_VERSION} on loopback.")
        self._broker = stack.enter_context(LocalBroker())
        values = _own_values(wanted, self._broker.address)
        self.settings = Settings.model_construct(**values)
        self.title = f"Apache Kafka at {self._broker.address}, application {_APPLICATION}"

        say(f"Starting the worker. {_COMPILING}")
        for compiler in compilers:
            compiler.wait()
        command = [sys.executable, "-P", "-m", "covstream", "run"]
        self._worker = Child(command, log, _environment(values), scratch=scratch)
        stack.callback(self._worker.kill)  # Its state is about to be deleted.
        deadline = time.monotonic() + _READY_SECONDS
        while not self._ready():
            self._check(late=time.monotonic() > deadline)
            time.sleep(0.1)
        self._dead_letters = stack.enter_context(Tail(self.settings, values["dead_letter_topic"]))

    def step(self) -> None:
        """Count dead letters. Raises CovstreamError if Kafka or the worker has ended."""
        self._check()
        self.refused += len(self._dead_letters.poll(0))

    def _ready(self) -> bool:
        with closing(http.client.HTTPConnection(HOST, self.settings.http_port, 5)) as connection:
            try:
                connection.request("GET", "/readyz")
                return connection.getresponse().status == http.client.OK
            except OSError:
                return False

    def _check(self, late: bool = False) -> None:
        if not self._broker.pid:
            self._broker.wait()
        if late or not self._worker.running:
            last = self._worker.output().rstrip().rpartition("\n")[2]
            if last.startswith("{") and (event := orjson.loads(last))["level"] == "critical":
                raise CovstreamError(event["message"])
            if last.startswith("covstream: "):
                raise CovstreamError(last.removeprefix("covstream: "))
            self._worker.print_tail()
            raise CovstreamError("the demo's worker is not running; the end of its log is above")


class InProcessSandbox:
    """librdkafka's in-process cluster, with the worker's two steps run here between its topics.

    The worker itself needs transactions and topic administration, which that cluster lacks.
    """

    title = "in-process cluster: no transactions or checkpoints"

    def __init__(self, wanted: Settings, stack: ExitStack, say: Say) -> None:
        self.refused = 0
        # The cluster lives in this client, and makes each topic that a client asks about.
        config = {"test.mock.num.brokers": 1, "allow.auto.create.topics": True}
        self._host = clients.producer(Settings.model_construct(bootstrap_servers=""), config)
        (broker,) = self._host.list_topics(timeout=10).brokers.values()
        address = f"{broker.host}:{broker.port}"
        self.settings = Settings.model_construct(**_own_values(wanted, address))
        written = self.settings.output_topic, self.settings.anomaly_topic
        for topic in *self.settings.input_topics, *written:
            self._host.list_topics(topic, timeout=10)
        say(f"Starting the pipeline. {_COMPILING}")
        warm_up(self.settings)
        self._pipeline = Pipeline(self.settings)
        self._input = stack.enter_context(Tail(self.settings, self.settings.input_topics[0]))
        stack.callback(self._host.flush, 5)

    def step(self) -> None:
        """Turn the records that have arrived into events and snapshots."""
        while records := self._input.poll(0):
            headers: list[Any] = [record.headers() for record in records]
            times = np.array([record.timestamp()[1] for record in records], np.int64)
            batch = Batch([r.key() for r in records], [r.value() for r in records], times, headers)
            self.refused += len(self._pipeline.feed(batch))
        for topic, values in (
            (self.settings.anomaly_topic, self._pipeline.events()),
            (self.settings.output_topic, self._pipeline.snapshots()),
        ):
            for value in values:
                key = orjson.loads(value)["stream"].encode()
                clients.produce(self._host, Outgoing(topic, key, value))
        self._host.poll(0)
