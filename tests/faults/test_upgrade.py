"""This release takes over the state of each earlier one, under load."""

import pytest

from tests.faults import deltas
from tests.faults.conftest import check_an_export
from tests.support import release

pytestmark = pytest.mark.long


@pytest.fixture(scope="module", params=[release.FIRST, release.SECOND])
def earlier(request):
    return release.command_of(release.checkout(request.param))


@pytest.mark.parametrize("leave", ["stop", "kill"])
def test_the_state_is_taken_over_and_then_knows_its_input(app, load, earlier, leave):
    with load:
        old = app.start_worker(earlier, checkpoint_interval_ms=3000)
        old.wait(lambda: old.metric("covstream_checkpoint_bytes_total") > 10_000, "checkpoints")
        load.advance()
        getattr(old, leave)()
        new = app.start_worker()
        load.advance()
        new.stop()
        new = app.start_worker(checkpoint_interval_ms=10**6)
        load.advance()
        new.kill()
        deltas.delete(app)
        app.start_worker()
        load.advance()
    load.check()


def test_in_a_rolling_upgrade_the_old_workers_stop_and_every_row_counts_once(app, load, earlier):
    with load:
        old = [app.start_worker(earlier).ready() for _ in range(2)]
        load.advance()
        new = app.start_worker()
        for worker in old:
            assert "run the newer release" in worker.refusal()
        load.advance()
    load.check()
    new.stop()


def test_a_rollback_is_refused_and_harms_nothing(app, load, earlier):
    load.burst(300)
    worker = app.start_worker()
    load.check()
    worker.stop()
    load.burst(100)
    assert "run the newer release" in app.start_worker(earlier).refusal()
    app.start_worker()
    load.check()


def test_the_state_of_an_earlier_release_can_be_exported(app, load, earlier):
    load.burst(300)
    worker = app.start_worker(earlier, checkpoint_interval_ms=10**6)
    load.check()
    worker.kill()
    check_an_export(app, load)
