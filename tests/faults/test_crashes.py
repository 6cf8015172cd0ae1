"""Workers that die or freeze at the worst moments."""

import random
import signal

import psutil
import pytest

from tests.faults import saboteur
from tests.faults.conftest import use_protocol
from tests.support.waiting import wait_for


def test_sigkill_at_every_point_loses_and_doubles_nothing(app, load):
    rng = random.Random(1)
    with load:
        for point in saboteur.POINTS:
            after = rng.randint(*{"producing": (30, 90), "replaying": (1, 1)}.get(point, (3, 9)))
            # Only one of them checkpoints, so that the last has deltas to replay.
            interval = 700 if point == "checkpointing" else 10**6
            plan = saboteur.command(at=point, after=after)
            worker = app.start_worker(plan, checkpoint_interval_ms=interval)
            assert worker.process.wait(150) == -signal.SIGKILL, worker.log
        app.start_worker()
        load.advance()
    load.check()


@pytest.mark.parametrize("point", ["flushed", "offsets-sent"])
def test_the_next_owner_aborts_what_a_killed_worker_left_open(app, load, point):
    """The cluster would do it only after 15 minutes, and the check does not wait that long."""
    app.settings |= {"kafka_transaction_timeout_ms": 900_000, "kafka_session_timeout_ms": 6000}
    with load:
        killed = app.start_worker(saboteur.command(at=point, after=30))
        assert killed.process.wait(150) == -signal.SIGKILL, killed.log
        successor = app.start_worker()
    load.check()
    assert successor.events("ended any transaction of a silent worker")


def freeze_and_resume(app, load, point, **sabotage):
    """Freeze a worker in a transaction until another has taken over and gone further."""
    zombie = app.start_worker(saboteur.command(at=point, after=15, do="SIGSTOP", **sabotage))
    stopped = psutil.Process(zombie.process.pid)
    zombie.wait(lambda: stopped.status() == psutil.STATUS_STOPPED, "the worker to freeze")
    app.start_worker()
    load.advance()
    zombie.thaw()
    zombie.wait(lambda: len(zombie.events("partitions assigned")) >= 4, "the worker to rejoin")
    load.advance()
    return zombie


@pytest.mark.parametrize(
    ("point", "protocol"),
    [
        ("built", "classic"),
        ("built", "consumer"),
        ("producing", "classic"),
        ("offsets-sent", "classic"),
    ],
)
def test_a_frozen_worker_is_fenced_and_then_rejoins(app, load, point, protocol):
    use_protocol(app, protocol)
    with load:
        zombie = freeze_and_resume(app, load, point)
    load.check()
    assert zombie.metric("covstream_aborts_total") >= 1


def test_the_suite_goes_red_without_fencing(app, load):
    with load:
        freeze_and_resume(app, load, "built", without="fencing")
    with pytest.raises(AssertionError):
        load.check()
    too_many = any(app.subscriber.n(key) > len(rows) for key, rows in load.rows.items())
    assert too_many or app.subscriber.decreases


def test_aborted_work_does_not_survive_in_memory(app, load):
    with load:
        worker = app.start_worker(saboteur.command(at="offsets-sent", after=7, do="abort"))
        worker.wait(lambda: worker.metric("covstream_aborts_total") >= 6, "aborts")
    load.check()
    assert worker.metric("covstream_rows_total") == sum(map(len, load.rows.values()))


def test_the_suite_goes_red_without_the_rewind_after_an_abort(app, load):
    with load:
        plan = saboteur.command(at="offsets-sent", after=7, do="abort", without="rewind")
        worker = app.start_worker(plan)
        worker.wait(lambda: worker.metric("covstream_aborts_total") >= 4, "aborts")
    with pytest.raises(AssertionError, match=r"timed out waiting for .* rows"):
        load.check(timeout=2)
    assert worker.metric("covstream_rows_total") < sum(map(len, load.rows.values()))


def test_a_record_that_is_only_presumed_delivered_is_never_committed(app, load):
    with load:
        worker = app.start_worker(saboteur.command(do="lose", after=17))
        worker.wait(lambda: worker.metric("covstream_aborts_total") >= 3, "aborts")
    load.check()


def test_a_commit_that_times_out_is_repeated_and_counts_once(app, load):
    with load:
        worker = app.start_worker(saboteur.command(do="time-out"))
        worker.wait(lambda: len(worker.events("_TIMED_OUT")) >= 3, "commits to time out")
    load.check()


def test_a_full_producer_queue_only_slows_the_worker(app, load):
    load.burst(500)
    app.start_worker(kafka_queue_buffering_max_messages=2, kafka_transaction_timeout_ms=20_000)
    load.check()


def test_restore_waits_out_an_open_transaction_through_a_rebalance(app, load):
    """The last stable offset lags committed checkpoints, for longer than a poll may take."""
    load.burst(200)
    first = app.start_worker()
    load.check()
    saved = first.metric("covstream_checkpoint_bytes_total")
    blocker = app.new_producer(transactional_id=app.id + "-blocker", transaction_timeout_ms=600_000)
    blocker.init_transactions()
    blocker.begin_transaction()
    for partition in range(3):
        blocker.produce(app.topic("checkpoints"), b"never committed", b"junk", partition)
    blocker.flush()
    load.burst(200)
    first.wait(lambda: first.metric("covstream_checkpoint_bytes_total") > saved, "a checkpoint")
    load.burst(200)
    load.check()  # snapshots go on, though that checkpoint cannot be read back
    first.stop()

    app.settings["kafka_max_poll_interval_ms"] = 2000
    second = app.start_worker()
    second.wait(lambda: second.metric("covstream_restoring_partitions") == 3, "the restore")
    polled = lambda: second.metric("covstream_stage_seconds_total", stage="poll")  # noqa: E731
    second.wait(lambda: polled() > 2.5, "more than max.poll.interval.ms to pass")
    third = app.start_worker()
    wait_for(lambda: third.metric("covstream_restoring_partitions") >= 1, "the rebalance")
    assert second.get("/readyz")[0] == third.get("/readyz")[0] == 503
    assert not second.events("restored") + second.events("partitions lost")

    blocker.abort_transaction()
    load.burst(200)
    load.check()
