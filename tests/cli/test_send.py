import io
import json
import sys
import time

import numpy as np
import pytest

from covstream.cli.main import main
from covstream.files import ordering
from covstream.files.table import CHUNK_ROWS
from covstream.kafka import bulk_producer
from tests.support.needs import ROOT, shared_data

LATE_MISTAKE = "a,b\n" + "1,2\n" * (CHUNK_ROWS + 1) + "1,two\n"


@pytest.fixture(params=["C API", "Python client"])
def either_producer(request, monkeypatch):
    if request.param == "Python client":
        monkeypatch.setattr(bulk_producer, "_NativeBulkProducer", bulk_producer.BulkProducer)


@pytest.fixture
def send(app):
    cluster = ["--bootstrap-servers", app.address, "--application-id", app.id]
    return lambda *arguments: main(["send", *map(str, arguments), *cluster])


def test_a_worker_makes_of_the_weather_what_compute_does(app, send, capsys):
    features = "temp,dewp,humid,pressure"
    app.start_worker(features=features, window="30d", input_format="f64", key_field="origin")
    file = [str(shared_data("weather.csv")), "--key-column=origin", "--time-column=time_hour"]
    assert send(*file) == 0  # with every numeric column, of which the worker takes its own
    assert "sent 26,115 rows" in capsys.readouterr().err
    assert main(["compute", *file, "--features", features, "--window", "30d"]) == 0
    computed = list(map(json.loads, capsys.readouterr().out.splitlines()))
    assert len(computed) == 3
    for expected in computed:
        snapshot = app.snapshot(expected["stream"].encode(), expected["n"])
        assert snapshot["window"]["n"] == expected["window"]["n"]
        assert snapshot["window"]["end"] == expected["window"]["end"]
        np.testing.assert_allclose(snapshot["covariance"], expected["covariance"], rtol=1e-12)


@pytest.mark.usefixtures("either_producer")
def test_event_times_stay_clear_of_the_brokers_timestamp_limits(app, send, tmp_path):
    app.create_topic("observations", 1, message_timestamp_before_max_ms=3_600_000)
    path = tmp_path / "old.csv"
    path.write_text("t,a\n1969-12-31T23:59:59Z,1\n2001-09-09T01:46:40Z,2\n2100-01-01,3\n")
    started = int(time.time() * 1000)
    assert send(path, "--time-column", "t") == 0
    records = app.records("observations")
    times = [dict(record.headers())["covstream-event-time"] for record in records]
    assert times == [b"-1000", b"1000000000000", b"4102444800000"]
    assert all(record.timestamp()[1] >= started for record in records)


@pytest.mark.usefixtures("either_producer")
def test_every_row_arrives_exactly_through_a_full_queue(app, send, tmp_path, monkeypatch):
    monkeypatch.setenv("COVSTREAM_KAFKA_QUEUE_BUFFERING_MAX_MESSAGES", "300")
    values = np.random.default_rng(0).normal(size=3000) * 10.0 ** np.arange(-100, 100).repeat(15)
    rows = [{"a": a, "k": "é\\" * (1 + i % 200)} for i, a in enumerate(values.tolist())]
    (tmp_path / "r.json").write_text(json.dumps(rows))
    assert send(tmp_path / "r.json", "--key-column=k") == 0
    sent = sorted((r.key(), *json.loads(r.value()).values()) for r in app.records("observations"))
    assert sent == sorted((row["k"].encode(), *row.values()) for row in rows)


@pytest.mark.parametrize("flags", [[], ["--features=a,b"]])
def test_gaps_are_told_as_skips_only_for_a_list_of_features(send, tmp_path, capsys, flags):
    (tmp_path / "gaps.csv").write_text("a,b\n1,\n,2\n")
    assert send(tmp_path / "gaps.csv", *flags) == 0
    assert ("skipped" in capsys.readouterr().err) == bool(flags)


def test_a_file_with_a_bad_cell_sends_nothing(app, send, tmp_path, capsys):
    app.create_topic("observations")
    (tmp_path / "bad.csv").write_text(LATE_MISTAKE)
    assert send(tmp_path / "bad.csv") == 2
    assert f"line {CHUNK_ROWS + 3}, column 2 (b)" in capsys.readouterr().err
    assert app.records("observations") == []


def test_a_pipe_with_a_bad_cell_says_how_much_was_sent(app, send, capsys, monkeypatch):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(LATE_MISTAKE.encode())))
    assert send("-") == 2
    assert f"{len(app.records('observations')):,} rows were sent" in capsys.readouterr().err


@pytest.mark.usefixtures("either_producer")
def test_a_refusal_by_the_broker_is_an_error(app, send, tmp_path, capsys):
    app.create_topic("observations", max_message_bytes=70)
    (tmp_path / "one.csv").write_text("a\n1\n")
    assert send(tmp_path / "one.csv") == 2
    assert "too large (0 rows were sent" in capsys.readouterr().err


@pytest.mark.parametrize(("features", "worker_first"), [("a,b,c", False), ("a_,B,c", True)])
def test_names_match_a_workers_as_they_do_in_compute(app, send, features, worker_first):
    if worker_first:
        app.start_worker(features=features).ready()
    assert send(ROOT / "tests/files/inputs/upper_names.csv") == 0
    if not worker_first:
        app.start_worker(features=features)
    assert app.snapshot(b"upper_names", 4)["mean"] == [2.5, 25, 6.5]


@pytest.mark.parametrize("room", [ordering.MOST_STORED, 0], ids=["kept", "read again"])
def test_rows_are_sent_in_time_order_with_ties_in_the_files(app, send, tmp_path, monkeypatch, room):
    monkeypatch.setattr(ordering, "MOST_STORED", room)
    (tmp_path / "r.csv").write_text('t,"a""",/b/c\n2024-01-03,4,0\n2024-01-01,1,\n2024-01-01,2,0\n')
    assert send(tmp_path / "r.csv", "--time-column=t") == 0
    assert [json.loads(record.value()) for record in app.records("observations")] == [
        {"t": f"2024-01-0{day}T00:00:00.000+00:00", 'a"': a, "b": {"c": c}}
        for day, a, c in [(1, 1, None), (1, 2, 0), (3, 4, 0)]
    ]


@pytest.mark.parametrize(
    ("variables", "flags", "key", "fields"),
    [
        ({}, ["--series-column=s"], b"r", {"S": "a", "s": "a", "V": 5, "value": 5}),
        (
            {"SERIES_FIELD": "@key", "STREAM": "m"},
            ["--series-column=S"],
            b"a",
            {"V": 5, "value": 5},
        ),
        ({"SERIES_FIELD": "tag", "VALUE_FIELD": "x"}, [], b"r", {"tag": "V", "x": 5}),
    ],
    ids=["as the file names them", "keyed by series", "from a wide file"],
)
def test_readings_go_as_the_worker_takes_them(
    app, send, tmp_path, monkeypatch, variables, flags, key, fields
):
    for name, value in (variables | {"SAMPLE": "1s"}).items():
        monkeypatch.setenv(f"COVSTREAM_{name}", value)
    (tmp_path / "r.csv").write_text("S,V\na,5\n")
    assert send(tmp_path / "r.csv", *flags) == 0
    (record,) = app.records("observations")
    assert (record.key(), json.loads(record.value())) == (key, fields)


@pytest.mark.slow
def test_a_worker_makes_of_the_ticks_what_compute_does(app, send):
    sampling = {"sample": "1s", "fill": "5m", "change": "log-return", "grace": "1s"}
    app.start_worker(features="AAA,BBB,ETF", series_field="SYMBOL", value_field="PRICE", **sampling)
    columns = ["--series-column=SYMBOL", "--value-column=PRICE", "--time-column=DT"]
    assert send(shared_data("ticks.csv.gz"), *columns) == 0
    snapshot = app.snapshot(b"ticks", 13940)
    assert (snapshot["skipped"], snapshot["sampling"]["late"]) == (5, 0)
    assert snapshot["covariance"][0][2] == pytest.approx(4.363706004780649e-09, rel=1e-12, abs=0)
