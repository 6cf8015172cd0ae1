import json
import os
import subprocess

import numpy as np
import pytest

from covstream.cli.main import main
from tests.support.application import COVSTREAM
from tests.support.needs import shared_data

TABLE = (
    "site,when,a,b\n007,1969-07-20,1,2\n007,1969-07-21,2,5\n007,1969-07-19,6,3\n7,2013-01-01,1,\n"
)


@pytest.fixture
def compute(capsys):
    def compute(*arguments):
        assert main(["compute", *map(str, arguments)]) == 0
        out, err = capsys.readouterr()
        return {s["stream"]: s for s in map(json.loads, out.splitlines())}, err

    return compute


@pytest.fixture
def table(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text(TABLE)
    return path


def test_weather_gives_the_published_figures(compute):
    flags = "--key-column origin --time-column time_hour --features temp,dewp,humid,pressure"
    snapshots, err = compute(shared_data("weather.csv"), *flags.split())
    assert {
        name: (s["n"], s["skipped"], s["covariance"][0][1]) for name, s in snapshots.items()
    } == {
        "EWR": (7768, 935, pytest.approx(326.78095424458786, rel=1e-14)),
        "JFK": (7875, 831, pytest.approx(306.4371568809318, rel=1e-14)),
        "LGA": (7743, 963, pytest.approx(313.3762478745629, rel=1e-14)),
    }
    for snapshot in snapshots.values():
        bounds = snapshot["bounds"]
        assert bounds["lower"][0][1] < snapshot["covariance"][0][1] < bounds["upper"][0][1]
        assert snapshot["event_time"] == 1388444400000
    assert "23,386 rows used, 2,729 skipped" in err


def test_taking_every_weather_column_is_told_why_rows_are_skipped(compute):
    snapshots, err = compute(shared_data("weather.csv"))
    assert list(snapshots) == ["weather"]
    assert "features: year, month" in err
    assert "'wind_gust' is missing most, in 20,778 (80%)" in err


@pytest.mark.parametrize(
    ("flags", "variables"),
    [
        ("--key-column site --time-column when", {}),
        ("--key-column site --time-column when", {"INPUT_FORMAT": "f64"}),
        ("--key-column site --time-column when", {"KEY_FIELD": "/m/id", "TIME_FIELD": "/m/t"}),
        ("--key-column site --time-column when", {"FEATURES": "/a,/b"}),
        ("", {"KEY_FIELD": "site", "TIME_FIELD": "when"}),
    ],
)
def test_the_workers_input_settings_change_nothing(compute, table, monkeypatch, flags, variables):
    for name, value in variables.items():
        monkeypatch.setenv(f"COVSTREAM_{name}", value)
    snapshots, _ = compute(table, *flags.split())
    assert [(s["n"], s["skipped"]) for s in snapshots.values()] == [(3, 0), (0, 1)]
    assert snapshots["007"]["event_time"] == -164 * 86_400_000
    np.testing.assert_allclose(snapshots["007"]["covariance"], np.cov([1, 2, 6], [2, 5, 3]))


def test_a_key_column_may_be_a_feature_too(compute, table):
    snapshots, _ = compute(table, "--key-column", "site", "--features", "site,a")
    assert (snapshots["007"]["mean"], snapshots["7"]["mean"]) == ([7, 3], [7, 1])


def test_a_negative_sentinel_can_be_given(compute, table):
    table.write_text("a\n-200\n4\n")
    assert compute(table, "--missing", "-200")[0]["table"]["mean"] == [4]


def test_a_row_that_the_worker_would_refuse_is_reported(compute, table):
    table.write_text(TABLE + "007,2999-01-01,1,1\n")
    snapshots, err = compute(table, *["--key-column=site", "--time-column=when", "--window=7d"])
    assert snapshots["007"]["n"] == 3
    assert "3 rows used, 1 skipped" in err
    assert "1 more refused as future_time, first on line 6" in err


def test_column_names_cannot_drive_the_terminal(compute, table):
    table.write_text("a\x1b[2J,b\n1,2\n")
    assert "features: a\\x1b[2J, b" in compute(table)[1]


def test_an_absent_file_is_one_line(capsys, tmp_path):
    assert main(["compute", str(tmp_path / "no.csv")]) == 2
    out, err = capsys.readouterr()
    assert (out, err.count("\n")) == ("", 1)
    assert "no.csv: No such file" in err


def test_a_warning_on_the_bounds_is_put_in_words(compute, table):
    table.write_text("a\n" + "\n".join(map(str, range(500))))
    assert (
        "too narrow (dependent: the rows drift or have a long memory) for 'table'"
        in compute(table)[1]
    )


def test_names_are_utf_8_whatever_the_locale(tmp_path):
    path = tmp_path / "readings.csv"
    lines = [f"2024-01-0{day},{name},{day}\n" for day in (1, 2, 3) for name in ("Zürich", "東京")]
    path.write_text("".join(["time,city,value\n", *lines]), "utf-8")
    flags = "--series-column", "city", "--time-column", "time", "--sample", "1d"
    only_ascii = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    output = subprocess.check_output([*COVSTREAM, "compute", path, *flags], env=only_ascii)
    snapshot = json.loads(output)
    assert (snapshot["features"], snapshot["n"]) == (["Zürich", "東京"], 3)
