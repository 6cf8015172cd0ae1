"""A backlog of seeded rows in a topic, and how fast a contender works through it."""

import re
import time
from contextlib import closing
from typing import NamedTuple

import numpy as np
import orjson
import psutil
from confluent_kafka import ConsumerGroupTopicPartitions, IsolationLevel, TopicPartition
from confluent_kafka.admin import OffsetSpec

from covstream.kafka.clients import produce
from covstream.kafka.replies import patiently
from covstream.records.messages import Outgoing
from covstream.settings import load_settings
from tests.support.exact import relative_error

P, PARTITIONS = 16, 6
NAMES = [f"x{i}" for i in range(P)]
_CHECKED_STREAMS = 20
_QUIET_SECONDS = 3


def json_rows(rows):
    return [orjson.dumps(dict(zip(NAMES, row, strict=True))) for row in rows.tolist()]


def stream_keys(count):
    return [b"stream-%d" % i for i in range(count)]


class Run(NamedTuple):
    rows_per_second: float
    peak_bytes: int


class Backlog:
    """`records` records dealt to the streams in turn: JSON objects, or `packed` rows of float64.

    The first seventh warms a contender up, and the rest is timed.
    """

    def __init__(self, app, records, streams, packed=0):
        self.topic = app.topic("observations")
        self.records, self.streams, self.rows_each = records, streams, packed or 1
        self.warm_up = records // 7
        self.rows_per_stream = records // streams * self.rows_each
        self.bytes = 0
        app.create_topic("observations", PARTITIONS)
        rng, keys, checked = np.random.default_rng(0), stream_keys(streams), []
        producer = app.new_producer(linger_ms=50, partitioner="murmur2")
        mixing = rng.normal(size=(P, P))
        for _ in range(records // streams):
            rows = rng.normal(size=(streams, self.rows_each, P)) @ mixing + 100
            checked.append(rows[:_CHECKED_STREAMS].copy())
            values = [part.tobytes() for part in rows] if packed else json_rows(rows[:, 0])
            self.bytes += sum(map(len, values))
            for key, value in zip(keys, values, strict=True):
                produce(producer, Outgoing(self.topic, key, value))
            producer.poll(0)
        assert producer.flush(120) == 0
        checked = np.concatenate(checked, axis=1)
        self._reference = {key: np.cov(own.T) for key, own in zip(keys, checked, strict=False)}

    def time(self, app, process):
        """Time the process from a commit past the warm-up to the commit of its last snapshot.

        The broker is only asked for offsets meanwhile; the snapshots are checked afterwards.
        """
        settings = load_settings(bootstrap_servers=app.address, features=P)
        patiently(
            settings, app.admin, lambda: self._committed(app)
        )  # a new broker's coordinator is loading
        start, output, changed_at, peak = None, 0, None, 0
        watched = psutil.Process(process.pid)
        while True:
            assert process.poll() is None, "the contender ended"
            done, now = self._committed(app), time.perf_counter()
            peak = max(peak, watched.memory_info().rss)
            if start is None and done >= self.warm_up * 0.8:
                start = now, done
            if done == self.records:
                if (end := _stable_end(app)) != output:
                    output, changed_at = end, time.perf_counter()
                elif now - changed_at > _QUIET_SECONDS:
                    break
            time.sleep(0.02 if start is None or done == self.records else 0.1)
        self._check(app)
        return Run((self.records - start[1]) * self.rows_each / (changed_at - start[0]), peak)

    def _committed(self, app):
        places = [TopicPartition(self.topic, n) for n in range(PARTITIONS)]
        request = [ConsumerGroupTopicPartitions(app.id, places)]
        found = app.admin.list_consumer_group_offsets(request)[app.id].result()
        return sum(max(0, place.offset) for place in found.topic_partitions)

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
                    if message.key() in self._reference:
                        checked[message.key()] = message.value()
        assert counts == dict.fromkeys(stream_keys(self.streams), self.rows_per_stream)
        for key, reference in self._reference.items():
            assert relative_error(orjson.loads(checked[key])["covariance"], reference) < 1e-11


def snapshot_n(value):
    return int(re.search(rb'"n":(\d+)', value)[1])


def _stable_end(app):
    request = {
        TopicPartition(app.topic("snapshots"), n): OffsetSpec.latest() for n in range(PARTITIONS)
    }
    answers = app.admin.list_offsets(request, isolation_level=IsolationLevel.READ_COMMITTED)
    return sum(answer.result().offset for answer in answers.values())
