"""A wrong record timestamp or event time costs only its own reading."""

import json
from pathlib import Path

import numpy as np
import pytest

from covstream.eventtime.calendar import DAY, HOUR
from covstream.eventtime.timestamps import Timestamps
from tests.support.readings import (
    START,
    Reading,
    Topic,
    assert_matches,
    assert_same,
    pairs,
    read_as_backlog,
    rows_of,
)

YEAR = 365 * DAY
LONG_AGO = (START - 3 * YEAR) // DAY * DAY


def backfill(topic, readings, size, after_each=lambda: None):
    """Send old readings in batches, stamped as they are sent, to workers that keep up."""
    topic.wait(0)
    for at in range(0, len(readings), size):
        topic.produce([r._replace(timestamp=topic.now) for r in readings[at : at + size]])
        topic.wait(300)
        after_each()
    topic.finish()


def reasons(topic):
    topic.commit()
    headers = [dict(letter.headers) for letter in topic.dead_letters]
    return [(own["reason"].decode(), own["detail"].decode()) for own in headers]


@pytest.mark.parametrize("backlog", [False, True])
def test_one_time_in_the_future_does_not_make_the_rest_late(backlog):
    topic, readings = Topic(), pairs(range(30))
    readings.insert(10, Reading(START + HOUR, "a", 7.0, timestamp=START + 5000))
    if backlog:
        read_as_backlog(topic, readings, np.random.default_rng(0))
    else:
        topic.live(readings)
        topic.finish()
        assert [rejection.reason for rejection in topic.rejections] == ["future_time"]
    assert (topic.snapshot()["n"], topic.snapshot()["sampling"]["late"]) == (30, 0)


def test_a_record_timestamp_in_the_future_does_not_pass_for_progress():
    readings = [r._replace(partition=int(r.series == "b")) for r in pairs(range(30))]
    readings[1] = readings[1]._replace(timestamp=START + 1000 * HOUR)
    topic = Topic(2)
    topic.produce(readings)
    topic.now += HOUR
    topic.read(1, most=1)
    topic.read(0)
    topic.finish()
    assert_matches(topic.snapshot(), rows_of(readings))


@pytest.mark.parametrize(
    ("partition", "most", "lag"), [(0, 1000, HOUR), (0, 11, HOUR), (1, 5, HOUR), (0, 1000, -6000)]
)
def test_another_streams_record_stamped_ahead_changes_nothing_in_a_backlog(partition, most, lag):
    """With 11 it ends a batch. With the last lag, it is read just when its timestamp comes true."""
    readings = pairs(range(31))
    wild = Reading(START + 25_000, "a", 1.0, partition, key=b"other")
    live, backlog = Topic(2), Topic(2)
    for second in range(31):
        for topic in live, backlog:
            topic.produce([wild] * (second == 5) + pairs([second]))
        live.wait(0)
        live.now += 1000
    backlog.now = live.now + lag
    while backlog.positions != [len(log) for log in backlog.logs]:
        backlog.read(1, most)
        backlog.read(0, most)
    for topic in live, backlog:
        topic.finish()
        assert_matches(topic.snapshot(), rows_of(readings))
    assert_same(live.snapshot(), backlog.snapshot())


@pytest.mark.parametrize("size", [1, 7, 1000])
def test_a_real_pause_is_believed_however_the_records_are_batched(size):
    given = np.r_[0:40, 100:110, 108, 110:150] * 1000 + START
    timestamps, sources = Timestamps(grace=5000), np.zeros(size, np.int64)
    batches = np.split(given, range(size, len(given), size))
    steady = [timestamps.steady(sources[: len(own)], own, START + HOUR) for own in batches]
    np.testing.assert_array_equal(np.concatenate(steady), np.maximum.accumulate(given))
    assert timestamps.greatest(0) == given[-1]


@pytest.mark.parametrize(
    ("step", "position", "size"),
    [(1000, 2, 100), (1000, 0, 9), (60_000, 21, 9), (60_000, 90, 3), (DAY, 1, 100), (DAY, 50, 9)],
)
def test_one_reading_a_year_ahead_in_a_backfill_costs_only_itself(step, position, size):
    good = [r._replace(time=LONG_AGO + r.time // 1000 * step) for r in pairs(range(50), start=0)]
    wild = Reading(good[position].time + YEAR, "a", 7.0)
    topic = Topic(sample=step)
    backfill(topic, [*good[:position], wild, *good[position:]], size)
    topic.wait(2 * DAY)
    assert_matches(topic.snapshot(), rows_of(good, sample=step))
    assert topic.snapshot()["sampling"]["late"] == 0
    assert [letter["value"] for letter in topic.letters()] == [7.0]
    ((reason, detail),) = reasons(topic)
    assert reason == "future_time"
    assert "far ahead of its stream" in detail


def test_a_wild_time_in_the_record_timestamp_too_costs_only_itself():
    good, topic = pairs(range(50), LONG_AGO), Topic()
    wild = [Reading(LONG_AGO + YEAR, series, 7.0) for series in "ab"]
    read_as_backlog(topic, [*good[:20], *wild, *good[20:]], np.random.default_rng(0))
    assert_matches(topic.snapshot(), rows_of(good))
    assert [reason for reason, _ in reasons(topic)] == ["future_time"] * 2


def test_a_time_far_in_the_past_is_not_blamed_on_the_grace():
    good, topic = pairs(range(20), LONG_AGO), Topic()
    behind = [Reading(LONG_AGO + 2000, "a", 7.0), Reading(0, "a", 7.0)]
    backfill(topic, good + behind, 10)
    assert_matches(topic.snapshot(), rows_of(good))
    assert ["GRACE" in detail for _, detail in reasons(topic)] == [True, False]


@pytest.mark.parametrize("size", [1, 5, 1000])
def test_real_gaps_in_a_backfill_lose_nothing(size):
    """Some sessions have a single reading, and so has the last."""
    readings = pairs([0, 1, 2, 500, 90_000, 90_001, 10**7, 2 * 10**7, 2 * 10**7 + 1], LONG_AGO)
    readings += [Reading(LONG_AGO + YEAR, "b", 1.0)]
    topic = Topic()
    backfill(topic, readings, size)
    assert_matches(topic.snapshot(), rows_of(readings))
    assert not topic.letters()


@pytest.mark.parametrize("seed", range(2))
def test_restarts_change_no_verdict_on_a_leap(seed):
    rng = np.random.default_rng(seed)
    good = pairs(np.cumsum(rng.choice([1, 1, 1, 900], 30)).tolist(), LONG_AGO)
    readings = list(good)
    for position in 45, 25, 5:
        readings.insert(position, Reading(LONG_AGO + YEAR + position, "b", -1.0))
    topic = Topic(change="diff")

    def shake():
        if rng.random() < 0.7:
            topic.merger.checkpoint(topic.now + DAY, budget=1 << 30)
        topic.commit()
        topic.restart()

    backfill(topic, readings, 2, shake)
    assert_matches(topic.snapshot(), rows_of(good, change="diff"))
    assert [letter["value"] for letter in topic.letters()] == [-1.0] * 3


def test_a_version_3_checkpoint_opens_with_the_reading_that_it_held():
    """The golden bytes are of this topic after its first readings. They are never made again."""
    good, topic = pairs(range(50), LONG_AGO), Topic()
    topic.wait(0)
    first = [*good[:20], Reading(LONG_AGO + YEAR, "a", 7.0), good[20]]
    topic.produce([reading._replace(timestamp=topic.now) for reading in first])
    for _ in range(5):
        topic.wait(300)
    golden = json.loads((Path(__file__).parent / "golden/held-v3.json").read_text())
    topic.checkpoints = {bytes.fromhex(key): bytes.fromhex(value) for key, value in golden.items()}
    topic.restart()
    assert topic.partition.progress.replay_from == len(topic.deltas)
    backfill(topic, good[21:], 100)
    topic.wait(2 * DAY)
    assert_matches(topic.snapshot(), rows_of(good))
    assert [letter["value"] for letter in topic.letters()] == [7.0]
