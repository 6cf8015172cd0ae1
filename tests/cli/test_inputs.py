"""Small files in the shapes that loggers, spreadsheets and downloads have, through `compute`."""

import json
import re

import numpy as np
import pytest

from covstream.cli.main import main
from tests.support.needs import ROOT, shared_data

INPUTS = ROOT / "tests" / "files" / "inputs"
LONG = "--series-column sensor --time-column time --sample 1m"
QUALITY = "bad_quality.csv --series-column tag --time-column time --sample 1m"
TICKS = "--series-column s --value-column p --time-column t --sample 1s"
EACH = "one_file_each_AAA.csv one_file_each_BBB.csv --time-column date --sample 1d"
OVERNIGHT = "overnight_gap.csv --time-column time --sample 1m --fill 5m --change diff"
WEEKEND = "weekend_series.csv --time-column date --sample 1d --change diff"
STANDARD = [[5 / 3, 40 / 3], [40 / 3, 500 / 3]]


@pytest.fixture
def compute(capsys, monkeypatch):
    monkeypatch.chdir(INPUTS)

    def compute(line, code=0):
        assert main(["compute", *line.split()]) == code
        out, err = capsys.readouterr()
        return [*map(json.loads, out.splitlines()), err]

    return compute


@pytest.mark.parametrize(
    ("line", "skipped", "told"),
    [
        ("long_form.csv --series-column name --time-column date --sample 1d", 0, "AAA, BBB"),
        (
            "influx_long.csv --series-column _field --time-column _time --sample 1s "
            "--features temp,flow",
            0,
            "8 readings",
        ),
        ("two_closing_rows.csv", 0, "lines 6 to 7 are taken as rows of totals"),
        ("unlabelled_total.csv", 0, "line 6 is taken as a row of totals"),
        ("json_by_column.json", 0, "table of 4 rows"),
        ("json_array_indented.json", 0, "temp, flow"),
        ("upper_names.csv --features a,b", 0, ""),
        ("three_line_header.csv --time-column Date", 0, "features: Close, Volume"),
        ("three_line_header.csv --time-column Price", 0, "lines 2 to 3 are taken as units"),
        ("logger_units.dat --features AirT,RH --time-column TIMESTAMP", 1, "header is on line 2"),
        ("space_aligned.txt --features AIR,SEA --missing MM", 1, "separated by spaces"),
        ("numeric_names.csv", 0, "features: 400, 410"),
        ("sodium_header.csv", 0, "features: Na, K"),
        ("no_header.csv --features x1,x2", 0, "no header"),
        ("no_header.csv --features x1,x2 --time-column x0", 0, "no header"),
        (
            "local_midnight.csv --series-column symbol --value-column close --time-column date "
            "--sample 1d --change diff",
            1,
            "",
        ),
        (
            "clocks_go_back.csv --time-column local_time --sample 1h --time-zone Europe/Berlin",
            0,
            "",
        ),
        (f"two_sites.csv {LONG} --features temp,flow --where site=north", 0, "8 more left out"),
        ("newest_first.csv --time-column time --sample 1m", 0, ""),
        (f"{QUALITY} --features temp,flow --where quality=Good", 1, "left out for --where"),
        (f"{QUALITY} --features temp,flow --where quality!=Bad", 1, "first on line 6"),
        ("logger_mark.csv --missing -7999", 1, ""),
        (f"semicolon_long.csv {LONG} --features temp,flow", 0, ""),
        (f"ticks_with_book.jsonl {TICKS}", 0, "4 more left out for being no row or reading"),
        (f"ticks_with_pongs.jsonl {TICKS}", 0, "4 more left out for being no row or reading"),
        ("candles.json --features /1,/3 --time-column /0", 0, ""),
        (
            "positional.jsonl --rows-field /1 --series-column ../3 --value-column /0 "
            "--time-column /2 --sample 1s",
            0,
            "AAA, BBB",
        ),
        (f"{OVERNIGHT} --max-gap 5m", 2, ""),
        (f"{WEEKEND} --features AAA,BBB", 1, ""),
        ("wide_with_heartbeats.jsonl --features a,b --time-column t", 0, "5 more left out"),
        ("wide_with_heartbeats.jsonl --time-column t", 0, "5 more left out"),
        (EACH, 0, "each is a series"),
        (f"{EACH} --features close", 0, "one_file_each_AAA, one_file_each_BBB"),
        (f"{EACH} --value-column close --stream prices", 0, "each is a series"),
        (f"{EACH} --series-column @file", 0, ""),
        (f"{EACH} --features one_file_each_AAA,one_file_each_BBB", 0, ""),
        ("dollars.csv --features close,volume", 0, ""),
        ("unnamed_index.csv --sample 1d --time-column x0", 0, ""),
        ("unnamed_index.csv --sample 1d --time-column index", 0, ""),
        ("unnamed_index.csv --sample 1d --time-column=", 0, ""),
        ("hour_24.csv --time-column date,hour --sample 1h", 0, ""),
        ("time_in_parts.csv --time-column year,month,day,hour,minute --sample 10m", 0, ""),
        ("time_range.csv --time-column period --sample 1h", 0, ""),
        ("year_month.csv --time-column month --sample 1d", 0, ""),
        ("bank_header.csv", 0, "the header is on line 5"),
    ],
)
def test_it_gives_the_standard_result(compute, line, skipped, told):
    snapshot, err = compute(line)
    assert (snapshot["n"], snapshot["skipped"]) == (4, skipped)
    np.testing.assert_allclose(snapshot["covariance"], STANDARD, rtol=1e-14)
    assert told in err


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("influx_long.csv", "--series-column _field"),
        ("long_form.csv", "--series-column name"),
        ("long_form.csv --key-column name", "--series-column name"),
        ("sentinel.csv", "give --missing -200"),
        ("sentinel_per_column.csv", "give --missing dir=999"),
        ("sentinel_per_column.csv", "give --missing wave=99"),
        ("accent_keys.csv --key-column site", "'León' is spelt in two ways"),
        ("logger_units.dat", "features: RECORD, AirT, RH"),
        ("clocks_go_back.csv --time-column local_time --sample 1h", "2024-10-27T02:00 is repeated"),
        (f"two_sites.csv {LONG}", "share a series and a time but differ in site"),
        (f"{EACH} --stream prices", "differ in @file"),
        (OVERNIGHT, "--max-gap"),
        (WEEKEND, "weekends have readings of COIN"),
        (f"{WEEKEND} --incomplete-rows pairwise", "weekends have readings of COIN"),
        (QUALITY, "quality is Bad for 1 of the lines"),
        ("logger_mark.csv", "give --missing -7999"),
        ("semicolon_long.csv", "features: value (not numeric: 'time', 'sensor')"),
        ("dollars.csv", "features: close, volume, change"),
    ],
)
def test_it_gets_a_hint(compute, line, told):
    assert told in compute(line)[-1]


@pytest.mark.parametrize(
    ("line", "told"),
    [
        ("second_table.csv", "line 9: a second table starts here; give --last-line 7"),
        ("second_table_padded.csv", "line 9: a second table starts here; give --last-line 7"),
        ("long_form.csv --features AAA,BBB", "--series-column name"),
        ("long_form.csv --series-column name --time-column date", "needs --sample"),
        ("long_form.csv --series-column name --sample 1d", "give --time-column"),
        ("months.csv --every 1d", "--every needs each row's time"),
        ("months.csv --half-life 1d", "--half-life needs each row's time"),
        ("unnamed_index.csv --sample 1d", "give --time-column x0"),
        ("dollars.csv --where kind=x", "no column 'kind'"),
        ("dollars.csv --where volume=7", "no row to use; 4 more left out for --where"),
        ("dollars.csv ./dollars.csv", "given twice"),
        ("months.csv --every 1x", "takes a duration"),
    ],
)
def test_it_is_refused_with_the_remedy(compute, line, told):
    assert told in compute(line, code=2)[-1]


@pytest.mark.parametrize(
    ("line", "n", "matrix", "entry"),
    [
        ("second_table.csv --last-line 7", 4, "correlation", 0.6),
        ("second_table_padded.csv --last-line 7", 4, "correlation", 0.6),
        ("months.csv --time-column month", 4, "correlation", 0.6),
        ("spaces_as_thousands.txt", 4, "covariance", 400 / 3),
        ("sentinel.csv --missing -200", 4, "correlation", -0.9833),
        ("sentinel_per_column.csv --missing dir=999 --missing wave=99", 3, "covariance", 64),
    ],
)
def test_it_gives_its_own_result(compute, line, n, matrix, entry):
    snapshot, _ = compute(line)
    assert (snapshot["n"], snapshot[matrix][0][1]) == (n, pytest.approx(entry, abs=5e-5))


def test_a_key_tells_sites_apart(compute):
    *snapshots, err = compute(f"two_sites.csv {LONG} --features temp,flow --key-column site")
    north = next(snapshot for snapshot in snapshots if snapshot["stream"] == "north")
    np.testing.assert_allclose(north["covariance"], STANDARD, rtol=1e-14)
    assert "differ in" not in err


def test_a_series_of_two_columns_can_be_named(compute):
    flags = LONG.replace("sensor", "site,sensor")
    snapshot, _ = compute(rf"two_sites.csv {flags} --features north\,temp,north\,flow")
    np.testing.assert_allclose(snapshot["covariance"], STANDARD, rtol=1e-14)


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("weather.csv", "--key-column origin --time-column time_hour --sample 1h"),
        (
            "ticks.csv.gz",
            "--series-column SYMBOL --value-column PRICE --time-column DT --sample 1s",
        ),
        ("traffic.csv.gz", "--series-column sensor --time-column timestamp --sample 15m"),
        ("euro-rates.csv.gz", "--time-column Date --sample 1d --incomplete-rows pairwise"),
        ("plant.csv.gz", "--key-column run"),
    ],
)
def test_clean_data_gets_no_warning(compute, name, flags):
    err = compute(f"{shared_data(name)} {flags}")[-1]
    assert not re.search("differ in|is repeated|lines that count|lies far|left out", err), err


def test_a_column_that_starts_late_is_kept(compute):
    snapshot, err = compute("late_column.csv")
    assert (snapshot["features"], snapshot["n"]) == (["a", "b", "c"], 500)
    assert "--incomplete-rows pairwise" in err


def test_a_date_and_a_time_are_joined(compute):
    snapshot, _ = compute("date_and_time.csv --time-column Date,Time --window 6h")
    np.testing.assert_allclose(snapshot["covariance"], STANDARD, rtol=1e-14)
    assert snapshot["window"]["n"] == 2


def test_eight_digits_are_a_date(compute):
    assert compute("compact_time.csv --time-column t")[0]["event_time"] == 1727740800000
