"""A lone broker, which these tests take away."""

import pytest

from tests.conftest import QUICK_BROKER
from tests.faults.conftest import QUICK_WORKER
from tests.faults.load import Load
from tests.support.application import Application
from tests.support.broker import new_broker


@pytest.fixture
def broker():
    own = new_broker(properties=QUICK_BROKER)
    yield own
    own.stop()


@pytest.fixture
def app(broker, tmp_path):
    application = Application(broker.address, tmp_path, **QUICK_WORKER)
    yield application
    application.close()


def test_a_broker_that_is_absent_at_start_and_later_killed(app, broker):
    worker = app.start_worker(startup_timeout="5m")
    worker.wait(lambda: f"waiting for Kafka at {broker.address}" in worker.log, "the warning")
    assert (worker.get("/healthz")[0], worker.get("/readyz")[0]) == (200, 503)
    broker.start()
    worker.ready()
    with Load(app) as load:
        load.advance()
        broker.kill()
        worker.wait(lambda: worker.get("/readyz")[0] == 503, "the worker to notice")
        assert worker.get("/healthz")[0] == 200
        worker.wait(lambda: worker.events("Kafka is not answering"), "the warning")
        broker.start()
        load.advance()
        worker.wait(lambda: worker.events("Kafka is answering again"), "the all-clear")
    load.take_the_topic_as_sent()
    load.check()

    broker.kill()
    worker.stop()


def test_an_unreachable_broker_is_named(app, broker):
    refusal = app.start_worker(startup_timeout="1s").refusal()
    assert f"cannot reach Kafka at {broker.address} (COVSTREAM_BOOTSTRAP_SERVERS)" in refusal
