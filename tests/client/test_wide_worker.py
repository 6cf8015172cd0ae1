"""Wide streams through a real worker and broker."""

from contextlib import closing

import numpy as np
import orjson
import pytest

from covstream.client import Subscriber
from covstream.records.messages import F64
from tests.support.application import Application
from tests.support.serving import Server
from tests.support.waiting import wait_for


def send(app, rows):
    app.send(b"wide", [row.tobytes() for row in rows], headers={"content-type": F64})


def whole(app, worker, n):
    """The stream's snapshot of n rows, as a new subscriber gets it."""
    worker.wait(lambda: app.subscriber.n(b"wide") == n, f"{n} rows")
    with Subscriber(app.address, application_id=app.id) as subscriber:
        return subscriber.latest()["wide"]


def parts_in_use(app):
    latest = {record.key(): record.value() is not None for record in app.records("matrices")}
    return sum(latest.values())


@pytest.mark.slow
def test_2000_features_arrive_whole_through_a_kill_and_leave_nothing_behind(app):
    rows = np.random.default_rng(0).normal(size=(60, 2000)) + 1e6
    app.settings |= {"features": 2000, "bounds": "off", "snapshot_interval_ms": 1000}
    send(app, rows[:30])
    worker = app.start_worker(half_life="1h")
    first = whole(app, worker, 30)
    np.testing.assert_allclose(first.covariance, np.cov(rows[:30].T), atol=1e-12)
    np.testing.assert_allclose(first.decayed.covariance, first.covariance, atol=1e-2)
    assert parts_in_use(app) == 4 * 18

    worker.kill()
    send(app, rows[30:])
    worker = app.start_worker()
    second = whole(app, worker, 60)
    np.testing.assert_allclose(second.covariance, np.cov(rows.T), atol=1e-12)
    np.testing.assert_allclose(second.correlation, np.corrcoef(rows.T), atol=1e-12)
    assert parts_in_use(app) == 2 * 18
    records = app.records("matrices") + app.records("snapshots")
    assert max(len(record.value() or b"") for record in records) < 1_000_000

    printed = orjson.loads(app.command("watch", "wide", "--once", "--json").stdout)
    np.testing.assert_array_equal(printed["covariance"], second.covariance)
    with Server(app) as server:
        server.ready()
        served = server.get("/streams/wide")[1]
    np.testing.assert_array_equal(served["covariance"], second.covariance)

    assert app.command("state", "export", app.folder / "saved").returncode == 0
    own = {"features": 2000, "bounds": "off", "input_topics": app.topic("observations")}
    with closing(Application(app.address, app.folder, **own)) as new:
        assert new.command("state", "import", app.folder / "saved").returncode == 0
        imported = whole(new, new.start_worker(), 60)
    np.testing.assert_allclose(imported.covariance, second.covariance, atol=1e-12)

    assert app.command("reset", "wide").returncode == 0
    wait_for(lambda: b"wide" in app.subscriber.tombstones, "the removal")
    wait_for(lambda: parts_in_use(app) == 0, "the parts' removal")
