"""The real `covstream` command, with a fault at a chosen point or a safeguard taken out.

    python -m tests.faults.saboteur '{"at": "offsets-sent", "after": 3, "do": "SIGKILL"}' run

`do` is a signal that the process sends itself at the `after`-th passing of point `at`; "hang",
which blocks that thread for ever; or "abort" or "time-out", which happen at every such passing.
"lose" drops every `after`-th delta, and reports it as the client reports a record that it only
presumes delivered. `without` names a safeguard to remove.

`tear` is "deltas", "checkpoints" or "offsets". Of each `every`-th transaction that has such, the
group's offsets or one partition's records are aborted, and all the rest is committed. A delta
that holds no input is left alone.
"""

import json
import os
import signal
import sys
import threading
from collections import Counter
from types import SimpleNamespace

from confluent_kafka import Consumer, KafkaError, KafkaException

from covstream.cli.main import main
from covstream.kafka import clients
from covstream.pipeline import positions
from covstream.pipeline.partition import Partition
from covstream.records.origin import unwrap
from covstream.worker import input_side, membership

POINTS = (
    "built",  # a transaction is ready, and none of it is sent
    "producing",  # some of its records are in the log
    "checkpointing",  # some checkpoints of a round are in the log
    "flushed",  # all its records are
    "offsets-sent",  # and its offsets too
    "committed",  # it is committed, and the worker does not know yet
    "restoring",  # some streams of a partition are loaded
    "replaying",  # some deltas after the checkpoints are merged
)
TORN = "torn"  # one more point: a transaction has just been torn
TEARS = "deltas", "checkpoints", "offsets"
TORN_PARTITION = 1


def command(**plan):
    return [sys.executable, "-m", "tests.faults.saboteur", json.dumps(plan)]


def _register(producer):
    """The coordinator may still be away after the last fault."""
    while True:
        try:
            return producer.init_transactions(1)
        except KafkaException as failure:
            if not failure.args[0].retriable():
                raise


def _holds_no_input(delta):
    origin, _ = unwrap(delta)
    return origin.count == 1 and all(span.first == span.end for span in origin.spans)


def sabotage(at=None, after=1, do="SIGKILL", without=None, tear=None, every=5):
    passings = Counter()

    def reach(point, first=lambda: None):
        passings[point] += 1
        if point != at:
            return
        if do == "abort" and passings[point] % after == 0:
            raise KafkaException(KafkaError(KafkaError.ILLEGAL_GENERATION, txn_requires_abort=True))
        if do == "hang" and passings[point] == after:
            threading.Event().wait()
        if do.startswith("SIG") and passings[point] == after:
            first()
            signal.pthread_kill(threading.get_ident(), getattr(signal, do))

    class Producer:
        def __init__(self, settings, config):
            self._real, self._report = real_producer(settings, config), config["on_delivery"]
            if tear:
                own_id = {"transactional.id": config["transactional.id"] + "-torn"}
                self._aborter = real_producer(settings, config | own_id | {"stats_cb": len})
                _register(self._aborter)

        def __getattr__(self, name):
            return getattr(self._real, name)

        def begin_transaction(self):
            reach("built")
            self._fenced, self._hurried = False, do == "time-out"
            self._tearing = None
            self._real.begin_transaction()

        def _tears(self):
            if self._tearing is None:
                passings[tear] += 1
                self._tearing = passings[tear] % every == 0
            return self._tearing

        def produce(self, topic, value, key, partition, **kwargs):
            chosen = topic.endswith(f".{tear}") and partition == TORN_PARTITION
            if chosen and not (tear == "deltas" and _holds_no_input(value)) and self._tears():
                self._aborter.begin_transaction()
                self._aborter.produce(topic, value, key, partition, **kwargs)
                self._aborter.flush()
                self._aborter.abort_transaction()
                return
            passings[topic] += 1
            if do == "lose" and topic.endswith(".deltas") and passings[topic] % after == 0:
                self._report(None, SimpleNamespace(topic=lambda: topic, offset=lambda: None))
                return
            self._real.produce(topic, value, key, partition, **kwargs)
            reach("producing", self._real.flush)
            if topic.endswith(".checkpoints") and key.startswith(b"s") and len(value or b"") > 200:
                reach("checkpointing", self._real.flush)

        def send_offsets_to_transaction(self, offsets, *args):
            reach("flushed")
            if not (tear == "offsets" and self._tears()):
                self._real.send_offsets_to_transaction(offsets, *args)
            self._fenced = bool(offsets) and all(place.offset >= 0 for place in offsets)
            reach("offsets-sent")

        def commit_transaction(self, timeout):
            if not self._fenced:
                os.abort()  # a transaction without real offsets is one that nothing can fence
            hurried, self._hurried = self._hurried, False
            try:
                self._real.commit_transaction(0.001 if hurried else timeout)
            except KafkaException as failure:
                print(json.dumps({"message": failure.args[0].name()}), file=sys.stderr)
                raise
            reach("committed")
            if self._tearing:
                print(json.dumps({"message": TORN}), file=sys.stderr)
                reach(TORN)

    def watch(owner, name, before):
        real = getattr(owner, name)
        setattr(owner, name, lambda *args: (before(*args), real(*args))[1])

    real_producer = clients.producer
    clients.producer = lambda settings, config: (
        Producer if "stats_cb" in config else real_producer
    )(settings, config)
    watch(Partition, "restore", lambda *_: reach("restoring"))
    watch(Partition, "apply", lambda part, *_: part.caught_up or reach("replaying"))

    if without == "fencing":  # offsets from outside the group are taken from anyone
        membership.Membership.credentials = lambda self: Consumer(
            {"group.id": self._group, "log_level": 0}
        ).consumer_group_metadata()
    elif without == "rewind":
        input_side.InputSide._rewind = lambda self: None
    elif without == "positions":
        positions.InputPositions._fit = lambda *_: positions._Fit.NEXT
    elif without is not None:
        raise ValueError(without)


if __name__ == "__main__":
    sabotage(**json.loads(sys.argv[1]))
    sys.exit(main(sys.argv[2:]))
