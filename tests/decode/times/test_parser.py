import math
import random

import numpy as np
import pytest

from covstream.decode.times.parser import EARLIEST_MS, LATEST_MS, UNREAD, Times, iso_time
from covstream.errors import CovstreamError

parse_time = Times().read
MS = 1_357_020_000_123


@pytest.mark.parametrize(
    "value",
    [
        "2013-01-01T06:00:00.123Z",
        "2013-01-01t06:00:00.123999999z",
        "2013-01-01 01:00:00,123-05:00",
        "2013-01-01T06:00:00.123",
        "20130101T070000.123+0100",
        1357020000.123,
        "1357020000.123",
        MS,
        float(MS),
        f" {MS} ",
        MS * 1000 + 999,
        MS * 10**6 + 999_999,
        str(MS * 10**6 + 999_999),
    ],
)
def test_every_spelling_gives_the_same_millisecond(value):
    assert parse_time(value) == MS


def test_eight_digits_of_text_are_a_date_and_times_may_precede_1970():
    assert parse_time("20130101") == parse_time("2013-01-01")
    assert parse_time("1969-12-31T23:59:59Z") == parse_time(-1) == -1000


@pytest.mark.parametrize(
    "value",
    ["", "01/02/2013", "2013-02-30", "0001-01-01T00:00+01:00", True, None, [1], math.nan, 10**21],
)
def test_anything_else_is_refused(value):
    with pytest.raises(ValueError):  # noqa: PT011
        parse_time(value)


@pytest.mark.parametrize(
    ("time_format", "cell"),
    [
        (None, 20130101060000123),
        (None, "Tue Jan  1 06:00:00.123 UTC 2013"),
        (None, "2013-01-01 07:00:00.123 +0100 CET"),
        (None, "2013-01-01 01:00:00.123 America/New_York"),
        (None, "2013-01-01T07:00:00.123[Europe/Paris]"),
        (None, [2013, 1, 1, 6, 0, 0, 123_000_000]),
        (None, {"$date": {"$numberLong": str(MS)}}),
        ("dmy", "01/01/13 06:00:00.123"),
        ("excel", 41275.25 + 0.123 / 86400 + 1e-10),
        ("ticks", 634_926_168_001_230_000),
        ("filetime", "130014936001230000"),
        ("%Y%j %H%M%S.%f", "2013001 060000.123"),
        ("%d.%m.%Y", "2013-01-01T06:00:00.123+00:00"),
    ],
)
def test_zones_formats_and_other_clocks(time_format, cell):
    assert Times(time_format).read(cell) == MS


@pytest.mark.parametrize("cell", ["2013-Q3", "2013q3", "2013 Q3", "Q3 2013"])
def test_a_quarter_is_its_first_day(cell):
    assert parse_time(cell) == parse_time("2013-07-01")


@pytest.mark.parametrize("cell", ["2013-06", "2013M06", "6/2013", "Jun 2013", "2013 June"])
def test_a_month_is_its_first_day(cell):
    assert parse_time(cell) == parse_time("2013-06-01")


def test_a_point_between_hours_and_minutes_is_no_fraction():
    assert parse_time("2013-01-31 18.05") == parse_time("2013-01-31T18:05")


@pytest.mark.parametrize(
    ("time_format", "cell", "remedy"),
    [
        (None, "2013-01-01 06:00 CST", "write an offset"),
        (None, "2013-10-27 02:30 Europe/Paris", "repeat or skip"),
        (None, "2013-01-01 06:00 Europe/Nowhere", "no known zone"),
        (None, 20130231, "set COVSTREAM_TIME_FORMAT to its unit"),
        ("%Y-%d-%m", "2013-01-13", "does not fit COVSTREAM_TIME_FORMAT"),
        ("%Y.%m", 2013.10, "does not fit"),
    ],
)
def test_a_refusal_has_a_remedy(time_format, cell, remedy):
    with pytest.raises(ValueError, match=remedy):
        Times(time_format).read(cell)


@pytest.mark.parametrize("time_format", ["yyyy-MM-dd", "%H:%M", "%Y %Y", "%Q", "seconds"])
def test_a_format_that_cannot_work_is_refused_at_once(time_format):
    with pytest.raises(CovstreamError, match="COVSTREAM_TIME_FORMAT takes"):
        Times(time_format)


def column(times, cells):
    ends = np.cumsum([0, *map(len, cells)])
    return times.read_texts(np.frombuffer("".join(cells).encode(), np.uint8), ends[:-1], ends[1:])


def one_by_one(times, cells):
    def read(cell):
        try:
            return times.read(cell)
        except ValueError:
            return UNREAD

    return list(map(read, cells))


@pytest.mark.parametrize("time_format", [None, "s", "us", "days"])
def test_a_column_of_mutated_text_is_read_as_its_cells_are(time_format):
    rng, cells = random.Random(1), []
    for ms in (rng.randint(EARLIEST_MS, LATEST_MS) for _ in range(5000)):
        stamp = iso_time(ms)[: rng.choice([10, 16, 19, 21, 23])]
        iso = stamp + rng.choice(["", "Z", "+01:00", "-0530", "+23"])
        seconds = f"{rng.randint(10**9, 5 * 10**9)}.{rng.choice([998, 999])}99{rng.randrange(99)}"
        cell = rng.choice([iso, iso, seconds, str(rng.randrange(10 ** rng.randint(1, 20)))])
        at = rng.randrange(2 * len(cell))
        cells.append(cell[:at] + rng.choice('0123699-+:.TZ "') * (at < len(cell)) + cell[at + 1 :])
    times = Times(time_format, "ymd")
    assert column(times, cells).tolist() == one_by_one(times, cells)
    assert 1000 < (column(times, cells) != UNREAD).sum() < 5000


@pytest.mark.parametrize("time_format", [None, "ms", "excel", "ticks"])
@pytest.mark.parametrize("kind", [int, float])
def test_a_column_of_numbers_is_read_as_its_cells_are(time_format, kind):
    rng, times = np.random.default_rng(1), Times(time_format)
    for size in 10.0 ** np.arange(0.25, 18.8, 0.125):
        for spread in 0.01, 1.5:
            numbers = (size * (1 - spread * rng.random(20))).astype(kind)
            assert times.read_numbers(numbers).tolist() == one_by_one(times, numbers.tolist())


def test_a_column_settles_what_one_cell_leaves_in_doubt():
    assert column(Times(), ["01/02/2013", "13/02/2013"])[0] == parse_time("2013-02-01")
    nanoseconds = np.array([638 * 10**15, 700 * 10**15])
    assert Times().read_numbers(nanoseconds).tolist() == [638 * 10**9, 700 * 10**9]
    assert Times().read_numbers(nanoseconds[:1]).tolist() == [UNREAD]
