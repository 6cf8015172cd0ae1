import os
from types import SimpleNamespace

import pytest

from covstream.local.cluster import LIGHT_JVM
from tests.support.application import Application
from tests.support.broker import new_broker

# The broker's housekeeping, made quick enough to watch.
QUICK_BROKER = {
    "group.min.session.timeout.ms": "1000",
    "group.consumer.min.session.timeout.ms": "3000",
    "group.consumer.session.timeout.ms": "3000",
    "group.consumer.min.heartbeat.interval.ms": "200",
    "group.consumer.heartbeat.interval.ms": "200",
    "transaction.abort.timed.out.transaction.cleanup.interval.ms": "300",
    "log.cleaner.backoff.ms": "500",
}


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        folder = item.path.parent.name
        if folder in ("deploy", "faults"):
            item.add_marker(pytest.mark.slow)
        # One process runs the tests that share three brokers, and the other runs the rest.
        item.add_marker(pytest.mark.xdist_group("faults" if folder == "faults" else "others"))


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in list(os.environ):
        if name.startswith("COVSTREAM_"):
            monkeypatch.delenv(name)


@pytest.fixture(scope="session")
def broker():
    """One node. TEST_KAFKA may give the address of one that is already running."""
    if address := os.environ.get("TEST_KAFKA"):
        yield SimpleNamespace(address=address)
        return
    with new_broker(properties=QUICK_BROKER, jvm_options=LIGHT_JVM) as running:
        yield running


@pytest.fixture
def app(broker, tmp_path):
    application = Application(broker.address, tmp_path)
    yield application
    application.close()
