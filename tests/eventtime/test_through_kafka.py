"""Calendars, gaps and wrong clocks, on real Kafka with a real worker."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.clock import now_ms
from covstream.eventtime.calendar import DAY
from tests.support.readings import LONG_FORM, Reading, assert_matches, pairs, rows_of

pytestmark = pytest.mark.slow


def produce(app, readings):
    for reading in readings:
        stamp = reading.timestamp or 0
        topic = app.topic("observations")
        app.producer.produce(topic, reading.json(), reading.key, 0, timestamp=stamp)
    assert app.producer.flush(60) == 0


def test_a_backlog_is_unharmed_by_another_streams_record_stamped_ahead(app):
    app.settings |= LONG_FORM | {"features": "a,b", "sample": "1s"}
    readings = [r._replace(timestamp=r.time) for r in pairs(range(31), now_ms() - 600_000)]
    ahead = readings[10].time + 20_000
    app.create_topic("observations", partitions=2)
    produce(app, [*readings[:10], Reading(ahead, "a", 1.0, 0, ahead, b"other"), *readings[10:]])
    app.start_worker()
    assert_matches(app.snapshot(b"k", 31), rows_of(readings))
    assert not app.records("dead-letters")


def test_a_backfill_of_local_days_loses_only_its_wild_reading_through_a_kill(app):
    """The series are discovered, one joins late, the clocks change, and three weeks are missing."""
    app.settings |= LONG_FORM | {"features": "*", "sample": "1d", "change": "diff"}
    app.settings |= {"time_zone": "Europe/London", "max_gap": "4d", "grace": "2s"}
    days = pd.date_range("2021-03-01", periods=70, tz="Europe/London").delete(range(40, 61))
    prices = pd.DataFrame(np.random.default_rng(0).normal(size=(49, 3)), days, ["b", "c", "a"])
    prices.loc[: days[20], "a"] = np.nan
    readings = [
        Reading(day.value // 10**6, series, value)
        for (day, series), value in prices.stack().dropna().items()
    ]
    readings.insert(30, Reading(readings[30].time + 365 * DAY, "b", 7.0))
    app.create_topic("observations", partitions=2)
    worker = app.start_worker()
    produce(app, readings[:31])
    app.snapshot(b"k", 14)  # the leap is held, and in the pause it has closed the open day
    worker.kill()
    produce(app, readings[31:])
    app.start_worker()

    changes = prices.diff().drop(days[[0, 40, -1]]).sort_index(axis=1)
    snapshot = app.snapshot(b"k", len(changes))
    assert (snapshot["features"], snapshot["sampling"]["late"]) == (["a", "b", "c"], 0)
    np.testing.assert_allclose(snapshot["covariance"], changes.cov(), rtol=1e-12)
    (letter,) = app.records("dead-letters")
    assert json.loads(letter.value())["value"] == 7.0
    assert dict(letter.headers())["reason"] == b"future_time"
