"""Liveness follows the loop and the commits, and never blames the worker for an outage."""

import time

import pytest

from covstream.worker.health import STALL_SECONDS, Health


@pytest.mark.parametrize(
    ("long_ago", "alive"),
    [
        ([], True),
        (["last_beat"], False),
        (["last_commit", "last_silence"], True),  # idle
        (["last_commit", "uncommitted_since", "last_silence"], False),  # Kafka answers all along
        (["last_commit", "uncommitted_since", "last_contact"], True),  # an outage
    ],
    ids=str,
)
def test_liveness(long_ago, alive):
    health = Health()
    for moment in long_ago:
        setattr(health, moment, time.monotonic() - STALL_SECONDS - 1)
    assert health.alive is alive
