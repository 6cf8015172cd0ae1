"""Topics and offsets that are compacted, deleted, damaged or at odds with the settings."""

from contextlib import closing

import pytest
from confluent_kafka import TopicPartition
from confluent_kafka.admin import NewPartitions

from tests.support.waiting import wait_for


def watermarks(app, suffix):
    with closing(app.consumer()) as consumer:
        places = app.partitions(app.topic(suffix))
        return [consumer.get_watermark_offsets(place, timeout=30) for place in places]


def state(app):
    return sorted(
        (r.partition(), r.offset(), r.key(), r.value()) for r in app.records("checkpoints")
    )


@pytest.fixture
def stopped(app, load):
    """An application that has counted some rows, and whose worker has stopped."""
    load.burst(400)
    worker = app.start_worker()
    load.check()
    worker.stop()


def finish(app, load, **settings):
    load.burst(200)
    worker = app.start_worker(**settings)
    load.check()
    return worker


def test_recovery_after_real_compaction_and_deletion_of_deltas(app, load):
    eager = {"segment_ms": 300, "min_cleanable_dirty_ratio": 0.01, "delete_retention_ms": 100}
    app.create_topic("checkpoints", cleanup_policy="compact", **eager)

    def compacted():
        records = app.records("checkpoints")
        births = [r for r in records if r.key().startswith(b"s") and len(r.value()) < 200]
        return not births and all(first > 0 for first, _ in watermarks(app, "deltas"))

    with load:
        worker = app.start_worker()
        load.advance()
        wait_for(compacted, "the first checkpoints to be compacted away")
        worker.kill()
        app.start_worker()
        load.advance()
    load.check()


@pytest.mark.usefixtures("stopped")
def test_group_offsets_that_are_gone_or_moved_change_nothing(app, load):
    for deletion in app.admin.delete_consumer_groups([app.id, f"{app.id}.merge"]).values():
        deletion.result()
    worker = finish(app, load)
    assert "is gone or was moved" in worker.log
    worker.stop()

    with closing(app.consumer(group_id=app.id)) as operator:
        moved = [TopicPartition(app.topic("observations"), n, 0) for n in range(4)]
        operator.commit(offsets=moved, asynchronous=False)
    finish(app, load)


@pytest.mark.usefixtures("stopped")
def test_input_deleted_before_it_was_read_stops_the_worker_until_that_is_accepted(app, load):
    app.send(b"lost", [[1, 2, 3]] * 5, partition=2)
    end = watermarks(app, "observations")[2][1]
    for deletion in app.admin.delete_records(
        [TopicPartition(app.topic("observations"), 2, end)]
    ).values():
        deletion.result()
    refusal = app.start_worker().refusal()
    assert (
        f"offsets {end - 5} to {end - 1} of {app.topic('observations')}[2] were deleted" in refusal
    )
    assert "COVSTREAM_ON_INPUT_GAP=continue" in refusal
    worker = finish(app, load, on_input_gap="continue")
    assert worker.metric("covstream_input_gaps_total") == 1


@pytest.mark.usefixtures("stopped")
@pytest.mark.parametrize(
    ("suffix", "cause"),
    [
        ("observations", "was deleted and made again"),
        ("deltas", "deltas was deleted"),
        ("checkpoints", "deleted"),
    ],
)
def test_a_deleted_topic_is_never_passed_over(app, suffix, cause):
    app.subscriber.stopping.set()
    app.admin.delete_topics([app.topic(suffix)])[app.topic(suffix)].result()
    wait_for(lambda: not app.partitions(app.topic(suffix)), "the topic to go")
    assert cause in app.start_worker().refusal()


@pytest.mark.usefixtures("stopped")
def test_settings_at_odds_with_the_state_are_refused_and_destroy_nothing(app, load):
    load.burst(100)
    load.flush()
    before = state(app), watermarks(app, "deltas")
    assert "has the features x0,x1,x2; set COVSTREAM_FEATURES" in (
        app.start_worker(features="x0,x2,x1").refusal()
    )
    assert "COVSTREAM_ALPHA=0.01 needs 160 blocks" in app.start_worker(alpha=0.01).refusal()
    app.admin.create_partitions([NewPartitions(app.topic("deltas"), 5)])[
        app.topic("deltas")
    ].result()
    wait_for(lambda: len(app.partitions(app.topic("deltas"))) == 5, "the new partitions")
    assert "set COVSTREAM_DELTA_PARTITIONS=3" in app.start_worker().refusal()
    assert (state(app), watermarks(app, "deltas")[:3]) == before
    finish(app, load, delta_partitions=3, alpha=0.1)


@pytest.mark.usefixtures("stopped")
def test_a_newer_or_corrupt_checkpoint_stops_the_worker_and_can_be_mended(app, load):
    good = [r for r in app.records("checkpoints") if r.key().endswith(b"stream-3")][-1]

    def overwrite(value):
        app.send(good.key(), [value], topic="checkpoints", partition=good.partition())

    overwrite(good.value()[:4] + b"\x04" + good.value()[5:])
    assert "format version 4" in (refusal := app.start_worker().refusal())
    assert "run the newer release" in refusal
    overwrite(good.value()[:-1] + bytes([good.value()[-1] ^ 1]))
    assert "checksum is wrong" in (refusal := app.start_worker().refusal())
    assert f"stream-3 at {app.topic('checkpoints')}[{good.partition()}] offset" in refusal

    overwrite(good.value())
    finish(app, load).stop()

    overwrite(b"garbage")
    assert app.command("reset", "stream-3").returncode == 0
    del load.rows[b"stream-3"], load.times[b"stream-3"]
    app.start_worker()
    wait_for(lambda: b"stream-3" in app.subscriber.tombstones, "the stream to be given up")
    load.burst(200)
    load.check()


@pytest.mark.parametrize(
    ("suffix", "config", "settings", "remedy"),
    [
        ("checkpoints", {"cleanup_policy": "compact,delete"}, {}, "set cleanup.policy=compact"),
        ("deltas", {"retention_ms": 60_000}, {}, "set retention.ms=-1"),
        ("snapshots", {}, {"features": 200}, "set max.message.bytes="),
        ("observations", {}, {"manage_topics": False}, "create it (3 partitions"),
    ],
)
def test_an_unfit_topic_is_refused_with_the_remedy(app, suffix, config, settings, remedy):
    app.create_topic(suffix, **config)
    assert remedy in app.start_worker(**settings).refusal()
