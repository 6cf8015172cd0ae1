from datetime import UTC, datetime

import numpy as np
import pytest

from covstream.decode.times.parser import Times


def read(*cells, order=None):
    dates = Times(date_order=order)
    dates.learn(cells)
    return [datetime.fromtimestamp(dates.read(cell) / 1000, UTC).isoformat()[:19] for cell in cells]


@pytest.mark.parametrize(
    "cell",
    [
        "2013-01-31 18:05",
        "2013-01-31 18:05:00 UTC",
        "2013-1-31 13:05:00 -0500",
        "2013/01/31 18:05",
        "31.01.2013 18:05:00",
        "31. 1. 2013 18.05",
        "31/01/2013, 18:05",
        "1/31/2013 6:05 PM",
        "1/31/13 6:05:00\u202fp.m.",
        "31-Jan-13 18:05",
        "31 January 2013 18:05",
        "Jan 31st, 2013 at 6:05pm",
        "Thu, 31 Jan 2013 19:05:00 GMT+01:00",
        "20130131180500",
        "1359655500",
    ],
)
def test_usual_spellings(cell):
    assert read(cell) == ["2013-01-31T18:05:00"]


def test_twelve_is_midnight_or_noon():
    times = read("1/31/2013 12:30 AM", "1/31/2013 12:30 PM")
    assert times == ["2013-01-31T00:30:00", "2013-01-31T12:30:00"]


def test_the_order_comes_from_other_cells_or_the_flag():
    assert read("01/02/2013", "13/02/2013")[0].startswith("2013-02-01")
    assert read("01/02/2013", "01/13/2013")[0].startswith("2013-01-02")
    assert read("01/02/03", order="ymd")[0].startswith("2001-02-03")
    assert read("2013/02/01", "Jan 2, 2013", order="dmy")[1].startswith("2013-01-02")


@pytest.mark.parametrize(
    ("cells", "problem"),
    [
        (["01/01/2013", "01/02/2013"], "may be 2013-01-02 or 2013-02-01; give --date-order"),
        (["24-01-15"], "may be 2015-01-24 or 2024-01-15"),
        (["13/02/2013", "02/13/2013"], "does not fit this file's date order, dmy"),
        (["31/01/2013 18:05 EST"], "is not a time"),
        (["31/01/2013 25:05"], "is not a time"),
        (["2013-02-30"], "is not a time"),
        (["18:05"], "is not a time"),
    ],
)
def test_doubt_is_refused(cells, problem):
    with pytest.raises(ValueError, match=problem):
        read(*cells)


@pytest.mark.parametrize(
    ("cell", "iso"),
    [
        ("2024-03-01 24:00", "2024-03-02T00:00Z"),
        ("2024-02-29T24:00:00+01:00", "2024-02-29T23:00Z"),
        ("31.12.2024 24:00", "2025-01-01T00:00Z"),
        ("2024-03-01 24", "2024-03-02T00:00Z"),
        ("20240301 2400", "2024-03-02T00:00Z"),
        ("20240301 930", "2024-03-01T09:30Z"),
        ("2024-03-01 9", "2024-03-01T09:00Z"),
        ("2024 3", "2024-03-01T00:00Z"),
        ("2024 3 1", "2024-03-01T00:00Z"),
        ("2024 3 1 9 0", "2024-03-01T09:00Z"),
        ("2024 03 01 9 10 5.25", "2024-03-01T09:10:05.25Z"),
        ("2024 3 1 09:10", "2024-03-01T09:10Z"),
        ("2024 Mar 1 24", "2024-03-02T00:00Z"),
        ("31 3 2024 9", "2024-03-31T09:00Z"),
        ("2024-03-01 00:00 - 2024-03-01 01:00", "2024-03-01T00:00Z"),
        ("13.03.2024 23:00 \u2013 00:00", "2024-03-13T23:00Z"),
        ("2024-03-01 to 2024-03-07", "2024-03-01T00:00Z"),
        ("2024-03-01T09:00/2024-03-01T10:00+01:00", "2024-03-01T08:00Z"),
        ("2024-03-01T09:00Z/PT1H", "2024-03-01T09:00Z"),
    ],
)
def test_hour_24_times_in_parts_and_ranges(cell, iso):
    assert Times().read(cell) == Times().read(iso)


@pytest.mark.parametrize(
    "cell", ["2024-03-01 25:00", "2024-03-01 - 09:00", "2024 13 1 9", "9 - 10"]
)
def test_what_only_looks_like_one_of_those_is_refused(cell):
    with pytest.raises(ValueError, match="is not a time"):
        Times().read(cell)


def test_a_pattern_takes_hour_24_and_ranges_too():
    times = Times("%Y%j %H")
    assert times.read("2024060 24") == times.read("2024061 00 - 2024061 01") == 1_709_251_200_000


def test_six_digits_are_a_month_only_where_the_whole_column_agrees():
    months = Times().read_numbers(np.array([202401, 202312]))
    assert months.tolist() == [Times().read("2024-01"), Times().read("2023-12")]
    assert Times().read_numbers(np.array([202401, 202460])).tolist() == [202401000, 202460000]
