"""HALF_LIFE against `numpy.cov` with the same weights."""

from fractions import Fraction

import numpy as np
import pytest

from covstream.exchange import summary_record
from covstream.records.messages import Batch
from covstream.stats import CGL
from tests.support.exact import relative_error
from tests.support.readings import START, Reading, Topic, rows_of
from tests.support.steps import Steps
from tests.support.weighted import assert_decayed, decayed_reference

MIXING = np.array([[1, 0.5, 0], [0, 2, -1], [0, 0, 0.1]])


def draw(n, span, shift=0.0, seed=0):
    rng = np.random.default_rng(seed)
    scale = np.linspace(1, 3, n)[:, np.newaxis]
    return rng.normal(size=(n, 3)) @ MIXING * scale + shift, np.sort(rng.integers(0, span, n))


def send(steps, rows, times, commits=20):
    for some in np.array_split(np.arange(len(rows)), commits):
        steps.send(b"k", rows[some], times[some])


@pytest.mark.parametrize("shift", [0, 1e12])
@pytest.mark.parametrize("order", ["forward", "backward", "shuffled"])
@pytest.mark.parametrize(("half_lives", "commits"), [(3, 1), (3, 600), (5000, 20)])
def test_it_equals_numpy_in_any_order(shift, order, half_lives, commits):
    n = 20_000 if half_lives > 3 else 1200
    steps, (rows, times) = Steps(half_life="1s"), draw(n, half_lives * 1000, shift)
    chosen = {"forward": np.arange(n), "backward": np.arange(n)[::-1]}.get(order)
    chosen = np.random.default_rng(1).permutation(n) if chosen is None else chosen
    send(steps, rows[chosen], times[chosen], commits)
    assert_decayed(steps.snapshot()["decayed"], rows, times)


def test_streams_that_are_spread_over_partitions_stay_apart():
    steps, (rows, times) = Steps(half_life="10s"), draw(3000, 60_000, 1e12)
    owners, partitions = np.random.default_rng(2).integers(0, 3, (2, len(rows)))
    for partition in 2, 0, 1:
        own = partitions == partition
        steps.send([b"%d" % owner for owner in owners[own]], rows[own], times[own])
    for owner in range(3):
        decayed = steps.snapshot(b"%d" % owner)["decayed"]
        assert_decayed(decayed, rows[owners == owner], times[owners == owner])


@pytest.mark.parametrize("half_lives", [30, 400, 600, 1100, 10**6])
def test_after_a_long_silence_the_old_rows_leave_no_trace(half_lives):
    steps, (old, times), (new, _) = Steps(half_life="1s"), draw(200, 3000), draw(200, 1, 1e12, 1)
    rows = np.vstack([old + 1e12 if half_lives == 30 else old, new])
    times = np.append(times, times + half_lives * 1000)
    send(steps, rows, times)
    assert_decayed(steps.snapshot()["decayed"], rows, times)


def test_the_first_row_after_a_silence_is_exact_where_numpy_divides_by_zero():
    steps = Steps(1, half_life="1s")
    steps.send(b"k", [[1], [3], [10]], np.array([0, 0, 100_000]))
    weights, values = [Fraction(1, 2**100)] * 2 + [Fraction(1)], np.array([1, 3, 10], object)
    total, mean = sum(weights), np.dot(weights, values) / sum(weights)
    exact = np.dot(weights, (values - mean) ** 2) / (total - np.dot(weights, weights) / total)
    assert steps.snapshot()["decayed"]["covariance"] == [[pytest.approx(float(exact), 1e-14)]]
    steps.send(b"k", [[7]], 10**8)
    decayed = steps.snapshot()["decayed"]
    assert (decayed["effective_n"], decayed["mean"], decayed["covariance"]) == (1, [7], None)


def test_a_constant_column_has_no_variance_and_no_correlation():
    steps, (rows, times) = Steps(half_life="1s"), draw(500, 20_000)
    rows[:, 1], rows[:, 2] = 7.3, 3 * rows[:, 0]
    send(steps, rows, times)
    decayed = steps.snapshot()["decayed"]
    assert (decayed["covariance"][1], decayed["mean"][1]) == ([0, 0, 0], 7.3)
    assert decayed["correlation"][1] == [None] * 3
    assert 1 - 1e-14 < decayed["correlation"][0][2] <= 1


@pytest.mark.parametrize("incomplete_rows", ["skip", "pairwise"])
def test_a_sites_summary_weighs_as_its_rows_would_at_its_event_time(incomplete_rows):
    steps = Steps(half_life="1s", incomplete_rows=incomplete_rows)
    (rows, times), (site, _) = draw(50, 4000, 1e9), draw(70, 1, 1e9, seed=1)
    steps.send(b"k", rows, times)
    value, headers = summary_record(CGL(3).update_many(site)).values()
    assert not steps.accumulator.add(Batch([b"k"], [value], np.array([2500]), [headers]), steps.now)
    steps.send(b"other", rows[:1])
    everything = np.vstack([rows, site]), np.append(times, [2500] * 70)
    assert_decayed(steps.snapshot()["decayed"], *everything)


def test_incomplete_rows_are_skipped():
    steps, (rows, times) = Steps(half_life="1s"), draw(300, 5000)
    steps.send(b"k", [[np.nan, 1, 2]])
    nothing = {"effective_n": 0, "mean": None, "covariance": None, "correlation": None}
    assert steps.snapshot()["decayed"] == {"half_life_ms": 1000, "since": 0, **nothing}
    rows[::7, 1] = np.nan
    send(steps, rows, times)
    complete = ~np.isnan(rows[:, 1])
    assert_decayed(steps.snapshot()["decayed"], rows[complete], times[complete])


def test_pairwise_each_entry_has_the_rows_that_have_its_pair():
    steps, (rows, times) = (
        Steps(4, half_life="2s", incomplete_rows="pairwise"),
        draw(900, 9000, 1e12),
    )
    rows = np.column_stack([rows, np.full(len(rows), np.nan)])
    rows[np.arange(len(rows)), np.random.default_rng(3).integers(0, 3, len(rows))] = np.nan
    send(steps, rows, times)
    decayed = steps.snapshot()["decayed"]
    for k, j in zip(*np.triu_indices(3), strict=True):
        both = ~np.isnan(rows[:, k] + rows[:, j])
        expected = decayed_reference(rows[both][:, [k, j]], times[both], 2000)
        ours = expected["covariance"].copy()
        ours[0, 1] = decayed["covariance"][k][j]
        assert relative_error(ours, expected["covariance"]) <= 1e-12
        correlation = ours[0, 1] / np.sqrt(ours[0, 0] * ours[1, 1])
        assert decayed["correlation"][j][k] == pytest.approx(correlation, abs=1e-12)
        assert k != j or decayed["mean"][k] == pytest.approx(expected["mean"][0], 1e-15)
    assert decayed["covariance"][3] == [None] * 4
    assert decayed["mean"][3] is None
    everyone = decayed_reference(np.zeros((len(rows), 1)), times, 2000)
    assert decayed["effective_n"] == pytest.approx(everyone["effective_n"], 1e-12)


def test_sampled_rows_weigh_by_the_start_of_their_interval():
    rng = np.random.default_rng(4)
    readings = [Reading(START + 300 * i, "ab"[i % 2], rng.normal(), i % 2) for i in range(100)]
    topic = Topic(2, half_life="7s", change="diff")
    topic.live(readings)
    topic.finish()
    rows = rows_of(readings, change="diff").dropna()
    assert_decayed(topic.snapshot()["decayed"], rows.to_numpy(), rows.index.to_numpy())


def test_it_can_be_turned_on_later_says_since_when_and_survives_a_restart():
    steps, (rows, times) = Steps(), draw(300, 9000)
    send(steps, rows[:100], times[:100])
    steps.checkpoint()
    steps.restart(half_life="2s")
    assert (steps.snapshot()["n"], steps.snapshot()["decayed"]["since"]) == (100, None)
    send(steps, rows[100:200], times[100:200])
    steps.checkpoint()
    send(steps, rows[200:], times[200:])
    before = steps.snapshot()
    steps.restart()
    assert steps.snapshot() == before
    assert (before["n"], before["decayed"]["since"]) == (300, times[100])
    assert_decayed(before["decayed"], rows[100:], times[100:])
    steps.restart(half_life="3s")
    assert (steps.snapshot()["n"], steps.snapshot()["decayed"]["since"]) == (300, None)


def test_a_row_from_the_far_future_cannot_outweigh_the_rest():
    steps = Steps(1, half_life="1m")
    batch = Batch([b"k"], [np.ones(1).tobytes()], np.array([steps.now + 61_000]), [None])
    assert [found.reason for found in steps.accumulator.add(batch, steps.now)] == ["future_time"]


def test_a_gap_beyond_max_gap_ages_the_rows_by_one_interval():
    values, night = np.random.default_rng(5).normal(size=(40, 2)), 3_600_000
    times = START + 1000 * np.arange(40)
    topic = Topic(half_life="7s", max_gap="5s")
    topic.live(
        Reading(int(time) + night * (i >= 25), series, value)
        for i, time in enumerate(times)
        for series, value in zip("ab", values[i], strict=True)
    )
    topic.finish()
    assert_decayed(topic.snapshot()["decayed"], values, times)


@pytest.mark.parametrize("setting", ["window", "half_life", "forecast"])
def test_a_new_length_is_logged_once(setting, caplog):
    steps = Steps(**{setting: "1m"})
    steps.send([b"k", b"other"], np.ones((2, 3)))
    steps.checkpoint()
    steps.restart()
    assert not caplog.text
    steps.restart(**{setting: "2m"})
    assert caplog.text.count(f"COVSTREAM_{setting.upper()}") == 1
