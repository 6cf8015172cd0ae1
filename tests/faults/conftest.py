from contextlib import closing

import pytest

from covstream.local.broker import KAFKA
from tests.conftest import QUICK_BROKER
from tests.faults.cluster import Cluster
from tests.faults.load import Load
from tests.faults.relay import Relay
from tests.support.application import Application
from tests.support.broker import java_command

# Failures are noticed sooner, and checkpoints come more often, than by default.
QUICK_WORKER = {
    "window": "60s",
    "startup_timeout": "5m",
    "checkpoint_interval_ms": 700,
    "kafka_transaction_timeout_ms": 2500,
    "kafka_session_timeout_ms": 2000,
    "kafka_heartbeat_interval_ms": 200,
    "kafka_topic_metadata_refresh_interval_ms": 500,
}
NO_HURRY = {"kafka_transaction_timeout_ms": 60_000}


def use_protocol(app, protocol):
    """Under KIP-848 the broker sets the session timeout and the heartbeat."""
    app.settings["kafka_group_protocol"] = protocol
    if protocol == "consumer":
        del app.settings["kafka_session_timeout_ms"], app.settings["kafka_heartbeat_interval_ms"]


def check_an_export(app, load):
    """A new application takes an export, and goes on with the same input."""
    done = app.command("state", "export", app.folder / "saved")
    assert done.returncode == 0, done.stderr
    load.burst(100)
    own = {"input_topics": app.topic("observations"), "partitions": 2}
    with closing(Application(app.address, app.folder, **QUICK_WORKER, **own)) as load.app:
        done = load.app.command("state", "import", app.folder / "saved", **NO_HURRY)
        assert done.returncode == 0, done.stderr
        load.app.start_worker()
        load.check()


@pytest.fixture(scope="package")
def cluster():
    """Three brokers. A test that takes one away leaves all three in sync again."""
    java_command(KAFKA)
    with Cluster(QUICK_BROKER) as running:
        yield running


@pytest.fixture
def app(cluster, tmp_path):
    application = Application(cluster.address, tmp_path, **QUICK_WORKER)
    yield application
    application.close()
    # Every partition that is left slows the brokers' restarts.
    if own := {topic for topic, _ in cluster.partitions() if topic.startswith(application.id)}:
        for deletion in cluster.admin.delete_topics(list(own)).values():
            deletion.exception()


@pytest.fixture
def relay(app, cluster):
    """The application's workers reach the brokers through this."""
    with Relay(cluster.relayed) as running:
        app.settings["bootstrap_servers"] = running.address
        yield running


@pytest.fixture
def load(app):
    """Load that starts with `with load:`, on an input topic with its own partition count."""
    app.create_topic("observations", partitions=4)
    return Load(app)
