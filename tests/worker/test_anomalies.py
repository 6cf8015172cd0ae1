"""Anomaly events through kills, rescaling and an export."""

import json
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from covstream.stats import Detector
from tests.faults.conftest import QUICK_WORKER
from tests.support.anomalies import eventful
from tests.support.application import Application
from tests.support.waiting import wait_for

STREAMS = [f"pump-{i}" for i in range(6)]


@pytest.mark.slow
def test_each_event_is_published_once_and_is_what_score_prints(app, tmp_path):
    app.settings |= QUICK_WORKER | {"features": "a,b,c", "time_field": "time"}
    app.settings |= {"anomaly_rate": 0.01, "anomaly_output": "rows", "incomplete_rows": "pairwise"}
    rng, tables = np.random.default_rng(0), {}
    for name in STREAMS:
        tables[name] = pd.DataFrame(eventful(rng), columns=list("abc")).round(6)
        tables[name]["time"] = 1_700_000_000_000 + 1000 * tables[name].index

    def send(start, end):
        for at in range(start, end, 25):
            for name, table in tables.items():
                lines = table[at : at + 25].to_json(orient="records", lines=True)
                app.send(name.encode(), lines.encode().splitlines())

    def wait_for_rows(n):
        for name in STREAMS:
            app.snapshot(name.encode(), n)

    first = app.start_worker().ready()
    send(0, 300)
    wait_for_rows(300)
    send(300, 625)  # an incident has just opened
    first.kill()
    second, third = app.start_worker(), app.start_worker()
    send(625, 650)
    wait_for(lambda: all(w.get("/readyz")[0] == 200 for w in (second, third)), "both to be ready")
    wait_for_rows(650)
    send(650, 950)
    second.kill()
    app.start_worker()
    send(950, 1150)
    wait_for_rows(1150)
    third.stop()
    send(1150, 1300)
    wait_for_rows(1300)

    pd.concat(tables, names=["pump"]).to_csv(path := tmp_path / "pumps.csv")
    printed = app.command("score", path, "--key-column", "pump", "--time-column", "time")
    assert printed.returncode == 0, printed.stderr
    expected = list(map(json.loads, printed.stdout.splitlines()))
    assert sum(event["type"] == "incident_opened" for event in expected) >= len(STREAMS)
    records = sorted(app.records("anomalies"), key=lambda record: record.key())
    assert [json.loads(record.value()) for record in records] == expected


@pytest.mark.slow
def test_an_imported_stream_goes_on_with_its_incident(app, tmp_path):
    rows, path = eventful(np.random.default_rng(0))[:850], tmp_path / "saved"
    scoring = {"anomaly_rate": 0.01, "anomaly_output": "rows"}
    app.settings |= scoring
    worker = app.start_worker()
    app.send(b"k", rows[:650])
    assert app.snapshot(b"k", 650)["anomaly"]["incident"]
    assert app.command("state", "export", path).returncode == 0
    worker.kill()

    with closing(Application(app.address, tmp_path, **scoring)) as new:
        assert new.command("state", "import", path).returncode == 0
        new.start_worker()
        new.send(b"k", rows[650:])
        new.snapshot(b"k", 850)
        events = [json.loads(record.value()) for record in new.records("anomalies")]
    expected = Detector(3).update_many(rows).p_value[650:].tolist()
    assert [event["p_value"] for event in events if event["type"] == "row"] == expected
    assert [event["reason"] for event in events if event["type"] != "row"] == ["recovered"]
