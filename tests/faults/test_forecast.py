"""The decayed estimate and the forecast count every row once, whatever fails."""

import json
import random
import threading

import numpy as np

from tests.faults.chaos import Chaos
from tests.faults.load import MIXING
from tests.support.waiting import wait_for
from tests.support.weighted import assert_decayed, assert_same, period_by_period

PERIOD = 600_000
START = 1_700_000_000_000 // PERIOD * PERIOD


class Feed(threading.Thread):
    """One stream over three partitions. Each burst is half a period of event time."""

    def __init__(self, app):
        super().__init__(daemon=True)
        self.app, self.rows, self.times, self.stopping = app, [], [], threading.Event()
        self._rng = np.random.default_rng(0)

    def run(self):
        while not self.stopping.wait(0.05):
            self.burst()

    def burst(self):
        for row in self._rng.normal(size=(6, 3)) @ MIXING + 1e9:
            self.times.append(time := START + len(self.rows) * PERIOD // 12)
            self.rows.append(row)
            record = json.dumps({"time": time, "x0": row[0], "x1": row[1], "x2": row[2]})
            partition = int(self._rng.integers(3))
            self.app.producer.produce(self.app.topic("observations"), record, b"k", partition)
        assert self.app.producer.flush(120) == 0

    def advance(self):
        """Wait until a period that is yet to be sent has closed."""
        now = START + len(self.rows) * PERIOD // 12
        self.forecast_from(now + PERIOD)

    def forecast_from(self, start):
        def reached():
            forecast = self.app.subscriber.latest.get(b"k", {}).get("forecast")
            return forecast and forecast["start"] >= start and forecast

        def logs():
            return "periods to close\n" + "\n".join(w.log[-1500:] for w in self.app.workers[-3:])

        return wait_for(reached, logs, timeout=150)


def test_both_are_what_they_would_have_been_with_no_fault(app, cluster):
    # The grace is longer than a burst, which a new leader can split.
    app.settings |= {"time_field": "time", "half_life": "1h", "forecast": "10m", "grace": "10m"}
    app.settings |= {"alpha": 0.2}
    app.create_topic("observations", partitions=4)
    feed = Feed(app)
    feed.start()
    try:
        chaos = Chaos(app, cluster, feed, random.Random(0))
        for fault in ("kill_at_a_point",), ("freeze",), ("kill_a_leader", "kill"):
            feed.advance()
            chaos.strike(*fault)
        feed.advance()
    finally:
        feed.stopping.set()
        feed.join()
    if len(feed.rows) % 12:
        feed.burst()
    feed.burst()  # to the middle of a period, so that minutes of silence would close no other
    rows, times = np.array(feed.rows), np.array(feed.times)
    start = times[-1] // PERIOD * PERIOD - PERIOD
    snapshot = app.snapshot(b"k", len(rows))
    assert_decayed(snapshot["decayed"], rows, times)
    earlier = times < start + PERIOD
    expected = period_by_period(rows[earlier], times[earlier], forecast="10m", alpha=0.2)
    assert expected[-1]["forecast"]["record"]["periods"] > 0
    assert_same(feed.forecast_from(start), expected[-1]["forecast"], rtol=1e-7)
    assert not app.records("dead-letters")
