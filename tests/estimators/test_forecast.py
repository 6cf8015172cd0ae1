"""FORECAST: what it is made from, when its periods close, and what its bounds guarantee."""

import math

import numpy as np
import pandas as pd
import pytest

from covstream.errors import CovstreamError
from covstream.exchange import summary_record
from covstream.records.messages import Batch
from covstream.settings import load_settings
from covstream.stats import CGL
from covstream.stats.tracking import EVERYTHING, LEAST_RADIUS, STEP
from tests.support.readings import START, Reading, Topic
from tests.support.steps import Steps
from tests.support.weighted import ON, assert_same, forecast_reference, outcomes, period_by_period

PERIOD = 10_000


def draw(periods, rows_each=8, p=3, seed=0):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.integers(0, periods * PERIOD, periods * rows_each))
    return rng.normal(size=(len(times), p)) @ rng.normal(size=(p, p)), times


def test_it_is_the_weighted_mean_of_the_closed_periods_covariances():
    rows, times = draw(12, rows_each=5)
    assert (np.bincount(times // PERIOD) < 4).any()
    snapshots = period_by_period(rows + 1e12, times)
    assert snapshots[0]["forecast"] is None
    forecast = snapshots[-1]["forecast"]
    assert (forecast["start"], forecast["end"]) == (11 * PERIOD, 12 * PERIOD)
    assert (forecast["since"], forecast["bounds"], forecast["record"]) == (times[0], None, None)
    expected = forecast_reference(rows + 1e12, times, PERIOD, forecast["start"])
    sigma = np.sqrt(np.diag(expected))
    np.testing.assert_allclose(forecast["covariance"], expected, rtol=1e-12)
    np.testing.assert_allclose(forecast["correlation"], expected / np.outer(sigma, sigma), 1e-12)


def test_a_forecast_uses_no_row_of_its_own_period():
    rows, times = draw(26, rows_each=30)
    changed = np.where((times // PERIOD == 23)[:, np.newaxis], 1000 * rows[::-1], rows)
    ours, theirs = (
        {s["forecast"]["start"] // PERIOD: s["forecast"] for s in period_by_period(r, times)[1:]}
        for r in (rows, changed)
    )
    assert ours[23]["bounds"]
    assert ours[23] == theirs[23]
    assert theirs[24]["covariance"][0][0] > 1000 * ours[24]["covariance"][0][0]


@pytest.mark.parametrize(("alpha", "scores"), [(0.05, 19), (0.1, 9), (0.3, 3)])
def test_a_radius_starts_as_the_conformal_quantile_of_the_first_scores(alpha, scores):
    rows, times = draw(scores + 2, rows_each=30, p=2)
    forecasts = [s["forecast"] for s in period_by_period(rows, times, alpha=alpha)[1:]]
    assert [bool(f["bounds"]) for f in forecasts] == [False] * scores + [True]
    made = np.array([f["covariance"] for f in forecasts])
    happened = np.array([np.cov(rows[times // PERIOD == k + 1].T) for k in range(scores)])
    spread = np.sqrt(made[:, 0, 0] * made[:, 1, 1] + made[:, 0, 1] ** 2)
    z, seen = (np.arctanh(c[:, 0, 1] / np.sqrt(c[:, 0, 0] * c[:, 1, 1])) for c in (made, happened))
    variance = abs(np.log(happened[:, 0, 0] / made[:-1, 0, 0])).max()
    covariance = (abs(happened - made[:-1])[:, 0, 1] / spread[:-1]).max()
    bounds = forecasts[-1]["bounds"]
    assert bounds["upper"][0][0] == pytest.approx(made[-1, 0, 0] * np.exp(variance))
    assert bounds["lower"][0][1] == pytest.approx(made[-1, 0, 1] - covariance * spread[-1])
    assert bounds["correlation_upper"][0][1] == pytest.approx(
        np.tanh(z[-1] + abs(seen - z[:-1]).max())
    )
    assert forecasts[-1]["record"] == {"periods": 0, "covered": None, "correlation_covered": None}


def arbitrary(seed, periods=120):
    """Stretches of any scale and tail, in which columns may be constant and periods empty."""
    rng, rows, times = np.random.default_rng(seed), [], []
    for period in range(periods):
        if period % 15 == 0:
            mixing = rng.normal(size=(4, 4)) * 10.0 ** rng.integers(-2, 3, 4)
            mixing[:, 2] *= rng.random() < 0.6
            mixing[:, 3], freedom = 0, rng.choice([0.5, 1, 30])
        n = rng.choice([0, 2, 4, 5, 40], p=[0.1, 0.05, 0.25, 0.3, 0.3])
        rows.append(rng.standard_t(freedom, (n, 4)) @ mixing + 7.3)
        times.append(period * PERIOD + np.sort(rng.integers(0, PERIOD, n)))
    return np.vstack(rows), np.concatenate(times)


@pytest.mark.parametrize("seed", range(6))
def test_the_miss_rate_is_alpha_plus_what_the_radius_has_moved(seed):
    alpha, (rows, times) = [0.1, 0.2, 0.3][seed % 3], arbitrary(seed)
    snapshots = period_by_period(rows, times, alpha=alpha)
    covariances, correlations = outcomes(snapshots, pd.DataFrame(rows, times))
    record = snapshots[-1]["forecast"]["record"]
    assert record["periods"] == covariances.judged.any(axis=1).sum() > 50
    assert record["covered"] == pytest.approx(covariances.covered)
    assert record["correlation_covered"] == pytest.approx(correlations.covered)

    first, second = np.triu_indices(4)
    variances = covariances.forecast[:, first == second]
    assert covariances.inside[:, second == 3][covariances.judged[:, second == 3]].all()
    with np.errstate(all="ignore"):
        made, upper = covariances.forecast, covariances.upper
        spreads = np.sqrt(variances[:, first] * variances[:, second] + made**2)
        radii = np.where(first == second, np.log(upper / made), (upper - made) / spreads)
        radii[upper == EVERYTHING] = np.nan
        upper = np.where(correlations.upper < 1 - 1e-8, correlations.upper, np.nan)
        fisher = np.arctanh(upper) - np.arctanh(correlations.forecast)
    exact = 0
    for found, columns in (covariances, radii), (correlations, fisher):
        for judged, inside, own in zip(found.judged.T, found.inside.T, columns.T, strict=True):
            missed, own = ~inside[judged], own[judged]
            if len(shown := np.flatnonzero(np.isfinite(own))) > 1:
                a, b = shown[0], shown[-1]
                rate = alpha + math.log(own[b] / own[a]) / (STEP * (b - a))
                floored = np.nanmin(own) < 1.001 * LEAST_RADIUS
                assert missed[a:b].mean() <= rate + 1e-6
                assert floored or missed[a:b].mean() == pytest.approx(rate, abs=1e-6)
                exact += not floored
    assert exact >= 4


def test_even_infinite_scores_cannot_miss_for_ever():
    rows, times = draw(150, rows_each=20, p=2)
    rows[times >= 20 * PERIOD, 1] = 0
    snapshots = period_by_period(rows, times, alpha=0.2)
    covariances, _ = outcomes(snapshots, pd.DataFrame(rows, times))
    assert covariances.inside[-100:, 2].mean() == pytest.approx(0.8, abs=0.011)


def test_proportional_columns_are_not_missed_by_rounding():
    rows, times = draw(40, rows_each=20)
    rows[:, 1:] = rows[:, :1] * [3.1, -0.7]
    forecast = period_by_period(rows, times)[-1]["forecast"]
    assert forecast["record"]["correlation_covered"] == 1


def test_pairwise_each_entry_is_forecast_and_judged_on_its_own_rows():
    rows, times = draw(50, rows_each=12)
    rows[np.arange(len(rows)), np.random.default_rng(1).integers(0, 3, len(rows))] = np.nan
    snapshots = period_by_period(rows, times, incomplete_rows="pairwise", alpha=0.2)
    forecast = snapshots[-1]["forecast"]
    for k, j in zip(*np.triu_indices(3), strict=True):
        both = ~np.isnan(rows[:, k] + rows[:, j])
        pair = forecast_reference(rows[both][:, [k, j]], times[both], PERIOD, forecast["start"])
        assert forecast["covariance"][k][j] == pytest.approx(pair[0, 1], 1e-12)
        correlation = pair[0, 1] / np.sqrt(pair[0, 0] * pair[1, 1])
        assert forecast["correlation"][k][j] == pytest.approx(correlation, 1e-12)
    covariances, _ = outcomes(snapshots, pd.DataFrame(rows, times))
    assert forecast["record"]["covered"] == pytest.approx(covariances.covered)


def test_periods_close_after_the_grace_and_a_later_row_is_counted_as_late():
    steps = Steps(1, **ON)
    steps.send(b"k", [[1], [2], [3], [0]], np.array([0, 1, 2, PERIOD + 999]))
    steps.send(b"k", [[6]], 3)
    assert steps.snapshot()["forecast"] is None
    steps.send(b"k", [[0]], PERIOD + 1000)
    steps.send(b"k", [[100]], 4)
    assert steps.partition.output.counts["forecast_late_rows"] == 1
    snapshot = steps.snapshot()
    assert (snapshot["n"], snapshot["forecast"]["late"]) == (7, 1)
    assert snapshot["forecast"]["covariance"] == [[pytest.approx(np.var([1, 2, 3, 6], ddof=1))]]


def test_the_metrics_count_what_the_record_does():
    (rows, times), steps = draw(60, rows_each=20), Steps(**ON)
    steps.send(b"k", rows, times)
    counts, record = steps.commit().counts, steps.snapshot()["forecast"]["record"]
    assert counts["forecast_judged_entries"] == 6 * record["periods"] == 6 * 39
    assert counts["forecast_missed_entries"] == round(6 * 39 * (1 - record["covered"])) > 0


def test_a_sites_summary_counts_in_the_period_of_its_event_time():
    (rows, _), steps = draw(1), Steps(**ON)
    value, headers = summary_record(CGL(3).update_many(rows)).values()
    assert not steps.accumulator.add(Batch([b"k"], [value], np.array([9999]), [headers]), steps.now)
    steps.send(b"k", rows[:1], 2 * PERIOD)
    np.testing.assert_allclose(steps.snapshot()["forecast"]["covariance"], np.cov(rows.T), 1e-12)


def test_many_open_periods_in_any_order_and_restarts_change_nothing():
    rows, times = draw(40, rows_each=20)
    expected = period_by_period(rows, times)[-1]["forecast"]
    steps = Steps(**ON | {"grace": "1h"})
    for i, some in enumerate(np.split(np.random.default_rng(2).permutation(len(rows)), 4)):
        steps.send([b"k", b"other"] * len(some), rows[some].repeat(2, 0), times[some].repeat(2))
        if i % 2 == 0:
            steps.checkpoint()
        steps.restart()
    steps.partition.close(None)
    assert_same(steps.snapshot()["forecast"], expected)
    assert steps.snapshot(b"other")["forecast"] == steps.snapshot()["forecast"]


def test_it_can_be_turned_on_later_and_says_since_when():
    (rows, times), steps = draw(8, rows_each=20), Steps()
    early = times < 3 * PERIOD
    steps.send(b"k", rows[early], times[early])
    steps.checkpoint()
    steps.restart(**ON)
    assert (steps.snapshot()["n"], steps.snapshot()["forecast"]) == (early.sum(), None)
    steps.send(b"k", rows[~early], times[~early])
    forecast = steps.snapshot()["forecast"]
    assert (steps.snapshot()["n"], forecast["since"]) == (len(rows), times[~early][0])
    expected = forecast_reference(rows[~early], times[~early], PERIOD, forecast["start"])
    np.testing.assert_allclose(forecast["covariance"], expected, rtol=1e-12)


def unsteady_feed():
    """Over three partitions, some readings late, and with a pause in the middle of a period."""
    rng, readings = np.random.default_rng(5), []
    for i in range(400):
        time = START + 125 * i - (4000 if rng.random() < 0.03 else int(rng.integers(300)))
        sent = START + 125 * i + (60_000 if i > 215 else 0)
        readings.append(Reading(time, "ab"[i % 2], rng.normal(), int(rng.integers(3)), sent))
    return readings


@pytest.mark.parametrize(
    "settings",
    [{"sample": "250ms"}, {"sample": None, "series_field": None, "features": "value"}],
    ids=["sampled", "plain"],
)
def test_a_backlog_gives_the_same_forecast_as_live_input(settings):
    readings = unsteady_feed()
    live, backlog = (Topic(3, forecast="4s", grace="1s", alpha=0.25, **settings) for _ in range(2))
    live.live(readings, every=1000)
    live.finish()
    backlog.produce(readings)
    backlog.now += 600_000
    for partition in 2, 0, 1:
        backlog.read(partition)
        backlog.checkpoint()
        backlog.restart()
    backlog.finish()
    forecast = live.snapshot()["forecast"]
    assert forecast["record"]["periods"] >= 8
    assert forecast["start"] > max(reading.time for reading in readings)
    assert bool(forecast["late"]) == (settings["sample"] is None)
    assert_same(backlog.snapshot()["forecast"], forecast)


def test_a_sampled_period_that_silence_closed_still_takes_the_rows_that_follow():
    topic, values = Topic(features="a", forecast="10s"), [1, 4, 2, 8, 5, 7]
    for some in range(4), range(4, 6):
        topic.produce([Reading(START + 1000 * i, "a", values[i], 0, topic.now) for i in some])
        topic.finish()
        forecast = topic.snapshot()["forecast"]
        assert forecast["start"] == START + PERIOD
        assert forecast["covariance"] == [[pytest.approx(np.var(values[: some.stop], ddof=1))]]


def test_a_period_too_short_for_its_sampled_rows_is_refused():
    with pytest.raises(CovstreamError, match="FORECAST must be at least 4 times COVSTREAM_SAMPLE"):
        load_settings(forecast="1d", sample="1d")
