"""Each runs once through a backlog, records what it took, and returns its rows a second."""

import os
import subprocess
import sys

from covstream.local.broker import LOGGER
from covstream.local.java import class_path, find_java
from covstream.worker.metrics import STAGES
from tests.benchmarks.backlog import PARTITIONS
from tests.benchmarks.bench import PEERS, peer_python, printed_number
from tests.benchmarks.shapes import P
from tests.support.application import COVSTREAM
from tests.support.needs import ROOT

_STREAMS_JARS = ["org.apache.kafka:kafka-streams:4.4.0", LOGGER]
# Each list is resolved apart, or the older Flink and Jackson that the connector names would win.
_FLINK_JARS = [
    ["com.fasterxml.jackson.core:jackson-databind:2.21.7", LOGGER],  # as Kafka Streams has
    ["org.apache.flink:flink-clients:2.2.1", "org.apache.flink:flink-connector-base:2.2.1"],
    ["org.apache.flink:flink-connector-kafka:5.0.0-2.2"],
]


def covstream(bench, backlog, name, command=COVSTREAM, details=False, restart=False, **settings):
    with bench.app(input_topics=backlog.topic, **backlog.shape.settings | settings) as app:
        worker = app.start_worker(command)
        run = _timed(bench, backlog, name, app, worker.process)
        state = worker.metric("covstream_state_bytes")
        bench.record(f"{name}, state KB a stream", state / backlog.streams / 1000)
        if details:
            written = sum(
                worker.metric(f"covstream_{k}_bytes_total") for k in ("delta", "checkpoint")
            )
            packed = backlog.rows_per_stream * backlog.streams * 8 * P
            bench.record(f"{name}, internal bytes / packed input bytes", written / packed)
            for stage in STAGES:
                seconds = worker.metric("covstream_stage_seconds_total", stage=stage)
                bench.record(f"{name}, ns a row in {stage}", seconds / backlog.rows * 1e9)
        if restart:
            worker.stop()
            restored = app.start_worker(command).ready().events("restored")
            assert sum(event["streams"] for event in restored) == backlog.streams
            bench.record(f"{name}, restore s", max(event["seconds"] for event in restored))
    return run.rows_per_second


def bare_loop(bench, backlog, name, extra=()):
    counts = PARTITIONS, backlog.warm_up, backlog.records, backlog.bytes
    command = sys.executable, PEERS / "bare_loop.py", bench.broker.address, backlog.topic, *counts
    rate = printed_number(*command, *extra) * backlog.shape.rows_a_turn
    bench.record(f"{name}, rows/s", rate)
    return rate


def flink(bench, backlog, name):
    java, *arguments = _java("FlinkCovariance", *_FLINK_JARS)
    # The collector for throughput; the default one spends CPU time on short pauses.
    return _peer(bench, backlog, name, java, "-XX:+UseParallelGC", *arguments)


def kafka_streams(bench, backlog, name):
    return _peer(bench, backlog, name, *_java("StreamsCovariance", _STREAMS_JARS))


def quix_streams(bench, backlog, name):
    return _peer(bench, backlog, name, peer_python(), PEERS / "quix_covariance.py")


def _java(program, *libraries):
    """The command that runs one of the peers, which is compiled if it has changed."""
    java, jars = find_java(), os.pathsep.join(map(class_path, libraries))
    classes = ROOT / ".tools" / program
    sources, built = [PEERS / f"{program}.java", PEERS / "Welford.java"], classes / "Welford.class"
    if not built.exists() or any(s.stat().st_mtime > built.stat().st_mtime for s in sources):
        javac = java, "-cp", jars, "com.sun.tools.javac.Main", "-proc:none"
        subprocess.run([*javac, "-d", classes, *sources], check=True)
    quiet = "-Dorg.slf4j.simpleLogger.defaultLogLevel=error"
    return java, quiet, "-cp", f"{classes}{os.pathsep}{jars}", program


def _peer(bench, backlog, name, *command):
    with bench.app() as app:
        app.create_topic("snapshots", PARTITIONS)
        state = bench.folder / app.id
        arguments = app.address, app.id, backlog.topic, state, backlog.rows_per_stream
        process = subprocess.Popen(list(map(str, (*command, *arguments))), stdout=sys.stderr)
        try:
            return _timed(bench, backlog, name, app, process).rows_per_second
        finally:
            process.kill()
            process.wait()


def _timed(bench, backlog, name, app, process):
    run = backlog.time(app, process, bench.broker)
    bench.record(f"{name}, rows/s", run.rows_per_second)
    bench.record(f"{name}, CPU ns a row", run.cpu_per_row * 1e9)
    bench.record(f"{name}, the broker's CPU ns a row", run.broker_cpu_per_row * 1e9)
    bench.record(f"{name}, peak resident MB", run.peak_bytes / 1e6)
    return run
