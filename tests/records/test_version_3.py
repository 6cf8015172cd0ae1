"""golden/stored-v3.json is what version 3 wrote: once that is released, never change it."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from covstream.records.checkpoint import chunk_key, decode_checkpoint, encode_checkpoint
from covstream.records.delta import decode_delta, encode_delta
from tests.support.steps import Steps
from tests.support.weighted import ON, assert_same

PATH = Path(__file__).parent / "golden/stored-v3.json"
SETTINGS = ON | {"window": "30s", "half_life": "20s", "bounds": "off", "input_format": "json"}
_i = np.arange(70)
FRAME = pd.DataFrame({"b": _i * 37 % 101 / 8, "a": np.where(_i < 30, np.nan, _i**2 % 53 / 4)})
STORED = 48


def send(steps, first, end):
    rows = [row.dropna().to_dict() for _, row in (FRAME + 1e12)[first:end].iterrows()]
    steps.send_json(b"k", rows, 900 * _i[first:end])


def stored():
    """The first delta has summaries and digests, and the second a new feature."""
    steps = Steps("*", **SETTINGS)
    send(steps, 0, 25)
    send(steps, 25, STORED)
    steps.checkpoint()
    return steps


def golden():
    own = json.loads(PATH.read_text())
    checkpoints = {bytes.fromhex(k): bytes.fromhex(v) for k, v in own["checkpoints"].items()}
    return [bytes.fromhex(record) for record in own["deltas"]], checkpoints


@pytest.mark.parametrize("source", ["deltas", "checkpoints"])
def test_version_3_state_opens_whole(source):
    (deltas, checkpoints), steps, expected = golden(), Steps("*", **SETTINGS), stored()
    steps.deltas = [(record, 0) for record in deltas]
    steps.checkpoints = checkpoints if source == "checkpoints" else {}
    steps.restart()
    for own in steps, expected:
        send(own, STORED, len(FRAME))
    snapshot = steps.snapshot()
    np.testing.assert_allclose(snapshot["covariance"], FRAME[["a", "b"]].cov(), rtol=1e-13)
    for name in "window", "decayed", "forecast", "last_seen":
        assert snapshot[name]
        assert_same(snapshot[name], expected.snapshot()[name])


def test_this_release_writes_version_3():
    """Sections are compared by size, as the last digit of a power may differ between machines."""
    deltas, checkpoints = golden()
    for record in deltas:
        assert list(encode_delta(decode_delta(record, ()))) == [record]
    theirs, ours = (own[chunk_key(b"k", 0)] for own in (checkpoints, stored().checkpoints))
    assert encode_checkpoint(decode_checkpoint([theirs])) == [theirs]
    theirs, ours = (decode_checkpoint([record]).sections for record in (theirs, ours))
    assert {name: len(ours[name]) for name in ours} == {name: len(theirs[name]) for name in theirs}
