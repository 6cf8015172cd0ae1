"""Checkpoints that change the most as they open. Never change golden/panes-and-waiting-v2.json.

It also holds the snapshots that version 2 made from them.
"""

import json
from pathlib import Path

import numpy as np
import pytest

from tests.support.steps import Steps
from tests.support.weighted import ON, assert_same, period_by_period

GOLDEN = json.loads((Path(__file__).parent / "golden/panes-and-waiting-v2.json").read_text())


def opened(name, **settings):
    steps, own = Steps(2, **settings), GOLDEN[name]
    steps.deltas = [None] * own["deltas"]
    steps.checkpoints = {bytes.fromhex(k): bytes.fromhex(v) for k, v in own["checkpoints"].items()}
    steps.restart()
    return steps


@pytest.mark.parametrize(("name", "alpha"), [("pairwise", 0.05), ("young", 0.01)])
def test_pairs_keep_their_blocks_panes_and_buffered_rows(name, alpha):
    """The second feature has died, so the windows of its pairs had stood still."""
    snapshot = opened(name, incomplete_rows="pairwise", window="30s", alpha=alpha).snapshot()
    expected = GOLDEN[name]["snapshot"]
    assert bool(expected["bounds"]) == (name == "pairwise")
    for field in "n", "skipped", "missing", "event_time", "pairs", "mean", "covariance":
        assert_same(snapshot[field], expected[field], rtol=1e-13)
    for field in "start", "full", "late", "n", "pairs", "covariance":
        assert_same(snapshot["window"][field], expected["window"][field], rtol=1e-13)
    for field in ("lower", "upper") if expected["bounds"] else ():
        assert_same(snapshot["bounds"][field], expected["bounds"][field])


def test_rows_that_waited_for_the_watermark_reach_the_forecast():
    i = np.arange(60)
    rows, times = np.column_stack([i * 37 % 101 / 8 + 1e12, i**2 % 53 / 4]), i * 400
    steps = opened("waiting", bounds="off", **ON)
    assert steps.snapshot()["forecast"] is None
    steps.deltas += [(record.value, 0) for record in steps.accumulator.take().records]
    steps.merge()  # of watermarks alone
    expected = period_by_period(rows, times)[-1]["forecast"]
    assert_same(steps.snapshot()["forecast"], expected)
