"""Ticks keyed by symbol give the same rows, with none late, whatever fails."""

import json
import random
import threading
import time

import numpy as np
import pandas as pd
import pytest

from tests.faults.chaos import Chaos
from tests.support.readings import assert_matches, reference_rows
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow

PARTITION_OF = {"busy": 0, "steady": 1, "thin": 2}  # and one has nothing
MINUTE = 60_000


class Ticker(threading.Thread):
    """Each burst is half a minute of event time, and so half an interval."""

    def __init__(self, app):
        super().__init__(daemon=True)
        self.app, self.sent, self.stopping = app, [], threading.Event()
        self._clock = (time.time_ns() // 10**6 // MINUTE - 100_000) * MINUTE

    def run(self):
        rng = np.random.default_rng(0)
        while not self.stopping.wait(0.05):
            for series in rng.choice(list(PARTITION_OF), 12, p=[0.8, 0.15, 0.05]).tolist():
                self.send(series, 2500, rng.normal(100, 3))
            self.app.producer.flush()

    def send(self, series, later, value):
        self._clock += later
        self.sent.append((self._clock, series, value))
        record = json.dumps({"time": self._clock, "value": value})
        self.app.producer.produce(
            self.app.topic("observations"), record, series, PARTITION_OF[series]
        )

    def advance(self):
        """Wait until a row that is yet to be sent has been published."""
        now, subscriber = self._clock, self.app.subscriber
        wait_for(
            lambda: subscriber.n(b"market") and subscriber.latest[b"market"]["event_time"] > now,
            lambda: "rows to resume\n" + "\n".join(w.log[-1500:] for w in self.app.workers[-3:]),
            timeout=150,
        )


@pytest.mark.parametrize(
    "faults",
    [
        [("kill",), ("kill_at_a_point",), ("add",), ("freeze",), ("stop",)],
        [("kill_a_leader", "kill"), ("elect_leaders", "add")],
        [("tear_deltas",), ("delete_deltas",), ("repeat_deltas",), ("tear_offsets",)],
    ],
    ids=["workers", "brokers", "tears"],
)
def test_every_reading_counts_and_none_is_late(app, cluster, faults):
    app.settings |= {"features": ",".join(PARTITION_OF), "series_field": "@key", "stream": "market"}
    # The grace has to outlast the producer's own wait for a new leader.
    app.settings |= {"time_field": "time", "sample": "1m", "fill": "3m", "grace": "3m"}
    app.settings |= {"change": "log-return", "window": "1h"}
    app.create_topic("observations", partitions=4)
    ticker = Ticker(app)
    ticker.start()
    try:
        chaos = Chaos(app, cluster, ticker, random.Random(0))
        for fault in faults:
            ticker.advance()
            chaos.strike(*fault)
        ticker.advance()
    finally:
        ticker.stopping.set()
        ticker.join()
    sent = pd.DataFrame(ticker.sent, columns=["time", "series", "value"])
    ticker.send("thin", 10 * MINUTE, 1.0)  # which closes every interval before its own
    assert app.producer.flush(60) == 0
    rows = reference_rows(sent, list(PARTITION_OF), MINUTE, 3 * MINUTE, "log-return")

    def all_rows():
        snapshot = app.subscriber.latest[b"market"]
        return snapshot["n"] + snapshot["skipped"] >= len(rows) and snapshot

    assert_matches(snapshot := wait_for(all_rows, "the last rows"), rows)
    assert snapshot["sampling"]["late"] == 0
    assert not app.subscriber.decreases
    assert not app.records("dead-letters")
