"""The records that say which input a partition has. The golden bytes are never made again."""

import json
from pathlib import Path

import pytest

from covstream.records.checkpoint import Manifest, Position, Progress, decode_note, encode_note
from covstream.records.envelope import Corrupt, Kind, seal
from covstream.records.messages import MAX_CHUNK_BYTES
from covstream.records.origin import Inputs, Milestone, Source, Span, unwrap, wrap

GOLDEN = json.loads((Path(__file__).parent / "golden/positions-v3.json").read_text())
SOURCE = Source("in", 2, "Y292c3RyZWFtLWxvY2FsLg", 1)
NOTES = {
    "position": Position(55, SOURCE.topic_id, 10, 1, inherited=True),
    "progress": Progress(
        7, 9, inputs=Inputs([SOURCE], [Milestone(7, [40]), Milestone(9, [55])], untraced=0)
    ),
    "manifest": Manifest(
        ("a", "b"), 40, 6, SOURCE.topic_id, 86_400_000, calendar="Europe/Paris 17:00 thursday"
    ),
}


def test_a_version_3_delta_opens():
    (first, one), (last, other) = (unwrap(bytes.fromhex(record)) for record in GOLDEN["delta"])
    assert (one, other) == (b"first", b"second")
    assert (first.id, first.index, first.count, first.spans) == (last.id, 0, 2, [])
    assert (last.index, last.spans) == (1, [Span(SOURCE, 10, 40, 55)])


@pytest.mark.parametrize("name", NOTES)
def test_a_version_3_note_opens_and_is_written_alike(name):
    assert decode_note(bytes.fromhex(GOLDEN[name]), type(NOTES[name])) == NOTES[name]
    assert encode_note(NOTES[name]).hex() == GOLDEN[name]


def test_the_spans_of_many_partitions_do_not_overfill_a_record():
    spans = [Span(SOURCE._replace(partition=number), 0, 1 << 40, 1 << 41) for number in range(5000)]
    records = list(wrap([bytes(MAX_CHUNK_BYTES)], spans))
    assert max(map(len, records)) < MAX_CHUNK_BYTES + 100
    assert unwrap(records[-1])[0].spans == spans


def test_an_origin_that_cannot_be_read_is_corrupt():
    with pytest.raises(Corrupt, match="origin"):
        unwrap(seal(Kind.DELTA, b"\x02\0\0\0no", version=3))
