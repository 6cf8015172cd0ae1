"""From readings to rows: what an interval holds, and when it closes."""

import json

import numpy as np
import pytest

from covstream.decode.decoder import Decoder
from covstream.eventtime import sampler
from covstream.eventtime.calendar import HOUR
from covstream.pipeline.offline import Pipeline, SampledRows
from covstream.records.delta import encode_reset
from covstream.records.messages import CONTENT_TYPE, F64, Batch
from covstream.settings import load_settings
from tests.support.readings import (
    LONG_FORM,
    START,
    Reading,
    Topic,
    assert_matches,
    assert_same,
    batch_of,
    pairs,
    read_as_backlog,
    rows_of,
)


def ticks(seed, count=600, seconds=60, delay=0, keys=(b"k",)):
    """Series a on partitions 0 and 1, and b, which is thin, on 2. Times often tie."""
    rng = np.random.default_rng(seed)
    readings = []
    for sent in np.sort(rng.integers(seconds * 10, size=count)) * 100 + START:
        partition = int(rng.choice(3, p=[0.6, 0.25, 0.15]))
        time = int(sent - 100 * rng.integers(delay // 100 + 1))
        series, value = "aab"[partition], float(rng.normal(100, 3))
        key = keys[rng.integers(len(keys))]
        readings.append(Reading(time, series, value, partition, int(sent), key))
    return readings


@pytest.mark.parametrize("change", [None, "diff", "return", "log-return"])
@pytest.mark.parametrize("fill", [0, 2000])
def test_rows_are_those_of_pandas(change, fill):
    readings = ticks(1, delay=3000)
    topic = Topic(4, change=change, fill=fill or None)
    read_as_backlog(topic, readings, np.random.default_rng(0))
    assert_matches(snapshot := topic.snapshot(), rows_of(readings, fill=fill, change=change))
    fills = rows_of(readings, fill=fill).count() - rows_of(readings).count()
    assert snapshot["sampling"] == {"interval_ms": 1000, "filled": fills.to_dict(), "late": 0}


@pytest.mark.parametrize("seed", range(2))
def test_a_backlog_gives_the_same_rows_and_late_readings_as_live_input(seed):
    keys = b"k", b"other"
    readings = ticks(seed, count=300, delay=4000, keys=keys)
    live, backlog = (Topic(3, grace="1s", fill="3s") for _ in range(2))
    live.live(readings)
    live.finish()
    read_as_backlog(backlog, readings, np.random.default_rng(seed))
    for key in keys:
        assert live.snapshot(key)["sampling"]["late"] > 10
        assert_same(live.snapshot(key), backlog.snapshot(key))
    assert sorted(map(str, live.letters())) == sorted(map(str, backlog.letters()))


@pytest.mark.parametrize("seed", range(4))
def test_restarts_at_any_point_change_nothing(seed):
    keys, rng = (b"k", b"other", b"third"), np.random.default_rng(100 + seed)
    readings = ticks(seed, delay=4000, keys=keys)
    calm, shaken = (Topic(3, grace="1s", fill="3s", change="diff", window="30s") for _ in range(2))

    def shake():
        if rng.random() < 0.5:
            shaken.merger.checkpoint(shaken.now + 24 * HOUR, budget=int(rng.choice([1, 1 << 30])))
            shaken.commit()
        if rng.random() < 0.4:
            shaken.restart()

    read_as_backlog(calm, readings, np.random.default_rng(seed))
    read_as_backlog(shaken, readings, np.random.default_rng(seed), shake)
    for key in keys:
        assert_same(calm.snapshot(key), shaken.snapshot(key))
    assert sorted(map(str, calm.letters())) == sorted(map(str, shaken.letters())) != []


def test_silence_closes_the_last_interval_though_a_partition_is_empty():
    topic = Topic(2)
    topic.live(pairs(range(3)))
    topic.wait(3000)
    assert topic.snapshot()["n"] == 0
    topic.wait(5000)
    assert topic.snapshot()["n"] == 3


def test_a_silent_stream_closes_while_another_keeps_the_partition_busy():
    topic = Topic()
    topic.produce(pairs(range(3)) + pairs(range(3, 60), key=b"busy"))
    topic.now += HOUR
    topic.read(0, most=40)
    assert topic.snapshot()["n"] == 3


def test_time_that_passes_during_lag_or_an_outage_closes_nothing():
    topic, readings = Topic(2), pairs(range(30))
    topic.produce([r._replace(partition=int(r.series == "b")) for r in readings])
    topic.now += HOUR
    topic.read(0)
    topic.read(1, most=1)
    for sees_ends in True, False:
        topic.now += HOUR
        topic.read(0, sees_ends=sees_ends)
        topic.read(1, most=0, sees_ends=sees_ends)
    assert topic.snapshot()["n"] == 0
    topic.finish()
    assert_matches(topic.snapshot(), rows_of(readings))


@pytest.mark.parametrize("own_timestamps", [False, True])
def test_a_device_whose_clock_is_an_hour_slow_is_not_late(own_timestamps):
    topic, slow = Topic(2, sample="1m"), []
    topic.wait(0)
    for second in range(0, 200, 10):
        slow += pairs([second], START - HOUR, partition=1, key=b"slow")
        stamp = None if own_timestamps else topic.now
        topic.produce([*pairs([second]), *(r._replace(timestamp=stamp) for r in slow[-2:])])
        for _ in range(10):
            topic.wait(1000)
    topic.finish()
    assert_matches(topic.snapshot(b"slow"), rows_of(slow, sample=60_000))
    assert not topic.letters()


def test_history_that_is_replayed_live_with_its_own_timestamps_is_not_late():
    topic, readings = Topic(3), ticks(2, seconds=3600)
    topic.wait(1000 * HOUR)
    for at in range(0, len(readings), 50):
        topic.produce(readings[at : at + 50])
        topic.wait(100)
    topic.finish()
    assert_matches(topic.snapshot(), rows_of(readings))


def test_a_device_may_send_what_it_held_back_during_a_silence():
    topic = Topic()
    topic.live(pairs(range(3)))
    topic.finish()
    topic.produce(pairs(range(3, 9), timestamp=topic.now))
    topic.finish()
    assert_matches(topic.snapshot(), rows_of(pairs(range(9))))


def test_a_late_reading_is_counted_and_its_value_is_dead_lettered():
    topic = Topic()
    timely = [*pairs(range(10)), Reading(START + 4500, "b", -1.0, timestamp=START + 9300)]
    topic.live([*timely, Reading(START + 3999, "b", 2.5, timestamp=START + 9300)])
    topic.finish()
    assert topic.partition.output.counts["late_readings"] == 1
    assert_matches(snapshot := topic.snapshot(), rows_of(timely))
    assert snapshot["sampling"]["late"] == 1
    assert topic.letters() == [
        {"series": "b", "time": "2023-11-14T22:14:03.999+00:00", "value": 2.5}
    ]
    assert (topic.dead_letters[0].key, dict(topic.dead_letters[0].headers)["reason"]) == (
        b"k",
        b"late",
    )


def test_a_flood_of_late_readings_is_counted_in_full_and_dead_lettered_in_arrays():
    topic = Topic()
    topic.live(pairs([0]))
    topic.finish()
    flood = [Reading(START - 10**7 + 500 * i, "a", i, timestamp=topic.now) for i in range(3000)]
    topic.produce(flood)
    topic.finish()
    late = [reading for letter in topic.letters() for reading in letter]
    assert len(topic.dead_letters) == 2
    assert topic.snapshot()["sampling"]["late"] == 3000
    assert sum(1 + reading.get("replaces", 0) for reading in late) == 3000


def test_an_empty_interval_makes_no_row_and_fills_are_limited():
    topic = Topic(fill="2s", change="diff")
    only_a = [reading for reading in pairs(range(2, 6)) if reading.series == "a"]
    topic.live([*pairs([0, 1]), *only_a, *pairs([1000, 1001])])
    topic.finish()
    snapshot = topic.snapshot()
    # Seconds 1, 2, 3 and 1001 have both changes; 0, 4, 5 and 1000 lack b's.
    assert (snapshot["n"], snapshot["skipped"]) == (4, 4)
    assert snapshot["mean"] == [1, (1 + 0 + 0 + 2001) / 4]
    assert snapshot["sampling"]["filled"] == {"a": 0, "b": 2}


@pytest.mark.parametrize("burst", [0, 100])
def test_of_a_repeated_or_corrected_bar_the_last_stands_and_then_the_higher_partition(burst):
    topic = Topic(2)
    topic.produce([Reading(START, "a", 0.0, partition) for partition in (0, 1)] * burst)
    topic.produce([Reading(START + 9, "a", value) for value in (1.0, 1.0, 2.0)])
    topic.produce([Reading(START + 8, "a", 3.0), Reading(START + 9, "b", 4.0, partition=1)])
    topic.read(1)
    topic.produce([Reading(START + 9, "b", 5.0)])
    topic.finish()
    assert (topic.snapshot()["n"], topic.snapshot()["mean"]) == (1, [2, 4])


def test_a_return_is_missing_where_it_does_not_exist():
    prices = [4.0, 0.0, 2.0, -2.0, -1.0, 1e-200, 1e100, 1e100]
    readings = [Reading(START + 1000 * i, "a", price) for i, price in enumerate(prices)]
    expected = {"return": [-1, -2, -0.5, -1, 0], "log-return": np.log([0.5, 1e300, 1])}
    for change, values in expected.items():
        topic = Topic(features="a", change=change)
        topic.live(readings)
        topic.finish()
        assert topic.snapshot()["n"] == len(values)
        assert topic.snapshot()["mean"] == [pytest.approx(np.mean(values))]


def test_a_burst_travels_as_about_one_reading_for_each_interval_and_feature():
    topic = Topic()
    burst = [Reading(START + i // 5, "ab"[i % 2], i, timestamp=START) for i in range(20_000)]
    topic.produce(burst)
    topic.now += 5000
    topic.finish()
    assert sum(len(record) for record, _ in topic.deltas) < 2000
    assert_matches(topic.snapshot(), rows_of(burst))


def test_open_intervals_stay_within_their_limit(monkeypatch):
    monkeypatch.setattr(sampler, "MOST_OPEN_BYTES", 10 * (16 + 2 * 24))
    topic = Topic(grace="30d")
    topic.live(pairs(range(50)))
    topic.wait(5000)
    assert topic.snapshot()["n"] == 40


def test_a_reset_forgets_open_intervals_and_what_is_waiting():
    topic = Topic(change="diff")
    topic.live(pairs(range(10)) + pairs(range(10), key=b"kept"))
    topic.deltas.append((encode_reset(b"k"), topic.now))
    topic.live(pairs(range(10, 14)))
    topic.finish()
    assert_matches(topic.snapshot(), rows_of(pairs(range(10, 14)), change="diff"))
    assert_matches(topic.snapshot(b"kept"), rows_of(pairs(range(10)), change="diff"))


def test_the_readings_of_a_stream_too_many_can_be_sent_again():
    topic, readings = Topic(max_streams=1), pairs(range(4), key=b"extra")
    topic.live(pairs([0]) + readings)
    topic.commit()
    letters, again = topic.dead_letters, Pipeline(topic.settings)
    times = np.array([int(dict(letter.headers)["timestamp"]) for letter in letters])
    keys, values, headers = ([getattr(r, n) for r in letters] for n in ("key", "value", "headers"))
    assert not again.feed(Batch(keys, values, times, headers))
    again.close()
    assert_matches(json.loads(*again.snapshots()), rows_of(readings))


def test_a_wide_record_is_a_reading_of_each_feature_that_it_has():
    readings = [reading._replace(partition=0) for reading in ticks(3)]
    pipeline = Pipeline(load_settings(features="a,b", sample="1s", time_field="time"))
    batch = batch_of(readings)
    batch.values = [json.dumps({"time": r.time, r.series: r.value}).encode() for r in readings]
    pipeline.feed(batch)
    pipeline.close()
    assert_matches(json.loads(*pipeline.snapshots()), rows_of(readings))


def test_packed_rows_and_readings_in_one_batch_keep_their_order():
    pipeline = Pipeline(load_settings(features="a,b", sample="1s", **LONG_FORM))
    batch = batch_of([Reading(START, "a", 1), Reading(START, "a", 0), Reading(START, "b", 4)])
    batch.values[1] = np.array([2.0, 3.0]).tobytes()
    batch.headers[1] = [(CONTENT_TYPE, F64.encode())]
    pipeline.feed(batch)
    pipeline.close()
    assert json.loads(*pipeline.snapshots())["mean"] == [2, 4]


def test_with_no_broker_intervals_close_when_they_are_told_to():
    settings = load_settings(features="a,b", sample="1s", **LONG_FORM)
    pipeline, counts = Pipeline(settings), []
    for start in 0, 10, 20:
        pipeline.feed(batch_of(pairs(range(start, start + 10))))
        pipeline.close(before=START + 1000 * (start + 9))
        counts.append(json.loads(*pipeline.snapshots())["n"])
    assert counts == [9, 19, 29]
    assert (pipeline.counts["sampled_rows"], pipeline.counts["late_readings"]) == (29, 0)


def test_a_gulp_of_more_intervals_than_can_be_open_gives_every_row_in_order():
    settings = load_settings(features="a,b", sample="1s", change="diff", **LONG_FORM)
    readings, sampled = pairs(range(20_000))[::-1], SampledRows(settings)
    decoded = Decoder(settings).decode(batch_of(readings), START + 10 * HOUR)
    (keys, *first), (more_keys, *rest) = sampled.feed_decoded(decoded), sampled.close()
    times, rows = map(np.concatenate, zip(first, rest, strict=True))
    expected = rows_of(readings, change="diff")
    assert keys + more_keys == [b"k"] * 20_000
    np.testing.assert_array_equal(times, expected.index)
    np.testing.assert_array_equal(rows, expected)
