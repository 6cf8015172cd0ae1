"""What the detector finds, and how seldom it is wrong, with one set of defaults."""

import numpy as np
import pytest

from covstream.stats import Detector
from tests.support import anomalies
from tests.support.anomalies import FAULT_STARTS, TRAINING_ROWS, correlated


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def scored(rows, **options):
    return Detector(rows.shape[1], **options).update_many(rows)


def opened(scores):
    return [event for event in scores.events if event.type == "incident_opened"]


def alarm_rate(scores):
    """Outside incidents."""
    return scores.alarm[~np.isnan(scores.p_value) & ~scores.incident].mean()


def test_the_plants_faulty_rows_are_flagged_and_its_normal_ones_are_not():
    runs = {name: scored(rows) for name, rows in anomalies.plant().items()}
    flagged = {name: (own.alarm | own.incident)[TRAINING_ROWS:] for name, own in runs.items()}
    assert flagged.pop("normal").mean() <= 0.015
    assert np.mean([own[FAULT_STARTS:] for own in flagged.values()]) >= 0.75


@pytest.mark.parametrize("name", anomalies.REAL)
def test_real_series_alarm_at_about_the_rate(name):
    for rows in anomalies.REAL[name]():
        assert 0.007 <= alarm_rate(scored(rows)) <= 0.017


@pytest.mark.parametrize("kind", anomalies.HEALTHY)
def test_healthy_streams_alarm_at_the_rate_and_hardly_open_an_incident(kind, rng):
    scores = scored(anomalies.HEALTHY[kind](rng, 25_000))
    assert 0.007 <= alarm_rate(scores) <= 0.014
    assert len(opened(scores)) <= 1


@pytest.mark.parametrize("rate", [0.001, 0.05, 0.3])
def test_another_rate_is_kept_to_as_well(rate, rng):
    scores = scored(correlated(rng, 50_000), rate=rate)
    assert alarm_rate(scores) == pytest.approx(rate, rel=0.3)
    assert not opened(scores)


@pytest.mark.parametrize("p", [4, 20])
def test_gaps_in_every_row_cause_no_more_alarms(p, rng):
    rows = anomalies.autocorrelated(rng, 10_000, p)
    rows[rng.random(rows.shape) < 0.2] = np.nan
    scores = scored(rows)
    assert 0.007 <= alarm_rate(scores) <= 0.014
    assert np.isnan(scores.p_value).mean() < 0.05
    assert len(scores.events) <= 2


def test_a_sensor_that_leaves_the_others_is_named_within_60_rows(rng):
    named = 0
    for trial in range(50):
        found = opened(scored(anomalies.with_a_sensor_that_leaves(rng, 1500, 1560, trial % 5)))
        named += [event.blame[0].feature for event in found if event.row >= 1500] == [trial % 5]
    assert named >= 45


def test_a_sensor_that_starts_late_joins_the_model(rng):
    rows = anomalies.with_a_sensor_that_leaves(rng, 3000, 3100, sensor=4)
    rows[:2000, 4] = np.nan
    (incident,) = opened(scored(rows))
    assert incident.row >= 3000
    assert incident.blame[0].feature == 4


def test_a_slow_drift_is_named_within_half_a_standard_deviation(rng):
    (incident,) = opened(scored(anomalies.with_a_drift(rng, 3000, 3500, sensor=2)))
    assert incident.since >= 3000
    assert incident.blame[0].feature == 2


def test_spikes_stand_out_of_heavy_tailed_returns(rng):
    rows, spiked = anomalies.with_spikes(rng, 20_000)
    assert scored(rows).alarm[spiked].mean() > 0.5


def test_blame_gives_the_value_and_what_the_others_led_one_to_expect(rng):
    rows = 10 + correlated(rng, 1001, correlation=0.99)
    rows[-1] = [11, 11, 11, 8, 11]
    scores = scored(rows)
    worst, *others = scores[-1].blame
    assert (worst.feature, worst.value) == (3, 8)
    assert worst.expected == pytest.approx(11, abs=0.1)
    assert worst.share + sum(other.share for other in others) == pytest.approx(1)
    assert list(map(bool, scores.blame)) == (scores.alarm | scores.incident).tolist()


def test_a_fault_that_ends_has_recovered_and_is_seen_when_it_returns(rng):
    rows = correlated(rng, 4000)
    rows[2000:2200, 1] += 4
    rows[3000:3200, 1] += 4
    scores = scored(rows)
    assert [event.reason for event in scores.events] == [None, "recovered"] * 2
    assert [event.since for event in scores.events] == pytest.approx(
        [2000] * 2 + [3000] * 2, abs=20
    )
    worst = scores.events[1].blame[0]
    assert worst.value - worst.expected > 4
    assert scores.incident[2020:2200].all()
    assert not scores.incident[2400:3000].any()


def glitch(at):
    def spoil(rows):
        rows[at, 0] = 1e300

    return spoil


def infinities(rows):
    rows[1000], rows[1001] = np.inf, -np.inf


def collinear(rows):
    rows[:, 4] = 2 * rows[:, 2] - rows[:, 3]


def constant_with_a_glitch(rows):
    rows[:, 4] = 7.3
    rows[1000, 4] = 1e300


def switch(rows):
    rows[:, 4] = np.arange(len(rows)) // 50 % 2


def step(at, size):
    def spoil(rows):
        rows[at:, 0] += size

    return spoil


SPOILERS = {
    "a glitch in the first row": glitch(0),
    "a glitch while it is young": glitch(40),
    "a glitch": glitch(2900),
    "infinities": infinities,
    "a collinear column": collinear,
    "a constant with a glitch": constant_with_a_glitch,
    "a switch": switch,
    "a step while it is young": step(100, 1e4),
    "a step": step(1000, 5),
    "a huge step": step(1000, 1e12),
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_it_is_not_blinded_by(spoiler, rng):
    rows = correlated(rng, 3100)
    rows[3000:, 0] += 3
    SPOILERS[spoiler](rows)
    scores = scored(rows)
    assert (scores.alarm | scores.incident)[2300:3000].mean() < 0.03
    assert scores.incident[3040:].mean() > 0.9
    assert opened(scores)[-1].blame[0].feature == 0


def test_a_lasting_step_is_accepted_unless_there_is_a_baseline(rng):
    rows = correlated(rng, 4000)
    rows[1500:, 0] += 5
    learning, fixed = scored(rows), scored(rows, baseline=1000)
    assert [event.reason for event in learning.events] == [None, "accepted"]
    assert not learning.incident[2500:].any()
    assert [event.type for event in fixed.events] == ["incident_opened"]
    assert fixed.incident[1520:].all()


def test_a_baseline_shows_a_drift_that_is_too_slow_otherwise(rng):
    rows = anomalies.autocorrelated(rng, 12_000)
    rows[2000:, 3] += np.arange(10_000) / 2500
    assert not opened(scored(rows))
    assert opened(scored(rows, baseline=2000))[-1].blame[0].feature == 3


@pytest.mark.parametrize(
    ("value", "kind", "since"), [(np.nan, "sensor_silent", 1000), (0.25, "sensor_stuck", 1000)]
)
def test_a_sensor_that_fails_is_reported_once_and_so_is_its_recovery(value, kind, since, rng):
    rows = correlated(rng, 1500)
    rows[1000:1200, 2] = value
    events = [event for event in scored(rows).events if event.feature is not None]
    assert [(event.type, event.feature, event.since) for event in events] == [
        (kind, 2, since),
        ("sensor_recovered", 2, since),
    ]
    assert events[0].row <= 1020
    assert events[1].row == 1200


def test_a_sensor_is_judged_by_its_own_habits(rng):
    rows = correlated(rng, 6000)
    rows[:, 0] = 7.3
    rows[:, 1] = rows[::60, 1].repeat(60)
    rows[np.arange(6000) % 60 > 0, 2] = np.nan
    rows[:, 3] = np.nan
    assert all(event.feature is None for event in scored(rows).events)
    rows[5000:, 1], rows[5000:, 2] = 0.5, np.nan
    found = {(event.type, event.feature) for event in scored(rows).events if event.feature}
    assert found == {("sensor_stuck", 1), ("sensor_silent", 2)}
