"""A subscriber to wide snapshots, whose two topics these tests fill in every order."""

import numpy as np
import pytest

from covstream import CovstreamError
from covstream.client import Removed, Subscriber
from covstream.kafka.tail import Tail
from covstream.records.wide import WideWriter
from tests.support.snapshots import publish, with_count
from tests.support.waiting import wait_for
from tests.support.wide import matrix, wide_fields


class Topics:
    def __init__(self, app):
        self._app = app
        self._writer = WideWriter(app.topic("snapshots"), app.topic("matrices"), 0)
        app.create_topic("snapshots", partitions=1)

    def records(self, n, stream="a"):
        """A snapshot's parts, and its JSON."""
        *parts, snapshot = self._writer.write(stream.encode(), wide_fields(stream, n))
        return [part for part in parts if part.value], [snapshot]

    def send(self, *lots):
        for record in (record for lot in lots for record in lot):
            suffix = record.topic.rpartition(".")[2]
            self._app.send(record.key, [record.value], suffix, partition=0, headers=record.headers)


@pytest.fixture
def topics(app):
    return Topics(app)


@pytest.fixture
def subscriber(app):
    with Subscriber(app.address, application_id=app.id) as subscriber:
        yield subscriber


def checked(event):
    """A snapshot's n, once its matrices are seen to be its own."""
    if isinstance(event, Removed):
        return event
    if len(event.features) > 2:
        np.testing.assert_array_equal(event.covariance, matrix(400, event.n))
    return event.n


def latest(subscriber):
    return {stream: checked(snapshot) for stream, snapshot in subscriber.latest().items()}


def arrivals(subscriber):
    return list(map(checked, wait_for(lambda: subscriber.poll(0.1), "a snapshot")))


def test_it_starts_from_the_latest_and_follows_whichever_topic_is_ahead(app, topics, subscriber):
    topics.send(*topics.records(1), *topics.records(2))
    publish(app, "b", with_count("b", 9))
    assert arrivals(subscriber) == [2, 9]

    parts, snapshot = topics.records(3)
    topics.send(snapshot, parts[:-1])
    publish(app, "b", with_count("b", 10))
    assert arrivals(subscriber) == [10]
    topics.send(parts[-1:])
    assert arrivals(subscriber) == [3]

    (parts, snapshot), (next_parts, _) = topics.records(4), topics.records(5)
    topics.send(parts, next_parts[:-1])
    assert latest(subscriber) == {"a": 3, "b": 10}
    topics.send(snapshot)
    assert arrivals(subscriber) == [4]


def test_a_removal_overtakes_a_snapshot_that_waits(app, topics, subscriber):
    topics.send(*topics.records(1))
    assert arrivals(subscriber) == [1]
    parts, snapshot = topics.records(2)
    topics.send(snapshot)
    publish(app, "a", None)
    assert arrivals(subscriber) == [Removed("a")]
    topics.send(parts, *topics.records(3, "c"))
    assert latest(subscriber) == {"c": 3}


def test_latest_reads_on_if_compaction_left_only_newer_parts(topics, subscriber, monkeypatch):
    (_, old), (parts, new) = topics.records(1), topics.records(2)
    topics.send(old, parts)
    until_now = Tail.until_now

    def overtaken(tail):
        if tail.topic.endswith("matrices"):
            topics.send(new)
        return until_now(tail)

    monkeypatch.setattr(Tail, "until_now", overtaken)
    assert latest(subscriber) == {"a": 2}


def test_lost_parts_are_reported_and_hide_no_other_stream(app, topics, subscriber, caplog):
    parts, snapshot = topics.records(1)
    topics.send(snapshot)
    publish(app, "b", with_count("b", 9))
    assert arrivals(subscriber) == [9]
    with pytest.raises(CovstreamError, match=f"{app.id}.matrices does not exist"):
        subscriber.latest()
    topics.send(parts[1:])
    assert latest(subscriber) == {"b": 9}
    assert f"stream a, as topic {app.id}.matrices lacks its matrices" in caplog.text
    topics.send(*topics.records(2))
    assert arrivals(subscriber) == [2]
