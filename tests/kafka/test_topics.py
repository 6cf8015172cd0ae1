"""Topics on a cluster that refuses some settings, or is slow to answer."""

from concurrent.futures import Future
from functools import partial

import pytest

from covstream.errors import CovstreamError
from covstream.kafka import clients, topics
from covstream.kafka.replies import no_answer, patiently
from covstream.settings import load_settings


@pytest.fixture
def settings(app):
    return load_settings(bootstrap_servers=app.address, application_id=app.id, partitions=1)


def ensure_checkpoints(settings, admin):
    patiently(settings, admin, partial(topics.ensure_checkpoint_topic, admin, settings))
    return patiently(
        settings, admin, partial(topics.configuration, admin, settings.checkpoint_topic)
    )


def test_only_the_refused_optional_setting_is_left_out(settings, monkeypatch, caplog):
    monkeypatch.setitem(topics._PROMPT_COMPACTION, "segment.bytes", "1")  # under Kafka's minimum
    config = ensure_checkpoints(settings, clients.connect(settings))
    assert (config["cleanup.policy"], config["segment.ms"]) == ("compact", "600000")
    assert config["segment.bytes"] == str(1 << 30)
    assert "does without segment.bytes, which the cluster refuses" in caplog.text


def test_a_needed_setting_is_never_left_out(settings, monkeypatch):
    monkeypatch.setitem(topics._COMPACTED, "cleanup.policy", "refused")
    with pytest.raises(CovstreamError, match=r"cannot create topic .*cleanup\.policy"):
        ensure_checkpoints(settings, clients.connect(settings))


def test_a_controller_that_does_not_answer_is_asked_again(settings, monkeypatch):
    admin, silence = clients.connect(settings), Future()
    silence.set_exception(no_answer("the controller"))

    def unanswered_once(*_, **__):
        monkeypatch.delattr(admin, "create_topics")
        return {settings.checkpoint_topic: silence}

    admin.create_topics = unanswered_once
    assert ensure_checkpoints(settings, admin)["cleanup.policy"] == "compact"
