"""A new estimator needs only a line in the catalogue: shown with one that logs what it is given."""

import json

import numpy as np
import pytest

from covstream.backup.convert import Converter, completed
from covstream.estimators import catalogue
from covstream.estimators.estimator import Estimator, Event
from covstream.records.checkpoint import Manifest, chunk_key
from covstream.records.export import (
    Contents,
    PartitionStart,
    StoredDelta,
    StoredStream,
    read_export,
    write_export,
)
from covstream.records.pieces import ROWS
from covstream.settings import load_settings
from tests.support.readings import START, Reading, Topic
from tests.support.steps import Steps


class Log(Estimator):
    """Each stream's rows, in the order in which they were added."""

    name, needs_rows, nbytes, stream_bytes = "log", True, 0, 0

    @staticmethod
    def is_on(settings):
        return True

    def resize(self, slots):
        self.rows = getattr(self, "rows", {})

    def clear(self, slot):
        self.rows[slot] = np.empty((0, self.setup.p))

    def add(self, pieces, context):
        for (slot, kind, count, *_), values in pieces.each():
            assert kind == ROWS
            self.rows[slot] = np.vstack([self.rows[slot], values[count:].reshape(count, -1)])
            self.events.append(Event(slot, "log", b"%d" % len(self.rows[slot])))

    def save(self, slot, selection=None):
        rows = selection.of_features(self.rows[slot], np.nan) if selection else self.rows[slot]
        return rows.tobytes()

    def load(self, slot, saved):
        self.rows[slot] = np.frombuffer(saved).reshape(-1, self.setup.p)

    def describe(self, slots):
        return [{"log": self.rows[slot][:, 0].tolist()} for slot in slots]


@pytest.fixture
def listed(monkeypatch):
    """The catalogue that steps will have when they next start."""
    monkeypatch.setattr(catalogue, "ESTIMATORS", list(catalogue.ESTIMATORS))
    return catalogue.ESTIMATORS


def test_it_goes_through_deltas_checkpoints_an_export_and_a_snapshot(listed, tmp_path):
    listed.append(Log)
    steps, rows = Steps(2), np.arange(2000.0).reshape(-1, 2)  # enough to travel as summaries
    steps.send(b"k", rows[:600])
    steps.checkpoint()
    steps.send(b"k", rows[600:])
    steps.restart()
    assert steps.snapshot()["log"] == rows[:, 0].tolist()

    manifest = Manifest(steps.settings.features, steps.shape.blocks, 1, "id")
    frames = [
        Contents("old", "cluster", 0, manifest, 0, [], []),
        PartitionStart(0, steps.partition.progress),
        StoredStream(b"k", steps.checkpoints[chunk_key(b"k", 0)]),
        StoredDelta(1, 0, steps.deltas[1][0]),
    ]
    with (tmp_path / "export").open("wb") as file:
        write_export(file, frames)
    contents, frames = read_export(tmp_path / "export")
    converter = Converter(completed(load_settings(features="x1"), contents), contents, 1)
    imported = Steps("x1")
    imported.checkpoints = {record.key: record.value for record in converter.records(frames, True)}
    imported.restart()
    assert imported.snapshot()["log"] == rows[:, 1].tolist()


def test_it_can_be_turned_on_and_off_and_never_has_a_gap(listed):
    steps = Steps(1)
    steps.send(b"k", [[1]])
    steps.checkpoint()
    listed.append(Log)
    steps.restart()
    steps.send(b"k", [[2], [3]])
    steps.checkpoint()
    steps.send(b"k", [[4]])
    steps.restart()
    assert (steps.snapshot()["n"], steps.snapshot()["log"]) == (4, [2, 3, 4])
    listed.remove(Log)
    steps.restart()
    steps.send(b"k", [[5]])
    assert "log" not in steps.snapshot()
    listed.append(Log)
    steps.restart()
    steps.send(b"k", [[6]])
    assert (steps.snapshot()["n"], steps.snapshot()["log"]) == (6, [6])


def test_its_events_have_the_streams_key_and_a_replay_repeats_none(listed):
    listed.append(Log)
    steps = Steps(1)
    steps.send(b"k", [[1]])
    records = steps.commit().records
    steps.deltas, published = [], steps.deltas
    steps.restart()
    steps.deltas, steps.partition.unseen_from = published, 1
    steps.send(b"k", [[2]])
    events = [
        (r.key, json.loads(r.value)) for r in records + steps.commit().records if r.topic == "log"
    ]
    assert events == [(b"k", 1), (b"k", 2)]


def test_one_that_waits_gets_rows_in_the_order_in_which_they_came(listed):
    listed.append(type("WaitingLog", (Log,), {"waits": True}))
    wide = {"sample": None, "series_field": None, "future_allowance": "5s"}
    topic = Topic(2, features="value", **wide)
    topic.produce([Reading(START + 1000 * i, "", i, partition=i % 2) for i in range(6)])
    topic.now += 10_000
    topic.read(1)
    topic.checkpoint()
    topic.restart()
    assert (topic.snapshot()["n"], topic.snapshot()["log"]) == (3, [])
    topic.finish()
    assert topic.snapshot()["log"] == [0, 1, 2, 3, 4, 5]


def test_with_sampling_it_gets_the_sampled_rows(listed):
    listed.append(Log)
    topic = Topic(features="a")
    topic.live([Reading(START + 500 * i, "a", i) for i in range(6)])
    topic.finish()
    assert topic.snapshot()["log"] == [1, 3, 5]
