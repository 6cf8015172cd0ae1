"""Times that are written with no zone, against pandas."""

from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

from covstream.decode.times.parser import UNREAD, Times
from covstream.decode.times.zones import RepeatedHour
from covstream.kernels.strings import Strings

BERLIN = ZoneInfo("Europe/Berlin")


def written(start, end, step, zone=BERLIN):
    """Instants, and what the zone's clocks show at each."""
    moments = pd.date_range(start, end, freq=step, tz="UTC", unit="ms")
    return moments.asi8, list(moments.tz_convert(zone).strftime("%Y-%m-%d %H:%M:%S"))


def read(cells, zone=BERLIN):
    times, texts = Times(zone=zone, mark_repeats=True), Strings.of([c.encode() for c in cells])
    column = times.read_spans(texts.text, texts.ends - texts.sizes(), texts.ends, bytes.decode)
    assert column.tolist() == [times.read(cell) for cell in cells]
    return column


@pytest.mark.parametrize("name", ["Europe/Berlin", "America/Santiago", "Australia/Lord_Howe"])
@pytest.mark.parametrize("backwards", [False, True])
def test_a_year_of_wall_times_gives_its_instants_back(name, backwards):
    zone, step = ZoneInfo(name), -1 if backwards else 1
    instants, cells = written("2024-01-01", "2025-01-01", "30min", zone)
    settled = RepeatedHour(zone, backwards).settle(read(cells[::step], zone), lambda _: 0)
    assert settled.tolist() == instants[::step].tolist()


@pytest.mark.parametrize("step", ["1h", "15min", "10s"])
def test_each_series_passes_the_repeated_hour_twice_even_one_record_at_a_time(step):
    instants, cells = written("2024-10-26 22:00", "2024-10-27 03:00", step)
    hour = RepeatedHour(BERLIN)
    for instant, time in zip(instants, read(cells), strict=True):
        for series in "ab":
            assert hour.settle(np.array([time]), lambda _, s=series: s) == instant


def test_trades_that_share_a_second_do_not_start_the_second_pass():
    instants, cells = written("2024-10-26 23:59", "2024-10-27 02:01", "20s")
    settled = RepeatedHour(BERLIN).settle(read(cells).repeat(2), lambda _: 0)
    assert settled.tolist() == instants.repeat(2).tolist()


def test_a_live_records_timestamp_decides_whatever_the_order():
    instants, cells = written("2024-10-26 23:00", "2024-10-27 03:00", "10min")
    order = np.random.default_rng(1).permutation(len(cells))
    settled = RepeatedHour(BERLIN).settle(read(cells)[order], lambda _: 0, instants[order] + 900)
    assert settled.tolist() == instants[order].tolist()


@pytest.mark.parametrize("abort_at", [10, 16])
def test_a_backfill_that_is_read_again_gets_the_same_times(abort_at):
    instants, cells = written("2024-10-26 23:00", "2024-10-27 03:00", "10min")
    hour, times, stamps = RepeatedHour(BERLIN), read(cells), 2 * 10**12 + np.arange(len(cells))
    hour.settle(times[:abort_at], lambda _: 0, stamps[:abort_at])
    assert hour.settle(times[7:], lambda _: 0, stamps[7:]).tolist() == instants[7:].tolist()


def test_a_skipped_time_is_refused():
    times = Times(zone=BERLIN)
    with pytest.raises(ValueError, match="the clocks of Europe/Berlin skip"):
        times.read("2024-03-31 02:30")
    assert times.read("2024-03-31 02:00") == times.read("2024-03-31 03:00")
    walls = np.array([Times().read("2024-03-31 02:30"), UNREAD])
    assert times.from_wall(walls).tolist() == [UNREAD] * 2


@pytest.mark.parametrize(
    ("time_format", "cell"),
    [
        (None, "2024-03-01"),
        (None, 20240301),
        (None, [2024, 3, 1]),
        ("days", 19783),
        ("excel", 45352),
        ("%d/%m/%Y", "01/03/2024"),
        (None, "2024-02-29T23:00Z"),
        (None, 1709247600),
    ],
)
def test_the_zone_moves_only_what_has_none(time_format, cell):
    times = Times(time_format, zone=BERLIN)
    assert times.read(cell) == 1_709_247_600_000
    if isinstance(cell, int):
        assert times.read_numbers(np.array([cell])) == 1_709_247_600_000
