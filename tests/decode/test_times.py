import math

import pytest

from covstream.decode.times import Times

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
