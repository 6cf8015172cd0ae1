"""Readings through real Kafka and real workers."""

import json
import sys

import numpy as np
import pandas as pd
import pytest

from tests.support.inputs import LONG_FORM, ROWS, load_spread
from tests.support.needs import ROOT, shared_data
from tests.support.readings import assert_matches, long_file, reference_rows

pytestmark = pytest.mark.slow

SYMBOLS = ["AAA", "BBB", "ETF"]
TICKS = {
    "features": ",".join(SYMBOLS),
    "series_field": "@key",
    "stream": "market",
    "time_field": "time",
    "sample": "1s",
    "fill": "5m",
    "change": "log-return",
}
HOLDS_BACK_SOON = [
    sys.executable,
    "-c",
    "from covstream.eventtime import watermarks; watermarks.MOST_AHEAD_BYTES = 20_000;"
    "from covstream.cli.main import main; raise SystemExit(main())",
]


@pytest.fixture(scope="module")
def ticks():
    return long_file(shared_data("ticks.csv.gz"), "DT", "SYMBOL", "PRICE")


def produce(app, frame, partition_of=None, historic=False):
    """One record a reading, keyed by series. `historic` ones have their event time as timestamp."""
    for time, series, value in frame.itertuples(index=False):
        app.producer.produce(
            app.topic("observations"),
            json.dumps({"time": time, "value": value}),
            series,
            partition_of[series] if partition_of else -1,
            timestamp=time if historic else 0,
        )
    assert app.producer.flush(60) == 0


def assert_tick_figures(snapshot, ticks):
    assert (snapshot["n"], snapshot["skipped"], snapshot["sampling"]["late"]) == (13940, 5, 0)
    assert snapshot["covariance"][0][2] == pytest.approx(4.363706004780649e-09, rel=1e-12, abs=0)
    assert_matches(snapshot, reference_rows(ticks, SYMBOLS, 1000, 300_000, "log-return"))


def test_ticks_on_uneven_partitions_give_the_same_rows_live_and_as_a_backlog(app, ticks, tmp_path):
    """AAA is thin and alone, one partition is empty, and only one worker of the two merges."""
    app.settings |= TICKS | {"partitions": 1, "grace": "2s"}
    app.create_topic("observations", partitions=3)
    workers = [app.start_worker(HOLDS_BACK_SOON) for _ in range(2)]
    for worker in workers:
        worker.wait(lambda w=worker: w.metric("covstream_read_mark_age_seconds"), "marks")
    for _, minutes in ticks.groupby(ticks["time"] // 600_000):
        produce(app, minutes, {"AAA": 0, "BBB": 1, "ETF": 1})
    assert_tick_figures(app.snapshot(b"market", 13940), ticks)
    assert not app.records("dead-letters")
    for worker in workers:
        worker.stop()

    backlog = type(app)(app.address, tmp_path, **TICKS, input_topics=app.topic("observations"))
    try:
        backlog.start_worker(HOLDS_BACK_SOON), backlog.start_worker(HOLDS_BACK_SOON)
        assert_tick_figures(backlog.snapshot(b"market", 13940), ticks)
    finally:
        backlog.close()


def test_a_partition_waits_for_one_whose_worker_stands_still(app, ticks):
    app.settings |= TICKS | {"partitions": 1, "kafka_session_timeout_ms": 120_000}
    app.settings |= {"kafka_heartbeat_interval_ms": 200, "grace": "1m"}
    app.create_topic("observations", partitions=2)
    workers = [app.start_worker(HOLDS_BACK_SOON) for _ in range(2)]

    def partitions(worker):
        return worker.get("/metrics")[1].count(f'topic="{app.topic("observations")}"')

    workers[0].wait(lambda: [*map(partitions, workers)] == [1, 1], "a partition each")
    # The one that merges stands still, so the other has to overhear the marks.
    merging = f'topic="{app.topic("deltas")}"'
    workers[0].wait(lambda: sum(merging in w.get("/metrics")[1] for w in workers) == 1, "a merger")
    reader, merger = sorted(workers, key=lambda worker: merging in worker.get("/metrics")[1])
    merger.freeze()
    produce(app, ticks, {"AAA": 0, "BBB": 1, "ETF": 1})
    reader.wait(lambda: reader.metric("covstream_held_partitions"), "it to hold back")
    merger.thaw()
    produce(app, ticks[-1:].assign(time=ticks["time"].max() + 120_000), dict.fromkeys(SYMBOLS, 0))
    assert_tick_figures(app.snapshot(b"market", 13940), ticks)
    reader.wait(lambda: not reader.metric("covstream_held_partitions"), "it to read on")


@pytest.mark.parametrize(
    ("incomplete_rows", "n", "covariance"),
    [("skip", 1104, -7.034266788863047), ("pairwise", 1206, -6.975547046596771)],
)
def test_the_traffic_file_gives_its_figures(app, incomplete_rows, n, covariance):
    app.settings |= TICKS | {"sample": "15m", "fill": "30m", "change": "", "stream": "road"}
    app.settings["features"] = "speed_6005,occupancy_6005,speed_t4013,occupancy_t4013"
    app.create_topic("observations", retention_ms=-1)
    produce(
        app, long_file(shared_data("traffic.csv.gz"), "timestamp", "sensor", "value"), historic=True
    )
    worker = app.start_worker(incomplete_rows=incomplete_rows)
    snapshot = app.snapshot(b"road", n)
    assert snapshot["covariance"][2][3] == pytest.approx(covariance, rel=1e-12)
    assert snapshot["sampling"]["late"] == 0
    worker.wait(lambda: worker.metric("covstream_sampled_rows_total") == 1206, "the count of rows")
    assert worker.metric("covstream_other_series_total") > 5000


@pytest.mark.parametrize(
    ("sample", "n", "covariance"),
    [("10s", 2334, 9.70599516974969e-08), ("1m", 389, 7.370031167690588e-07)],
)
def test_ticks_give_their_figures_at_longer_intervals(app, ticks, sample, n, covariance):
    app.settings |= TICKS | {"sample": sample}
    app.create_topic("observations", retention_ms=-1)
    produce(app, ticks, historic=True)
    app.start_worker()
    snapshot = app.snapshot(b"market", n)
    assert (snapshot["skipped"], snapshot["sampling"]["late"]) == (1, 0)
    assert snapshot["covariance"][0][2] == pytest.approx(covariance, rel=1e-12, abs=0)


def assert_standard_rows(app):
    app.start_worker(grace="2s", stream="all")
    np.testing.assert_allclose(
        app.snapshot(b"all", 4)["covariance"], np.cov(ROWS, rowvar=False), 1e-14
    )
    assert not app.records("dead-letters")


@pytest.mark.parametrize(("name", "overrides"), LONG_FORM)
def test_records_of_one_reading_or_several_make_rows(app, name, overrides):
    settings, values, keys = load_spread(name, overrides)
    app.settings |= settings
    for value, key in zip(values, keys, strict=True):
        app.send(key, [value])
    assert_standard_rows(app)


@pytest.mark.parametrize(
    ("name", "features", "series", "value", "time"),
    [
        ("long_form.csv", "AAA,BBB", "name", "value", "date"),
        ("influx_long.csv", "temp,flow", "_field", "_value", "_time"),
    ],
)
def test_a_long_file_that_is_sent_makes_rows(app, name, features, series, value, time):
    app.settings |= {"features": features, "sample": "1s"}
    app.settings |= {"series_field": series, "value_field": value, "time_field": time}
    sent = app.command("send", ROOT / "tests/files/inputs" / name)
    assert sent.returncode == 0, sent.stderr
    assert_standard_rows(app)


def test_the_euro_rates_give_their_figures_and_a_late_day_is_dead_lettered(app):
    rates = pd.read_csv(shared_data("euro-rates.csv.gz"))
    currencies = [name for name in rates.columns[1:] if len(name) == 3]
    days = [day.dropna().to_dict() for _, day in rates.sort_values("Date").iterrows()]
    app.settings |= {"features": ",".join(currencies), "time_field": "Date", "sample": "1d"}
    app.settings |= {"change": "log-return", "incomplete_rows": "pairwise"}
    app.settings["future_allowance"] = "36500d"
    app.send(b"euro", [*days, {"Date": "2100-01-01", "USD": 1}])
    worker = app.start_worker()
    snapshot = app.snapshot(b"euro", len(days) - 1)
    usd, cny, cyp, ils = map(currencies.index, ["USD", "CNY", "CYP", "ILS"])
    assert (snapshot["pairs"][usd][cny], snapshot["pairs"][cyp][ils]) == (5542, 0)
    assert snapshot["covariance"][usd][cny] == pytest.approx(2.692349562920621e-05, 1e-12, 0)
    assert snapshot["correlation"][usd][cny] == pytest.approx(0.9341879051064077, rel=1e-12)
    assert snapshot["covariance"][cyp][ils] is None

    app.send(b"euro", [{"Date": "2020-02-03", "USD": 1.25}])
    worker.wait(lambda: worker.metric("covstream_late_readings_total"), "the late reading")
    (letter,) = app.records("dead-letters")
    assert json.loads(letter.value())["value"] == 1.25


def test_a_change_that_the_state_cannot_follow_is_refused_by_name(app):
    app.settings |= {"sample": "1m"}
    app.start_worker().ready().stop()
    for change, remedy in [
        ({"sample": ""}, "with COVSTREAM_SAMPLE=1m; set it so"),
        ({"change": "diff"}, "without COVSTREAM_CHANGE; unset it"),
        ({"incomplete_rows": "pairwise"}, "with COVSTREAM_INCOMPLETE_ROWS=skip; set it so"),
    ]:
        assert remedy in app.start_worker(**change).refusal()
