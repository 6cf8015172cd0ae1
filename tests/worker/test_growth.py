"""What could pile up in a worker or its topics does not, or is reported."""

import numpy as np
import pytest

from tests.support.application import patched

pytestmark = pytest.mark.slow
F64 = [("content-type", b"application/vnd.covstream.f64")]
NEVER_MERGES = """
from covstream.worker.merge_side import MergeSide
MergeSide.step = lambda self: False
"""
SMALL_TRANSACTIONS = """
import logging
from covstream.worker import merge_side, transactions

merge_side._SNAPSHOT_BYTES = merge_side._MOST_WAITING_BYTES = 1
submit = transactions.Committer.submit

def noting(self, pending):
    letters = sum(commit.output.dead_letters.total() for commit in pending)
    logging.getLogger("covstream").info("transaction", extra={"letters": letters})
    submit(self, pending)

transactions.Committer.submit = noting
"""
FENCED_ONCE = """
import gc, logging
from covstream.pipeline.partition import Partition
from covstream.worker import loop, membership, merge_side

gc.disable()
step, start, fenced = loop.Worker.step, merge_side.MergeSide.__init__, []

def fencing(self):
    step(self)
    if self._health.ready and not fenced:
        fenced.append(True)
        error = membership.Fenced("a fatal error")  # a cycle: error, traceback, frame
        raise error

def counting(self, *arguments):
    alive = sum(type(found) is Partition for found in gc.get_objects())
    logging.getLogger("covstream").info("anew", extra={"partitions": alive})
    start(self, *arguments)

loop.Worker.step, merge_side.MergeSide.__init__ = fencing, counting
"""
DELETION_IS_REFUSED = """
from confluent_kafka import TopicPartition
from covstream.worker import deletions
deletions.TopicPartition = lambda topic, number, _: TopicPartition(topic, number, 1 << 60)
"""


def test_a_replay_waits_for_its_dead_letters_to_be_committed(app):
    app.settings["partitions"] = 1
    worker = app.start_worker(patched(NEVER_MERGES))
    for sent in range(1, 9):
        app.send(b"%d" % sent, [np.ones((2, 3)).tobytes()], headers=F64)
        worker.wait(lambda n=sent: worker.metric("covstream_rows_total") == 2 * n, "a delta")
    worker.stop()
    worker = app.start_worker(patched(SMALL_TRANSACTIONS), max_streams=1)
    worker.wait(lambda: worker.metric("covstream_dead_letters_total") == 7, "the dead letters")
    assert max(event["letters"] for event in worker.events("transaction")) == 1


def test_the_old_state_is_freed_before_the_new_is_restored(app):
    worker = app.start_worker(patched(FENCED_ONCE))
    worker.wait(lambda: len(worker.events("anew")) == 2, "the loop to start anew")
    assert worker.events("restored")
    assert worker.events("anew")[1]["partitions"] == 0


def test_deltas_that_cannot_be_deleted_are_counted_and_logged_once(app):
    worker = app.start_worker(patched(DELETION_IS_REFUSED), checkpoint_interval_ms=100)
    for n in 1, 2, 3:
        undeleted = worker.metric("covstream_undeleted_deltas")
        app.send(b"a", [[n, 2, 3]])
        worker.wait(lambda u=undeleted: worker.metric("covstream_undeleted_deltas") > u, "more")
    app.snapshot(b"a", 3)
    assert worker.log.count("covered deltas stay in topic") == 1
