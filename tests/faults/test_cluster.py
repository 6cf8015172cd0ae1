"""Brokers that restart, die, freeze and move, while workers come and go."""

import random

import pytest
from confluent_kafka import KafkaException

from covstream.kafka import clients, offsets
from covstream.settings import load_settings
from tests.faults import saboteur
from tests.faults.chaos import Chaos
from tests.faults.cluster import coordinated_by
from tests.support.needs import shared_data
from tests.worker.test_main_job import WEATHER


# `make chaos` has every fault with every event.
@pytest.mark.parametrize(
    ("fault", "meanwhile"),
    [
        ("kill_a_leader", "kill"),
        ("kill_the_input_coordinator", "stop"),
        ("kill_the_merge_coordinator", "add"),
        ("freeze_a_broker", "kill"),
        ("kill_two_brokers", "add"),
    ],
)
def test_every_row_counts_once_and_no_worker_ends_or_hangs(app, cluster, load, fault, meanwhile):
    with load:
        chaos = Chaos(app, cluster, load, random.Random(fault), restart_at_once=False)
        load.advance()
        chaos.strike(fault, meanwhile)
        load.advance()
    chaos.check()


def test_the_weather_file_gives_its_figures_through_a_rolling_restart(app, cluster, tmp_path):
    header, *lines = shared_data("weather.csv").read_text().splitlines(keepends=True)
    app.settings |= {"features": "temp,dewp,humid,pressure", "window": ""}
    thirds = [lines[i::3] for i in range(3)]
    workers = [app.start_worker().ready(), app.start_worker()]

    def send_a_third():
        (tmp_path / "third.csv").write_text(header + "".join(thirds.pop()))
        sent = app.command("send", tmp_path / "third.csv", "--key-column", "origin")
        assert sent.returncode == 0, sent.stderr

    cluster.restart_in_turn(send_a_third)
    for key, (n, skipped, covariance) in WEATHER.items():
        app.snapshot(key, n)
        workers[0].wait(lambda k=key, s=skipped: app.subscriber.latest[k]["skipped"] == s, "gaps")
        found = app.subscriber.latest[key]["covariance"][0][1]
        assert found == pytest.approx(covariance, rel=1e-14)
    assert not app.subscriber.decreases
    for worker in workers:
        worker.stop()


def test_a_leader_that_does_not_answer_gives_no_offset_and_is_not_hammered(app, cluster, caplog):
    app.send(b"a", [[1, 2, 3]], partition=0)
    place = app.topic("observations"), 0
    caplog.set_level("DEBUG", "covstream.librdkafka")
    admin = clients.connect(load_settings(bootstrap_servers=app.address, kafka={"debug": "broker"}))
    assert offsets.extents(admin, [place]) == {place: (0, 1)}
    with cluster.killed(cluster.leader(place)), pytest.raises(KafkaException):
        offsets.extents(admin, [place])
    admin.poll(0)
    assert 3 < caplog.text.count("Connecting to") < 200


def test_a_worker_takes_over_after_its_coordinators_have_moved(app, cluster, load):
    """It has asked the former coordinators before, which is what crashed the admin client."""
    with load:
        stayer = app.start_worker().ready()
        for _ in range(2):
            leaver = app.start_worker()
            leaver.wait(lambda w=leaver: w.metric("covstream_streams"), "a share of the streams")
            for place in {coordinated_by(app.id), coordinated_by(f"{app.id}.merge")}:
                cluster.move(place)
            leaver.stop()
            stayer.wait(lambda: stayer.metric("covstream_streams") == 12, "all the streams")
        load.advance()
    load.check()
    stayer.stop()


def test_a_call_that_never_returns_is_given_up(app, load):
    with load:
        worker = app.start_worker(saboteur.command(at="flushed", after=10, do="hang"))
        worker.wait(lambda: "did not end a transaction in time" in worker.log, "the deadline", 60)
        load.advance()
    load.check()
    assert not worker.events("partitions revoked")
    worker.stop()
