"""Rows a second through a backlog: covstream under several loads, and its peers."""

import subprocess
import sys
from contextlib import ExitStack

import psutil

from covstream.local.broker import LOGGER
from covstream.worker.metrics import STAGES
from tests.benchmarks.backlog import PARTITIONS, Backlog, P
from tests.benchmarks.bench import PEERS, peer_python, printed_number
from tests.support.broker import java_command

RECORDS = 3_700_000
STANDARD = "covstream, rows/s"
PEER_RATES = {
    name: f"{name}, rows/s" for name in ("bare read loop", "Kafka Streams", "Quix Streams")
}


def covstream(bench, backlog, name, details=False, restart=False, **settings):
    with bench.app(input_topics=backlog.topic, **settings) as app:
        worker = app.start_worker()
        run = backlog.time(app, worker.process)
        bench.record(f"{name}, rows/s", run.rows_per_second)
        bench.record(f"{name}, peak resident MB", run.peak_bytes / 1e6)
        rows = backlog.records * backlog.rows_each
        if details:
            written = sum(
                worker.metric(f"covstream_{k}_bytes_total") for k in ("delta", "checkpoint")
            )
            bench.record(f"{name}, internal bytes / packed input bytes", written / (rows * 8 * P))
            for stage in STAGES:
                seconds = worker.metric("covstream_stage_seconds_total", stage=stage)
                bench.record(f"{name}, ns a row in {stage}", seconds / rows * 1e9)
        if restart:
            bench.record(f"{name}, state MB", worker.metric("covstream_state_bytes") / 1e6)
            worker.stop()
            restored = app.start_worker().ready().events("restored")
            assert sum(event["streams"] for event in restored) == backlog.streams
            bench.record(f"{name}, restore s", max(event["seconds"] for event in restored))


def peer(bench, backlog, name, *command):
    with bench.app() as app:
        app.create_topic("snapshots", PARTITIONS)
        arguments = (
            app.address,
            app.id,
            backlog.topic,
            bench.folder / app.id,
            backlog.rows_per_stream,
        )
        process = subprocess.Popen(list(map(str, (*command, *arguments))), stdout=sys.stderr)
        try:
            bench.record(PEER_RATES[name], backlog.time(app, process).rows_per_second)
        finally:
            process.kill()
            process.wait()


def bare_loop(bench, backlog):
    """Its rows a second. It also leaves the backlog in the page cache for the next contender."""
    counts = PARTITIONS, backlog.warm_up, backlog.records, backlog.bytes
    command = sys.executable, PEERS / "bare_loop.py", bench.broker.address, backlog.topic, *counts
    return printed_number(*command) * backlog.rows_each


def throughput(bench):
    """Every contender once a round, so that a slow spell of the machine hits them all."""
    java = java_command(["org.apache.kafka:kafka-streams:4.4.0", LOGGER])
    java.append("-Dorg.slf4j.simpleLogger.defaultLogLevel=error")
    with ExitStack() as stack:

        def backlog(*shape):
            return Backlog(stack.enter_context(bench.app()), *shape)

        standard, packed = backlog(RECORDS, 1000), backlog(50_000, 1000, 1000)
        many = {f"{streams:,} streams": backlog(RECORDS, streams) for streams in (10_000, 100_000)}
        for _ in range(bench.repeats):
            psutil.cpu_times_percent()  # starts the count
            bare_loop(bench, packed)
            bench.record("bare read loop on packed float64, rows/s", bare_loop(bench, packed))
            covstream(bench, packed, "packed float64", details=True, input_format="f64")
            bare_loop(bench, standard)
            bench.record(PEER_RATES["bare read loop"], bare_loop(bench, standard))
            covstream(bench, standard, "covstream", details=True, restart=True)
            covstream(bench, standard, "with a window", window="1h")
            for name, own in many.items():
                bare_loop(bench, own)
                covstream(bench, own, name, details=own.streams > 10_000, restart=True)
            peer(bench, standard, "Kafka Streams", *java, PEERS / "StreamsCovariance.java")
            peer(bench, standard, "Quix Streams", peer_python(), PEERS / "quix_covariance.py")
            stolen = getattr(psutil.cpu_times_percent(), "steal", 0)
            bench.record("CPU time that the host gave to others, %", stolen)
    for name, rate in PEER_RATES.items():
        bench.ratio(f"covstream / {name}", STANDARD, rate)
    for name in "with a window", "packed float64", *many:
        bench.ratio(f"{name} / standard load", f"{name}, rows/s", STANDARD)
