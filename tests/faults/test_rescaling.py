"""Workers, partitions and producers that come and go."""

import pytest
from confluent_kafka.admin import NewPartitions

from tests.faults.conftest import use_protocol
from tests.faults.load import Load
from tests.faults.relay import Relay
from tests.support.waiting import wait_for


def share_out(workers, load, streams=12):
    """Wait until these workers hold each stream once, and publish them all."""

    def settled():
        ready = all(worker.get("/readyz")[0] == 200 for worker in workers)
        return ready and sum(worker.metric("covstream_streams") for worker in workers) == streams

    wait_for(settled, "the group to settle")
    load.advance()


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_scaling_one_three_two_and_a_rolling_restart(app, load, protocol):
    use_protocol(app, protocol)
    with load:
        workers = [app.start_worker()]
        share_out(workers, load)
        workers += [app.start_worker(), app.start_worker()]
        wait_for(lambda: all(w.metric("covstream_streams") for w in workers), "all to have streams")
        share_out(workers, load)
        workers.pop(0).stop()
        share_out(workers, load)
        for _ in range(2):
            workers.append(app.start_worker().ready())
            workers.pop(0).stop()
        share_out(workers, load)
    load.check()


@pytest.mark.parametrize("protocol", ["classic", "consumer"])
def test_a_worker_with_no_partition_stands_by(app, protocol):
    use_protocol(app, protocol)
    app.settings["partitions"] = 1
    app.create_topic("observations", partitions=1)
    with Load(app) as load:
        workers = [app.start_worker(), app.start_worker()]
        share_out(workers, load)
        busy = max(workers, key=lambda worker: worker.metric("covstream_streams"))
        busy.kill()
        load.advance()
    load.check()


def test_a_heartbeats_reply_is_lost_with_the_assignment_that_it_carried(app, cluster, load):
    """Under KIP-848 the broker says only once that a member must give partitions up."""
    use_protocol(app, "consumer")
    with Relay(cluster.relayed) as relay:
        with load:
            first = app.start_worker(bootstrap_servers=relay.address)
            share_out([first], load)
            relay.assignments_to_lose = 2  # one for each group
            second = app.start_worker()
            second.wait(lambda: len(second.events("partitions assigned")) >= 2, "its share", 60)
            share_out([first, second], load)
        load.check()
        first.stop()
    assert not relay.assignments_to_lose


def test_how_keys_fall_into_topics_and_partitions_does_not_matter(app):
    """Two topics, two partitioners, keys spread at random, and partitions added on the way."""
    counts = {app.topic("a"): 2, app.topic("b"): 5}
    app.create_topic("a", 2)
    app.create_topic("b", 5)
    app.settings["input_topics"] = ",".join(counts)
    producers = [
        app.new_producer(partitioner=name, topic_metadata_refresh_interval_ms=200)
        for name in ("murmur2", "consistent")
    ]

    def route(rng):
        topic = list(counts)[rng.integers(2)]
        partition = int(rng.integers(counts[topic])) if rng.random() < 0.5 else -1
        return producers[rng.integers(2)], topic, partition

    with Load(app, streams=3, route=route) as load:
        workers = [app.start_worker(), app.start_worker()]
        share_out(workers, load, streams=3)
        grown = app.topic("a")
        app.admin.create_partitions([NewPartitions(grown, 7)])[grown].result()
        seen = lambda producer: len(producer.list_topics(grown).topics[grown].partitions)  # noqa: E731
        wait_for(lambda: all(seen(producer) == 7 for producer in producers), "the new partitions")
        counts[grown] = 7
        load.advance()
        load.advance()
    load.check()
    assert len({r.partition() for r in app.records("a") if r.key() == b"stream-0"}) > 2


def test_rows_of_aborted_upstream_transactions_do_not_count(app, load):
    topic = app.topic("observations")
    upstream = app.new_producer(transactional_id=app.id + "-upstream")
    upstream.init_transactions()
    load = Load(app, route=lambda _: (upstream, topic, -1))
    worker = app.start_worker().ready()
    for turn in range(8):
        upstream.begin_transaction()
        load.burst(60)
        upstream.commit_transaction()
        upstream.begin_transaction()
        Load(app, seed=100 + turn, route=lambda _: (upstream, topic, -1)).burst(60)
        upstream.flush()
        upstream.abort_transaction()
    load.check()
    worker.wait(lambda: not worker.metric("covstream_lag_records"), "markers not to count as lag")
