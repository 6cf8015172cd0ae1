"""Deltas and checkpoints. The files in golden/ are what version 1 wrote: never change them."""

import json
from pathlib import Path

import numpy as np
import pytest

from covstream.records import checkpoint
from covstream.records.checkpoint import Manifest, Position, decode_note, encode_note
from covstream.records.delta import Reset, decode_delta, encode_reset, route
from covstream.records.envelope import Corrupt, TooNew
from tests.support.exact import exact_covariance, relative_error
from tests.support.steps import Steps

FOLDER = Path(__file__).parent / "golden"
GOLDEN = json.loads((FOLDER / "stored-v1.json").read_text())
DELTAS = [bytes.fromhex(record) for record in GOLDEN["deltas"]]
CHECKPOINTS = {bytes.fromhex(k): bytes.fromhex(v) for k, v in GOLDEN["checkpoints"].items()}
MANIFEST = Manifest(("x0", "x1"), 32, 6, "c29tZSB0b3BpYw")

# What went in: rows 0-9 and a skipped row, rows 10-299, then row 0 again, which is late.
ROWS = np.column_stack([np.arange(300) * 37 % 101 / 8 + 1e12, np.arange(300) ** 2 % 53 / 4])
TIMES = np.arange(300) // 100 * 20_000


@pytest.mark.parametrize("source", ["deltas", "checkpoints"])
def test_version_1_state_opens_whole(source):
    steps = Steps(2, window="30s")
    if source == "deltas":
        steps.deltas = [(record, 0) for record in DELTAS]
    else:
        steps.checkpoints = dict(CHECKPOINTS)
    steps.restart()
    snapshot = steps.snapshot(b"\xffk")
    window = snapshot["window"]
    assert (snapshot["n"], snapshot["skipped"], snapshot["missing"]["x1"]) == (301, 1, 1)
    assert (window["n"], window["late"], window["end"], window["full"]) == (200, 1, 41_000, True)
    assert relative_error(snapshot["covariance"], exact_covariance([*ROWS, ROWS[0]])) <= 1e-14
    assert relative_error(window["covariance"], exact_covariance(ROWS[100:])) <= 1e-14
    assert snapshot["bounds"]


def test_a_version_1_young_stream_opens_and_grows_up():
    steps, rows = Steps(16), np.arange(150 * 16).reshape(150, 16) ** 2 % 97 / 8 + 1e12
    record = bytes.fromhex((FOLDER / "young-v1.hex").read_text())  # of the first 13 rows
    steps.checkpoints = {checkpoint.chunk_key(b"k", 0): record}
    steps.restart()
    assert relative_error(steps.snapshot()["covariance"], exact_covariance(rows[:13])) <= 1e-14
    steps.deltas = [(encode_reset(b"other"), 0)]  # the checkpoint covers offset 0
    steps.send(b"k", rows[13:])
    assert relative_error(steps.snapshot()["covariance"], exact_covariance(rows)) <= 1e-14


def test_notes_and_resets_are_still_written_as_version_1():
    for name, note in ("manifest", MANIFEST), ("position", Position(77, "c29tZSB0b3BpYw")):
        assert encode_note(note).hex() == GOLDEN[name]
        assert decode_note(bytes.fromhex(GOLDEN[name]), type(note)) == note
    assert encode_reset(b"k").hex() == GOLDEN["reset"]
    assert decode_delta(bytes.fromhex(GOLDEN["reset"]), MANIFEST.features) == Reset(b"k")
    assert checkpoint.position_key("in", 3) == b"iin:3"


def test_streams_are_routed_by_crc32():
    assert route([b"123456789"], 1000).tolist() == [0xCBF43926 % 1000]


def test_no_flipped_bit_or_lost_byte_goes_unnoticed():
    record = DELTAS[0]
    for at in range(len(record)):
        flipped = record[:at] + bytes([record[at] ^ 1 << at % 8]) + record[at + 1 :]
        for damaged in flipped, record[:at]:
            with pytest.raises((Corrupt, TooNew)):
                decode_delta(damaged, MANIFEST.features)


def test_a_record_of_another_shape_or_kind_is_refused():
    with pytest.raises(Corrupt, match="3 features"):
        decode_delta(DELTAS[0], ("a", "b", "c"))
    with pytest.raises(Corrupt, match="does not belong"):
        decode_delta(encode_note(MANIFEST), MANIFEST.features)
