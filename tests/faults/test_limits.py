"""The limits on features, records and streams, each under a cap on the worker's memory."""

import subprocess

import numpy as np
import psutil
import pytest

from covstream.records.dead_letter import read_dead_letters
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import tool
from tests.support.waiting import wait_for

F64 = [("content-type", b"application/vnd.covstream.f64")]
MEMORY_CAP = 2 << 30


@pytest.fixture
def start(app):
    def capped(**settings):
        worker = app.start_worker(kafka_transaction_timeout_ms=10_000, **settings)
        if hasattr(psutil, "RLIMIT_DATA"):
            psutil.Process(worker.process.pid).rlimit(psutil.RLIMIT_DATA, (MEMORY_CAP, MEMORY_CAP))
        return worker

    return capped


def dead_letters(app):
    records = app.records("dead-letters")
    return list(read_dead_letters((r.key(), r.value(), r.headers()) for r in records))


def test_256_features_work_through_chunked_checkpoints(app, start):
    app.settings |= {"features": 256, "window": "1d", "snapshot_interval_ms": 1000}
    rows = np.random.default_rng(2).normal(size=(5200, 256)) + 1e6
    app.send(b"wide", [part.tobytes() for part in np.split(rows[:4800], 12)], headers=F64)
    worker = start()
    app.snapshot(b"wide", 4800)
    worker.wait(lambda: not worker.metric("covstream_checkpoint_age_seconds"), "a checkpoint")
    worker.stop()
    assert len({r.key() for r in app.records("checkpoints") if r.key().endswith(b"wide")}) > 5
    app.send(b"wide", [rows[4800:].tobytes()], headers=F64)
    start()
    snapshot = app.snapshot(b"wide", 5200)
    assert relative_error(snapshot["covariance"], np.cov(rows - 1e6, rowvar=False)) <= 1e-13
    assert np.shape(snapshot["bounds"]["upper"]) == (256, 256)


def test_snapshots_that_fill_several_transactions_do_not_wait_an_interval_for_each(app, start):
    app.settings |= {"features": 128, "commit_interval_ms": 6000, "window": "", "bounds": "off"}
    keys, rows = [b"%d" % i for i in range(250)], np.random.default_rng(3).normal(size=(2, 128))
    for key in keys:
        app.send(key, [rows.tobytes()], headers=F64)
    worker = start()
    worker.wait(lambda: worker.metric("covstream_snapshots_total") == len(keys), "the snapshots")
    snapshots = app.records("snapshots")
    assert sum(len(record.value()) for record in snapshots) > 3 * (32 << 20)
    assert np.ptp([record.timestamp()[1] for record in snapshots]) < 2 * 6000


def test_no_record_stops_the_worker_and_each_can_be_recovered(app, start):
    app.create_topic("observations", 1, max_message_bytes=64 << 20)
    hostile = [
        (b"big", b"[" + b"1," * (9 << 20) + b"1]", [], "too_large"),
        (b"k" * (2 << 20), b"[1, 2, 3]", [], "too_large"),
        (b"deep", b"[" * 200_000 + b"]" * 200_000, [], "too_deep"),
        (b"headers", b"?", [("note", b"h" * (2 << 20)), ("reason", None)], "unparseable"),
        (None, b"[1, 2, 3]", [], "no_stream_id"),
    ]
    for key, value, headers, _ in hostile:
        app.send(key, [value], headers=headers)
        app.send(b"good", [[1, 2, 3]])
    start()
    app.snapshot(b"good", len(hostile))
    found = [(d.key, d.value, list(d.headers), d.reason) for d in dead_letters(app)]
    assert sorted(found, key=repr) == sorted(hostile, key=repr)


def test_a_header_name_that_the_client_cannot_read_is_dead_lettered(app, start):
    app.send(b"good", [[1, 2, 3]], partition=0)
    kcat = [tool("kcat", "run .ci/tools"), "-P", "-b", app.address, "-t", app.topic("observations")]
    subprocess.run([*kcat, "-p", "0", "-k", "odd", "-H", b"\xff=1"], input=b"[4,5,6]", check=True)
    app.send(b"good", [[1, 2, 3]], partition=0)
    start()
    app.snapshot(b"good", 2)
    assert [(d.key, d.value, d.offset) for d in dead_letters(app)] == [(b"odd", b"[4,5,6]", 1)]


def test_streams_past_the_limit_are_refused_once_and_can_be_resent(app, start):
    rng = np.random.default_rng(3)
    rows = {key: rng.normal(size=(1005, 3)) + 1e9 for key in (b"a", b"b", b"c", b"d")}
    app.settings["checkpoint_interval_ms"] = 10**6
    worker = start(max_streams=2)
    for key, own in rows.items():
        app.send(key, own[:5])
        app.send(key, [own[5:].tobytes()], headers=F64)
        if key in (b"a", b"b"):
            app.snapshot(key, 1005)
    worker.wait(lambda: worker.metric("covstream_rows_total") == 4020, "all rows to be read")
    for key in b"a", b"b", b"a":  # these come after every refused delta, in all partitions
        app.send(key, [{"x0": None}])
    worker.wait(lambda: worker.metric("covstream_skipped_rows_total") == 3, "the last rows")
    wait_for(lambda: {d.key for d in dead_letters(app)} == {b"c", b"d"}, "the refusals")
    worker.wait(lambda: not worker.metric("covstream_lag_records"), "the merge")
    assert worker.metric("covstream_streams") == 2
    worker.kill()

    start(max_streams=4).ready()  # it replays the refused deltas, and now has room for them
    letters = dead_letters(app)
    assert {(d.reason, "COVSTREAM_MAX_STREAMS=2" in d.detail) for d in letters} == {
        ("too_many_streams", True)
    }
    for letter in letters:
        app.send(letter.key, [letter.value], headers=list(letter.headers))
    for key, own in rows.items():
        covariance = app.snapshot(key, 1005)["covariance"]
        assert relative_error(covariance, exact_covariance(own)) <= 1e-13


def remembered(app):
    """The streams that the checkpoint topic and the output topic still hold."""
    saved = {r.key()[3:]: r.value() for r in app.records("checkpoints") if r.key()[:1] == b"s"}
    shown = {r.key(): r.value() for r in app.records("snapshots")}
    return {key for key in saved if saved[key]}, {key for key in shown if shown[key]}


@pytest.mark.parametrize("how", ["reset", "expiry"])
def test_a_removed_stream_stays_removed_after_a_crash(app, start, how):
    app.settings["checkpoint_interval_ms"] = 10**6
    worker = start(**{"stream_ttl": "3s"} if how == "expiry" else {})
    app.send(b"\xfegone", [[1, 2, 3], [2, 3, 5]])
    app.snapshot(b"\xfegone", 2)
    if how == "reset":
        assert app.command("reset", "\\xfegone").returncode == 0
        assert app.command("reset", "never-seen").returncode == 2

    def removed():
        app.send(b"kept", [{"x0": None}])
        return app.subscriber.tombstones and b"kept" in app.subscriber.latest

    worker.wait(removed, "the tombstone")
    worker.wait(lambda: worker.metric("covstream_streams") == 1, "the stream to leave memory")
    worker.kill()

    worker = start().ready()
    app.send(b"kept", [[1, 2, 3]])
    app.snapshot(b"kept", 1)
    assert remembered(app) == ({b"kept"}, {b"kept"})
    app.send(b"\xfegone", [[7, 8, 9]])
    assert app.snapshot(b"\xfegone", 1)["mean"] == [7, 8, 9]
    assert app.subscriber.tombstones == [b"\xfegone"]
