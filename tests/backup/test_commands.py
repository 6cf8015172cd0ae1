"""`covstream state export` and `import`, on real Kafka."""

import json
from contextlib import closing

import numpy as np
import pytest

from covstream.cli.main import main
from tests.support.application import Application
from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import shared_data
from tests.support.readings import long_file, reference_rows

ROWS = np.random.default_rng(0).normal(size=(300, 3)) + 1e9
OBJECTS = [dict(zip(["x0", "x1", "x2"], row, strict=True)) for row in ROWS.tolist()]


@pytest.fixture
def new(broker, tmp_path):
    with closing(Application(broker.address, tmp_path)) as application:
        yield application


@pytest.fixture
def state(tmp_path, monkeypatch, capfd):
    """Runs the command for an application, and returns its exit code and what it said."""

    def run(app, action, name="saved", **settings):
        with monkeypatch.context() as patch:
            for variable, value in app.environment(**settings).items():
                patch.setenv(variable, value)
            return main(["state", action, str(tmp_path / name)]), capfd.readouterr().err

    return run


@pytest.mark.slow
def test_state_moves_to_fewer_features_and_other_partitions_and_counts_each_row_once(
    app, new, state, tmp_path
):
    assert "has no state; check COVSTREAM_APPLICATION_ID" in state(app, "export")[1]
    keys = [b"a", b"b", b"\xffc", b"d"]
    worker = app.start_worker(window="1h")
    for key in keys:
        app.send(key, OBJECTS[:150])
        app.snapshot(key, 150)
    code, said = state(app, "export")
    assert (code, "exported 4 streams" in said) == (0, True), said
    for key in keys:
        app.send(key, OBJECTS[150:])
    worker.kill()

    new.settings |= {"features": "x2,x0", "partitions": 5}
    new.settings["input_topics"] = app.topic("observations")
    code, said = state(new, "import")
    assert code == 0, said
    assert "so every row counts once" in said
    assert "COVSTREAM_FEATURES=x2,x0 COVSTREAM_WINDOW=1h" in said
    worker = new.start_worker(window="1h")
    for key in keys:
        snapshot = new.snapshot(key, 300)
        for part in snapshot, snapshot["window"]:
            assert relative_error(part["covariance"], exact_covariance(ROWS[:, [2, 0]])) <= 1e-13
    assert len(new.partitions(new.topic("deltas"))) == 5
    assert '"level": "warning"' not in worker.log.replace('":"', '": "')

    before = {record.key() for record in new.records("checkpoints")}
    for taken in app, new:
        code, said = state(taken, "import", kafka_transaction_timeout_ms=10_000)
        assert (code, "already has state" in said) == (2, True), said
    assert {record.key() for record in new.records("checkpoints")} == before

    (tmp_path / "notes").write_text("mine")
    assert "is not an export" in state(app, "export", "notes")[1]
    assert "cannot write" in state(app, "export", "absent/saved")[1]
    assert (tmp_path / "notes").read_text() == "mine"
    assert not list(tmp_path.glob(".*"))


@pytest.mark.slow
def test_on_other_input_it_says_where_it_starts(app, new, state):
    app.send(b"a", OBJECTS[:100])
    worker = app.start_worker()
    app.snapshot(b"a", 100)
    worker.stop()
    for deletion in app.admin.delete_consumer_groups([app.id]).values():  # as after an idle week
        deletion.result()
    assert "was read up to offsets" in state(app, "export")[1]

    new.send(b"a", OBJECTS[100:])
    code, said = state(new, "import")
    assert code == 0, said
    assert f"{new.topic('observations')} is not a topic that the export has read" in said
    assert "it starts at offsets 0, 0, 0" in said
    assert f"in {app.topic('observations')}, put it in COVSTREAM_INPUT_TOPICS" in said
    new.start_worker()
    assert relative_error(new.snapshot(b"a", 300)["covariance"], exact_covariance(ROWS)) <= 1e-13


@pytest.mark.slow
def test_open_intervals_and_waiting_readings_move_too(app, new, state):
    ticks = long_file(shared_data("ticks.csv.gz"), "DT", "SYMBOL", "PRICE")[:6000]
    sampling = {"series_field": "@key", "stream": "market", "time_field": "time", "sample": "10s"}
    sampling |= {"fill": "5m", "change": "log-return", "grace": "1h", "forecast": "10m"}
    app.settings |= sampling | {
        "features": "AAA,BBB,ETF",
        "input_topics": app.topic("observations"),
    }
    app.create_topic("observations")

    def produce(part):
        for time, series, value in part.itertuples(index=False):
            reading = json.dumps({"time": time, "value": value})
            app.producer.produce(app.topic("observations"), reading, series)
        assert app.producer.flush(60) == 0

    worker = app.start_worker()
    produce(ticks[:4000])
    worker.wait(lambda: worker.metric("covstream_readings_total") == 4000, "the readings")
    worker.wait(lambda: worker.metric("covstream_streams"), "the stream")
    assert state(app, "export")[0] == 0
    produce(ticks[4000:])
    produce(ticks[-1:].assign(time=ticks["time"].max() + 7_200_000, series="AAA"))

    _, said = state(new, "import", features="ETF", forecast="10m")
    assert "with COVSTREAM_SAMPLE=10s; set it so" in said
    new.settings |= sampling | {"features": "ETF,AAA", "input_topics": app.topic("observations")}
    code, said = state(new, "import")
    assert code == 0, said
    new.start_worker()
    rows = reference_rows(ticks, ["ETF", "AAA"], 10_000, 300_000, "log-return")
    snapshot = new.snapshot(b"market", len(rows.dropna()))
    np.testing.assert_allclose(snapshot["covariance"], rows.dropna().cov(), rtol=1e-11)
    assert snapshot["forecast"]["covariance"]
