"""Times that only the other rows of a file can settle."""

import io

import numpy as np
import pandas as pd
import pytest

ZONE = "America/New_York"
AUTUMN = pd.date_range("2024-11-03 03:00", "2024-11-03 09:00", freq="15min", tz="UTC")


def ms(times):
    return times.as_unit("ms").asi8.tolist()


def local_readings(times):
    walls = times.tz_convert(ZONE).tz_localize(None)
    return pd.DataFrame({"t": walls.repeat(2), "s": ["a", "b"] * len(times), "value": 1.5})


@pytest.mark.parametrize("step", [1, -1], ids=["oldest first", "newest first"])
@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_both_passes_of_a_repeated_hour_are_kept(read, form, step):
    getattr(local_readings(AUTUMN[::step]), form)(file := io.BytesIO(), index=False)
    settings = {"time_zone": ZONE, "sample": "15m"}
    found = read(file.getvalue(), settings=settings, series_column="s", time_column="t")
    assert (found.times, found.notes) == (ms(AUTUMN[::step].repeat(2)), "")


@pytest.mark.parametrize(("days", "warns"), [(0, True), (3, False)])
def test_with_no_zone_only_an_hour_that_some_clocks_repeat_is_warned_of(read, days, warns):
    frame = local_readings(AUTUMN)
    content = frame.assign(t=frame.t + pd.Timedelta(days=days)).to_csv(index=False)
    found = read(content, settings={"sample": "15m"}, series_column="s", time_column="t")
    assert ("give --time-zone" in found.notes) == warns


@pytest.mark.parametrize("form", ["to_csv", "to_parquet"])
def test_daily_bars_at_local_midnight_go_by_their_dates(read, form):
    days = pd.date_range("2024-03-29", periods=4)
    frame = pd.DataFrame({"t": days.tz_localize("Europe/Berlin"), "a": 1.5})
    getattr(frame, form)(file := io.BytesIO(), index=False)
    assert read(file.getvalue(), settings={"sample": "1d"}, time_column="t").times == ms(days)
    hourly = read(file.getvalue(), settings={"sample": "1h"}, time_column="t")
    assert hourly.times == ms(pd.DatetimeIndex(frame.t))


def test_readings_of_one_time_are_found_however_far_apart_they_lie(read):
    times = 1_700_000_000 + np.tile(np.arange(6000), 2)
    sites = np.repeat([1, 2], 6000)
    frame = pd.DataFrame({"t": times, "unit": "m", "site": sites, "s": "a", "value": sites / 4})
    options = {"settings": {"sample": "1s"}, "series_column": "s", "time_column": "t"}
    assert "differ in site" in read(frame.to_csv(index=False), **options).remarks
    assert read(frame.to_csv(index=False), key_column="site", **options).remarks == ""


def test_a_date_and_an_hour_in_ten_digits_get_the_pattern_that_reads_them(read):
    hours = pd.date_range("2024-01-31 22:00", periods=4, freq="h")
    content = pd.DataFrame({"t": hours.strftime("%Y%m%d%H"), "a": 1.5}).to_csv(index=False)
    assert "--time-format %Y%m%d%H" in read(content, time_column="t").notes
    found = read(content, settings={"time_format": "%Y%m%d%H"}, time_column="t")
    assert (found.times, found.notes) == (ms(hours), "features: a")
