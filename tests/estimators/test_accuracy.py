"""Numbers through deltas, merges and checkpoints, against exact arithmetic."""

import numpy as np
import pytest

from tests.support.exact import exact_covariance, relative_error
from tests.support.steps import Steps


def in_bursts(steps, rows, rng, key=b"k"):
    """Send rows in uneven parts, with checkpoints and restarts between them."""
    for part in np.split(rows, np.sort(rng.integers(0, len(rows), 8))):
        steps.send(key, part)
        if rng.random() < 0.5:
            steps.checkpoint()
        if rng.random() < 0.5:
            steps.restart()
    return steps.snapshot(key)


@pytest.mark.parametrize("bounds", ["blocks", "off"])
@pytest.mark.parametrize("shift", [0, 1e3, 1e6, 1e9, 1e12, 1e14])
def test_the_error_does_not_depend_on_the_shift(shift, bounds):
    rng = np.random.default_rng(1)
    rows = rng.normal(size=(5000, 4)) @ rng.normal(size=(4, 4)) + shift
    snapshot = in_bursts(Steps(4, bounds=bounds), rows, rng)
    assert snapshot["n"] == 5000
    assert relative_error(snapshot["covariance"], exact_covariance(rows)) <= 1e-14


def test_a_long_stream_of_small_commits_keeps_its_digits():
    rows = np.random.default_rng(2).normal(size=(200_000, 2)) + 1e9
    steps = Steps(2, bounds="off")
    for part in np.split(rows, 2000):
        steps.send(b"k", part)
    assert relative_error(steps.snapshot()["covariance"], exact_covariance(rows)) <= 1e-14


@pytest.mark.parametrize("seed", range(12))
def test_any_split_order_and_interleaving_gives_the_same_summary(seed):
    rng = np.random.default_rng(seed)
    p, n = int(rng.integers(1, 11)), int(rng.integers(50, 2500))
    rows = (
        rng.standard_t(3, size=(n, p)) * 10.0 ** rng.integers(-6, 6, p) + rng.normal(size=p) * 1e4
    )
    gaps = rng.random(size=(n, p)) < 0.02
    keys = rng.choice(np.array([b"a", b"b", b"c"], dtype=object), n, p=[0.7, 0.15, 0.15])
    steps = Steps(p)
    for part in np.split(rng.permutation(n), np.sort(rng.integers(0, n, rng.integers(8)))):
        steps.send(keys[part], np.where(gaps, np.nan, rows)[part])
        steps.checkpoint(budget=int(rng.integers(1, 3000)))
        steps.restart()
    for key in b"a", b"b", b"c":
        own, complete, snapshot = keys == key, ~gaps.any(axis=1), steps.snapshot(key)
        assert (snapshot["n"], snapshot["skipped"]) == (sum(own & complete), sum(own & ~complete))
        assert list(snapshot["missing"].values()) == gaps[own].sum(axis=0).tolist()
        assert (
            relative_error(snapshot["covariance"], exact_covariance(rows[own & complete])) <= 1e-14
        )
        assert snapshot["mean"] == pytest.approx(rows[own & complete].mean(axis=0), rel=1e-12)


def test_a_constant_column_has_no_variance_and_no_correlation():
    rng = np.random.default_rng(3)
    snapshot = in_bursts(
        Steps(2), np.column_stack([np.full(3001, 7.3), rng.normal(size=3001)]), rng
    )
    assert snapshot["mean"][0] == 7.3
    assert snapshot["covariance"][0] == snapshot["bounds"]["upper"][0] == [0, 0]
    assert snapshot["correlation"] == [[None, None], [None, 1]]


def test_the_largest_values_do_not_overflow():
    rng = np.random.default_rng(4)
    steps = Steps(2, window="1m")
    rows = np.column_stack([np.full(400, 1e139), rng.choice([-1e140, 1e140], 400)])
    steps.send(b"k", rows, np.arange(400) * 100)
    snapshot = steps.snapshot()
    for part in snapshot, snapshot["window"]:
        assert part["covariance"][0] == [0, 0]
        assert np.isfinite(part["bounds"]["upper"]).all()
    assert 0 < snapshot["window"]["drift_p_value"] <= 1


def test_proportional_columns_stay_within_one_and_symmetric():
    rng = np.random.default_rng(5)
    snapshot = in_bursts(Steps(5), rng.normal(size=(999, 1)) * [1, 3, -0.7, 1e-9, 11], rng)
    correlation, covariance = np.array(snapshot["correlation"]), np.array(snapshot["covariance"])
    assert (abs(correlation) <= 1).all()
    assert abs(correlation) == pytest.approx(1, abs=1e-14)
    assert (covariance == covariance.T).all()


def test_what_is_undefined_is_null():
    steps = Steps(2)
    steps.send(b"k", [[np.nan, 1]])
    empty = steps.snapshot()
    assert [empty[name] for name in ("n", "mean", "event_time", "covariance")] == [
        0,
        None,
        None,
        None,
    ]
    steps.send(b"k", [[1, 2]], times=5)
    single = steps.snapshot()
    assert (single["mean"], single["event_time"]) == ([1, 2], 5)
    assert single["covariance"] is single["correlation"] is single["bounds"] is None
    steps.send(b"k", np.random.default_rng(6).normal(size=(98, 2)))
    assert steps.snapshot()["bounds"] is None
    steps.send(b"k", [[1e4, 0]])
    assert steps.snapshot()["bounds"]["lower"][0][0] == 0
