"""What a worker meets as it starts."""

from contextlib import closing

import pytest

from tests.support.application import patched
from tests.support.waiting import wait_for

pytestmark = pytest.mark.slow
ROWS = [[1, 2, 3], [2, 4, 7]]
# Twice over, the delta topic does not exist, and it and the input are empty.
OUT_OF_DATE = """
from collections import Counter
from covstream.kafka import offsets, topics

asked, describe, ends = Counter(), topics.describe, offsets.ends

def stale(subject):
    asked[str(subject)] += 1
    return asked[str(subject)] <= 2 and "checkpoints" not in str(subject)

topics.describe = lambda a, t: None if t.endswith("deltas") and stale(t) else describe(a, t)
offsets.ends = lambda a, places: dict.fromkeys(places, 0) if stale(places) else ends(a, places)
"""


def test_compacted_input_is_warned_of_and_what_it_lost_is_counted(app):
    eager = {"segment_ms": 100, "min_cleanable_dirty_ratio": 0.01}
    app.create_topic("observations", 1, cleanup_policy="compact", **eager)

    def compacted():
        app.send(b"a", ROWS * 10)
        return app.records("observations")[0].offset() > 0

    wait_for(compacted, "compaction")
    with closing(app.consumer()) as consumer:
        _, sent = consumer.get_watermark_offsets(app.partitions(app.topic("observations"))[0], 30)
    worker = app.start_worker()
    lost = lambda: worker.metric("covstream_compacted_offsets_total")  # noqa: E731
    worker.wait(lambda: lost() + worker.metric("covstream_rows_total") == sent, "every offset")
    assert lost() > 0
    app.snapshot(b"a", sent - lost())
    assert f"input topic {app.topic('observations')} is compacted" in worker.log
    assert "were compacted away before being read" in worker.log


def test_a_shared_instance_id_is_named(app):
    first = app.start_worker(kafka_group_instance_id="one").ready()
    second = app.start_worker(kafka_group_instance_id="one")
    assert "another worker has the same COVSTREAM_KAFKA_GROUP_INSTANCE_ID" in first.refusal()
    second.ready()


def test_state_outlasts_an_upgrade_that_brings_topic_ids(app):
    without_ids = patched(
        "from covstream.kafka import topics; real = topics.Topic\n"
        "topics.Topic = lambda partitions, _: real(partitions, topics.NO_ID)"
    )
    for turn, command in enumerate([without_ids, patched(""), patched("")], 1):
        app.send(b"a", ROWS)
        worker = app.start_worker(command)
        app.snapshot(b"a", 2 * turn)
        worker.stop()


def test_a_broker_that_is_out_of_date_at_first_costs_no_state(app):
    app.send(b"a", ROWS)
    worker = app.start_worker()
    app.snapshot(b"a", 2)
    worker.stop()
    stale = patched(OUT_OF_DATE)
    app.send(b"a", ROWS)
    app.start_worker(stale, on_input_gap="continue").ready()
    app.snapshot(b"a", 4)
    assert not app.workers[-1].metric("covstream_input_gaps_total")
    assert not app.subscriber.decreases


def test_many_input_partitions_take_few_clients(app):
    app.create_topic("observations", 200)
    counting = patched(
        "import logging; from covstream.kafka import clients; real = clients.consumer\n"
        "clients.consumer = lambda *a: logging.warning('a consumer') or real(*a)"
    )
    app.send(b"a", ROWS, partition=199)
    worker = app.start_worker(counting).ready()
    app.snapshot(b"a", 2)
    assert 0 < len(worker.events("a consumer")) <= 20


def test_sigterm_is_heeded_while_kernels_compile(app, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "kernels"))
    announcing = patched(
        "import logging; from covstream.worker import run; real = run.warm_up\n"
        "run.warm_up = lambda *a: (logging.warning('begun'), real(*a), logging.warning('done'))"
    )
    worker = app.start_worker(announcing)
    worker.wait(lambda: worker.events("begun"), "the compiler")
    worker.stop()
    assert not worker.events("done")


def test_a_newcomer_is_not_ready_before_it_has_its_share(app):
    app.start_worker().ready()
    newcomer = app.start_worker().ready()
    newcomer.wait(lambda: newcomer.events("ready"), "its word")
    before = newcomer.log.partition('"message": "ready"')[0]
    assert before.count('"message": "partitions assigned"') == 2
