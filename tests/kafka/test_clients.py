"""What every Kafka client is built with."""

from importlib.metadata import requires

from covstream.kafka import clients
from covstream.records.messages import Outgoing
from covstream.settings import load_settings


def murmur2(data):
    """The hash that Java's producer partitions by."""
    mask, factor, whole = 0xFFFFFFFF, 0x5BD1E995, len(data) // 4 * 4
    state = 0x9747B28C ^ len(data)
    for at in range(0, whole, 4):
        word = int.from_bytes(data[at : at + 4], "little") * factor & mask
        state = (state * factor ^ (word ^ word >> 24) * factor) & mask
    if data[whole:]:
        state = (state ^ int.from_bytes(data[whole:], "little")) * factor & mask
    state = (state ^ state >> 13) * factor & mask
    return state ^ state >> 15


def test_keys_go_to_the_partitions_that_java_would_choose(app):
    app.create_topic("observations", 7)
    keys = [b"key-%d" % (i * i) for i in range(20)]
    producer = clients.producer(load_settings(bootstrap_servers=app.address))
    for key in keys:
        clients.produce(producer, Outgoing(app.topic("observations"), key, b""))
    assert producer.flush(60) == 0
    found = {record.key(): record.partition() for record in app.records("observations")}
    assert found == {key: (murmur2(key) & 0x7FFFFFFF) % 7 for key in keys}


def test_a_full_prefetch_queue_pauses_fetching_only_briefly():
    assert clients.consumer(load_settings(), kind=dict)["fetch.queue.backoff.ms"] <= 10


def test_clients_with_the_rejoin_race_the_header_leak_or_untried_messages_are_ruled_out():
    assert "confluent-kafka<2.17,>=2.15" in requires("covstream")
