"""Where an export may stop reading, and which deltas it takes."""

import io
from types import SimpleNamespace

import numpy as np
import pytest
from confluent_kafka import KafkaException

from covstream.backup.copies import CheckpointCopy, Spool
from covstream.backup.cut import came_before
from covstream.records.checkpoint import Position
from covstream.records.delta import encode_reset
from covstream.records.origin import origin_headers, read_origin
from tests.support.steps import Steps

A, B, NEW = ("in", 0), ("in", 1), ("other", 0)
POSITIONS = {A: Position(10, "id"), B: Position(5, "id")}


@pytest.mark.parametrize(
    ("spans", "before"),
    [
        ({A: (7, 10), B: (2, 4)}, True),
        ({A: (10, 10), B: (5, 5)}, True),
        ({A: (10, 10), B: (5, 6)}, False),
        ({A: (12, 12)}, False),
        ({A: (10, 11), NEW: (0, 3)}, False),
    ],
)
def test_a_delta_is_placed_by_the_input_of_its_transaction(spans, before):
    assert came_before(read_origin(origin_headers(spans)), POSITIONS) is before


def test_a_transaction_on_both_sides_of_the_positions_makes_the_export_start_again():
    with pytest.raises(KafkaException):
        came_before({A: (7, 10), NEW: (0, 3)}, POSITIONS)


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
