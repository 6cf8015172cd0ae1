"""Input that the deltas hold twice."""

import pytest

from covstream.records.origin import origin_headers, read_origin
from covstream.worker.repeats import RepeatWatch


@pytest.mark.parametrize(
    ("spans", "repeated"),
    [
        ([(0, 5), (5, 9), (12, 20)], []),
        ([(0, 5), (0, 5), (5, 9)], []),  # a delta in two records
        ([(0, 5), (5, 9), (5, 30), (30, 31)], [(5, 8)]),
        ([(5, 9), (5, 5), (5, 7)], [(5, 6)]),
        ([(500, 600), (0, 100)], []),  # the topic was made again
    ],
)
def test_only_offsets_that_two_transactions_read_are_reported(caplog, spans, repeated):
    watch = RepeatWatch(("deltas", 0))
    for turn, span in enumerate(spans):
        watch.note({("in", 0): span, ("in", 1): (turn, turn + 1)})
    assert [(record.first, record.last) for record in caplog.records] == repeated


def test_a_worker_says_which_input_came_twice(app):
    worker = app.start_worker().ready()
    app.send(b"a", [[1, 2, 3]], partition=2)
    app.snapshot(b"a", 1)
    (delta,) = app.records("deltas")
    source = app.topic("observations"), 2
    assert read_origin(delta.headers())[source] == (0, 1)
    assert not worker.events("input counted twice")

    again = {"partition": delta.partition(), "headers": origin_headers({source: (0, 4)})}
    app.send(None, [delta.value()], "deltas", **again)
    (said,) = worker.wait(lambda: worker.events("input counted twice"), "the report")
    assert (said["input"], said["first"], said["last"]) == (f"{source[0]}[2]", 0, 0)
