"""This release and the first, sharing an application under load."""

from contextlib import closing

import pytest

from covstream import __version__
from covstream.records.envelope import Kind, unseal
from tests.faults.conftest import QUICK_WORKER
from tests.support import release
from tests.support.application import COVSTREAM, Application

pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def first_release():
    return release.command_of(release.checkout())


def stored(app):
    return [r.value() for name in ("checkpoints", "deltas") for r in app.records(name) if r.value()]


def test_a_rolling_upgrade_and_a_rollback_count_every_row_once(app, load, first_release):
    def working(worker, version):
        """Wait until it has run both steps, beside the others."""
        for name in "rows_total", "snapshots_total", "checkpoint_bytes_total":
            worker.wait(lambda n=name: worker.metric(f"covstream_{n}"), name)
        assert worker.metric("covstream_build_info", version=version) == 1
        load.advance()
        return worker

    with load:
        workers = [working(app.start_worker(first_release), "0.1.0") for _ in range(2)]
        for command, version in (COVSTREAM, __version__), (first_release, "0.1.0"):
            for leave in "stop", "kill":
                workers.append(working(app.start_worker(command), version))
                getattr(workers.pop(0), leave)()
                load.advance()
    load.check()
    assert __version__ != "0.1.0"
    assert {unseal(record, *Kind).version for record in stored(app)} == {1}
    for worker in workers:
        worker.stop()


def test_the_first_release_refuses_what_a_new_setting_stored_and_harms_nothing(
    app, load, first_release
):
    load.burst(300)
    worker = app.start_worker(half_life="1h")
    load.check()
    worker.stop()
    streams = {r.key(): r.value() for r in app.records("checkpoints") if r.key()[:1] == b"s"}
    load.burst(100)
    assert "run the newer release" in app.start_worker(first_release).refusal()
    assert streams.items() <= {r.key(): r.value() for r in app.records("checkpoints")}.items()
    app.start_worker(half_life="1h")
    load.check()


def test_the_state_of_the_first_release_can_be_exported(app, load, first_release, tmp_path):
    load.burst(300)
    worker = app.start_worker(first_release, checkpoint_interval_ms=10**6)
    load.check()
    worker.kill()
    done = app.command("state", "export", tmp_path / "saved")
    assert done.returncode == 0, done.stderr
    load.burst(100)
    own = {"input_topics": app.topic("observations"), "partitions": 2}
    with closing(Application(app.address, tmp_path, **QUICK_WORKER, **own)) as load.app:
        done = load.app.command("state", "import", tmp_path / "saved")
        assert done.returncode == 0, done.stderr
        load.app.start_worker()
        load.check()
