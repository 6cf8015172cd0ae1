"""Readings and time order in `compute` and `calibrate`, held against pandas."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.cli.main import main
from covstream.exchange import load_table
from covstream.files import ordering
from covstream.stats import calibrate
from tests.support.needs import shared_data

TICKS = "--series-column SYMBOL --value-column PRICE --time-column DT --fill 5m --change log-return"
TRAFFIC = (
    "--series-column sensor --time-column timestamp --sample 15m "
    "--features speed_6005,occupancy_6005,speed_t4013,occupancy_t4013"
)
LONG = "--series-column name --time-column t --sample 1s"


@pytest.fixture
def compute(capsys):
    def compute(path, flags):
        assert main(["compute", str(path), *flags.split()]) == 0
        out, err = capsys.readouterr()
        return [*map(json.loads, out.splitlines()), err]

    return compute


@pytest.fixture
def readings():
    """Two sites' readings of three series, at times that differ."""
    rng = np.random.default_rng(0)
    return pd.DataFrame(
        {
            "t": 1_700_000_000_000 + np.sort(rng.choice(60_000, 1500, replace=False)),
            "site": rng.choice(["x", "y"], 1500),
            "name": rng.choice(["c", "a", "b"], 1500),
            "value": rng.normal(size=1500),
        }
    )


def sampled(readings):
    return readings.groupby([readings.t // 1000 * 1000, "name"]).value.last().unstack()


def entry(snapshot, matrix, one, other):
    return snapshot[matrix][snapshot["features"].index(one)][snapshot["features"].index(other)]


@pytest.mark.parametrize(
    ("sample", "n", "skipped", "covariance", "correlation"),
    [
        ("1s", 13940, 5, 4.363706004780649e-09, 0.1156),
        ("10s", 2334, 1, 9.70599516974969e-08, 0.4894),
        ("1m", 389, 1, 7.370031167690588e-07, 0.7433),
    ],
)
def test_ticks_give_the_published_figures(compute, sample, n, skipped, covariance, correlation):
    snapshot, err = compute(shared_data("ticks.csv.gz"), f"{TICKS} --sample {sample}")
    assert (snapshot["stream"], snapshot["features"]) == ("ticks", ["AAA", "BBB", "ETF"])
    assert (snapshot["n"], snapshot["skipped"], snapshot["sampling"]["late"]) == (n, skipped, 0)
    assert snapshot["covariance"][0][2] == pytest.approx(covariance, rel=1e-12, abs=0)
    assert snapshot["correlation"][0][2] == pytest.approx(correlation, abs=5e-5)
    assert f"43,581 readings, sampled: {n:,} rows used, {skipped} skipped" in err


def test_traffic_gives_the_published_figures(compute):
    complete, _ = compute(shared_data("traffic.csv.gz"), f"{TRAFFIC} --fill 30m")
    assert (complete["n"], complete["skipped"]) == (1104, 102)
    assert complete["covariance"][2][3] == pytest.approx(-7.034266788863047, rel=1e-12)
    flags = f"{TRAFFIC} --fill 30m --incomplete-rows pairwise"
    pairwise, _ = compute(shared_data("traffic.csv.gz"), flags)
    assert (pairwise["n"], pairwise["pairs"][2][3]) == (1206, 1136)
    assert pairwise["covariance"][2][3] == pytest.approx(-6.975547046596771, rel=1e-12)


def test_euro_rates_lead_to_pairwise_and_give_the_published_figures(compute):
    path, flags = shared_data("euro-rates.csv.gz"), "--time-column Date --sample 1d"
    snapshot, err = compute(path, flags)
    assert (snapshot["n"], "--incomplete-rows pairwise" in err) == (0, True)
    snapshot, _ = compute(path, f"{flags} --change log-return --incomplete-rows pairwise")
    assert (len(snapshot["features"]), entry(snapshot, "pairs", "USD", "CNY")) == (41, 5542)
    found = [entry(snapshot, matrix, "USD", "CNY") for matrix in ("covariance", "correlation")]
    np.testing.assert_allclose(found, [2.692349562920621e-05, 0.9341879051064077], rtol=1e-12)
    assert entry(snapshot, "covariance", "CYP", "ILS") is None


def test_any_order_gives_the_same_snapshots(compute, readings, tmp_path, monkeypatch):
    monkeypatch.setattr(ordering, "MEMORY", 10_000)
    results = []
    for frame in readings, readings[::-1], readings.sort_values(["name", "value"]):
        frame.to_csv(tmp_path / "r.csv", index=False)
        *snapshots, _ = compute(tmp_path / "r.csv", f"{LONG} --key-column site")
        results.append({s["stream"]: (s["n"], s["skipped"], s["covariance"]) for s in snapshots})
    assert results[0] == results[1] == results[2]
    for site, own in readings.groupby("site"):
        rows = sampled(own).dropna()
        assert results[0][site][:2] == (len(rows), len(sampled(own)) - len(rows))
        np.testing.assert_allclose(results[0][site][2], rows.cov(), rtol=1e-12)


def test_a_tie_goes_to_the_later_line(compute, tmp_path):
    (tmp_path / "r.csv").write_text(
        "t,name,value\n2024-01-02,a,5\n2024-01-01,a,9\n2024-01-01,a,1\n"
    )
    assert compute(tmp_path / "r.csv", LONG)[0]["mean"] == [3]


@pytest.mark.parametrize(
    ("variables", "flags"),
    [
        ({"SERIES_FIELD": "name", "TIME_FIELD": "t", "SAMPLE": "1s", "STREAM": "all"}, ""),
        (
            {"SERIES_FIELD": "@key", "SAMPLE": "1s", "STREAM": "all"},
            "--key-column name --time-column t",
        ),
        ({"SERIES_FIELD": "s", "VALUE_FIELD": "v", "KEY_FIELD": "site"}, f"{LONG} --stream all"),
    ],
)
def test_the_workers_settings_name_columns(
    compute, readings, tmp_path, monkeypatch, variables, flags
):
    for name, value in variables.items():
        monkeypatch.setenv(f"COVSTREAM_{name}", value)
    readings.to_csv(tmp_path / "r.csv", index=False)
    snapshot, _ = compute(tmp_path / "r.csv", flags)
    assert snapshot["stream"] == "all"
    np.testing.assert_allclose(snapshot["covariance"], sampled(readings).dropna().cov(), rtol=1e-12)


def test_every_prints_each_stream_after_each_interval_with_rows(compute, readings, tmp_path):
    rows = readings[(readings.site == "x") | (readings.t % 20_000 < 5000)]
    rows[::-1].to_csv(tmp_path / "r.csv", index=False)
    flags = "--key-column site --time-column t --features value --every 10s"
    *snapshots, _ = compute(tmp_path / "r.csv", flags)
    ends = [s["event_time"] // 10_000 for s in snapshots]
    assert ends == sorted(ends)
    assert sorted((end, s["stream"]) for end, s in zip(ends, snapshots, strict=True)) == sorted(
        set(zip(rows.t // 10_000, rows.site, strict=True))
    )
    for end, snapshot in zip(ends, snapshots, strict=True):
        own = rows.value[(rows.site == snapshot["stream"]) & (rows.t // 10_000 <= end)]
        assert (snapshot["n"], snapshot["covariance"]) == (len(own), [[pytest.approx(own.var())]])


@pytest.mark.parametrize("every", [500, 2500, 10_000])
def test_every_goes_by_the_times_of_sampled_rows(compute, readings, tmp_path, every):
    readings.to_csv(tmp_path / "r.csv", index=False)
    *snapshots, _ = compute(tmp_path / "r.csv", f"{LONG} --change diff --every {every}ms")
    rows = sampled(readings).diff()
    counts = rows.groupby(rows.index // every).size().cumsum()
    assert [s["n"] + s["skipped"] for s in snapshots] == counts.tolist()
    np.testing.assert_allclose(snapshots[-1]["covariance"], rows.dropna().cov(), rtol=1e-12)


def test_calibrate_scores_the_sampled_rows(readings, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    readings[::-1].to_csv("r.csv", index=False)
    flags = f"{LONG} --change diff --length 5 --alpha 0.2 --out table.json"
    assert main(["calibrate", "r.csv", *flags.split()]) == 0
    rows = sampled(readings).diff().dropna().to_numpy()
    expected = calibrate(rows[: len(rows) // 5 * 5].reshape(-1, 5, 3), alpha=0.2)
    table = load_table("table.json", ["a", "b", "c"], 0.2)
    np.testing.assert_allclose(table.radii, expected.radii, rtol=1e-12)
