"""Continuous seeded load, and the check that every row of it counted exactly once."""

import json
import threading
import time
from collections import defaultdict

import numpy as np

from tests.support.exact import exact_covariance, relative_error
from tests.support.waiting import wait_for

MIXING = np.array([[1, 0.5, 0], [0, 2, -1], [0, 0, 0.1]])


class Load(threading.Thread):
    """Rows at a shift of 1e9, with event times that are a little out of order.

    `route(rng)` gives each record's producer, topic and partition; -1 leaves it to the producer.
    """

    def __init__(self, app, seed=0, streams=12, route=None):
        super().__init__(daemon=True)
        self.app = app
        self.rows = defaultdict(list)
        self.times = defaultdict(list)
        self._rng = np.random.default_rng(seed)
        self._keys = [b"stream-%d" % i for i in range(streams)]
        self._route = route or (lambda _: (app.producer, app.topic("observations"), -1))
        self._producers = set()
        self._errors = []
        self._stopping = threading.Event()
        self._clock = time.time_ns() // 1_000_000 - 3 * 86_400_000  # it runs fast, so start early

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self._stopping.set()
        self.join()

    def run(self):
        while not self._stopping.wait(0.02):
            self.burst(12)

    def burst(self, records):
        """Mostly single JSON rows, and now and then enough packed rows to travel as summaries."""
        rng = self._rng
        for _ in range(records):
            key = self._keys[rng.integers(len(self._keys))]
            rows = rng.normal(size=(300 if rng.random() < 0.003 else 1, 3)) @ MIXING + 1e9
            self._clock += 20
            event_time = self._clock - int(rng.integers(3000))
            packed = len(rows) > 1
            producer, topic, partition = self._route(rng)
            producer.produce(
                topic,
                rows.tobytes() if packed else json.dumps(rows[0].tolist()),
                key,
                partition,
                on_delivery=lambda error, _: error and self._errors.append(error),
                timestamp=event_time,
                headers={"content-type": "application/vnd.covstream.f64"} if packed else {},
            )
            producer.poll(0)
            self._producers.add(producer)
            self.rows[key].extend(rows)
            self.times[key].extend([event_time] * len(rows))

    def flush(self):
        assert all(producer.flush(120) == 0 for producer in self._producers)
        assert not self._errors

    def take_the_topic_as_sent(self):
        """After a broker's crash, the load's own producer may have written a record twice."""
        self.flush()
        sent = {(key, *row) for key, rows in self.rows.items() for row in rows}
        self.rows.clear()
        self.times.clear()
        for record in self.app.records("observations"):
            value = record.value()
            rows = np.frombuffer(value).reshape(-1, 3) if record.headers() else [json.loads(value)]
            self.rows[record.key()].extend(rows)
            self.times[record.key()].extend([record.timestamp()[1]] * len(rows))
        assert sent == {(key, *row) for key, rows in self.rows.items() for row in rows}

    def advance(self):
        """Wait until every stream has been published beyond what has been sent so far."""
        sent = {key: len(self.rows[key]) for key in self._keys}
        subscriber = self.app.subscriber
        wait_for(
            lambda: all(subscriber.n(key) > n for key, n in sent.items()),
            lambda: (
                "snapshots to resume\n" + "\n".join(w.log[-1500:] for w in self.app.workers[-3:])
            ),
            timeout=150,
        )

    def check(self, timeout=120):
        """With the load stopped: every stream's n, covariance and window are the reference's."""
        self.flush()
        assert self.rows
        for key in filter(self.rows.get, self._keys):
            rows, times = np.array(self.rows[key]), np.array(self.times[key])
            snapshot = self.app.snapshot(key, len(rows), timeout)
            assert relative_error(snapshot["covariance"], exact_covariance(rows)) <= 1e-13
            assert snapshot["event_time"] == times.max()
            window = snapshot["window"]
            recent = rows[(window["start"] <= times) & (times < window["end"])]
            assert window["n"] == len(recent)
            assert relative_error(window["covariance"], exact_covariance(recent)) <= 1e-13
        assert not self.app.subscriber.decreases
        assert not self.app.records("dead-letters")
