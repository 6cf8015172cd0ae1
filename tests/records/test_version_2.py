"""What optional settings store. golden/stored-v2.json is what version 2 wrote: never change it."""

import json
from pathlib import Path

import numpy as np
import pytest

from covstream.records.checkpoint import Manifest, decode_note, encode_note
from covstream.records.delta import decode_delta
from covstream.records.envelope import Corrupt, Kind, seal, unseal
from tests.support.readings import START, Reading, Topic, rows_of
from tests.support.steps import Steps

GOLDEN = json.loads((Path(__file__).parent / "golden/stored-v2.json").read_text())
DELTAS = [bytes.fromhex(record) for record in GOLDEN["deltas"]]
CHECKPOINTS = {bytes.fromhex(k): bytes.fromhex(v) for k, v in GOLDEN["checkpoints"].items()}
MANIFEST = Manifest(("a", "b"), 32, 6, "c29tZSB0b3BpYw", 1000, "diff", "pairwise")
SETTINGS = {"fill": "1s", "grace": "2s", "change": "diff", "incomplete_rows": "pairwise"}

# The first STORED went in, and one that was late. Some had made rows, some were in open
# intervals, and the rest were waiting for the other partition.
READINGS = [
    Reading(
        START + 1000 * second, series, second**2 % 7 + 1e12 * (series == "a"), int(series == "b")
    )
    for second in range(14)
    for series in ("ab" if second % 7 not in (3, 4) else "a")
]
STORED = 19


@pytest.mark.parametrize("source", ["deltas", "checkpoints"])
def test_version_2_state_opens_whole(source):
    topic = Topic(2, **SETTINGS)
    if source == "deltas":
        topic.deltas = [(record, 0) for record in DELTAS]
    else:
        topic.deltas, topic.checkpoints = [None] * len(DELTAS), dict(CHECKPOINTS)
    topic.restart()
    topic.now += 60_000
    topic.produce(READINGS[STORED:])
    topic.finish()
    snapshot, rows = topic.snapshot(), rows_of(READINGS, fill=1000, change="diff")
    assert snapshot["sampling"] == {"interval_ms": 1000, "filled": {"a": 0, "b": 2}, "late": 1}
    assert snapshot["pairs"] == [[13, 9], [9, 9]]
    np.testing.assert_allclose(snapshot["covariance"], rows.cov(), rtol=1e-14)


def test_version_2_rows_with_gaps_open():
    steps = Steps(2, incomplete_rows="pairwise")
    steps.deltas = [(bytes.fromhex(GOLDEN["pairs"]), 0)]  # of (1, 2), (3, missing) and (8, 4)
    steps.restart()
    assert steps.snapshot()["covariance"] == [[13, 7], [7, 2]]


def test_a_manifest_of_these_settings_is_still_written_as_version_2():
    assert encode_note(MANIFEST).hex() == GOLDEN["manifest"]
    assert decode_note(bytes.fromhex(GOLDEN["manifest"]), Manifest) == MANIFEST


def test_a_body_that_is_cut_short_is_refused_whatever_its_checksum():
    body = unseal(DELTAS[0], Kind.PIECES).body
    sections = 0
    for end in range(len(body)):
        try:
            decode_delta(seal(Kind.PIECES, body[:end], version=2), MANIFEST.features)
            sections += 1
        except Corrupt:
            pass
    assert sections == 2  # only a cut between two sections leaves a whole delta
