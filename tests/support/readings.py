"""Readings on partitions in memory, workers that read them in any order, and a reference."""

import json
from typing import NamedTuple

import numpy as np
import pandas as pd

from covstream.decode.decoder import Decoder
from covstream.estimators.catalogue import wanted_shape
from covstream.eventtime.calendar import HOUR
from covstream.eventtime.watermarks import WatermarkTracker
from covstream.pipeline.accumulate import Accumulator
from covstream.records.messages import Batch
from tests.support.steps import Steps

START = 1_700_000_040_000  # a whole minute
LONG_FORM = {"series_field": "series", "time_field": "time", "input_format": "json"}


class Reading(NamedTuple):
    time: int
    series: str
    value: float
    partition: int = 0
    timestamp: int | None = None
    """The record's, if it is not the event time."""
    key: bytes = b"k"

    @property
    def sent(self):
        return self.time if self.timestamp is None else self.timestamp

    def json(self):
        return json.dumps({"series": self.series, "time": self.time, "value": self.value}).encode()


def batch_of(readings):
    timestamps = np.array([reading.sent for reading in readings], np.int64)
    keys, values = [r.key for r in readings], [r.json() for r in readings]
    return Batch(keys, values, timestamps, [None] * len(readings))


class Topic(Steps):
    """An input topic whose every partition has a worker of its own, and one merge step."""

    def __init__(self, partitions=1, features="a,b", **settings):
        super().__init__(features, **LONG_FORM | {"sample": "1s", "input_topics": "in"} | settings)
        self.now = START
        self.logs = [[] for _ in range(partitions)]
        self.positions = [0] * partitions
        self.rejections, self._decoder = [], Decoder(self.settings)
        shape = wanted_shape(self.settings)
        self.workers = [
            (Accumulator(self.settings, shape, 1), WatermarkTracker(self.settings))
            for _ in self.logs
        ]

    def produce(self, readings):
        for reading in readings:
            self.logs[reading.partition].append(reading)

    def read(self, partition, most=None, sees_ends=True):
        """One commit of that partition's worker, which is then merged."""
        accumulator, tracker = self.workers[partition]
        if sees_ends:
            ends = {("in", i): len(log) for i, log in enumerate(self.logs)}
            tracker.note_ends(ends, self.now, self.now)
        if readings := self.logs[partition][self.positions[partition] :][:most]:
            self.positions[partition] += len(readings)
            batch = batch_of(readings)
            decoded = self._decoder.decode(batch, self.now)
            sources = np.full(len(readings), partition)
            origins = tracker.origins(sources, batch.timestamps, self.now)
            accumulator.add_decoded(decoded, self.now, origins)
            self.rejections += decoded.rejections
        position = {("in", partition): self.positions[partition]}
        arrival = tracker.take(position, accumulator.waiting_bytes(), self.now)
        tracker.confirm()
        self.deltas += [(record.value, self.now) for record in accumulator.take(arrival).records]
        self.merge()

    def wait(self, ms):
        """Let time pass, and have every worker read its partition to the end."""
        self.now += ms
        for partition in range(len(self.logs)):
            self.read(partition)

    def live(self, readings, every=200):
        """Produce each reading at its timestamp, with a commit by every worker in between."""
        for reading in sorted(readings, key=lambda reading: reading.sent):
            if reading.sent > self.now + every:
                self.wait(0)
                self.wait(reading.sent - self.now)
            self.produce([reading])
        self.wait(every)

    def finish(self):
        self.wait(0)
        self.wait(3_600_000)

    def letters(self):
        self.commit()
        return [json.loads(record.value) for record in self.dead_letters]


def long_file(path, *columns):
    """The frame that `reference_rows` takes, from a file's time, series and value columns."""
    frame = pd.read_csv(path)[list(columns)]
    frame.columns = ["time", "series", "value"]
    frame["time"] = pd.to_datetime(frame["time"]).astype("datetime64[ms]").astype(np.int64)
    return frame.sort_values("time", kind="stable")


def reference_rows(frame, features, sample, fill=0, change=None):
    """The rows of a frame of `time` (epoch ms), `series` and `value`, in which later lines win."""
    frame = frame[frame["series"].isin(features)].dropna().sort_values("time", kind="stable")
    frame = frame.assign(start=frame["time"] // sample * sample)
    rows = frame.groupby(["start", "series"])["value"].last().unstack().reindex(columns=features)
    starts = pd.DataFrame(dict.fromkeys(features, rows.index), rows.index)
    rows = rows.ffill().where(starts - starts.where(rows.notna()).ffill() <= fill)
    with np.errstate(all="ignore"):
        ratio = rows / rows.shift()
        changes = {"diff": rows.diff(), "return": ratio - 1, "log-return": np.log(ratio)}
    return changes.get(change, rows).replace([np.inf, -np.inf], np.nan)


def rows_of(readings, features=("a", "b"), sample=1000, **options):
    frame = pd.DataFrame(readings).sort_values("partition", kind="stable")
    return reference_rows(frame[["time", "series", "value"]], list(features), sample, **options)


def assert_matches(snapshot, rows):
    complete = rows.dropna()
    assert (snapshot["n"], snapshot["skipped"]) == (len(complete), len(rows) - len(complete))
    assert list(snapshot["missing"].values()) == rows.isna().sum().tolist()
    assert snapshot["event_time"] == complete.index.max()
    np.testing.assert_allclose(snapshot["mean"], complete.mean(), rtol=1e-11, atol=1e-15)
    np.testing.assert_allclose(snapshot["covariance"], complete.cov(), rtol=1e-11)


def pairs(seconds, start=START, **fields):
    """A reading of a and one of b in each of these seconds."""
    return [
        Reading(start + 1000 * second, series, float(second**power), **fields)
        for second in seconds
        for series, power in (("a", 1), ("b", 2))
    ]


def read_as_backlog(topic, readings, rng, after_each=lambda: None):
    topic.produce(readings)
    topic.now = START + 24 * HOUR
    while topic.positions != [len(log) for log in topic.logs]:
        topic.now += 100
        topic.read(int(rng.integers(len(topic.logs))), most=int(rng.choice([3, 20, 500])))
        after_each()
    topic.finish()


def assert_same(snapshot, other):
    for name in "n", "skipped", "missing", "event_time", "sampling":
        assert snapshot[name] == other[name]
    for name in "mean", "covariance":
        np.testing.assert_allclose(snapshot[name], other[name], rtol=1e-12)
