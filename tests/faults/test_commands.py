"""The commands and the client, started just after a broker has died."""

import json
from concurrent.futures import ThreadPoolExecutor

from covstream.client import Subscriber
from tests.support.waiting import wait_for


def test_each_is_right_with_a_broker_down(app, cluster, tmp_path):
    app.settings["window"] = ""
    names = [f"stream-{i}" for i in range(10)]
    for name in [*names, "doomed"]:
        app.send(name.encode(), [[1, 2, 3], [2, 4, 7]])
    app.send(b"bad", [b"{oops"] * 3)
    worker = app.start_worker()
    for name in [*names, "doomed"]:
        app.snapshot(name.encode(), 2)
    wait_for(lambda: len(app.records("dead-letters")) == 3, "the dead letters")
    (tmp_path / "late.csv").write_text("x0,x1,x2\n" + "1,2,3\n" * 50)

    def latest():
        with Subscriber(app.address, application_id=app.id) as subscriber:
            return {name: snapshot.n for name, snapshot in subscriber.latest().items()}

    def output(*arguments):
        done = app.command(*arguments)
        assert done.returncode == 0, done.stderr
        return done.stdout.splitlines()

    with cluster.killed(cluster.leader((app.topic("snapshots"), 0))), ThreadPoolExecutor(5) as pool:
        counts = pool.submit(latest)
        watched = pool.submit(output, "watch", "--once", "--json")
        letters = pool.submit(output, "dead-letters")
        changes = [
            pool.submit(output, "send", tmp_path / "late.csv"),
            pool.submit(output, "reset", "doomed"),
        ]
        expected = dict.fromkeys(names, 2).items()
        assert counts.result().items() >= expected
        assert {s["stream"]: s["n"] for s in map(json.loads, watched.result())}.items() >= expected
        assert len(letters.result()) == 3
        for change in changes:
            change.result()
        app.snapshot(b"late", 50)
        wait_for(lambda: b"doomed" in app.subscriber.tombstones, "the reset")
        output("dead-letters", "--resend")
        wait_for(lambda: worker.metric("covstream_dead_letters_total") == 6, "their return")
        assert len(output("dead-letters")) == 3


def test_an_application_is_created_with_a_broker_down(app, cluster):
    with cluster.killed(cluster.nodes[1]):
        worker = app.start_worker().ready()
        app.send(b"a", [[1, 2, 3], [2, 4, 7]])
        app.snapshot(b"a", 2)
    worker.stop()
