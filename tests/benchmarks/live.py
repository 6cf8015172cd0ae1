"""Under steady load: latency, time to recover, and memory over time."""

import itertools
import multiprocessing
import signal
import statistics
import time
from collections import defaultdict
from contextlib import closing, contextmanager

import numpy as np
import psutil
from confluent_kafka import Producer
from prometheus_client.parser import text_string_to_metric_families

from covstream.kafka.clients import produce
from covstream.records.delta import route
from covstream.records.messages import Outgoing
from tests.benchmarks import throughput
from tests.benchmarks.backlog import PARTITIONS, produce_all, snapshot_n, stream_keys
from tests.benchmarks.contenders import covstream
from tests.benchmarks.shapes import P, json_rows
from tests.support.application import COVSTREAM
from tests.support.waiting import wait_for

F64 = [("content-type", b"application/vnd.covstream.f64")]


def _feed(address, topic, streams, rate, stop, report):
    """Rounds of one row for each stream. Reports the time at which each round began."""
    producer = Producer({"bootstrap.servers": address, "linger.ms": 5, "partitioner": "murmur2"})
    keys = stream_keys(streams)
    values = itertools.cycle(json_rows(np.random.default_rng(0).normal(size=(20_011, P))))
    started, rounds = time.time(), []
    while not stop.is_set():
        time.sleep(max(0, started + len(rounds) * streams / rate - time.time()))
        rounds.append(time.time())
        produce_all(producer, topic, keys, itertools.islice(values, streams))
    assert producer.flush(60) == 0
    report.send(rounds)


@contextmanager
def feeding(app, streams, rate):
    """Steady load from another process. The list that it yields is filled at the end."""
    spawn, rounds = multiprocessing.get_context("spawn"), []
    stop, (receiver, sender) = spawn.Event(), spawn.Pipe(duplex=False)
    arguments = app.address, app.topic("observations"), streams, rate, stop, sender
    process = spawn.Process(target=_feed, args=arguments)
    process.start()
    try:
        yield rounds
    finally:
        stop.set()
        if receiver.poll(90):
            rounds += receiver.recv()
        process.join()


@contextmanager
def subscribed(app):
    """Yields a function that returns the (key, n) of the snapshots that have just arrived."""
    with closing(app.consumer(max_partition_fetch_bytes=8 << 20)) as consumer:
        consumer.assign(app.partitions(app.topic("snapshots")))
        yield lambda: [(m.key(), snapshot_n(m.value())) for m in consumer.consume(1000, 0.005)]


def _histogram(worker):
    families = text_string_to_metric_families(worker.get("/metrics")[1])
    (family,) = (f for f in families if f.name == "covstream_end_to_end_latency_seconds")
    return np.array([(float(s.labels["le"]), s.value) for s in family.samples if s.labels]).T


def latency(bench):
    """From each row's `produce` call to the first snapshot with it at a subscriber."""
    if "standard, rows/s" not in bench.samples:
        with bench.app() as source:
            covstream(bench, throughput.backlog_of(bench, source, throughput.STANDARD), "standard")
    rate = statistics.median(bench.samples["standard, rows/s"]) / 2
    for _ in range(bench.repeats):
        _time_rows(bench, "latency", COVSTREAM, rate)
        if bench.other_command:
            _time_rows(bench, "the other checkout's latency", bench.other_command, rate)


def light_latency(bench):
    """The same with short intervals and 4000 rows/s, beside the time of a bare transaction."""
    quick = {"commit_interval_ms": 20, "snapshot_interval_ms": 20}
    commands = {"light load": COVSTREAM, "the other checkout's light load": bench.other_command}
    for _ in range(bench.repeats):
        bare = dict(zip(("p50", "p99"), _time_transactions(bench), strict=True))
        for label, command in commands.items():
            if command:
                _time_rows(bench, label, command, 4000, streams=20, seconds=20, **quick)
                for share, bare_ms in bare.items():
                    own_ms = bench.samples[f"{label}: {share} at the subscriber, ms"][-1]
                    bench.record(f"{label}: {share} in bare transactions", own_ms / bare_ms)


def _time_transactions(bench, warm_up=300, count=700):
    """The p50 and p99 of one record's way to a subscriber, in a transaction every 20 ms."""
    with bench.app() as app, closing(app.consumer()) as consumer:
        app.create_topic("bare", 1)
        consumer.assign(app.partitions(app.topic("bare")))
        producer, waits = app.new_producer(transactional_id=app.id), []
        producer.init_transactions()
        for _ in range(warm_up + count):
            began = time.perf_counter()
            producer.begin_transaction()
            producer.produce(app.topic("bare"), b"row")
            producer.commit_transaction()
            assert consumer.poll(30).value() == b"row"
            waits.append(time.perf_counter() - began)
            time.sleep(max(0, 0.02 - waits[-1]))
    figures = np.quantile(waits[warm_up:], [0.5, 0.99]) * 1e3
    for share, figure in zip(("p50", "p99"), figures, strict=True):
        bench.record(f"a bare transaction: {share}, ms", figure)
    return figures


def _time_rows(bench, label, command, rate, streams=100, warm_up=10, seconds=30, **settings):
    with bench.app(**{"snapshot_interval_ms": 100} | settings) as app:
        worker, arrivals = app.start_worker(command).ready(), defaultdict(list)
        with subscribed(app) as arrived, feeding(app, streams, rate) as rounds:
            marks = []
            for span in warm_up, seconds:
                deadline = time.time() + span
                while time.time() < deadline:
                    for key, n in arrived():
                        arrivals[key].append((n, time.time()))
                marks.append((time.time(), _histogram(worker)))
    (begun, (edges, before)), (ended, (_, after)) = marks
    sent, waits = np.array(rounds), []
    for own in arrivals.values():
        counts, times = np.array(own).T
        rows = np.arange(counts[times < begun].max(initial=0), counts[-1], dtype=int)
        waits.append(times[np.searchsorted(counts, rows, side="right")] - sent[rows])
    assert len(waits) == streams
    offered = ((begun <= sent) & (sent < ended)).sum() * streams / (ended - begun)
    bench.record(f"{label}: load, rows/s", offered)
    for share in 0.5, 0.99:
        name, shares = f"{label}: p{share * 100:.0f}", (after - before) / (after - before)[-1]
        bench.record(
            f"{name} at the subscriber, ms", np.quantile(np.concatenate(waits), share) * 1e3
        )
        bench.record(f"{name} in the histogram, ms", np.interp(share, shares, edges) * 1e3)


def idle(bench, seconds=20):
    """The CPU that a worker with 1000 streams takes while no input comes."""
    commands = {"idle": COVSTREAM, "the other checkout idle": bench.other_command}
    for label, command in commands.items():
        if command:
            with bench.app() as app:
                worker = app.start_worker(command).ready()
                with feeding(app, 1000, 1000):
                    worker.wait(lambda w=worker: w.metric("covstream_streams") == 1000, "streams")
                time.sleep(5)
                percent = psutil.Process(worker.process.pid).cpu_percent(seconds)
                bench.record(f"{label}, % of a core", percent)


def recovery(bench):
    """Two workers share long-lived streams, and one goes. Time runs from the signal until a
    subscriber sees a row sent after it: in every delta partition, and then in every stream."""
    for protocol in "classic", "consumer":
        with bench.app(kafka_group_protocol=protocol) as app:
            faults, rounds, seen = _lose_workers(app, ["SIGTERM", "SIGKILL"] * bench.repeats)
        partitions = route(list(seen), PARTITIONS)
        for how, at in faults:
            before = int(np.searchsorted(rounds, at))  # the rounds that began before the signal
            waits = np.array([next(t for n, t in own if n > before) - at for own in seen.values()])
            resumed = max(waits[partitions == number].min() for number in range(PARTITIONS))
            bench.record(f"snapshots resume after {how}, {protocol} protocol, s", resumed)
            bench.record(
                f"every stream is current after {how}, {protocol} protocol, s", waits.max()
            )


def _lose_workers(app, signals, streams=10_000, history=1000, rate=10_000):
    """When each signal was sent, when each round began, and each stream's (rounds, time) seen."""
    workers, faults, seen = [app.start_worker().ready()], [], defaultdict(list)
    rows = np.random.default_rng(0).normal(size=(history, P)).tobytes()
    for key in stream_keys(streams):
        produce(app.producer, Outgoing(app.topic("observations"), key, rows, headers=F64))
    assert app.producer.flush(120) == 0

    with subscribed(app) as arrived, feeding(app, streams, rate) as rounds:

        def follow(seconds):
            """Returns the rounds that the least advanced stream has had."""
            deadline = time.time() + seconds
            while time.time() < deadline:
                for key, n in arrived():
                    seen[key].append((n - history, time.time()))
            return min(own[-1][0] for own in seen.values()) if len(seen) == streams else -1

        for how in signals:
            workers.append(app.start_worker())
            while not all(worker.metric("covstream_streams") for worker in workers):
                follow(1)
            reached = follow(8)
            faults.append((how, time.time()))
            workers.pop(0).process.send_signal(getattr(signal, how))
            while follow(1) < reached + 8:
                pass
    return faults, rounds, seen


def soak(bench, streams=1000, rate=20_000, minutes=10):
    with bench.app(window="1m") as app:
        worker = app.start_worker().ready()
        process, sizes = psutil.Process(worker.process.pid), []
        with feeding(app, streams, rate) as rounds:
            for _ in range(minutes * 60):
                time.sleep(1)
                sizes.append(process.memory_info().rss / 1e6)
        wait_for(lambda: worker.metric("covstream_rows_total") == len(rounds) * streams, "the rows")
    for minute in 2, minutes // 2, minutes:
        bench.record(
            f"soak: resident MB in minute {minute}", np.median(sizes[minute * 60 - 60 :][:60])
        )
