"""What HALF_LIFE and FORECAST store. Never change golden/decayed-and-forecast-v2.json."""

import json
from pathlib import Path

import numpy as np
import pytest

from covstream.pipeline.snapshots import largest_snapshot
from covstream.records.checkpoint import chunk_key, decode_checkpoint
from tests.support.steps import Steps
from tests.support.weighted import ON, assert_same, period_by_period

GOLDEN = json.loads((Path(__file__).parent / "golden/decayed-and-forecast-v2.json").read_text())
SETTINGS = ON | {"half_life": "20s", "grace": "15s", "alpha": 0.25, "bounds": "off"}

# The first STORED went in: a lone row, and then the rest. Some periods had been judged by then,
# and some were open.
ROWS = np.column_stack([np.arange(70) * 37 % 101 / 8 + 1e12, np.arange(70) ** 2 % 53 / 4])
ROWS[3::10, 1] = np.nan
TIMES = np.arange(70) * 1700
STORED = 48


def golden(incomplete_rows):
    own = GOLDEN[incomplete_rows]
    checkpoints = {bytes.fromhex(k): bytes.fromhex(v) for k, v in own["checkpoints"].items()}
    return [bytes.fromhex(record) for record in own["deltas"]], checkpoints


@pytest.mark.parametrize("incomplete_rows", ["skip", "pairwise"])
@pytest.mark.parametrize("source", ["deltas", "checkpoints"])
def test_what_was_stored_opens_whole(source, incomplete_rows):
    deltas, checkpoints = golden(incomplete_rows)
    steps = Steps(2, incomplete_rows=incomplete_rows, **SETTINGS)
    if source == "deltas":
        steps.deltas = [(record, 0) for record in deltas]
    else:
        steps.deltas, steps.checkpoints = [None] * len(deltas), checkpoints
    steps.restart()
    steps.send(b"k", ROWS[STORED:], TIMES[STORED:])
    steps.partition.close(None)
    expected = period_by_period(ROWS, TIMES, incomplete_rows=incomplete_rows, **SETTINGS)[-1]
    assert expected["forecast"]["record"]["periods"] == 7
    for part in "decayed", "forecast":
        assert_same(steps.snapshot()[part], expected[part])


def test_the_state_and_the_snapshot_are_the_size_that_the_manual_says():
    p, entries = 16, 136
    steps, rng = Steps(p, **SETTINGS | {"grace": "1s"}), np.random.default_rng(0)
    steps.send(b"k", rng.normal(size=(200, p)) * 1e-60, np.arange(200) * 500)
    steps.checkpoint()
    saved = decode_checkpoint([steps.checkpoints[chunk_key(b"k", 0)]])
    assert len(saved.sections["decayed 20000"]) == 8 * (entries + 2 * p + 8)
    one_open_period = 8 * (entries + 2 * p + 2)
    assert len(saved.sections["forecast 10000 0.25"]) == 64 * entries + 104 + one_open_period
    assert steps.snapshot()["forecast"]["bounds"]
    assert len(steps.latest[b"k"]) <= largest_snapshot(steps.settings)
