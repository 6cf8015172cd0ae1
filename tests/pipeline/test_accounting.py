"""No input vanishes: each record is counted, skipped or dead-lettered, whatever the settings."""

import itertools
import json

import numpy as np
import pytest

from covstream.exchange import summary_record
from covstream.records.messages import CONTENT_TYPE, F64, JSON, MAX_CHUNK_BYTES, Batch
from covstream.records.origin import Source, Span, wrap
from covstream.stats import CGL
from tests.support.steps import Steps

CHOICES = [
    [{}, {"incomplete_rows": "pairwise"}, {"features": "*"}, {"features": "*", "max_features": 2}],
    [{}, {"sample": "1s"}],
    [{}, {"window": "30s", "half_life": "10s"}],
    [{}, {"forecast": "20s"}],
]
COMBINATIONS = [{k: v for o in own for k, v in o.items()} for own in itertools.product(*CHOICES)]


def records_in(letter, p):
    """How many records a dead letter stands for, each of which has a time of its own."""
    kind = dict(letter.headers)[CONTENT_TYPE].decode()
    if kind == F64:
        return len(letter.value) // (8 * p)
    return 1 if kind == JSON else json.loads(letter.value)["n"]


@pytest.mark.parametrize("seed", range(len(COMBINATIONS)))
def test_every_record_is_counted_skipped_or_dead_lettered(seed):
    options, rng = {"features": "a,b,c"} | COMBINATIONS[seed], np.random.default_rng(seed)
    steps = Steps(input_format="json", max_streams=2, future_allowance="36500d", **options)
    sent = dict.fromkeys([b"k", b"other", b"refused"], 0)
    for key in [*sent, *rng.choice(list(sent), 5).tolist()]:
        count = int(rng.choice([1, 9, 400]))
        present = rng.random((count, 3)) < rng.choice([0.5, 0.95])
        if "sample" in options:  # a reading is a dead letter of its own
            present &= np.cumsum(present, axis=1) == 1 if key == b"refused" else True
        present[~present.any(axis=1), 0] = True
        if "max_features" in options:
            present[:, 0] |= key != b"refused"  # an interval of surplus values alone makes no row
        rows = [{n: rng.normal() for n in itertools.compress("abc", own)} for own in present]
        steps.send_json(key, rows, 1000 * (sent[key] + np.arange(count)))
        sent[key] += count
        steps.commit()
        if rng.random() < 0.4:
            steps.checkpoint()
        if rng.random() < 0.4:
            steps.restart()
    steps.partition.close(None)
    found = {
        key: steps.snapshot(key)["n"] + steps.snapshot(key)["skipped"] for key in list(sent)[:2]
    }
    found[b"refused"] = sum(records_in(letter, 3) for letter in steps.dead_letters)
    assert found == sent


def test_a_piece_that_no_record_can_hold_travels_in_chunks():
    p, rows = 500, np.random.default_rng(0).integers(0, 3, size=(2, 500))
    steps = Steps(p, bounds="off")
    value, headers = summary_record(CGL(p).update_many(rows)).values()
    assert not steps.accumulator.add(Batch([b"k"], [value], np.zeros(1, int), [headers]), steps.now)
    (record,) = (record.value for record in steps.accumulator.take().records)
    chunks = list(wrap([record], [Span(Source("in", 0, "id"), 0, 0, 1)]))
    assert len(record) > MAX_CHUNK_BYTES > max(map(len, chunks)) - 200
    steps.deltas += [(chunk, steps.now) for chunk in chunks]
    steps.merge()
    assert (steps.snapshot()["n"], steps.snapshot()["mean"]) == (2, rows.mean(axis=0).tolist())
