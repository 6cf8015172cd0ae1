"""What the input side tells the loop, which shares its time out by that."""

import threading
from contextlib import closing
from functools import partial

import pytest

from covstream.decode.decoder import Decoder
from covstream.kafka.application import open_application
from covstream.kafka.replies import patiently
from covstream.settings import Settings
from covstream.worker import input_side
from covstream.worker.metrics import Metrics
from tests.support.waiting import wait_for


@pytest.mark.parametrize(("records", "behind"), [(4000, False), (40_000, True)])
def test_a_few_full_batches_are_no_backlog(app, monkeypatch, records, behind):
    monkeypatch.setattr(input_side, "_BUSY_SECONDS", 3600)
    app.send(b"k", [[1, 2, 3]] * records, partition=0)
    settings, place = Settings(**app.settings), (app.topic("observations"), 0)
    opening = partial(open_application, settings, app.admin, threading.Event())
    opened = patiently(settings, app.admin, opening)
    with closing(input_side.InputSide(opened, Metrics(), Decoder(settings), dict)) as side:
        side.assign([place])
        wait_for(lambda: side.step(1) and side.reader.positions[place] > 1000, "a full batch")
        assert (side.busy, side.behind) == (True, behind)
        wait_for(lambda: side.step(0.1) and side.reader.positions[place] == records, "the end")
        assert not side.behind
