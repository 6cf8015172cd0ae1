"""What a worker tells of how far it has read, and which partitions it holds back."""

import numpy as np

from covstream.eventtime import watermarks
from covstream.eventtime.calendar import HOUR
from covstream.settings import load_settings
from tests.support.readings import Topic, pairs


def new_tracker():
    return watermarks.WatermarkTracker(load_settings(features=2, input_topics="in"))


def test_only_a_partition_that_runs_ahead_is_held_back(monkeypatch):
    monkeypatch.setattr(watermarks, "MOST_AHEAD_BYTES", 1000)
    topic = Topic(2)
    topic.produce(pairs(range(100)) + pairs(range(100), partition=1))
    topic.now += HOUR

    def held():
        return [tracker.ahead(topic.merger.watermarks()) for _, tracker in topic.workers]

    topic.read(0, most=100)
    topic.read(1, most=60)
    assert held() == [{("in", 0)}, set()]
    topic.read(1, most=40)
    assert held() == [set(), set()]


def test_a_partition_is_not_held_back_for_a_commit_that_aborted(monkeypatch):
    monkeypatch.setattr(watermarks, "MOST_AHEAD_BYTES", 1000)
    tracker, partition = new_tracker(), ("in", 0)
    tracker.note_ends({partition: 100}, HOUR, HOUR)
    tracker.origins(np.zeros(1, np.int64), np.array([60_000]), HOUR)
    tracker.take({partition: 1}, 5000, HOUR)
    tracker.rewind()
    tracker.confirm()
    assert tracker.ahead({}) == set()


def test_watermarks_that_waited_for_the_ends_are_told_though_nothing_more_is_read():
    tracker, partition = new_tracker(), ("in", 0)
    tracker.origins(np.zeros(40, np.int64), np.full(40, HOUR), HOUR)
    assert not tracker.take({partition: 1}, 5000, HOUR).watermarks
    assert not tracker.has_news({partition: 1})
    tracker.note_ends({partition: 100}, HOUR, HOUR)
    assert tracker.has_news({partition: 1})
    assert tracker.take({partition: 1}, 0, HOUR).watermarks["in"][0].tick == HOUR
