"""A backlog of seeded rows in a topic, and how fast a contender works through it."""

import itertools
import re
import time
from contextlib import closing
from typing import NamedTuple

import numpy as np
import orjson
import pandas as pd
import psutil
from confluent_kafka import IsolationLevel, KafkaError, KafkaException, TopicPartition
from confluent_kafka.admin import OffsetSpec

from tests.benchmarks.shapes import NAMES, P
from tests.support.exact import relative_error

PARTITIONS = 6
_CHECKED_STREAMS = 20
_QUIET_SECONDS = 2.5
_STALLED_SECONDS = 180
_FIRST_MS = 1_760_000_000_000


def stream_keys(count):
    return [b"stream-%d" % i for i in range(count)]


def produce_all(producer, topic, keys, values, headers=None):
    """Deal the values to the keys in turn."""
    for value, key in zip(values, itertools.cycle(keys)):
        while True:
            try:
                producer.produce(topic, value, key, headers=headers)
                break
            except BufferError:
                producer.poll(0.01)
    producer.poll(0)


class Run(NamedTuple):
    """A row here is a reading, where a record holds only that."""

    rows_per_second: float
    peak_bytes: int
    cpu_per_row: float
    broker_cpu_per_row: float


class Backlog:
    """About `records` records of one shape, dealt to the streams in turns a second apart.

    The first seventh warms a contender up, and the rest is timed.
    """

    def __init__(self, app, shape, records, streams):
        self.topic, self.shape, self.streams = app.topic("observations"), shape, streams
        turns = max(records // (streams * shape.records_a_turn), 3)
        self.records = turns * streams * shape.records_a_turn
        self.rows = self.records * shape.rows_a_turn
        self.warm_up = self.records // 7
        self.rows_per_stream = turns * shape.rows_a_turn
        self.bytes = 0
        self._last_ms = _FIRST_MS + 1000 * (turns - 1)
        self._complete_rows = np.zeros(streams, int)
        app.create_topic("observations", PARTITIONS)
        rng, keys, checked = np.random.default_rng(0), stream_keys(streams), []
        producer = app.new_producer(linger_ms=50, partitioner="murmur2")
        mixing = rng.normal(size=(P, P))
        for ms in range(_FIRST_MS, self._last_ms + 1, 1000):
            rows = rng.normal(size=(streams * shape.rows_a_turn, P)) @ mixing + 100
            lacking = np.flatnonzero(rng.random(len(rows)) < shape.gaps)
            rows[lacking, rng.integers(P, size=len(lacking))] = np.nan
            rows = rows.reshape(streams, -1, P)
            self._complete_rows += (~np.isnan(rows).any(axis=2)).sum(axis=1)
            checked.append(rows[:_CHECKED_STREAMS].copy())
            values = shape.encode(rows, keys, ms)
            self.bytes += sum(map(len, values))
            produce_all(producer, self.topic, keys, values, shape.headers)
        assert producer.flush(120) == 0
        self._checked_rows = dict(zip(keys, np.concatenate(checked, axis=1), strict=False))

    def time(self, app, process, broker):
        """Time the process from a commit past the warm-up to the commit of its last snapshot.

        The broker is only asked for offsets meanwhile; the snapshots are checked afterwards.
        """
        # The admin client's own request for these can crash while a coordinator is loading.
        with closing(app.consumer(group_id=app.id, isolation_level="read_uncommitted")) as group:
            run = self._follow(app, group, process, broker)
        self._check(app)
        return run

    def _follow(self, app, group, process, broker):
        places = [TopicPartition(self.topic, n) for n in range(PARTITIONS)]
        watched = psutil.Process(process.pid), psutil.Process(broker.pid)

        def clocks():
            return np.array([time.perf_counter(), *(sum(p.cpu_times()[:2]) for p in watched)])

        started, progress, peak = None, None, 0
        while True:
            assert process.poll() is None, "the contender ended"
            done = _committed(group, places)
            finished = done == self.records
            peak = max(peak, watched[0].memory_info().rss)
            if started is None and done >= self.warm_up * 0.8:
                started, untimed = clocks(), done
            if (latest := (done, finished and _stable_end(app))) != progress:
                progress, changed = latest, clocks()
            quiet = time.perf_counter() - changed[0]
            if finished and quiet > _QUIET_SECONDS:
                break
            assert quiet < _STALLED_SECONDS, f"the contender stands still at {done:,} records"
            time.sleep(0.02 if started is None or finished else 0.1)
        assert untimed < self.records, "the backlog is too short to time"
        rows = (self.records - untimed) * self.shape.rows_a_turn
        seconds, cpu, broker_cpu = (changed - started) / rows
        return Run(1 / seconds, peak, cpu, broker_cpu)

    def _check(self, app):
        counts, checked = {}, {}
        with closing(app.consumer(enable_partition_eof=True)) as consumer:
            consumer.assign(app.partitions(app.topic("snapshots")))
            unfinished = PARTITIONS
            while unfinished:
                for message in consumer.consume(1000, 0.05):
                    if message.error():
                        unfinished -= 1
                        continue
                    counts[message.key()] = snapshot_n(message.value())
                    if message.key() in self._checked_rows:
                        checked[message.key()] = message.value()
        pairwise = app.settings.get("incomplete_rows") == "pairwise"
        due = [self.rows_per_stream] * self.streams if pairwise else self._complete_rows
        assert counts == dict(zip(stream_keys(self.streams), due, strict=True)), "wrong counts"
        for key, rows in self._checked_rows.items():
            snapshot, frame = orjson.loads(checked[key]), pd.DataFrame(rows, columns=NAMES)
            if app.settings["features"] == "*":
                frame = frame[sorted(NAMES)]
            reference = (frame if pairwise else frame.dropna()).cov().to_numpy()
            assert relative_error(snapshot["covariance"], reference) < 1e-11, "a wrong covariance"
            if "time_field" in self.shape.settings:
                assert snapshot["event_time"] == self._last_ms, "a wrong event time"


def snapshot_n(value):
    return int(re.search(rb'"n":(\d+)', value)[1])


def _committed(group, places):
    try:
        return sum(max(0, place.offset) for place in group.committed(places, 60))
    except KafkaException as failure:
        if failure.args[0].code() != KafkaError.NOT_COORDINATOR:  # a new broker's first answer
            raise
        return 0


def _stable_end(app):
    request = {
        TopicPartition(app.topic("snapshots"), n): OffsetSpec.latest() for n in range(PARTITIONS)
    }
    answers = app.admin.list_offsets(request, isolation_level=IsolationLevel.READ_COMMITTED)
    return sum(answer.result().offset for answer in answers.values())
