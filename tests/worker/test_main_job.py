"""The main job, on real Kafka with real worker processes."""

import json

import numpy as np
import pytest

from covstream.records.dead_letter import read_dead_letters
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import shared_data
from tests.support.waiting import wait_for

F64 = [("content-type", b"application/vnd.covstream.f64")]
WEATHER = {
    b"EWR": (7768, 935, 326.78095424458786),
    b"JFK": (7875, 831, 306.4371568809318),
    b"LGA": (7743, 963, 313.3762478745629),
}


def test_the_weather_file_gives_the_published_figures_across_a_restart(app, tmp_path):
    header, *lines = shared_data("weather.csv").read_text().splitlines(keepends=True)
    app.settings["features"] = "temp,dewp,humid,pressure"
    for half in lines[::2], lines[1::2]:
        worker = app.start_worker()
        (tmp_path / "half.csv").write_text(header + "".join(half))
        sent = app.command("send", tmp_path / "half.csv", "--key-column", "origin")
        assert sent.returncode == 0, sent.stderr
        worker.wait(lambda w=worker, h=half: w.metric("covstream_rows_total") == len(h), "the rows")
        worker.stop()
    app.start_worker()
    for key, (n, skipped, covariance) in WEATHER.items():
        snapshot = app.snapshot(key, n)
        assert snapshot["skipped"] == skipped
        assert snapshot["covariance"][0][1] == pytest.approx(covariance, rel=1e-14)
        assert snapshot["bounds"]["lower"][0][1] < covariance < snapshot["bounds"]["upper"][0][1]
    assert not app.subscriber.decreases


def test_shifted_rows_stay_exact_through_deltas_and_checkpoints(app):
    rng = np.random.default_rng(1)
    streams = {b"%g" % shift: rng.normal(size=(3000, 3)) + shift for shift in (0, 1e6, 1e10, 1e14)}
    worker = app.start_worker()
    for key, rows in streams.items():
        app.send(key, rows[:1000])
    for key in streams:
        app.snapshot(key, 1000)
    worker.stop()
    assert sum(record.key().startswith(b"s") for record in app.records("checkpoints")) >= 8
    app.start_worker()
    for key, rows in streams.items():
        app.send(key, [rows[1000:].tobytes()], headers=F64)
        covariance = app.snapshot(key, 3000)["covariance"]
        assert relative_error(covariance, exact_covariance(rows)) <= 1e-14


def test_bad_records_are_dead_lettered_and_the_good_ones_count(app):
    bad = {b"{oops": "unparseable", b"[1, 2]": "wrong_length", b"[1, 2, 1e141]": "out_of_range"}
    values = [[1, 2, 3], *bad, None, {"x0": 1, "x1": None}, [2, 4, 7]]
    app.send(b"\xffkey", values, partition=1, headers=[("trace", b"7")])
    worker = app.start_worker()
    snapshot = app.snapshot(b"\xffkey", 2)
    assert snapshot["stream"] == "\\xffkey"
    assert (snapshot["skipped"], snapshot["missing"]) == (1, {"x0": 0, "x1": 1, "x2": 1})

    records = app.records("dead-letters")
    assert {r.value(): dict(r.headers())["reason"].decode() for r in records} == bad
    letters = list(read_dead_letters((r.key(), r.value(), r.headers()) for r in records))
    assert [(d.key, d.topic, d.partition, d.offset, d.headers) for d in letters] == [
        (b"\xffkey", app.topic("observations"), 1, offset, [("trace", b"7")])
        for offset in (1, 2, 3)
    ]

    wait_for(lambda: worker.metric("covstream_end_to_end_latency_seconds_count") == 3, "latency")
    assert worker.metric("covstream_rows_total") == 3
    assert worker.metric("covstream_skipped_rows_total") == 1
    assert worker.metric("covstream_tombstones_total") == 1
    assert worker.metric("covstream_dead_letters_total", reason="wrong_length") == 1
    assert [worker.get(path)[0] for path in ("/healthz", "/readyz", "/x")] == [200, 200, 404]
    worker.stop()
    assert {json.loads(line)["level"] for line in worker.log.splitlines()} == {"info"}
