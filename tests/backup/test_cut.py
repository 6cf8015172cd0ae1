"""Where an export may stop reading, and which deltas it takes."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from confluent_kafka import KafkaException

from covstream.backup.copies import CheckpointCopy, Spool
from covstream.backup.cut import deltas_up_to
from covstream.pipeline.positions import Due
from covstream.records.checkpoint import Position, Progress
from covstream.records.delta import encode_reset
from covstream.records.origin import Source, Span, wrap
from tests.support.steps import Steps

A, B, NEW = ("in", 0), ("in", 1), ("other", 0)
POSITIONS = {A: Position(10, "id", start=0), B: Position(5, "id", start=0)}


def taken(*deltas):
    """The numbers of the deltas that an export holds, of those with these spans."""
    log = [
        Due(record, number, 0)
        for number, spans in enumerate(deltas)
        for record in wrap(
            [b"%d" % number],
            [Span(Source(*place, "id"), 0, *span) for place, span in spans.items()],
        )
    ]
    return [int(due.record) for due in deltas_up_to(POSITIONS, Progress(), log)]


def test_an_export_holds_each_delta_before_the_positions_once():
    early, late = {A: (0, 7), B: (0, 5)}, {A: (7, 10)}
    assert taken(early, early, {A: (10, 11), NEW: (0, 3)}, late, {B: (5, 6)}) == [0, 3]
    assert taken(late, early) == [1, 0]


@pytest.mark.parametrize("last", [{A: (8, 10)}, {A: (7, 11)}, {A: (7, 10), NEW: (0, 3)}])
def test_deltas_that_do_not_add_up_to_the_positions_make_the_export_start_again(last):
    with pytest.raises(KafkaException):
        taken({A: (0, 7), B: (0, 5)}, last)


def test_reading_stops_neither_among_chunks_nor_before_a_removal_is_decided():
    steps, copy = Steps(128), CheckpointCopy(("checkpoints", 0), Spool(io.BytesIO()))

    def wholeness():
        found = []
        for record in steps.partition.take().records:
            if record.topic == steps.settings.checkpoint_topic:
                fields = {"key": record.key, "value": record.value, "offset": len(found)}
                copy.add(SimpleNamespace(**{k: lambda v=v: v for k, v in fields.items()}))
                found.append(copy.whole)
        return found

    steps.send(b"k", np.random.default_rng(0).normal(size=(3000, 128)))
    assert wholeness() == [True]
    steps.merger.checkpoint(steps.now + 10**6, 1 << 40)
    assert wholeness() == [False, False, True, True]
    steps.deltas.append((encode_reset(b"k"), steps.now))
    steps.merge()
    assert wholeness() == [False, False, False, True]
    assert not list(copy.streams())
