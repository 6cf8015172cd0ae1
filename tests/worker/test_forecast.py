"""HALF_LIFE and FORECAST in a worker, on a real broker."""

import numpy as np
import pytest

from covstream.client import Snapshot
from tests.support.weighted import assert_decayed, assert_same, period_by_period

START, HOUR = 1_700_000_000_000 // 86_400_000 * 86_400_000, 3_600_000
BOTH = {"half_life": "5h", "forecast": "1h", "grace": "10m", "alpha": 0.1}


@pytest.mark.slow
def test_an_application_that_turns_them_on_keeps_its_state_and_counts_from_then(app):
    rows = np.random.default_rng(0).normal(size=(394, 3)) + 1e9
    times = START + np.arange(len(rows)) * HOUR // 10

    def send(some, partition):
        columns = np.column_stack([times, rows])[some].tolist()
        records = [dict(zip(["time", "x0", "x1", "x2"], row, strict=True)) for row in columns]
        app.send(b"k", records, partition=partition)

    app.settings |= {"time_field": "time"}
    send(slice(100), partition=0)
    first = app.start_worker()
    assert "decayed" not in app.snapshot(b"k", 100)
    first.stop()
    send(slice(100, 250), partition=2)
    send(slice(250, None), partition=1)
    worker = app.start_worker(**BOTH)
    expected = period_by_period(rows[100:], times[100:], **BOTH)[-1]["forecast"]

    def caught_up():
        snapshot = app.snapshot(b"k", len(rows))
        return (snapshot["forecast"] or {}).get("start") == expected["start"] and snapshot

    snapshot = worker.wait(caught_up, "the periods to close")
    assert snapshot["decayed"]["since"] == snapshot["forecast"]["since"] == times[100]
    assert_decayed(snapshot["decayed"], rows[100:], times[100:])
    assert_same(snapshot["forecast"], expected)
    record = Snapshot.from_json(app.records("snapshots")[-1].value()).forecast.record
    judged = 6 * record.periods
    worker.wait(
        lambda: worker.metric("covstream_forecast_judged_entries_total") == judged, "counts"
    )
    missed = worker.metric("covstream_forecast_missed_entries_total")
    assert 1 - missed / judged == pytest.approx(record.covered)
