"""Days, weeks and nights: sampling by a calendar, MAX_GAP, and the warnings that advise them."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.cli.main import main
from covstream.decode.decoder import Decoder
from covstream.eventtime.calendar import DAY, HOUR
from covstream.pipeline.offline import Pipeline
from covstream.records.messages import Batch
from covstream.settings import load_settings
from tests.support.needs import shared_data
from tests.support.readings import LONG_FORM, START, Reading, assert_matches, batch_of, rows_of

MINUTE = 60_000
NEW_YORK = "America/New_York"
TICKS = "--series-column SYMBOL --value-column PRICE --time-column DT"


def snapshot_of(readings, features="a,b", **settings):
    settings = load_settings(features=features, **LONG_FORM, **settings)
    pipeline = Pipeline(settings)
    pipeline.feed_decoded(Decoder(settings).decode(batch_of(sorted(readings)), 2 * START))
    pipeline.close()
    return json.loads(*pipeline.snapshots())


def ms(time):
    return pd.Timestamp(time).value // 10**6


def readings_of(frame):
    stacked = frame.stack().dropna()
    return [Reading(ms(time), series, value) for (time, series), value in stacked.items()]


def advice(caplog):
    return [r.message for r in caplog.records if r.name == "covstream.notices"]


@pytest.fixture(scope="module")
def hourly():
    """From before the day of 23 hours until after that of 25."""
    times = pd.date_range("2024-03-01", "2024-11-10", freq="h", tz=NEW_YORK)
    steps = np.random.default_rng(0).normal(size=(len(times), 2))
    return pd.DataFrame(steps.cumsum(axis=0), times, ["a", "b"])


@pytest.mark.parametrize(
    ("period", "hours", "settings"),
    [
        ("D", 0, {"sample": "1d", "fill": "1d", "max_gap": "1d"}),
        ("D", 17, {"sample": "1d", "day_start": "17:00"}),
        ("W-SUN", 0, {"sample": "7d", "week_start": "monday"}),
        ("W-SAT", 17, {"sample": "7d", "week_start": "sunday", "day_start": "17:00"}),
    ],
)
def test_days_and_weeks_are_those_of_the_local_clock(hourly, period, hours, settings):
    offset = pd.Timedelta(hours=hours)
    periods = (hourly.index.tz_localize(None) - offset).to_period(period)
    rows = hourly.groupby(periods).last().diff()
    rows.index = [ms(start) for start in (rows.index.start_time + offset).tz_localize(NEW_YORK)]
    snapshot = snapshot_of(readings_of(hourly), time_zone=NEW_YORK, change="diff", **settings)
    assert_matches(snapshot, rows)


@pytest.mark.parametrize("sample", [None, "1h"])
@pytest.mark.parametrize(("day", "hours"), [("2024-03-10", 23), ("2024-11-03", 25)])
def test_a_forecasts_day_is_that_of_the_local_clock(hourly, day, hours, sample):
    start = pd.Timestamp(day, tz=NEW_YORK)
    rows = hourly[start - pd.Timedelta("48h") : start + pd.Timedelta("2h")]
    settings = load_settings(features="a,b", sample=sample, forecast="1d", time_zone=NEW_YORK)
    values = [row.to_json().encode() for _, row in rows.iterrows()]
    times = np.array([ms(time) for time in rows.index])
    pipeline = Pipeline(settings)
    assert not pipeline.feed(Batch([b"k"] * len(rows), values, times, [None] * len(rows)))
    pipeline.close()
    forecast = json.loads(*pipeline.snapshots())["forecast"]
    assert (forecast["start"], forecast["end"]) == (ms(start), ms(start) + hours * HOUR)


def test_the_hour_that_repeats_makes_two_rows(hourly):
    day = hourly.loc["2024-11-03"]
    assert snapshot_of(readings_of(day), time_zone=NEW_YORK, sample="1h")["n"] == len(day) == 25


def test_bars_at_local_midnight_meet_in_the_easternmost_zone_as_a_warning_says(caplog):
    bars = {"a": ("+01:00", [100, 101, 103, 106, 110]), "b": ("-04:00", [500, 510, 540, 560, 600])}
    readings = [
        Reading(ms(f"2024-06-{10 + day}T00:00{offset}"), series, close)
        for series, (offset, closes) in bars.items()
        for day, close in enumerate(closes)
    ]
    right = snapshot_of(readings, sample="1d", change="diff", time_zone="Europe/London")
    assert (right["n"], right["correlation"][0][1], advice(caplog)) == (4, pytest.approx(0.8), [])
    snapshot_of(readings, sample="1d", change="diff")
    (warning,) = advice(caplog)
    assert "23:00 (a) and at 04:00 (b)" in warning
    assert "COVSTREAM_TIME_ZONE" in warning


@pytest.mark.parametrize(
    ("zone", "hour", "warnings"), [("Asia/Tokyo", 0, 1), ("Europe/London", 16, 0)]
)
def test_a_working_week_that_is_a_day_early_shows_the_wrong_zone(caplog, zone, hour, warnings):
    """Midnight in Tokyo is 15:00 in UTC, only 11 hours from New York's."""
    days = pd.bdate_range("2024-06-10", periods=12) + pd.Timedelta(hours=hour)
    zones = {"a": zone, "b": NEW_YORK}
    readings = [Reading(ms(t), s, 1.0) for s, z in zones.items() for t in days.tz_localize(z)]
    snapshot_of(readings, sample="1d", change="diff")
    assert ["COVSTREAM_TIME_ZONE" in warning for warning in advice(caplog)] == [True] * warnings


def test_a_series_that_takes_the_others_mondays_is_named(caplog):
    prices = pd.DataFrame(1.0, pd.date_range("2024-03-06", periods=21), ["a", "b", "coin"])
    prices.loc[prices.index.day_of_week >= 5, ["a", "b"]] = np.nan
    snapshot_of(readings_of(prices), "a,b", sample="1d", change="diff")
    assert not advice(caplog)
    snapshot_of(readings_of(prices), "a,b,coin", sample="1d", change="diff")
    (warning,) = advice(caplog)
    assert "readings of coin but not of a, b" in warning


@pytest.fixture(scope="module")
def sessions():
    """Minute prices that correlate by 0.8. Twice they open 8% up and 5% down after a night."""
    returns = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 781) / 2000
    returns[[390, 780]] = np.log([1.08, 0.95])
    day, minute = np.divmod(np.arange(len(returns)), 390)
    times = pd.to_datetime(START + day * DAY + minute * MINUTE, unit="ms")
    return pd.DataFrame(100 * np.exp(returns.cumsum(axis=0)), times, ["a", "b"])


def test_with_max_gap_a_night_is_no_return_and_ages_the_half_life_by_one_interval(sessions, caplog):
    settings = {"sample": "1m", "change": "log-return", "half_life": "30m", "max_gap": "1h"}
    after = sessions[-1:].shift(freq="min") * 1.0001
    prices = pd.concat([sessions, after])
    returns = np.log(prices).diff().mask(prices.index.to_series().diff() > "1h", axis=0)
    expected = returns.ewm(halflife=30).corr().iloc[-1]["a"]
    snapshot = snapshot_of(readings_of(prices), **settings)
    assert_matches(snapshot, returns.set_axis([ms(time) for time in returns.index]))
    assert snapshot["decayed"]["correlation"][0][1] == pytest.approx(expected, rel=1e-9)
    assert expected == pytest.approx(0.8, abs=0.06)
    assert snapshot["decayed"]["effective_n"] == pytest.approx(86, abs=1)
    assert not advice(caplog)


def test_without_max_gap_the_night_takes_over_and_one_warning_says_so(sessions, caplog):
    prices = pd.concat([sessions, sessions[-1:].shift(freq="min")])
    snapshot = snapshot_of(readings_of(prices), sample="1m", change="log-return", half_life="30m")
    assert snapshot["decayed"]["correlation"][0][1] < -0.99
    (warning,) = advice(caplog)
    assert "COVSTREAM_MAX_GAP" in warning


def test_no_fill_carries_a_value_across_a_gap_to_be_compared():
    minutes = {"a": [0, 1, 100, 101, 102], "b": [0, 1, 101, 102]}
    readings = [Reading(START + m * MINUTE, s, m**2) for s, own in minutes.items() for m in own]
    snapshot = snapshot_of(readings, sample="1m", change="diff", fill=3 * HOUR, max_gap="5m")
    assert (snapshot["n"], snapshot["mean"]) == (2, [(1 + 203) / 2] * 2)
    assert snapshot["sampling"]["filled"] == {"a": 0, "b": 0}


def test_a_gap_of_just_max_gap_is_still_a_change():
    readings = [Reading(START + m * MINUTE, s, m**2) for m in (0, 5, 11, 12) for s in "ab"]
    snapshot = snapshot_of(readings, sample="1m", change="diff", max_gap="5m")
    assert_matches(snapshot, rows_of(readings, sample=MINUTE, change="diff").replace(96, np.nan))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        (
            "ticks.csv.gz",
            f"{TICKS} --sample 1s",
        ),
        ("euro-rates.csv.gz", "--time-column Date --sample 1d --features USD,CNY,CYP,ILS"),
        ("weather.csv", "--key-column origin --time-column time_hour --sample 1h"),
        ("weather.csv", "--key-column origin --time-column time_hour --sample 1d"),
    ],
)
def test_clean_data_gets_no_advice(name, flags, capsys):
    assert main(["compute", str(shared_data(name)), "--change", "diff", *flags.split()]) == 0
    out, err = capsys.readouterr()
    assert '"sampling"' in out
    assert not [word for word in ("MAX_GAP", "TIME_ZONE", "weekends") if word in err]
