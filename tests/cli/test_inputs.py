"""Small files in the shapes that loggers, spreadsheets and downloads have, through `compute`."""

import json

import numpy as np
import pytest

from covstream.cli.main import main
from tests.support.needs import ROOT

INPUTS = ROOT / "tests" / "files" / "inputs"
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
        ("months.csv --every 1w", "takes a duration"),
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
