"""What the steps do for any optional part, shown with one that logs what it is given."""

import json

import numpy as np
import pytest

from covstream.records.envelope import Kind, unseal
from covstream.state.parcels import PARCEL, Parcels
from covstream.steps import accumulate, parts
from covstream.steps.part import Part
from tests.support.readings import START, Reading, Topic
from tests.support.steps import Steps


class Log(Part):
    """Each stream's first features, in the order in which they were added."""

    name = "log"

    def __init__(self):
        self.values = {}

    def reduce(self, rows):
        headers = np.zeros(len(rows.order), PARCEL)
        headers["stream"] = np.repeat(np.arange(len(rows.starts) - 1), np.diff(rows.starts))
        headers["size"], headers["timestamp"] = 1, rows.timestamps[rows.order]
        headers["latest"] = rows.event_times[rows.order]
        return Parcels(headers, rows.values[rows.order, 0])

    def reduce_summaries(self, streams, summaries):
        return Parcels.none()

    @property
    def nbytes(self):
        return 8 * sum(map(len, self.values.values()))

    def stream_bytes(self, grace):
        return 0

    def resize(self, slots):
        self.values = {slot: self.values.get(slot, []) for slot in range(slots)}

    def clear(self, slot):
        self.values[slot] = []

    def add(self, parcels, settled):
        for slot, value in zip(parcels.headers["stream"], parcels.values.tolist(), strict=True):
            self.values[slot].append(value)

    def save(self, slot, kept=None):
        return json.dumps(self.values[slot]).encode()

    def load(self, slot, saved):
        self.values[slot] = json.loads(saved)

    def describe(self, slots):
        return [{"log": self.values[slot]} for slot in slots]


@pytest.fixture
def turned_on(monkeypatch):
    """The kinds of part that steps will have when they next start."""
    kinds = []
    for module in accumulate, parts:
        monkeypatch.setattr(module, "parts_for", lambda *_: [kind() for kind in kinds])
    return kinds


def versions(steps):
    records = [record for record, _ in steps.deltas] + list(steps.checkpoints.values())
    return {unseal(record, *Kind).version for record in records}


def test_a_part_can_be_turned_on_and_off_and_never_has_a_gap(turned_on):
    steps = Steps(1)
    steps.send(b"k", [[1]])
    steps.checkpoint()
    assert versions(steps) == {1}
    turned_on.append(Log)
    steps.restart()
    steps.send(b"k", [[2], [3]])
    steps.checkpoint()
    steps.send(b"k", [[4]])
    steps.restart()
    assert (steps.snapshot()["n"], steps.snapshot()["log"], versions(steps)) == (
        4,
        [2, 3, 4],
        {1, 2},
    )
    turned_on.clear()
    steps.restart()
    steps.send(b"k", [[5]])
    assert "log" not in steps.snapshot()
    turned_on.append(Log)
    steps.restart()
    steps.send(b"k", [[6]])
    assert (steps.snapshot()["n"], steps.snapshot()["log"]) == (6, [6])


def test_a_part_that_waits_gets_rows_in_the_order_in_which_they_came(turned_on):
    turned_on.append(type("WaitingLog", (Log,), {"waits": True}))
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


def test_with_sampling_a_part_gets_the_sampled_rows(turned_on):
    turned_on.append(Log)
    topic = Topic(features="a")
    topic.live([Reading(START + 500 * i, "a", i) for i in range(6)])
    topic.finish()
    assert topic.snapshot()["log"] == [1, 3, 5]
