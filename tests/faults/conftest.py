import pytest

from tests.faults.load import Load

# Failures are noticed sooner, and checkpoints come more often, than by default.
QUICK_WORKER = {
    "window": "60s",
    "checkpoint_interval_ms": 700,
    "kafka_transaction_timeout_ms": 2500,
    "kafka_session_timeout_ms": 2000,
    "kafka_heartbeat_interval_ms": 200,
    "kafka_topic_metadata_refresh_interval_ms": 500,
}


def use_protocol(app, protocol):
    """Under KIP-848 the broker sets the session timeout and the heartbeat."""
    app.settings["kafka_group_protocol"] = protocol
    if protocol == "consumer":
        del app.settings["kafka_session_timeout_ms"], app.settings["kafka_heartbeat_interval_ms"]


@pytest.fixture
def app(app):
    app.settings |= QUICK_WORKER
    return app


@pytest.fixture
def load(app):
    """Load that starts with `with load:`, on an input topic with its own partition count."""
    app.create_topic("observations", partitions=4)
    return Load(app)
