"""What a subscriber says of itself while brokers are away, as `serve` reads it from a thread."""

import threading

import pytest
from confluent_kafka.admin import NewTopic

from covstream.client.changes import Changes
from covstream.kafka import topics
from covstream.local.broker import KAFKA
from covstream.local.cluster import LocalCluster
from covstream.settings import load_settings
from tests.support.application import Application
from tests.support.broker import java_command
from tests.support.snapshots import publish, with_count
from tests.support.waiting import wait_for


@pytest.fixture
def cluster():
    java_command(KAFKA)
    with LocalCluster() as running:
        yield running


@pytest.fixture
def changes(cluster, app):
    """Followed on a thread of its own. The topic's only replica is on node 1."""
    name = app.topic("snapshots")
    app.admin.create_topics([NewTopic(name, 1, replica_assignment=[[1]])])[name].result()
    stop = threading.Event()

    def follow():
        while not stop.is_set():
            changes.next(0.05)

    with Changes(load_settings(bootstrap_servers=cluster.address, output_topic=name)) as changes:
        thread = threading.Thread(target=follow)
        thread.start()
        yield changes
        stop.set()
        thread.join()


@pytest.fixture
def app(cluster, tmp_path):
    return Application(cluster.address, tmp_path)


@pytest.mark.slow
def test_an_outage_of_the_leader_or_of_all_lasts_until_it_ends(cluster, app, changes, monkeypatch):
    probes, count = [], topics.partition_count
    monkeypatch.setattr(topics, "partition_count", lambda *a: probes.append(a) or count(*a))

    def stays_out_through_a_probe():
        last = len(probes) + 2

        def probed():
            assert not changes.answering
            return len(probes) >= last

        wait_for(probed, "another probe")

    wait_for(lambda: changes.started and changes.answering, "the history")
    cluster.nodes[1].kill()
    wait_for(lambda: not changes.answering, "the lost leader to be noticed")
    stays_out_through_a_probe()

    cluster.start()
    wait_for(lambda: changes.answering, "the leader's return to be noticed")
    publish(app, "a", with_count("a", 2))
    wait_for(lambda: changes.latest, "a snapshot")

    for node in cluster.nodes.values():
        node.kill()
    wait_for(lambda: not changes.answering, "the outage to be noticed")
    stays_out_through_a_probe()
