"""Sampling streams whose series come and go."""

import numpy as np
import pytest

from tests.support.readings import START, Reading, Topic, pairs, read_as_backlog, rows_of


def listings(seed, count=5, seconds=40):
    """Series that start at different times, against the order of their names, on two partitions."""
    rng = np.random.default_rng(seed)
    return [
        Reading(START + 1000 * second + k, f"s{count - k}", float(rng.normal(100)), k % 2)
        for second in range(seconds)
        for k in range(count)
        if second >= 4 * k and rng.random() < 0.8
    ]


@pytest.mark.parametrize("backlog", [False, True])
def test_streams_that_widen_give_the_pairwise_rows_of_pandas(backlog):
    readings, rng = listings(0), np.random.default_rng(0)
    topic = Topic(2, features="*", fill="1s", change="return")

    def restart():
        topic.checkpoint()
        topic.restart()

    if backlog:
        read_as_backlog(topic, readings, rng, restart)
    else:
        topic.live(readings)
        topic.finish()
    snapshot, names = topic.snapshot(), sorted({reading.series for reading in readings})
    rows = rows_of(readings, names, fill=1000, change="return")
    assert (snapshot["features"], snapshot["sampling"]["late"]) == (names, 0)
    np.testing.assert_array_equal(snapshot["pairs"], rows.notna().T @ rows.notna().astype(int))
    np.testing.assert_allclose(snapshot["covariance"], rows.cov(), rtol=1e-11)
    fills = rows_of(readings, names, fill=1000).count() - rows_of(readings, names).count()
    assert snapshot["sampling"]["filled"] == fills.to_dict()


def test_a_held_leap_keeps_its_series_when_the_stream_widens():
    old, topic = pairs(range(10), START - 10**10), Topic(features="*")
    topic.wait(0)
    wild, new = Reading(START - 10**9, "b", 7.0), Reading(old[9].time, "A", 1.0)
    for batch in [*old[:10], wild], [new], old[10:]:
        topic.produce(reading._replace(timestamp=topic.now) for reading in batch)
        topic.wait(0)
        topic.wait(1500)
    topic.finish()
    assert [(letter["series"], letter["value"]) for letter in topic.letters()] == [("b", 7.0)]
    assert topic.snapshot()["n"] == 10


def b_dies_after(seconds, of):
    return [r for r in pairs(range(of)) if r.series == "a" or r.time <= START + 1000 * seconds]


@pytest.mark.parametrize("change", [None, "diff"])
def test_a_filled_value_is_no_sign_of_life(change):
    topic = Topic(features="*", fill="1h", change=change)
    read_as_backlog(topic, b_dies_after(5, of=30), np.random.default_rng(0))
    snapshot = topic.snapshot()
    assert snapshot["sampling"]["filled"] == {"a": 0, "b": 24}
    assert snapshot["last_seen"] == {"a": START + 29_000, "b": START + 5000}


def test_a_series_that_is_being_filled_is_retired_all_the_same():
    topic = Topic(features="*", fill="1h", feature_ttl="10s")
    topic.live(b_dies_after(5, of=30))
    topic.finish()
    assert topic.snapshot()["features"] == ["a"]


def test_a_sensor_that_is_being_filled_is_reported_silent():
    rng, topic = np.random.default_rng(0), Topic(fill="1h", anomaly_rate=0.01)
    readings = [r._replace(value=rng.normal()) for r in b_dies_after(300, of=500)]
    read_as_backlog(topic, readings, rng)
    anomaly = topic.snapshot()["anomaly"]
    assert (anomaly["silent"], anomaly["stuck"]) == (["b"], [])
