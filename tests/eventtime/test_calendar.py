"""Where intervals start, held against `zoneinfo`'s own reading of the clock."""

from datetime import date, datetime, time, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from covstream.eventtime.calendar import DAY, HOUR, Calendar, number_at, start_of
from covstream.settings import load_settings, milliseconds

# Clocks that change at 02:00, at midnight, by half an hour and not at all; and a day left out.
ZONES = [
    "America/New_York",
    "America/Havana",
    "Australia/Lord_Howe",
    "Asia/Kolkata",
    "Pacific/Apia",
]


def calendar_of(length, **settings):
    return Calendar.of(load_settings(**settings), milliseconds(length))


def at(text):
    return int(datetime.fromisoformat(text).timestamp() * 1000)


def starts_between(calendar, first, last):
    return np.unique(calendar.floor(np.arange(at(first), at(last), 60_000)))


@pytest.mark.parametrize("length", ["100ms", "7s", "1h", "5h", "1d", "7d"])
def test_by_default_intervals_are_counted_from_the_epoch(length):
    calendar, times = calendar_of(length), np.random.default_rng(0).integers(-(2**45), 2**45, 100)
    np.testing.assert_array_equal(calendar.numbers(times), times // calendar.length)
    np.testing.assert_array_equal(calendar.floor(times), times - times % calendar.length)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("day_start", ["00:00", "01:30", "17:00"])
def test_a_day_starts_when_the_local_clock_first_shows_its_start(zone, day_start):
    days = [date(2011, 1, 1) + timedelta(i) for i in range(400)]
    local = [datetime.combine(day, time.fromisoformat(day_start), ZoneInfo(zone)) for day in days]
    shown = [t for t in local if datetime.fromtimestamp(t.timestamp(), t.tzinfo) == t]
    starts = np.array([int(t.timestamp()) * 1000 for t in shown])
    calendar = calendar_of("1d", time_zone=zone, day_start=day_start)
    np.testing.assert_array_equal(calendar.floor(starts), starts)
    assert calendar.numbers(starts).tolist() == [(t.date() - date(1970, 1, 1)).days for t in shown]


def test_a_day_whose_start_is_skipped_begins_as_the_clocks_change():
    calendar = calendar_of("1d", time_zone="America/New_York", day_start="02:30")
    assert calendar.floor(at("2024-03-10T12:00-04:00")) == at("2024-03-10T03:00-04:00")


def test_a_week_starts_on_its_day_at_the_start_of_the_day():
    calendar = calendar_of(
        "7d", time_zone="America/New_York", day_start="17:00", week_start="sunday"
    )
    assert starts_between(calendar, "2024-03-04T00:00Z", "2024-03-18T00:00Z").tolist() == [
        at("2024-03-03T17:00-05:00"),
        at("2024-03-10T17:00-04:00"),
        at("2024-03-17T17:00-04:00"),
    ]


@pytest.mark.parametrize("length", ["1m", "15m", "1h"])
def test_short_intervals_keep_their_length_as_the_clocks_change(length):
    calendar = calendar_of(length, time_zone="Europe/Berlin")
    for day in "2024-03-31", "2024-10-27":
        starts = starts_between(calendar, f"{day}T00:00Z", f"{day}T06:00Z")
        assert set(np.diff(starts)) == {calendar.length}


def test_hours_and_shifts_go_by_the_local_clock():
    hours = calendar_of("1h", time_zone="Asia/Kolkata")
    assert hours.floor(at("2024-01-01T09:15+05:30")) == at("2024-01-01T09:00+05:30")
    shifts = calendar_of("8h", time_zone="Europe/Berlin", day_start="06:00")
    starts = starts_between(shifts, "2024-10-26T14:00+02:00", "2024-10-27T15:00+01:00")
    assert (starts[0], *np.diff(starts) / HOUR) == (at("2024-10-26T14:00+02:00"), 8, 9, 8)


@pytest.mark.parametrize("zone", ZONES)
@pytest.mark.parametrize("length", ["7m", "1h", "90m", "1d", "7d"])
def test_every_time_lies_in_its_interval_in_kernels_too(zone, length):
    calendar, rng = calendar_of(length, time_zone=zone, day_start="01:30"), np.random.default_rng(1)
    near = rng.choice(np.append(calendar.changes[1:], 0), 100)
    times = np.concatenate([near - 1, near, near + rng.integers(-DAY, DAY, 100)])
    numbers = calendar.numbers(times)
    starts = calendar.starts(numbers)
    assert ((starts <= times) & (times < calendar.starts(numbers + 1))).all()
    assert [number_at(calendar, time) for time in times] == numbers.tolist()
    assert [start_of(calendar, number) for number in numbers] == starts.tolist()
