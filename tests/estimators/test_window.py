"""Event-time windows, against the covariance of the rows that lie in them."""

import numpy as np
import pandas as pd
import pytest

from tests.support.exact import exact_covariance, relative_error
from tests.support.needs import shared_data
from tests.support.steps import Steps


def check_window(window, rows, times):
    inside = rows[(window["start"] <= times) & (times < window["end"])]
    assert window["start"] <= times.max() < window["end"]
    assert window["n"] == len(inside)
    assert relative_error(window["covariance"], exact_covariance(inside)) <= 1e-13


@pytest.mark.parametrize("length", ["90s", "7s"])
@pytest.mark.parametrize("shift", [0, 1e14])
@pytest.mark.parametrize("order", ["sorted", "reversed", "shuffled", "partitioned"])
def test_the_window_does_not_depend_on_arrival_order(order, shift, length):
    rng = np.random.default_rng(1)
    rows, times = rng.normal(size=(6000, 3)) + shift, np.sort(rng.integers(0, 130_000, 6000))
    arrival = {
        "sorted": np.arange(6000),
        "reversed": np.arange(6000)[::-1],
        "shuffled": rng.permutation(6000),
        "partitioned": np.argsort(rng.integers(0, 3, 6000), kind="stable"),
    }[order]
    steps = Steps(window=length)
    for part in np.split(arrival, [1, 40, 2500, 2510]):
        steps.send(b"k", rows[part], times[part])
        steps.checkpoint()
        steps.restart()
    snapshot = steps.snapshot()
    window = snapshot["window"]
    check_window(window, rows, times)
    assert (snapshot["n"], window["full"]) == (6000, True)
    assert window["end"] - window["start"] == int(length[:-1]) * 1000
    if order in ("sorted", "reversed"):
        assert window["late"] == (6000 - window["n"] if order == "reversed" else 0)


def test_thirty_days_of_weather():
    features = ["temp", "dewp", "humid", "pressure"]
    frame = pd.read_csv(shared_data("weather.csv"))
    frame["ms"] = pd.to_datetime(frame["time_hour"]).dt.as_unit("ms").astype("int64")
    steps = Steps(4, window="30d")
    steps.now = 2 * 10**12
    steps.send(frame["origin"].str.encode("ascii"), frame[features], frame["ms"].to_numpy())
    for origin, own in frame.dropna(subset=features).groupby("origin"):
        window = steps.snapshot(origin.encode())["window"]
        check_window(window, own[features].to_numpy(), own["ms"].to_numpy())
        assert window["start"] % 86_400_000 == 0
        assert window["bounds"]


def test_an_outlier_leaves_no_trace_once_it_has_left():
    rows, times = np.random.default_rng(2).normal(1, 0.1, size=(600, 3)), np.arange(600) * 100
    rows[50] = 1e13
    steps = Steps(window="30s")
    for part in np.split(np.arange(600), 20):
        steps.send(b"k", rows[part], times[part])
    check_window(steps.snapshot()["window"], rows, times)


def test_a_window_that_empties_fills_again():
    rows = np.random.default_rng(3).normal(size=(400, 3))
    times = np.append(np.arange(200) * 100, 10**9 + np.arange(200) * 100)
    steps = Steps(window="30s")
    steps.send(b"k", rows[:201], times[:201])
    window = steps.snapshot()["window"]
    assert window["n"] == 1
    assert window["covariance"] is window["bounds"] is window["drift_p_value"] is None
    steps.send(b"k", rows[201:], times[201:])
    check_window(steps.snapshot()["window"], rows, times)


def test_bounds_need_enough_panes():
    rows, steps = np.random.default_rng(4).normal(size=(1900, 3)), Steps(window="30s")
    steps.send(b"k", rows[:1800], np.arange(1800) * 10)
    assert steps.snapshot()["window"]["bounds"] is None
    steps.send(b"k", rows[1800:], 18_000)
    assert steps.snapshot()["window"]["bounds"]


@pytest.mark.parametrize("before", [None, "1h"])
@pytest.mark.parametrize("saved", [True, False])
def test_a_new_window_keeps_the_all_time_state_and_says_when_it_is_full(before, saved):
    rows, times = np.random.default_rng(5).normal(size=(9000, 3)), np.arange(9000) * 10
    steps = Steps(window=before)
    steps.send(b"k", rows[:5000], times[:5000])
    if saved:
        steps.checkpoint()
    steps.restart(window="30s")
    steps.send(b"k", rows[5000:6000], times[5000:6000])
    assert not steps.snapshot()["window"]["full"]
    steps.send(b"k", rows[6000:], times[6000:])
    snapshot = steps.snapshot()
    assert snapshot["window"]["full"]
    check_window(snapshot["window"], rows, times)
    assert relative_error(snapshot["covariance"], exact_covariance(rows)) <= 1e-14


def test_a_drifting_pane_is_counted_once():
    rng, steps, flags = np.random.default_rng(6), Steps(window="30s"), 0
    rows = rng.normal(size=(3000, 3))
    rows[2800:2900] *= 3
    for part in np.split(np.arange(3000), [2950, 2970]):
        steps.send(b"k", rows[part], part * 10)
        list(steps.merger.publish(steps.now, leaving=True))
        flags += steps.commit().counts["drift_flags"]
    assert steps.snapshot()["window"]["drift_p_value"] == 1 / 29
    assert flags == 1
