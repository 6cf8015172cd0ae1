"""INCOMPLETE_ROWS=pairwise, against pandas."""

import json

import numpy as np
import pandas as pd
import pytest

from covstream.estimators.moments.blocks import block_length, is_full
from covstream.pipeline.offline import Pipeline
from covstream.records.delta import encode_reset
from covstream.records.messages import CONTENT_TYPE, SUMMARY, Batch
from covstream.records.summaries import encode_summary
from covstream.settings import load_settings
from covstream.stats.summary import pack
from tests.support.steps import Steps


def with_gaps(count, p=4, seed=0):
    """Multiples of 1/64, so that a shift of 1e12 rounds nothing."""
    rng = np.random.default_rng(seed)
    rows = np.round(64 * rng.normal(size=(count, p)) @ rng.normal(size=(p, p))) / 64
    rows[rng.random(rows.shape) < np.linspace(0.1, 0.6, p)] = np.nan
    return rows


def assert_pairwise(part, rows, shift=0):
    frame = pd.DataFrame(rows)
    present = frame.notna().to_numpy(int)
    assert part["n"] == present.any(axis=1).sum()
    assert part["pairs"] == (present.T @ present).tolist()
    np.testing.assert_allclose(np.array(part["mean"], float), frame.mean() + shift, 1e-15, 1e-14)
    for name, expected in ("covariance", frame.cov(min_periods=2)), ("correlation", frame.corr()):
        np.testing.assert_allclose(np.array(part[name], float), expected, rtol=1e-12, atol=1e-14)


@pytest.mark.parametrize("shift", [0, 1e12])
def test_every_entry_equals_pandas_through_restarts(shift):
    steps, rows = Steps(4, incomplete_rows="pairwise", window="30s"), with_gaps(3000)
    keys, times = np.array([b"k", b"other"] * 1500), np.arange(3000) * 25
    for i, part in enumerate(np.split(np.arange(3000), [1, 7, 500, 501, 2000])):
        steps.send(keys[part].tolist(), rows[part] + shift, times[part])
        if i % 2:
            steps.checkpoint()
        steps.restart()
    snapshot, rows, times = steps.snapshot(), rows[::2], times[::2]
    assert_pairwise(snapshot, rows, shift)
    assert_pairwise(snapshot["window"], rows[times >= snapshot["window"]["start"]], shift)
    assert snapshot["skipped"] == np.isnan(rows).all(axis=1).sum() > 0
    assert list(snapshot["missing"].values()) == np.isnan(rows).sum(axis=0).tolist()


def test_a_dead_sensor_stops_nothing_and_leaves_the_window():
    steps, rows = Steps(4, incomplete_rows="pairwise", window="30s"), with_gaps(2000)
    rows[:, 0], rows[40:, 1], rows[:, 3] = 1.5, np.nan, np.nan
    times = np.arange(2000) * 100
    steps.send(b"k", rows, times)
    snapshot = steps.snapshot()
    assert_pairwise(snapshot, rows)
    assert_pairwise(snapshot["window"], rows[times >= snapshot["window"]["start"]])
    assert (snapshot["skipped"], snapshot["missing"]["x3"]) == (0, 2000)
    assert snapshot["event_time"] == times[-1]


def test_an_entry_has_the_bounds_of_its_own_rows_if_it_has_enough():
    """Later on, rows go in several at a time, so the blocks need not end at the same rows."""
    rows = np.random.default_rng(0).normal(size=(320, 3))
    rows[60:, 0] = rows[::4, 1] = rows[::5, 2] = np.nan
    steps, alone = Steps(3, incomplete_rows="pairwise"), Steps(2)
    for few in np.split(rows, 64):  # too few to travel as a summary
        steps.accumulate(b"k", few)
        alone.accumulate(b"k", few[:, 1:])
    steps.merge()
    alone.merge()
    bounds, expected = steps.snapshot()["bounds"], alone.snapshot()["bounds"]
    for name in "lower", "upper", "correlation_lower", "correlation_upper":
        assert bounds[name][0] == [None] * 3
        assert bounds[name][1][2] == bounds[name][2][1] == pytest.approx(expected[name][0][1])
    assert 0 < bounds["lower"][2][2] < np.nanvar(rows[:, 2]) < bounds["upper"][2][2]


@pytest.mark.parametrize("wild", [None, 0, 2])
def test_a_wild_value_in_any_feature_brings_the_warning(wild):
    rows = np.random.default_rng(0).normal(size=(3000, 3))
    rows[::4, 1] = np.nan
    if wild is not None:
        rows[1500, wild] = 100
    steps = Steps(3, incomplete_rows="pairwise")
    steps.send(b"k", rows)
    assert steps.snapshot()["bounds"]["warnings"] == ([] if wild is None else ["heavy_tails"])


@pytest.mark.parametrize("capacity", [1, 32, 160])
def test_a_pairs_block_is_full_at_the_length_of_a_whole_rows_block(capacity):
    for n in map(float, [*range(30_000), 10**12 - 1, 10**12]):
        length = float(block_length(n, capacity))
        assert is_full(length, n, capacity)
        assert not is_full(length - 1, n, capacity)


def test_a_site_summary_counts_for_every_pair():
    site, rows = np.random.default_rng(0).normal(size=(50, 4)), with_gaps(40)
    centred = site - site.mean(axis=0)
    summary = encode_summary(pack(50, site.mean(axis=0), np.zeros(4), centred.T @ centred), 4)
    pipeline = Pipeline(load_settings(features=4, input_format="f64", incomplete_rows="pairwise"))
    headers = [None, [(CONTENT_TYPE, SUMMARY.encode())]]
    assert not pipeline.feed(
        Batch([b"k"] * 2, [rows.tobytes(), summary], np.zeros(2, int), headers)
    )
    assert_pairwise(json.loads(*pipeline.snapshots()), np.vstack([rows, site]))
    assert pipeline.counts["skipped_rows"] == np.isnan(rows).all(axis=1).sum()


def test_more_rows_than_one_delta_holds_and_a_slot_that_is_used_again():
    steps, rows = Steps(16, incomplete_rows="pairwise"), with_gaps(8000, p=16)
    steps.send(b"gone", rows[:200])
    steps.deltas.append((encode_reset(b"gone"), steps.now))
    steps.send(b"k", rows)
    assert len(steps.deltas) > 3
    assert_pairwise(steps.snapshot(), rows)
