from concurrent.futures import ThreadPoolExecutor
from itertools import islice

import pytest
from confluent_kafka.admin import NewPartitions

from covstream import CovstreamError
from covstream.client import Removed, Subscriber
from tests.support.snapshots import publish, with_count
from tests.support.waiting import wait_for


def subscribe(app, **options):
    return Subscriber(app.address, application_id=app.id, **options)


def counts(subscriber):
    return {stream: snapshot.n for stream, snapshot in subscriber.latest().items()}


def in_transaction(app, stream, n):
    producer = app.new_producer(transactional_id=f"{app.id}.{stream}.{n}")
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(app.topic("snapshots"), with_count(stream, n), stream)
    assert producer.flush(60) == 0
    return producer


def test_it_starts_from_each_latest_then_sees_every_change(app):
    publish(app, "a", with_count("a", 1), with_count("a", 2))
    publish(app, "b", with_count("b", 3))
    publish(app, "gone", with_count("gone", 1), None)
    publish(app, "foreign", b"not a snapshot")
    with subscribe(app) as subscriber:
        assert [(s.stream, s.n) for s in islice(subscriber, 2)] == [("a", 2), ("b", 3)]
        publish(app, "a", with_count("a", 4), with_count("a", 5), None)
        events = []
        wait_for(lambda: events.extend(subscriber.poll(0.1)) or len(events) >= 3, "three events")
        assert [events[0].n, events[1].n, *events[2:]] == [4, 5, Removed("a")]
        publish(app, "b", with_count("b", 6))
        assert counts(subscriber) == {"b": 6}


def test_streams_can_be_chosen(app):
    for stream in "a", "b", "ab":
        publish(app, stream, with_count(stream, 2))
    with subscribe(app, streams="ab") as subscriber:
        assert counts(subscriber) == {"ab": 2}


def test_aborted_snapshots_are_unseen_and_a_last_marker_ends_the_read(app):
    app.create_topic("snapshots")
    in_transaction(app, "a", 2).commit_transaction(60)
    in_transaction(app, "a", 9).abort_transaction(60)
    with subscribe(app) as subscriber:
        assert counts(subscriber) == {"a": 2}


def test_latest_waits_for_what_is_committed_behind_an_open_transaction(app, monkeypatch, caplog):
    monkeypatch.setattr("covstream.kafka.tail._NOTICE_SECONDS", 0.5)
    app.create_topic("snapshots", partitions=1)
    publish(app, "a", with_count("a", 2))
    crashed = in_transaction(app, "b", 9)
    publish(app, "a", with_count("a", 3))
    with subscribe(app) as subscriber, ThreadPoolExecutor() as pool:
        with monkeypatch.context() as impatient:
            impatient.setattr("covstream.kafka.tail.PATIENCE_SECONDS", 0.3)
            with pytest.raises(CovstreamError, match="open transaction"):
                subscriber.latest()
        result = pool.submit(counts, subscriber)
        wait_for(lambda: "open transaction" in caplog.text or result.done(), "the notice")
        crashed.abort_transaction(60)
        assert result.result() == {"a": 3}


def test_a_missing_topic_is_not_created_but_awaited(app):
    with subscribe(app) as subscriber:
        with pytest.raises(CovstreamError, match=f"{app.id}.snapshots does not exist"):
            subscriber.latest()
        assert subscriber.poll(0.1) == []
        assert not app.partitions(app.topic("snapshots"))
        publish(app, "a", with_count("a", 2))
        assert next(iter(subscriber)).n == 2


def test_a_stream_is_followed_into_an_added_partition(app):
    topic = app.topic("snapshots")
    app.create_topic("snapshots", partitions=1)
    publish(app, "a", with_count("a", 2), timestamp=1000)
    with subscribe(app) as subscriber:
        assert counts(subscriber) == {"a": 2}
        app.admin.create_partitions([NewPartitions(topic, 2)])[topic].result()
        wait_for(lambda: len(app.producer.list_topics(topic).topics[topic].partitions) == 2, topic)
        publish(app, "a", with_count("a", 4), partition=1, timestamp=3000)
        assert counts(subscriber) == {"a": 4}
        publish(app, "a", with_count("a", 3), partition=0, timestamp=2000)
        assert counts(subscriber) == {"a": 4}
