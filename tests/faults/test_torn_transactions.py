"""Transactions that end twice or in part, and deltas that come twice or not at all."""

import random
import signal

import pytest

from covstream.records.delta import route
from tests.faults import deltas, saboteur
from tests.faults.chaos import Chaos
from tests.faults.conftest import check_an_export

NO_CHECKPOINTS = {"checkpoint_interval_ms": 10**6}


@pytest.fixture
def killed(app, load):
    """An application whose worker has counted some rows, and died before any checkpoint."""
    load.burst(400)
    worker = app.start_worker(**NO_CHECKPOINTS)
    load.check()
    worker.kill()


def test_late_commits_aborts_and_produces_end_no_later_transaction(app, load, relay):
    plan = saboteur.command(at="offsets-sent", after=6, do="abort")
    worker = app.start_worker(plan, commit_interval_ms=20).ready()
    with load:
        relay.to_delay.update(late := {"commit": 10, "abort": 4, "produce": 6})
        worker.wait(lambda: relay.delivered_late == late, "the late requests")
        load.advance()
    load.check()
    assert worker.metric("covstream_producer_epochs_total") > late["abort"]
    assert worker.metric("covstream_repairs_total") == 0


@pytest.mark.usefixtures("killed")
def test_deltas_that_come_twice_are_dropped(app, load):
    assert deltas.repeat(app)
    worker = app.start_worker(**NO_CHECKPOINTS).ready()
    assert deltas.repeat(app)
    load.burst(100)
    load.check()
    assert worker.metric("covstream_duplicate_deltas_total") > 0
    assert worker.metric("covstream_repairs_total") == 0


@pytest.mark.usefixtures("killed")
def test_the_suite_goes_red_without_positions(app, load):
    assert deltas.repeat(app)
    load.burst(100)
    app.start_worker(saboteur.command(without="positions"))
    with pytest.raises(AssertionError, match=r"has \d+ rows, not"):
        load.check()


@pytest.mark.usefixtures("killed")
def test_deltas_deleted_while_the_worker_is_down_are_made_again(app, load):
    deltas.delete(app)
    load.burst(100)
    worker = app.start_worker()
    load.check()
    assert worker.metric("covstream_repairs_total") == 3
    assert 1 <= len(worker.events(deltas.REPAIR)) <= 3


@pytest.mark.usefixtures("killed")
def test_only_input_that_is_gone_too_stops_the_worker(app, load):
    deltas.delete(app)
    deltas.delete_records(app, "observations")
    refusal = app.start_worker().refusal()
    assert "must be read again, as their deltas were lost, and are gone" in refusal
    assert "COVSTREAM_ON_INPUT_GAP=continue" in refusal
    app.send(b"later", [[1, 2, 3], [2, 4, 7]])
    worker = app.start_worker(on_input_gap="continue")
    app.snapshot(b"later", 2)
    assert worker.metric("covstream_input_gaps_total") > 0


@pytest.mark.parametrize("torn", saboteur.TEARS)
def test_what_a_transaction_loses_is_made_good(app, load, torn):
    """The worker lives through two tears, and dies with the third."""
    with load:
        worker = app.start_worker(saboteur.command(tear=torn, every=4, at=saboteur.TORN, after=3))
        assert worker.process.wait(150) == -signal.SIGKILL, worker.log
        app.start_worker()
        load.advance()
    load.check()
    told = {"deltas": deltas.REPAIR, "checkpoints": "checkpoints were lost; restoring"}
    assert torn == "offsets" or worker.events(told[torn])


@pytest.mark.usefixtures("killed")
def test_the_loss_of_the_last_delta_is_noticed_with_no_more_input(app):
    key = b"last"
    assert route([key], 3) == saboteur.TORN_PARTITION
    app.send(key, [[1, 2, 3]])
    plan = saboteur.command(tear="deltas", every=1, at=saboteur.TORN)
    assert app.start_worker(plan).process.wait(150) == -signal.SIGKILL
    worker = app.start_worker()
    app.snapshot(key, 1)
    assert worker.metric("covstream_repairs_total") == 1


@pytest.mark.usefixtures("killed")
def test_an_export_holds_each_row_once_whatever_came_twice(app, load):
    assert deltas.repeat(app)
    check_an_export(app, load)


@pytest.mark.parametrize(
    "fault", ["kill_the_coordinator_in_a_commit", "kill_it_and_the_workers_in_a_commit"]
)
def test_a_coordinator_that_returns_with_a_commit_of_its_own(app, cluster, load, relay, fault):
    with load:
        chaos = Chaos(app, cluster, load, random.Random(fault), relay)
        load.advance()
        chaos.strike(fault, "nothing")
        load.advance()
    chaos.check()
