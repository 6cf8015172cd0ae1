import json

import numpy as np
import pandas as pd
import pytest

from covstream.cli import calibrate as command
from covstream.cli.main import main
from covstream.exchange import load_table
from covstream.stats import calibrate
from tests.support.needs import shared_data

PAST = np.random.default_rng(0).normal(size=(30, 60, 2))
KEYED = ("past.csv", "--key-column", "run", "--out", "table.json")


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    """The trajectories with their keys interleaved, and one after another with no keys."""
    monkeypatch.chdir(tmp_path)
    frame = pd.DataFrame(PAST.reshape(-1, 2), columns=["a", "b"])
    frame.to_csv("series.csv", index=False)
    frame["run"] = [f"r{i // 60}" for i in frame.index]
    frame.iloc[np.argsort(frame.index % 60, kind="stable")].to_csv("past.csv", index=False)
    (tmp_path / "truth.json").write_text("[[1, 0], [0, 1]]")
    snapshot = {"n": 9, "features": ["a", "b"], "covariance": [[1, 0], [0, 1]]}
    (tmp_path / "snapshot.json").write_text(json.dumps(snapshot))


def assert_table_is(expected):
    table = load_table("table.json", ["a", "b"], expected.alpha)
    assert (table.steps, table.trajectories) == (expected.steps, expected.trajectories)
    np.testing.assert_allclose(table.radii, expected.radii, rtol=1e-12)


@pytest.mark.parametrize("reference", ["truth.json", "snapshot.json"])
def test_each_key_is_a_trajectory(reference, capsys):
    assert main(["calibrate", *KEYED, "--reference", reference]) == 0
    assert_table_is(calibrate(PAST, np.eye(2)))
    printed = capsys.readouterr()
    assert "30 trajectories scored against the given reference" in printed.err
    assert not printed.out


def test_whole_slices_are_trajectories_and_some_are_held_out():
    flags = ["--length", "70", "--steps", "70,15", "--alpha", "0.1", "--out", "table.json"]
    assert main(["calibrate", "series.csv", *flags]) == 0
    slices = PAST.reshape(-1, 2)[: 25 * 70].reshape(25, 70, 2)
    assert_table_is(calibrate(slices, alpha=0.1, steps=[15, 70]))


def test_trajectories_past_the_limit_are_left_out_and_said_to_be(monkeypatch, capsys):
    monkeypatch.setattr(command, "MOST_TRAJECTORIES", 25)
    assert main(["calibrate", *KEYED]) == 0
    assert_table_is(calibrate(PAST[:25]))
    assert "300 rows are left out" in capsys.readouterr().err


def test_slices_of_the_weather_file_stay_within_a_key_and_count_complete_rows():
    features = ["temp", "dewp", "humid", "pressure"]
    flags = ["--key-column", "origin", "--features", ",".join(features), "--length", "200"]
    assert main(["calibrate", str(shared_data("weather.csv")), *flags, "--out", "t.json"]) == 0
    table = load_table("t.json", features, 0.05)
    assert table.steps == (10, 20, 50, 100, 200)
    slices = sum(n // 200 for n in (7768, 7875, 7743))
    assert table.trajectories[-1] + table.held_out_rows / 200 == slices


def test_compute_bounds_streams_with_the_table(monkeypatch, capsys):
    monkeypatch.setenv("COVSTREAM_BOUNDS", "calibrated")
    monkeypatch.setenv("COVSTREAM_CALIBRATION_FILE", "table.json")
    assert main(["calibrate", *KEYED, "--reference", "truth.json"]) == 0
    lengths = {"early": 9, "on": 50, "between": 55, "beyond": 240}
    fresh = pd.DataFrame(np.random.default_rng(1).normal(size=(354, 2)), columns=["a", "b"])
    fresh.assign(key=np.repeat([*lengths], [*lengths.values()])).to_csv("fresh.csv", index=False)
    assert main(["compute", "fresh.csv", "--key-column", "key"]) == 0
    found = {s["stream"]: s for s in map(json.loads, capsys.readouterr().out.splitlines())}

    def radius(step):  # with 30 trajectories, the largest score
        return np.max([abs(np.cov(rows[:step].T) - np.eye(2)) for rows in PAST], axis=0)

    assert found["early"]["bounds"] is None
    for stream, guarantee, expected in [
        ("on", "finite-sample", radius(50)),
        ("between", "asymptotic", radius(50) * (50 / 55) ** 0.5),
        ("beyond", "asymptotic", radius(60) / 2),
    ]:
        bounds = found[stream]["bounds"]
        assert (bounds["method"], bounds["guarantee"]) == ("calibrated", guarantee)
        np.testing.assert_allclose(bounds["upper"], found[stream]["covariance"] + expected)

    assert main(["compute", "fresh.csv", "--features", "a"]) == 2
    assert "is for the features a,b, not a" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["series.csv", "--out", "table.json"], "--key-column"),
        ([*KEYED, "--alpha", "0.01"], "at least 124 trajectories"),
        ([*KEYED, "--steps", "61"], "at least 61 rows"),
        ([*KEYED, "--steps", "ten"], "--steps takes"),
        ([*KEYED, "--length", "1"], "--length must be at least 2"),
        ([*KEYED, "--length", "20", "--steps", "30"], "--length must be at least 30"),
        ([*KEYED, "--length", "61"], "there are 0"),
        ([*KEYED, "--reference", "absent.json"], "cannot read --reference"),
        ([*KEYED, "--reference", "past.csv"], "JSON matrix"),
        ([*KEYED, "--reference", "truth.json", "--features", "a"], "1 x 1"),
        ([*KEYED, "--reference", "snapshot.json", "--features", "b,a"], "a,b, not b,a"),
        ([*KEYED, "--out", "past.csv"], "would overwrite"),
        ([*KEYED, "--out", "absent/table.json"], "cannot write"),
    ],
)
def test_a_mistake_is_named_and_writes_no_table(arguments, cause, capsys, tmp_path):
    assert main(["calibrate", *arguments]) == 2
    assert cause in capsys.readouterr().err.splitlines()[-1]
    assert not (tmp_path / "table.json").exists()
